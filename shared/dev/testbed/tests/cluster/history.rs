//! `history`: who changed what, and when.

use blindwall_testbed::{Cluster, Daemon};

use crate::support::{json, timestamp};

#[test]
fn it_names_each_deed_and_no_rule_and_outlasts_the_log_and_the_disks() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let start = timestamp();
    admin.load("secret-list", ["192.0.2.1"]).ok();
    admin.type_in("add 192.0.2.2 --comment secret-remark").ok();
    admin.type_in("remove 192.0.2.2").ok();
    cluster.contributor("partner").type_in("add 192.0.2.3").ok();
    admin.type_in("vault suspend partner").ok();
    // A deal has the servers prune all of the log before it.
    admin.type_in("reshare").ok();
    cluster.wait_until_all_ok();

    let text = admin.type_in("history").ok();
    assert!(!text.contains("192.0.2") && !text.contains("secret"), "{text}");
    let mut lines = text.lines();
    for deed in [
        "admin-1 rewrote the vault main",
        "admin-1 changed a few rules of the vault main, 2 times",
        "admin-1 did: enroll contributor-1 with the key",
        "admin-1 did: create the vault partner",
        "contributor-1 rewrote the vault partner",
        "admin-1 did: suspend the vault partner",
        "admin-1 rewrote the vault main",
    ] {
        assert!(lines.any(|line| line.contains(deed)), "{deed:?} is not in its place in {text}");
    }

    let end = timestamp();
    let report = json(&admin, "history");
    let records = report["history"].as_array().unwrap();
    assert_eq!(records.len(), text.lines().count());
    for (record, line) in records.iter().zip(text.lines()) {
        let [time, member, did] = ["time", "member", "did"].map(|it| record[it].as_str().unwrap());
        assert_eq!(format!("{time} {member} {did}"), line);
        assert!((&*start..=&*end).contains(&time), "{line}");
    }
    let of_partner = json(&admin, "history --vault partner");
    assert_eq!(of_partner["history"].as_array().unwrap().len(), 1, "{of_partner}");
    assert_eq!(of_partner["history"][0]["member"], "contributor-1");

    cluster.servers().iter().for_each(Daemon::kill);
    cluster.start_all();
    assert_eq!(admin.type_in("history").ok(), text);
    // In the end every copy has come from a peer.
    for server in cluster.servers() {
        server.kill();
        server.wipe();
        cluster.start_all();
    }
    assert_eq!(admin.type_in("history").ok(), text);
}
