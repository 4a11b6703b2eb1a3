//! Servers whose disks are lost, damaged or out of date.

use std::fs;
use std::path::Path;

use blindwall_testbed::{Cluster, files_under, setting, wait_until};

use crate::support::{Mirrored, assert_mentions, numbered};

#[test]
fn a_wiped_server_rebuilds_its_shares_from_its_peers() {
    let mut cluster = with_history(Cluster::start());
    for id in [1, 4] {
        let version = cluster.status().version;
        cluster.server(id).wipe();
        cluster.start_all();
        assert_eq!(cluster.status().version, version, "repair needs no update");
        cluster.verify_healed(id);
    }
}

#[test]
fn two_wiped_servers_of_seven_rebuild_at_once() {
    let mut cluster = with_history(Cluster::builder().servers(7).flags("--threshold 3").start());
    cluster.server(2).wipe();
    cluster.server(6).wipe();
    cluster.start_all();
    cluster.server(1).kill();
    cluster.server(3).kill();
    cluster.patch();
    cluster.verify();
}

#[test]
fn a_server_that_missed_updates_catches_up() {
    let mut cluster = with_history(Cluster::start());
    for deals in [false, true] {
        cluster.server(3).kill();
        if deals {
            cluster.deal();
        }
        let first = cluster.patch();
        cluster.patch();
        cluster.remove(first);
        cluster.start_all();
        cluster.verify_healed(3);
    }
}

#[test]
fn tampered_shares_are_rebuilt() {
    let mut cluster = with_history(Cluster::start());
    cluster.server(2).kill();
    edit(&cluster.server(2).data().join("shares"), |bytes| {
        let half = bytes.len() / 2;
        // Still valid shares, so that only a checksum can tell.
        bytes[half / 2..half].iter_mut().for_each(|share| *share = (*share + 1) % 251);
    });
    cluster.start_all();
    cluster.verify_healed(2);
}

#[test]
fn any_torn_file_is_survived() {
    let mut cluster = with_history(Cluster::start());
    let files = files_under(&cluster.server(1).data());
    let written: Vec<_> = files.into_iter().filter(|(_, bytes)| !bytes.is_empty()).collect();
    assert!(written.len() >= 3, "a server has shares, a journal and a log");
    for (path, _) in written {
        println!("tearing {path:?}");
        cluster.server(1).kill();
        if path.exists() {
            edit(&path, |bytes| bytes.truncate(bytes.len().saturating_sub(7)));
        }
        cluster.start_all();
        cluster.verify_healed(1);
    }
}

#[test]
fn an_old_copy_of_a_disk_brings_back_no_old_list() {
    let mut cluster = with_history(Cluster::start());
    let lifted = cluster.patch();
    cluster.wait_until_all_ok();
    cluster.server(4).kill();
    let copy = files_under(&cluster.server(4).data());
    cluster.start_all();
    cluster.remove(lifted);
    cluster.deal();
    cluster.patch();

    cluster.server(4).wipe();
    for (path, bytes) in copy {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    cluster.server(4).start();
    cluster.verify();
    cluster.verify_healed(4);
}

#[test]
fn where_peers_cannot_rebuild_a_server_the_admin_is_told_what_to_do() {
    for flags in ["--scheme additive", "--scheme dual", "--threshold 2"] {
        println!("{flags}");
        let mut cluster = with_history(Cluster::builder().servers(3).flags(flags).start());
        cluster.server(2).wipe();
        cluster.server(2).start();
        cluster.wait_for_status(|status| status.with_state("behind") == [2]);
        let status = cluster.admin(&["status"]).run().expect(1);
        assert_mentions(&(status.stdout + &status.stderr), &["blindwall reshare"]);

        cluster.admin(&["reshare"]).ok();
        cluster.wait_until_all_ok();
        cluster.patch();
        cluster.verify();
    }
}

#[test]
fn a_deal_frees_the_disk_and_memory_that_patches_took() {
    let mut cluster = with_history(Cluster::start());
    let usage = |cluster: &Cluster| {
        let server = cluster.server(1);
        (server.files().iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>(), server.memory())
    };
    cluster.admin(&["reshare"]).ok();
    cluster.wait_until_all_ok();
    let (disk, memory) = usage(&cluster);

    for number in 0..setting("BLINDWALL_PATCHES", 300) as u32 / 2 {
        cluster.add(numbered(number));
        cluster.remove(numbered(number));
    }
    println!("(disk, memory) went from {:?} to {:?}", (disk, memory), usage(&cluster));
    cluster.admin(&["reshare"]).ok();
    wait_until("the server is back to its size", || {
        let (disk_now, memory_now) = usage(&cluster);
        disk_now < disk + (64 << 10) && memory_now < memory + (8 << 20)
    });
    println!("and after the deal to {:?}", usage(&cluster));
    cluster.verify();
}

/// A deal, and patches on top of it, on every server.
fn with_history(cluster: Cluster) -> Mirrored {
    let mut cluster = Mirrored::loaded(cluster);
    let first = cluster.patch();
    cluster.patch();
    cluster.remove(first);
    cluster.wait_until_all_ok();
    cluster
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}
