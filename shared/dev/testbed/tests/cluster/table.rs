//! Loaded lists in the compact table, beside live bans in the Bloom filter.

use blindwall_testbed::{Cluster, Fault, Span, wait_until};

use crate::support::{
    Mirrored, SAMPLE, all_numbered, assert_mentions, has_table, json, listed, numbered, span,
    spans, updates,
};

/// A feed that is too large for the first size class.
fn fed(cluster: Cluster) -> Mirrored {
    let mut cluster = Mirrored::new(cluster);
    cluster.replace("feed", [spans(SAMPLE), all_numbered(0..300)].concat());
    cluster
}

/// The deals that a change takes.
fn deals_for(cluster: &mut Mirrored, change: impl FnOnce(&mut Mirrored)) -> u64 {
    cluster.wait_until_all_ok();
    let before = updates(cluster, "deal");
    change(cluster);
    cluster.wait_until_all_ok();
    cluster.verify();
    updates(cluster, "deal") - before
}

#[test]
fn only_the_removal_of_a_rule_in_the_table_is_a_deal() {
    for (filter, tabled) in [("auto", true), ("bloom", false)] {
        let mut cluster = fed(Cluster::builder().flags(&format!("--filter {filter}")).start());
        assert_eq!(has_table(&cluster), tabled);
        // A ban inside a loaded network comes and goes, and a deal leaves it where patches reach it.
        let ban = span("192.0.2.70");
        assert_eq!(deals_for(&mut cluster, |it| it.add(ban)), 0);
        cluster.admin(&["reshare"]).ok();
        assert_eq!(deals_for(&mut cluster, |it| it.remove(ban)), 0);
        assert_eq!(deals_for(&mut cluster, |it| it.remove(numbered(7))), u64::from(tabled));

        cluster.replace("feed", all_numbered(0..256));
        assert!(!has_table(&cluster), "the list is within the first size class again");
        assert_eq!(deals_for(&mut cluster, |it| it.remove(numbered(8))), 0);
    }
}

#[test]
fn bans_come_and_go_under_a_lowered_limit() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    partner.load("feed", all_numbered(0..300)).ok();
    assert_ne!(json(&partner, "status")["table_capacity"], 0);
    cluster.admin(&["vault", "limit", "partner", "100"]).ok();
    // No deal would be within that limit.
    partner.type_in("reshare").refused();
    for (command, verdict) in [("add", "blocked"), ("remove", "allowed")] {
        partner.run(&[command, "192.0.2.7"]).ok();
        assert_mentions(&partner.type_in("check 192.0.2.7").run().stdout, &[verdict]);
    }
}

/// The patch rewrites the page of hundreds of loaded rules, which must all stay marked as such.
#[test]
fn a_patch_does_not_make_its_neighbours_in_the_ledger_patchable() {
    let mut cluster = fed(Cluster::start());
    cluster.admin(&["add", &numbered(7).to_string(), "192.0.2.200", "--list", "feed"]).ok();
    cluster.model.add("feed", false, span("192.0.2.200"));
    assert_eq!(deals_for(&mut cluster, |it| it.remove(span("192.0.2.200"))), 0);
    assert_eq!(deals_for(&mut cluster, |it| it.remove(numbered(7))), 1);
}

#[test]
fn a_timed_allow_rule_lapses_over_loaded_rules() {
    let cluster = fed(Cluster::start());
    let friend = span("192.0.2.70").first;
    cluster.admin(&["add", "192.0.2.70", "--allow", "--for", "4s"]).ok();
    assert_eq!(cluster.check(&[friend, span("192.0.2.71").first]), [false, true]);
    wait_until("it lapses", || cluster.check(&[friend]) == [true]);
    assert!(has_table(&cluster));
    cluster.verify();
}

/// The old deal has no table, so these removals are patches, of rules that the new one has in its table.
#[test]
fn a_deal_starts_over_when_a_rule_of_its_table_is_removed_meanwhile() {
    let mut cluster = Mirrored::new(Cluster::start());
    cluster.replace("small", all_numbered(1000..1100));
    // Their twins keep counts in the new Bloom filter, which a wrong removal would take away.
    let twins = all_numbered(1000..1012);
    let add = ["add".to_owned()].into_iter().chain(twins.iter().map(Span::to_string));
    cluster.admin(&Vec::from_iter(add)).ok();
    twins.iter().for_each(|&twin| cluster.model.add("manual", false, twin));
    cluster.server(4).restart_with(Fault::Slow);
    cluster.wait_until_all_ok();

    let load = cluster.load("feed", all_numbered(0..300)).spawn();
    for twin in twins {
        cluster.admin(&["remove", &twin.to_string(), "--list", "small"]).ok();
    }
    load.wait().expect(0);
    cluster.model.load("small", false, all_numbered(1012..1100));
    cluster.model.load("feed", false, all_numbered(0..300));
    assert!(has_table(&cluster));
    cluster.verify();
}

#[test]
fn it_is_repaired_corrected_exported_and_imported() {
    let mut cluster = fed(Cluster::start());
    cluster.patch();
    cluster.server(2).wipe();
    cluster.start_all();
    cluster.verify_healed(2);
    cluster.server(3).restart_with(Fault::Lie);
    cluster.verify();

    let other = Cluster::start();
    other.admin(&["import", "-"]).stdin(cluster.admin(&["export"]).ok()).ok();
    assert!(has_table(&other));
    assert_eq!(listed(&other), cluster.model);
    other.assert_matches(&cluster.model, &cluster.model.edges());
}

#[test]
fn every_scheme_and_evaluation_reads_it() {
    for (servers, flags) in [
        (4, "--agreement off"),
        (4, "--evaluation product"),
        (3, "--passive --evaluation product"),
        (3, "--scheme dual --agreement on"),
        (3, "--scheme additive"),
    ] {
        println!("{flags}");
        let mut cluster = fed(Cluster::builder().servers(servers).flags(flags).start());
        cluster.patch();
        assert!(has_table(&cluster));
        cluster.verify();
    }
}
