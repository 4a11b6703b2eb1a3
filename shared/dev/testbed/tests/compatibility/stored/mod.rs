//! A cluster that release 1 stored, opened by today's programs.
//!
//! It was recorded with the clock set three years back. So its certificates have already expired
//! and its short timed rule is already due, and no later date changes what the test meets.

mod expiry;
mod unblinded;
mod upgraded;

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use blindwall_testbed::{Cluster, Family, Model, Network, Protocol, isolated, wait_until};

use crate::{configure_gateway, isolated_on_request, path_in, recorded, release_1, rules_in, span};

const ARCHIVE: &str = "cluster.tar.xz";
const SECOND_ADMIN: &str = "admin-2";

/// Dealt with the list `feeds`, and then removed by a patch.
const REMOVED: &str = "198.51.100.200";
/// Blocked for an hour, which had not passed when the cluster stopped.
const DUE: &str = "198.51.100.60";
/// Blocked for forty years.
const PENDING: &str = "198.51.100.16/28";
/// The test network's first two peers. Only the second is listed.
const FRIEND: u8 = 0;
const FOE: u8 = 1;

#[test]
fn a_stored_cluster_opens_whole_and_takes_updates() {
    isolated(|| {
        let network = Network::routed();
        let cluster = Cluster::builder().colocated().network(&network).unpack(&recorded(ARCHIVE));
        let audited = audit(&cluster);
        assert_eq!(audited, numbers(&read(&cluster, "audit.txt")));

        start(&cluster);
        let mut model = stored_rules();
        wait_until("the due rule lapses", || cluster.check(&[address(DUE)]) == [false]);
        cluster.wait_for_gateways();
        assert_opened_unaided(&cluster);
        verify(&cluster, &model);
        assert_filters(&network);
        let export = read(&cluster, "export.txt");
        assert_eq!(lasting_rules(&cluster.admin(&["export"]).ok()), lasting_rules(&export));

        // Each patch takes away counts that release 1 added, or adds to them.
        as_second_admin(&cluster, &["remove", "192.0.2.7", PENDING]);
        cluster.admin(&["add", "192.0.2.70", "192.0.2.200"]).ok();
        cluster.admin(&["remove", "192.0.2.70"]).ok();
        model.remove(span("192.0.2.7"));
        model.remove(span(PENDING));
        model.add("manual", false, span("192.0.2.200"));
        verify(&cluster, &model);

        // A repair takes the stored seeds. With server 2 down, verdicts rest on the repaired one.
        cluster.server(1).wipe();
        cluster.start_all();
        cluster.server(2).kill();
        verify(&cluster, &model);
        cluster.start_all();

        cluster.load("feeds", ["192.0.2.128/27"]).ok();
        model.load("feeds", false, [span("192.0.2.128/27")]);
        verify(&cluster, &model);

        cluster.admin(&["import", &path_in(&cluster, "export.txt")]).ok();
        verify(&cluster, &stored_rules());
        assert_eq!(lasting_rules(&cluster.admin(&["export"]).ok()), lasting_rules(&export));
        cluster.wait_for_gateways();
        assert_filters(&network);

        assert_eq!(cluster.accused(), [0; 0]);
        cluster.gateway(1).stop();
        assert!(audit(&cluster)[0] > audited[0], "the gateway did not continue its audit log");
    });
}

#[test]
#[ignore = "rewrites the record; `make record-release-1` runs it"]
fn record() {
    isolated_on_request(|| {
        let network = Network::routed();
        let builder = Cluster::builder().programs(&release_1()).capacity(64);
        let cluster = builder.colocated().network(&network).init();
        let audit_log = configure_gateway(&cluster);
        cluster.start_all();
        let admin = |arguments: &[&str]| cluster.admin(arguments).ok();

        let feeds = ["192.0.2.64/26", "203.0.113.5-203.0.113.21", "2001:db8:5::/48", REMOVED];
        cluster.load("feeds", feeds).ok();
        admin(&["add", PENDING, "--for", "14600d", "--comment", "until further notice"]);
        cluster.admin(&["load", "-", "--list", "office", "--allow"]).stdin("192.0.2.80/30").ok();
        admin(&["add", "203.0.113.9", "--allow", "--comment", "a partner's \"mail\" host, Zürich"]);
        admin(&["enroll", "admin", &path_in(&cluster, SECOND_ADMIN)]);
        cluster.wait_for_gateways();

        let shares = || fs::read(cluster.server(1).data().join("shares")).unwrap();
        let dealt = shares();
        let foe = network.peer(Family::V4, FOE).to_string();
        admin(&["add", "192.0.2.7", &foe, "--comment", "ssh scan"]);
        as_second_admin(&cluster, &["add", "3fff::9", "--list", "second"]);
        admin(&["remove", REMOVED]);
        admin(&["add", DUE, "--for", "1h"]);
        cluster.wait_for_gateways();
        assert_filters(&network);

        let keep = |name: &str, text: &str| fs::write(cluster.folder().join(name), text).unwrap();
        keep("export.txt", &admin(&["export"]));
        keep("version.txt", &cluster.status().version.unwrap().to_string());
        for daemon in [cluster.gateway(1)].into_iter().chain(cluster.servers()) {
            assert!(daemon.stop().success());
        }
        keep("audit.txt", &admin(&["audit", &audit_log]));
        assert!(shares() == dealt, "the patches must be only in the journal");

        let mut tar = Command::new("tar");
        tar.args(["--create", "--xz", "--sort=name", "--numeric-owner", "--exclude=./*-[0-9].log"]);
        tar.arg("--file").arg(recorded(ARCHIVE)).arg(".").current_dir(cluster.folder());
        assert!(tar.status().unwrap().success());
    });
}

