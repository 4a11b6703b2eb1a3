//! `why` says who added a rule, and when.

use blindwall_testbed::{Cluster, Member, wait_until};

use crate::support::{assert_mentions, json, timestamp};

/// The author and time of the one rule that covers an address.
#[track_caller]
fn origin(member: &Member, address: &str) -> [String; 2] {
    let why = json(member, &format!("why {address}"));
    assert_eq!(why["rules"].as_array().unwrap().len(), 1, "{why}");
    ["added_by", "added_at"].map(|field| why["rules"][0][field].as_str().unwrap().to_owned())
}

#[test]
fn a_rule_keeps_its_author_and_time_for_as_long_as_it_stands() {
    let cluster = Cluster::start();
    let first = cluster.first_admin();
    let second = cluster.enroll("admin");
    let start = timestamp();
    first.load("feed", ["192.0.2.1", "192.0.2.2"]).ok();
    first.type_in("add 192.0.2.3 --allow").ok();
    first.type_in("add 192.0.2.4 --for 1h").ok();
    second.type_in("add 192.0.2.5").ok();
    let origins = || [1, 3, 4, 5].map(|host| origin(&first, &format!("192.0.2.{host}")));
    let before = origins();
    let end = timestamp();
    assert_eq!(before.each_ref().map(|[by, _]| by), ["admin-1", "admin-1", "admin-1", "admin-2"]);
    assert!(before.iter().all(|[_, at]| (&start..=&end).contains(&at)), "{start} {before:?} {end}");
    let line = format!("added by admin-2 at {}", before[3][1]);
    assert_mentions(&first.type_in("why 192.0.2.5").ok(), &[&line]);

    wait_until("a new stamp would differ", || timestamp() > end);
    second.type_in("add 192.0.2.4 --for 2h --comment again").ok();
    second.load("feed", ["192.0.2.1", "192.0.2.6"]).ok();
    second.type_in("reshare").ok();
    let export = first.type_in("export").ok();
    assert!(!export.contains("admin-"), "release 1 must be able to read it: {export}");
    second.type_in("import -").stdin(export).ok();
    assert_eq!(origins(), before);

    second.load("feed", ["192.0.2.2", "192.0.2.6"]).ok();
    for newer in ["192.0.2.2", "192.0.2.6"] {
        let [by, at] = origin(&first, newer);
        assert!(by == "admin-2" && at > end, "{newer}: {by} {at}");
    }
    let partner = cluster.contributor("partner");
    partner.type_in("add 192.0.2.1").ok();
    assert_eq!(origin(&partner, "192.0.2.1")[0], "contributor-1");
}
