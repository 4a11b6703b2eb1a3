//! Clusters that lose more disks than they can stand.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use blindwall_testbed::{Cluster, Daemon, Status, wait_until};

use crate::support::{Mirrored, assert_mentions};

/// Empties the first three servers and starts only them.
fn empty_three(cluster: &Cluster) {
    cluster.servers().iter().for_each(Daemon::kill);
    cluster.servers()[..3].iter().for_each(Daemon::wipe);
    cluster.servers()[..3].iter().for_each(Daemon::start);
    cluster.wait_for_status(|status| status.with_state("ok") == [1, 2, 3]);
}

/// Copies a stopped server's data.
fn back_up(server: &Daemon) -> PathBuf {
    let backup = server.folder().join("backup");
    assert!(
        Command::new("cp").arg("-a").arg(server.data()).arg(&backup).status().unwrap().success()
    );
    backup
}

/// Stops a server, and puts that copy in place of its data.
fn restore(server: &Daemon, backup: PathBuf) {
    server.wipe();
    fs::rename(backup, server.data()).unwrap();
}

fn status_text(cluster: &Cluster) -> String {
    cluster.admin(&["status"]).run().stdout
}

#[test]
fn a_server_that_returns_with_its_old_disk_stops_nobody_and_is_named() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    (0..5).for_each(|_| _ = cluster.patch());
    let export = cluster.admin(&["export"]).ok();
    cluster.wait_until_all_ok();
    empty_three(&cluster);
    cluster.admin(&["import", "-"]).stdin(export).ok();

    cluster.server(4).start();
    let has_heard =
        |server: &Daemon| !server.is_running() || server.log().contains("does not follow ours");
    wait_until("the old server has offered its history", || {
        cluster.servers()[..3].iter().all(has_heard)
    });
    assert!(cluster.servers().iter().all(Daemon::is_running), "{}", cluster.server(1).log());
    cluster.server(1).restart();
    cluster.wait_for_status(|status| status.with_state("ok") == [1, 2, 3]);
    cluster.verify();
    cluster.patch();
    cluster.verify();

    assert_mentions(&status_text(&cluster), &["empty its data folder"]);
    cluster.server(4).wipe();
    cluster.server(4).start();
    cluster.verify_healed(4);
}

#[test]
fn filling_emptied_servers_revives_no_revoked_key_and_keeps_later_members() {
    let cluster = Mirrored::loaded(Cluster::start());
    // The export is older than the revocation.
    let export = cluster.admin(&["export"]).ok();
    let enroll = |role: &str, name: &str| {
        cluster.admin(&["enroll", role, cluster.folder().join(name).to_str().unwrap()]).ok()
    };
    enroll("gateway", "gateway-2");
    cluster.admin(&["revoke", "gateway-1"]).ok();
    empty_three(&cluster);
    cluster.admin(&["import", "-"]).stdin(&*export).ok();
    assert_mentions(&status_text(&cluster), &["enrolled: admin-1, gateway-2\n"]);

    // What a second admin did while the first was away, only the lost servers knew.
    enroll("admin", "admin-2");
    let second = cluster.folder().join("admin-2");
    cluster.admin(&["revoke", "gateway-2"]).env("BLINDWALL_CONFIG", second).ok();
    empty_three(&cluster);
    let said = cluster.admin(&["import", "-"]).stdin(export).run().expect(0).stderr;
    assert_mentions(&said, &["blindwall enroll"]);
    assert_mentions(&status_text(&cluster), &["enrolled: admin-1\n"]);
    cluster.verify();
}

#[test]
fn servers_restored_from_before_a_revocation_do_not_get_the_key_back_in() {
    let cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    cluster.servers().iter().for_each(Daemon::kill);
    let backups: Vec<_> = cluster.servers().iter().map(back_up).collect();
    cluster.start_all();
    cluster.admin(&["revoke", "gateway-1"]).ok();
    // As if release 1 had revoked it, and this release had since run only `status`.
    fs::remove_file(cluster.folder().join("admin/roster.json")).ok();
    cluster.wait_until_all_ok();

    cluster.servers().iter().zip(backups).for_each(|(server, backup)| restore(server, backup));
    cluster.start_all();
    assert_mentions(
        &cluster.admin(&["reshare"]).run().expect(0).stderr,
        &["gateway-1 was revoked"],
    );
    assert_mentions(&status_text(&cluster), &["enrolled: admin-1\n"]);
}

#[test]
fn two_wiped_servers_do_not_pass_for_a_cluster_with_no_rules() {
    let cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    cluster.server(2).kill();
    cluster.servers()[2..].iter().for_each(Daemon::wipe);
    cluster.servers()[2..].iter().for_each(Daemon::start);
    cluster.servers()[2..].iter().for_each(Daemon::wait_until_ready);
    assert_mentions(&cluster.admin(&["export"]).refused(), &["nothing was changed"]);
}

#[test]
fn with_two_of_four_servers_wiped_status_asks_for_a_reshare() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.patch();
    cluster.wait_until_all_ok();
    cluster.servers()[2..].iter().for_each(Daemon::wipe);
    cluster.servers()[2..].iter().for_each(Daemon::start);
    wait_until("status says what to do", || {
        status_text(&cluster).matches("blindwall reshare").count() == 2
    });
    cluster.admin(&["reshare"]).ok();
    cluster.wait_for_status(Status::all_ok);
    cluster.verify();
}

#[test]
fn shares_of_the_deal_in_force_stay_until_better_ones_arrive() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    let data = cluster.server(4).data();
    cluster.server(4).kill();
    let backup = back_up(cluster.server(4));
    cluster.start_all();
    // Enough for the log to be pruned, so that no update leads on from the backup.
    (0..40).for_each(|_| _ = cluster.patch());
    cluster.wait_until_all_ok();

    cluster.server(1).kill();
    restore(cluster.server(4), backup);
    let old = fs::read(data.join("shares")).unwrap();
    cluster.server(4).start();
    wait_until("it wants a repair", || status_text(&cluster).contains("rebuilding"));
    cluster.server(4).kill();
    cluster.server(4).start();
    wait_until("it wants one again", || status_text(&cluster).contains("rebuilding"));
    assert!(fs::read(data.join("shares")).is_ok_and(|shares| shares == old));
    cluster.start_all();
    cluster.verify_healed(4);
}