/// The rules that the stored cluster has once [`DUE`] has lapsed.
fn stored_rules() -> Model {
    let blocks = [
        ("feeds", "192.0.2.64/26 203.0.113.5-203.0.113.21 2001:db8:5::/48"),
        ("manual", "192.0.2.7 192.88.99.17"),
        ("manual", PENDING),
        ("second", "3fff::9"),
    ];
    let mut model = Model::default();
    for (list, spans) in blocks {
        spans.split(' ').for_each(|text| model.add(list, false, span(text)));
    }
    model.add("office", true, span("192.0.2.80/30"));
    model.add("manual", true, span("203.0.113.9"));
    model
}

/// Renews the certificates in the manual's order, and starts every daemon.
fn start(cluster: &Cluster) {
    let renew = |name: &str, folder: &str| {
        let certificate = path_in(cluster, &format!("{folder}/identity.crt"));
        cluster.admin(&["renew", name, "--output", &certificate]).ok();
    };
    renew("admin-1", "admin");
    for server in cluster.servers() {
        renew(&server.name(), &server.name());
        server.start();
    }
    cluster.wait_until_all_ok();
    renew(SECOND_ADMIN, SECOND_ADMIN);
    renew("gateway-1", "gateway-1");
    cluster.start_all();
}

/// A server that cannot read its files gets them from its peers, which must not hide the fault.
fn assert_opened_unaided(cluster: &Cluster) {
    let stored: u64 = read(cluster, "version.txt").parse().unwrap();
    assert_eq!(cluster.status().version, Some(stored + 1), "the stored version, and one lapse");
    for server in cluster.servers() {
        let name = server.name();
        let metrics = server.metrics();
        assert_eq!(metrics.sum("blindwall_repairs_total", &[]), 0.0, "{name} rebuilt its shares");
        let applied = metrics.raised("blindwall_updates_total", "kind");
        assert_eq!(applied, ["lapse"], "{name} applied a stored update again");
        assert_eq!(metrics.sum("blindwall_timed_bans", &[]), 1.0, "{name}'s pending timers");
    }
}

/// Requires the model's rules, and its verdicts round every rule that the cluster ever had.
#[track_caller]
fn verify(cluster: &Cluster, model: &Model) {
    let others = [REMOVED, DUE, "192.0.2.70", "192.0.2.200"].map(address);
    cluster.assert_matches(model, &[&model.edges(), &stored_rules().edges(), &others[..]].concat());
    assert_eq!(rules_in(&cluster.admin(&["list"]).ok()), *model);
    assert_eq!(rules_in(&as_second_admin(cluster, &["list"])), *model);
}

fn assert_filters(network: &Network) {
    let inside = network.inside(Family::V4);
    assert!(network.peer(Family::V4, FRIEND).reaches(&inside, Protocol::Udp));
    assert!(network.peer(Family::V4, FOE).is_dropped(&inside, Protocol::Udp));
}

/// The words of each rule in an export, comments and deadlines included, but for the time left.
fn lasting_rules(export: &str) -> Vec<Vec<&str>> {
    let rules = export.lines().filter(|line| !line.starts_with('#') && !line.starts_with(DUE));
    let lasts = |word: &&str| !word.is_empty() && !word.starts_with("left=");
    rules.map(|line| line.split([' ', ']']).filter(lasts).collect()).collect()
}

#[track_caller]
fn as_second_admin(cluster: &Cluster, arguments: &[&str]) -> String {
    cluster.admin(arguments).env("BLINDWALL_CONFIG", path_in(cluster, SECOND_ADMIN)).ok()
}

/// Verifies the audit log. Returns its counts of records, batches, verdicts and listed verdicts.
#[track_caller]
fn audit(cluster: &Cluster) -> Vec<u64> {
    numbers(&cluster.admin(&["audit", &path_in(cluster, "gateway-1/audit.log")]).ok())
}

fn numbers(text: &str) -> Vec<u64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

fn read(cluster: &Cluster, name: &str) -> String {
    fs::read_to_string(cluster.folder().join(name)).unwrap()
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}
