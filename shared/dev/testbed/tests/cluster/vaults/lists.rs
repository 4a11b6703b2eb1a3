//! All that works on lists works in a vault, and stays there.

use std::fs;

use blindwall_testbed::{Cluster, wait_until};

use super::{blocks, json, shown, subscribe};
use crate::support::{SAMPLE, all_numbered, assert_mentions, listed, rules_in, spans};

#[test]
fn a_contributor_can_load_explain_time_export_and_import_its_rules() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    admin.type_in("add 198.51.100.1").ok();
    let of_main = listed(&cluster);
    let partner = cluster.contributor("partner");
    assert!(!blocks(&partner, "192.0.2.7"));

    partner.load("sample", spans(SAMPLE)).ok();
    partner.type_in("add 192.0.2.70 --allow --list friends --comment supplier").ok();
    partner.type_in("add 203.0.113.99 --for 1h").ok();
    let asked = ["192.0.2.7", "192.0.2.70", "192.0.2.71", "203.0.113.99", "198.51.100.1"];
    let verdicts = [true, false, true, true, false];
    assert_eq!(asked.map(|it| blocks(&partner, it)), verdicts);
    assert_eq!(asked.map(|it| blocks(&admin, it)), [false, false, false, false, true]);
    assert_mentions(&partner.type_in("why 192.0.2.70").ok(), &["192.0.2.64/26", "supplier"]);
    let summary = partner.type_in("list --summary").ok();
    assert_mentions(&summary, &["sample", "friends", "manual"]);

    let export = partner.type_in("export").ok();
    assert!(!export.contains("198.51.100.1"), "{export}");
    admin.type_in("vault create copy").ok();
    admin.type_in("import - --vault copy").stdin(export).ok();
    assert_eq!(admin.type_in("list --vault copy").ok(), partner.type_in("list").ok());
    assert_eq!(asked.map(|it| blocks(&admin, &format!("{it} --vault copy"))), verdicts);

    partner.type_in("remove 192.0.2.7").ok();
    partner.type_in("add 192.0.2.7 --for 500ms").ok();
    wait_until("the ban lapses", || !blocks(&partner, "192.0.2.7"));
    partner.type_in("unload sample").ok();
    assert_eq!(rules_in(&partner.type_in("list").ok()).rules.len(), 2);
    assert_eq!(listed(&cluster), of_main);
}

#[test]
fn feeds_fill_the_vault_once_or_as_they_change() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    let source = subscribe(&partner, "192.0.2.1\n192.0.2.3\n");
    partner.type_in("sync").ok();
    assert!(blocks(&partner, "192.0.2.1"));

    let _watcher = partner.type_in("sync --watch").spawn();
    let next = source.with_extension("new");
    fs::write(&next, "192.0.2.3\n192.0.2.5\n").unwrap();
    fs::rename(next, source).unwrap();
    wait_until("the watcher follows the feed", || {
        blocks(&partner, "192.0.2.5") && !blocks(&partner, "192.0.2.1")
    });
    assert!(listed(&cluster).rules.is_empty());
}

#[test]
fn a_wiped_server_rebuilds_a_vault_with_its_timed_rules() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    partner.load("sample", spans(SAMPLE)).ok();
    partner.type_in("add 198.51.100.1 --for 1h").ok();
    cluster.server(2).wipe();
    cluster.start_all();
    wait_until("it is repaired", || shown(&partner, "partner")["servers"][3] == 4);

    // From here on nothing can be done without the rebuilt shares.
    cluster.server(3).kill();
    assert!(blocks(&partner, "192.0.2.7") && blocks(&partner, "198.51.100.1"));
    partner.type_in("remove 198.51.100.1").ok();
    assert!(!blocks(&partner, "198.51.100.1"));
}

#[test]
fn the_flag_wins_over_the_setting_and_that_over_the_first_vault() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("first");
    for vault in ["second", "third"] {
        cluster.admin(&["vault", "create", vault, "--owner", &partner.name]).ok();
    }
    partner.type_in("add 192.0.2.1").ok();
    partner.configure("vault", "'second'");
    partner.type_in("add 192.0.2.2").ok();
    partner.type_in("add 192.0.2.3 --vault third").ok();
    for (vault, number) in ["first", "second", "third"].into_iter().zip(1..) {
        let rules = rules_in(&partner.type_in(&format!("list --vault {vault}")).ok()).rules;
        let entries = Vec::from_iter(rules.iter().map(|rule| rule.span.to_string()));
        assert_eq!(entries, [format!("192.0.2.{number}")], "in {vault}");
    }
}

#[test]
fn a_vault_holds_no_more_than_its_limit_until_an_admin_raises_that() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.enroll("contributor");
    admin.type_in("vault create partner --owner contributor-1 --limit 20").ok();
    partner.load("some", all_numbered(0..20)).ok();
    let too_many = || partner.load("some", all_numbered(0..21));
    assert_mentions(&too_many().refused(), &["20", "blindwall vault limit"]);
    assert_mentions(&partner.type_in("add 192.0.2.1").refused(), &["blindwall vault limit"]);
    assert_mentions(&partner.type_in("vault limit partner 99").refused(), &["only an admin"]);

    admin.type_in("vault limit partner 21").ok();
    too_many().ok();
    assert_eq!(json(&partner, "status")["entries"], 21);

    // Under a lowered limit the rules stand, and the owner can still shed them.
    admin.type_in("vault limit partner 5").ok();
    assert!(blocks(&partner, "240.0.0.0"));
    partner.load("some", all_numbered(1..4)).ok();
    assert!(!blocks(&partner, "240.0.0.0"));
}

#[test]
fn with_one_list_no_command_speaks_of_vaults() {
    let cluster = Cluster::builder().start();
    let admin = cluster.first_admin();
    let source = subscribe(&admin, "203.0.113.1\n");
    let folder = cluster.folder().display().to_string();
    let session = format!(
        "status; list; init {folder}/other --wan eth0; load {source:?} --list some; sync; add 192.0.2.1 --for 1h; \
         add 192.0.2.2 --allow; check 192.0.2.1; why 192.0.2.1; why 192.0.2.9; list; list --summary; \
         remove 192.0.2.1; unload some; unload none; export; reshare; budget; budget gateway-1 50; \
         enroll gateway {folder}/gateway-2; enroll admin {folder}/admin-2; revoke gateway-2; \
         revoke admin-2; revoke gateway-9; renew gateway-1; upgrade; status"
    );
    for line in session.replace('"', "").split("; ") {
        let outcome = admin.type_in(line).run();
        let is_mistake = ["unload none", "revoke gateway-9"].contains(&line);
        assert_eq!(outcome.succeeded(), !is_mistake, "{outcome:?}");
        let said = format!("{}{}", outcome.stdout, outcome.stderr).to_lowercase();
        assert!(!said.contains("vault"), "{outcome:?}");
    }
}
