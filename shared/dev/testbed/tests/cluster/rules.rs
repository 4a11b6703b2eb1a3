//! Adding, removing, explaining, timing and backing up rules.

use std::time::{Duration, Instant};

use blindwall_testbed::{Cluster, Daemon, wait_until};

use crate::support::{Mirrored, all_numbered, assert_mentions, listed, span, spans};

#[test]
fn a_new_cluster_allows_everything() {
    let cluster = Cluster::start();
    let printed = cluster.admin(&["check", "2001:db8::1", "192.0.2.1"]).ok();
    assert_eq!(printed, "2001:db8::1 allowed\n192.0.2.1 allowed\n");
    assert_eq!(cluster.admin(&["list"]).ok(), "");
}

#[test]
fn adding_twice_is_adding_once_and_removing_twice_is_a_note() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let ban = cluster.patch();
    cluster.add(ban);
    cluster.remove(ban);
    cluster.verify();
    let again = cluster.admin(&["remove", &ban.to_string()]).run().expect(0);
    assert_mentions(&again.stderr, &[&ban.to_string()]);
}

#[test]
fn removing_a_network_spares_the_rules_within_it() {
    let mut cluster = Mirrored::new(Cluster::start());
    cluster.replace("default", spans("192.0.2.0/24 192.0.2.128/25 192.0.2.200"));
    let covered = cluster.admin(&["remove", "192.0.2.200"]).run().expect(0);
    assert_mentions(&covered.stderr, &["still"]);
    cluster.model.remove(span("192.0.2.200"));
    cluster.remove(span("192.0.2.0/24"));
    cluster.verify();
}

#[test]
fn a_mapped_address_is_its_ipv4_address_in_every_command() {
    let cluster = Mirrored::loaded(Cluster::start());
    assert!(cluster.admin(&["check", "::ffff:192.0.2.7"]).ok().ends_with(" blocked\n"));
    assert_mentions(&cluster.admin(&["why", "::ffff:192.0.2.7"]).ok(), &["default"]);
    cluster.admin(&["add", "::ffff:192.0.2.9"]).ok();
    cluster.admin(&["remove", "::ffff:192.0.2.7"]).ok();
    assert_eq!(cluster.check(&[span("192.0.2.7").first, span("192.0.2.9").first]), [false, true]);
}

#[test]
fn why_names_each_covering_rule_and_the_default_exemptions() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.replace("partner", spans("192.0.2.70 10.1.2.3"));
    cluster.admin(&["add", "192.0.2.68/30", "--allow", "--list", "friends"]).ok();
    let why = cluster.admin(&["why", "192.0.2.70"]).ok();
    assert_mentions(&why, &["192.0.2.64/26", "default", "partner", "192.0.2.68/30", "allow"]);
    assert!(!why.contains("203.0.113.5"), "{why}");
    assert_mentions(&cluster.admin(&["why", "10.1.2.3"]).ok(), &["partner", "exempt"]);
}

#[test]
fn a_timed_ban_outlives_deals_and_restarts_and_lapses_by_itself() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let (short, long) = (span("198.51.100.1"), span("198.51.100.2"));
    let earliest = Instant::now() + Duration::from_secs(6);
    // The second address is in the loaded list too, and must stay blocked when its ban lapses.
    cluster.admin(&["add", "198.51.100.1", "192.0.2.7", "--for", "6s"]).ok();
    cluster.admin(&["add", "198.51.100.2", "--for", "150m"]).ok();
    cluster.model.add("manual", false, long);
    cluster.deal();
    cluster.servers().iter().for_each(Daemon::kill);
    cluster.start_all();
    assert_mentions(&cluster.admin(&["list", "--list", "manual"]).ok(), &["left=2h"]);

    wait_until("the ban lapses", || cluster.check(&[short.first]) == [false]);
    assert!(Instant::now() >= earliest, "the ban lapsed early");
    wait_until("both bans are gone", || listed(&cluster) == cluster.model);
    cluster.verify();
}

#[test]
fn a_ban_that_fell_due_while_every_server_was_down_lapses() {
    let cluster = Mirrored::loaded(Cluster::start());
    cluster.admin(&["add", "198.51.100.1", "--for", "2s"]).ok();
    cluster.servers().iter().for_each(Daemon::kill);
    std::thread::sleep(Duration::from_secs(2));
    cluster.start_all();
    wait_until("the ban lapses", || cluster.check(&[span("198.51.100.1").first]) == [false]);
    cluster.verify();
}

#[test]
fn an_export_moves_to_a_cluster_of_another_size() {
    let mut old = Mirrored::loaded(Cluster::start());
    old.replace("bulk", all_numbered(0..600));
    old.admin(&["add", "192.0.2.70", "--allow", "--comment", "the auditor's \"own\""]).ok();
    old.admin(&["add", "198.51.100.2", "--for", "10m", "--list", "ssh"]).ok();
    let export = old.admin(&["export"]).ok();
    assert_mentions(&export, &["auditor", "until="]);

    let new = Mirrored::loaded(Cluster::builder().servers(7).flags("--threshold 3").start());
    new.admin(&["add", "198.51.100.99"]).ok();
    let cut = &export[..export[..export.len() / 2].rfind('\n').unwrap() + 1];
    assert_mentions(&new.admin(&["import", "-"]).stdin(cut).refused(), &["truncated"]);
    new.admin(&["import", "-"]).stdin(&*export).ok();

    let without_time_left = |export: &str| -> Vec<String> {
        let words = export.split_whitespace().filter(|word| !word.starts_with("left="));
        words.map(str::to_owned).collect()
    };
    assert_eq!(without_time_left(&new.admin(&["export"]).ok()), without_time_left(&export));
    let model = listed(&old);
    assert_eq!(model.rules.len(), old.model.rules.len() + 2);
    new.assert_matches(&model, &[model.edges(), vec![span("198.51.100.99").first]].concat());
}
