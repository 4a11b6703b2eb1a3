//! `replace` and `move`: cut short, refused, and on clusters that need every server.

use std::fs;
use std::time::Instant;

use blindwall_node::LINEAGE_FILE;
use blindwall_testbed::{Cluster, Daemon, setting, wait_until};
use rand::RngExt;
use serde_json::{Value, json};

use crate::support::{Mirrored, assert_mentions, seeded};

#[test]
fn kills_leave_a_replacement_finished_or_not_begun() {
    let mut random = seeded(0);
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    // Kills are spread over the time that a replacement takes on this machine.
    let first = cluster.cluster.successor(1);
    let start = Instant::now();
    cluster.replace_server(&first, &[]).ok();
    let mut time = start.elapsed();
    cluster.cluster.seat(first);
    cluster.start_all();

    let mut interrupted = 0;
    for round in 0..setting("BLINDWALL_REPLACEMENTS", 4) {
        let id = random.random_range(1..=4);
        let victim = random.random_range(1..=4);
        let successor = cluster.cluster.successor(id);
        let mut running = cluster.replace_server(&successor, &[]).spawn();
        std::thread::sleep(time.mul_f64(random.random_range(0.0..1.0)));
        let too_late = running.is_finished();
        time = time.mul_f64(if too_late { 0.7 } else { 1.05 });
        interrupted += u32::from(!too_late);
        let victims = match round % 4 {
            0 => &[],
            1 => &cluster.servers()[victim - 1..victim],
            _ => cluster.servers(),
        };
        victims.iter().for_each(Daemon::kill);
        victims.iter().for_each(Daemon::start);
        let outcome = if round % 2 == 0 { running.kill() } else { running.wait() };

        // The motion may still be on its way. Once a later one is in, it can no longer apply.
        let budget = (100_000 + round).to_string();
        wait_until("a later motion is in", || {
            cluster.admin(&["budget", "gateway-1", &budget]).run().succeeded()
        });
        let address = &report(&cluster)["servers"][id - 1]["address"];
        let is_replaced = *address == successor.address.to_string();
        println!("round {round}: replaced {is_replaced}, {outcome:?}");
        match outcome.code {
            Some(0) => assert!(is_replaced, "an acknowledged replacement was lost"),
            Some(1) => assert!(!is_replaced, "a replacement was made, and reported as refused"),
            Some(3) | None => {}
            Some(_) => panic!("{outcome:?}"),
        }
        if is_replaced {
            // A successor must also get over a kill while it catches up.
            successor.daemon.start();
            std::thread::sleep(time.mul_f64(random.random_range(0.0..1.0)));
            successor.daemon.kill();
            cluster.cluster.seat(successor);
        }
        cluster.start_all();
        cluster.verify_healed(id);
    }
    println!("{interrupted} kills came during a replacement");
    assert!(interrupted > 0, "every kill came too late to test anything");
}

#[test]
fn a_moved_server_is_found_even_by_a_peer_that_was_down() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let taken = cluster.server_address(2).to_string();
    assert_mentions(&cluster.admin(&["move", "server-3", &taken]).refused(), &["server-2"]);

    let address = cluster.cluster.successor(3).address.to_string();
    cluster.server(1).kill();
    cluster.admin(&["move", "server-3", &address]).ok();
    cluster.server(3).kill();
    cluster.server(3).configure("listen", &format!("{address:?}"));
    cluster.start_all();
    assert_eq!(report(&cluster)["servers"][2]["address"], address);
    cluster.verify_healed(3);
}

#[test]
fn a_server_that_lacks_another_vault_fails_status_and_holds_up_replacing_its_peers() {
    // This scheme has no repair, so the shares stay lost until their owner deals again.
    let mut cluster = Cluster::builder().servers(3).flags("--scheme dual").start();
    let successor = cluster.successor(2);
    let partner = cluster.contributor("partner");
    partner.type_in("add 192.0.2.1").ok();
    let lose_shares = || {
        cluster.wait_until_all_ok();
        cluster.server(1).kill();
        fs::remove_dir_all(cluster.server(1).data().join("vaults/partner")).unwrap();
        cluster.server(1).restart();
        wait_until("server 1 lacks only that vault", || {
            let vaults = &report(&cluster)["vaults"];
            vaults[0]["servers"] == json!([1, 2, 3]) && vaults[1]["servers"] == json!([2, 3])
        });
    };

    lose_shares();
    let status = cluster.admin(&["status"]).run().expect(1);
    assert_mentions(&(status.stdout + &status.stderr), &["partner"]);
    assert_mentions(&cluster.replace_server(&successor, &[]).refused(), &["--force"]);
    assert!(!successor.daemon.folder().exists(), "a refused replacement left a folder");

    partner.type_in("reshare").ok();
    lose_shares();
    cluster.replace_server(&successor, &["--force"]).ok();
}

#[test]
fn a_server_that_is_down_can_be_replaced_without_force() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    cluster.server(4).kill();
    let other = cluster.cluster.successor(1);
    assert_mentions(&cluster.replace_server(&other, &[]).refused(), &["--force"]);
    cluster.cluster.hand_over(4);
    cluster.verify_healed(4);
}

#[test]
fn emptying_every_server_does_not_seat_a_retired_key_again() {
    let mut cluster = Cluster::start();
    let retiree = cluster.hand_over(1);
    let daemons = || cluster.servers().iter().chain([&retiree]);
    let lineages = || {
        let admin = cluster.folder().join("admin");
        let folders = cluster.servers().iter().map(Daemon::folder).chain([&*admin]);
        Vec::from_iter(folders.map(|folder| fs::read_to_string(folder.join(LINEAGE_FILE)).unwrap()))
    };
    let known = lineages();
    daemons().for_each(Daemon::kill);
    daemons().for_each(Daemon::wipe);
    daemons().for_each(Daemon::start);

    wait_until("an update is refused with advice", || {
        let outcome = cluster.admin(&["add", "192.0.2.1"]).run();
        assert!(!outcome.succeeded(), "the emptied servers took an update");
        outcome.stderr.contains("new cluster")
    });
    assert_eq!(lineages(), known);
    assert!(!retiree.is_ready());
}

#[test]
fn a_cluster_that_needs_every_server_has_verdicts_again_after_a_reshare() {
    for scheme in ["--scheme dual", "--scheme additive"] {
        let mut cluster = Mirrored::loaded(Cluster::builder().servers(3).flags(scheme).start());
        cluster.wait_until_all_ok();
        let successor = cluster.cluster.successor(2);
        let outcome = cluster.replace_server(&successor, &[]).run().expect(0);
        assert_mentions(&outcome.stderr, &["blindwall reshare"]);
        cluster.cluster.seat(successor);
        cluster.server(2).start();
        wait_until("the deal is taken", || cluster.admin(&["reshare"]).run().succeeded());
        cluster.wait_until_all_ok();
        cluster.patch();
        cluster.verify();
    }
}

/// What `status --json` prints, whatever its exit status.
fn report(cluster: &Cluster) -> Value {
    serde_json::from_str(&cluster.admin(&["status", "--json"]).run().stdout).unwrap()
}
