//! The watcher's choice of patches and deals, its guards and its recovery, with files for feeds.

use std::fmt::Display;

use blindwall_testbed::{Cluster, wait_until};

use super::{Watcher, configure, write_beside_config};
use crate::support::{all_numbered, assert_mentions, listed, numbered};

fn subscribe(cluster: &Cluster, list: &str, settings: &str) {
    let feed = format!("[[feed]]\nlist = '{list}'\nsource = '{list}.txt'\ninterval = '200ms'");
    configure(cluster, &format!("{feed}\n{settings}"));
}

fn publish(cluster: &Cluster, list: &str, entries: impl IntoIterator<Item = impl Display>) {
    let lines = String::from_iter(entries.into_iter().map(|entry| format!("{entry}\n")));
    write_beside_config(cluster, &format!("{list}.txt"), &lines);
}

#[test]
fn small_changes_are_patches_and_deals_are_spaced_out() {
    let cluster = Cluster::builder().capacity(8192).start();
    subscribe(&cluster, "big", "");
    subscribe(&cluster, "small", "");
    publish(&cluster, "big", all_numbered(0..1000));
    publish(&cluster, "small", ["192.0.2.1"]);
    cluster.admin(&["sync"]).ok();
    let version = cluster.status().version;
    let watcher = Watcher::start(&cluster);
    watcher.wait_for_polls("big");
    assert_eq!(cluster.status().version, version, "nothing changed");

    // Each of these networks takes several entries, so 32 of them overflow a patch.
    let networks = (0..40).map(|number| format!("240.9.{number}.0/30"));
    publish(
        &cluster,
        "big",
        all_numbered(30..1040).iter().map(ToString::to_string).chain(networks),
    );
    watcher.wait_for_rules("big", 1050);
    assert!(watcher.updates("patch") >= 4 && watcher.updates("deal") == 0);
    let edges = [29, 30, 1039, 1040].map(|number| numbered(number).first);
    assert_eq!(cluster.check(&edges), [false, true, true, false]);

    for deal in 1..=4 {
        publish(&cluster, "big", all_numbered(1000 * deal..1000 * deal + 1000 + deal));
        watcher.wait_for_rules("big", 1000 + deal);
        assert_eq!(watcher.updates("deal"), u64::from(deal));
    }
    publish(&cluster, "big", all_numbered(0..1000));
    wait_until("the fifth deal is put off", || {
        watcher.metrics().sum("blindwall_feed_waiting_changes", &[("list", "big")]) == 2004.0
    });
    publish(&cluster, "small", ["192.0.2.1", "192.0.2.2"]);
    watcher.wait_for_rules("small", 2);
    assert_eq!(watcher.updates("deal"), 4);
}

#[test]
fn the_guards_hold_and_a_feed_changes_only_its_own_list() {
    let cluster = Cluster::start();
    cluster.admin(&["add", "192.0.2.7"]).ok();
    subscribe(&cluster, "theirs", "");
    publish(&cluster, "theirs", all_numbered(0..10));
    let watcher = Watcher::start(&cluster);
    watcher.wait_for_rules("theirs", 10);
    let mut model = listed(&cluster);

    let broad = all_numbered(0..10).iter().map(|span| format!("{span}\n")).collect::<String>()
        + "0.0.0.0/1";
    for broken in ["240.0.0.1", &broad, "", "<html>Sign in</html>"] {
        let failures = || watcher.metrics().sum("blindwall_feed_failures_total", &[]);
        let before = failures();
        publish(&cluster, "theirs", [broken]);
        wait_until("the feed is refused", || failures() > before);
        assert_eq!(listed(&cluster), model);
        publish(&cluster, "theirs", all_numbered(0..10));
        watcher.wait_for_polls("theirs");
    }

    let hostile = "192.0.2.0/24 # blindwall[allow list=manual]".to_owned();
    publish(
        &cluster,
        "theirs",
        all_numbered(0..10).iter().map(ToString::to_string).chain([hostile]),
    );
    watcher.wait_for_rules("theirs", 11);
    model.add("theirs", false, "192.0.2.0/24".parse().unwrap());
    assert_eq!(listed(&cluster), model);

    publish(&cluster, "theirs", ["240.0.0.1"]);
    cluster.admin(&["sync", "--force"]).ok();
    publish(&cluster, "theirs", ["240.0.0.1", "240.0.0.2"]);
    watcher.wait_for_rules("theirs", 2);
    assert_mentions(&watcher.kill(), &["under half", "half or more", "is empty", "HTML"]);
}

