//! `kill -9` in the middle of updates, full disks and partitions.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use blindwall_testbed::{Admin, Cluster, Daemon, Finished, Model, Network, isolated, setting};
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::support::{Mirrored, all_numbered, listed, seeded};

#[test]
fn kills_lose_no_acknowledged_update_and_leave_no_mix() {
    let mut random = seeded(0);
    let mut cluster = Mirrored::loaded(Cluster::builder().capacity(4096).start());
    // Kills are spread over the time that each kind of update takes on this machine.
    let mut deal_time = timed(|| cluster.replace("default", all_numbered(0..400)));
    let mut patch_time = timed(|| _ = cluster.patch());

    let mut interrupted = 0;
    for round in 0..setting("BLINDWALL_KILLS", 9) {
        let mut changed = cluster.model.clone();
        let (update, time) = match round / 3 % 3 {
            0 => {
                let first = random.random_range(0..1000);
                changed.load("default", false, all_numbered(first..first + 400));
                (cluster.load("default", all_numbered(first..first + 400)), &mut deal_time)
            }
            1 => (addition(&mut cluster, &mut changed), &mut patch_time),
            _ => {
                let span = changed.rules.iter().choose(&mut random).unwrap().span;
                changed.remove(span);
                (cluster.admin(&["remove", &span.to_string()]), &mut patch_time)
            }
        };
        let mut running = update.spawn();
        std::thread::sleep(time.mul_f64(random.random_range(0.2..1.2)));
        // The machine's speed varies, so the aim is corrected until most kills land inside.
        let too_late = running.is_finished();
        *time = time.mul_f64(if too_late { 0.6 } else { 1.1 });
        interrupted += u32::from(!too_late);
        let outcome = match round % 3 {
            0 => running.kill(),
            1 => {
                cluster.server(random.random_range(1..=4)).kill();
                running.wait().expect(0)
            }
            _ => {
                cluster.servers().iter().for_each(Daemon::kill);
                cluster.servers().iter().for_each(Daemon::start);
                running.wait()
            }
        };
        println!("round {round}: {outcome:?}");
        cluster.start_all();
        settle(&mut cluster, changed, &outcome);
    }
    println!("{interrupted} kills came during an update");
    assert!(interrupted > 0, "every kill came too late to test anything");
}

#[test]
fn one_full_disk_stops_nothing_and_its_server_catches_up() {
    isolated(|| {
        let mut cluster = on_small_disks();
        fill_disk(cluster.server(2));
        cluster.patch();
        cluster.deal();
        cluster.patch();
        cluster.verify();

        free_disk(cluster.server(2));
        cluster.start_all();
        cluster.verify_healed(2);
    });
}

#[test]
fn a_deal_onto_full_disks_fails_and_loses_nothing() {
    isolated(|| {
        let mut cluster = on_small_disks();
        cluster.servers().iter().for_each(fill_disk);
        let mut changed = cluster.model.clone();
        changed.load("default", false, all_numbered(0..200));
        let outcome = cluster.load("default", all_numbered(0..200)).run();
        assert!(!outcome.succeeded(), "a deal was acknowledged that no disk could hold");

        cluster.servers().iter().for_each(free_disk);
        cluster.start_all();
        settle(&mut cluster, changed, &outcome);
    });
}

#[test]
fn partitions_heal() {
    isolated(|| {
        let network = Network::routed();
        let mut cluster = Mirrored::loaded(Cluster::builder().network(&network).start());
        cluster.server(1).host().partition();
        cluster.patch();
        cluster.deal();
        cluster.verify();

        cluster.server(2).host().partition();
        let mut changed = cluster.model.clone();
        let outcome = addition(&mut cluster, &mut changed).run();
        assert!(!outcome.succeeded(), "two servers of four decided an update");

        [1, 2].into_iter().for_each(|id| cluster.server(id).host().heal());
        cluster.wait_until_all_ok();
        settle(&mut cluster, changed, &outcome);
        cluster.verify_healed(1);
    });
}

/// Requires that a disturbed update took effect wholly or not at all, and as its status said.
fn settle(cluster: &mut Mirrored, mut changed: Model, outcome: &Finished) {
    let edges = [cluster.model.edges(), changed.edges()].concat();
    // The update may still be on its way. Once a later one is in, it can no longer apply.
    changed.add("manual", false, cluster.patch());
    let took_effect = listed(cluster) == changed;
    match outcome.code {
        Some(0) => assert!(took_effect, "an acknowledged update was lost"),
        Some(1) => assert!(!took_effect, "an update that was reported as failed took effect"),
        Some(3) | None => {}
        Some(_) => panic!("{outcome:?}"),
    }
    if took_effect {
        cluster.model = changed;
    }
    cluster.assert_matches(&cluster.model, &edges);
    cluster.verify();
    cluster.wait_until_all_ok();
}

fn addition(cluster: &mut Mirrored, changed: &mut Model) -> Admin {
    let span = cluster.fresh();
    changed.add("manual", false, span);
    cluster.admin(&["add", &span.to_string()])
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn on_small_disks() -> Mirrored {
    let cluster = Cluster::builder().init();
    for server in cluster.servers() {
        fs::create_dir_all(server.data()).unwrap();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=16m,mode=700", "disk"]).arg(server.data());
        assert!(mount.status().unwrap().success());
    }
    cluster.start_all();
    let cluster = Mirrored::loaded(cluster);
    cluster.wait_until_all_ok();
    cluster
}

fn fill_disk(server: &Daemon) {
    let mut ballast = File::create(server.data().join("ballast")).unwrap();
    let more_than_fits = &mut std::io::Read::take(std::io::repeat(0), 32 << 20);
    let error = std::io::copy(more_than_fits, &mut ballast).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
}

fn free_disk(server: &Daemon) {
    fs::remove_file(server.data().join("ballast")).unwrap();
}