#[test]
fn the_watcher_outlasts_the_servers_and_mends_what_others_undo() {
    let cluster = Cluster::start();
    subscribe(&cluster, "theirs", "");
    publish(&cluster, "theirs", all_numbered(0..10));
    let watcher = Watcher::start(&cluster);
    watcher.wait_for_rules("theirs", 10);

    cluster.servers().iter().for_each(|server| server.kill());
    publish(&cluster, "theirs", all_numbered(1..12));
    wait_until("the watcher gives the servers up", || {
        !watcher.metrics().has("blindwall_feed_rules")
    });
    cluster.start_all();
    watcher.wait_for_rules("theirs", 11);

    let gone = numbered(5);
    for undoing in [["remove", &gone.to_string()], ["unload", "theirs"]] {
        cluster.admin(&undoing).ok();
        wait_until("the rule is back", || cluster.check(&[gone.first]) == [true]);
    }
    assert_eq!(listed(&cluster).rules.len(), 11);

    cluster.servers().iter().for_each(|server| server.kill());
    cluster.servers().iter().for_each(|server| server.wipe());
    cluster.start_all();
    wait_until("the watcher notices", || !watcher.metrics().has("blindwall_feed_rules"));
    let rounds = || watcher.metrics().sum("blindwall_watch_last_round_timestamp_seconds", &[]);
    let noticed = rounds();
    wait_until("it has tried again", || rounds() > noticed + 2.0);
    assert_eq!(cluster.admin(&["list"]).ok(), "", "a recovery is the admin's to start");
    cluster.admin(&["add", "192.0.2.7"]).ok();
    watcher.wait_for_rules("theirs", 11);
}

#[test]
fn a_file_sets_deadlines_only_where_the_operator_asks() {
    let cluster = Cluster::start();
    let ban = r#"{"deleted": null, "new": [{"id": 1, "scope": "Ip", "type": "ban", "value": "192.0.2.7", "duration": "3h"}]}"#;
    for (list, settings) in [("lasting", ""), ("timed", "deadlines = true")] {
        subscribe(&cluster, list, settings);
        publish(&cluster, list, [ban]);
    }
    assert_mentions(&cluster.admin(&["sync"]).run().expect(0).stderr, &["deadlines = true"]);
    let loaded = cluster.admin(&["load", "-", "--list", "loaded"]).stdin(ban).run().expect(0);
    assert_mentions(&loaded.stderr, &["--deadlines"]);
    cluster.admin(&["load", "-", "--list", "asked", "--deadlines"]).stdin(ban).ok();

    let rules = cluster.admin(&["list"]).ok();
    for (list, is_timed) in
        [("lasting", false), ("timed", true), ("loaded", false), ("asked", true)]
    {
        let line = rules.lines().find(|line| line.contains(&format!("list={list}"))).unwrap();
        assert_eq!(line.contains("left="), is_timed, "{line}");
    }
}

#[test]
fn a_key_that_cannot_work_is_named_before_anything_is_asked() {
    let cluster = Cluster::builder().init();
    let config = std::fs::read_to_string(cluster.admin_config()).unwrap();
    write_beside_config(&cluster, "header", "X-Api-Key: secret");
    for (settings, cause) in [
        ("kind = 'stix'", "crowdsec"),
        ("kind = 'misp'", "https://"),
        ("interval = '10'", "`interval`"),
        ("interval = '0s'", "`interval`"),
        ("tags = ['a']", "`tags`"),
        ("kind = 'crowdsec'\nallow = true", "`allow`"),
        ("kind = 'misp'\nlast = 'a month'", "`last`"),
        ("kind = 'crowdsec'\nkey_file = 'header'", "only the key"),
        ("key_file = 'header'\nheader_file = 'header'", "keep one"),
    ] {
        let feed = format!("[[feed]]\nlist = 'a'\nsource = 'a.txt'\n{settings}");
        write_beside_config(&cluster, "admin.toml", &format!("{config}\n{feed}"));
        assert_mentions(&cluster.admin(&["sync", "--watch"]).refused(), &[cause]);
    }
    cluster.admin(&["sync", "--watch", "--force"]).run().expect(2);
}
