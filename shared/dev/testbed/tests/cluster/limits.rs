//! No cap and no wrong clock loses a ban, and no limit leaves a cluster that cannot be dealt.

use std::time::Duration;

use blindwall_testbed::{Cluster, wait_until};

use crate::support::{all_numbered, assert_mentions, is_blocked, numbered};

#[test]
fn patches_never_reach_a_state_that_a_deal_refuses() {
    let cluster = Cluster::builder().capacity(4096).start();
    let repeats: String =
        (0..195).map(|list| format!("192.0.2.7 # blindwall[block list=l{list}]\n")).collect();
    cluster.admin(&["load", "-"]).stdin(repeats).ok();
    let add = |list: u32| cluster.admin(&["add", "192.0.2.7", "--list", &format!("l{list}")]).run();
    let refusals: Vec<_> = (195..205).map(add).filter(|add| !add.succeeded()).collect();
    cluster.admin(&["revoke", "gateway-1"]).ok();

    assert_eq!(refusals.len(), 5);
    assert_mentions(&refusals[0].stderr, &["over 200 rules"]);
    cluster.admin(&["add", "192.0.2.8"]).ok();
    cluster.admin(&["remove", "192.0.2.7"]).ok();
    assert!(is_blocked(&cluster, "192.0.2.8") && !is_blocked(&cluster, "192.0.2.7"));
}

#[test]
fn a_ban_lasts_as_long_as_asked_when_the_admins_clock_is_wrong() {
    let cluster = Cluster::start();
    let skewed = |skew: &str, arguments: &[&str]| cluster.admin(arguments).skewed(skew).ok();
    // The first is a deal, and the second a patch.
    for (skew, address) in [("-1h", "192.0.2.1"), ("-1h", "192.0.2.2"), ("+1d", "192.0.2.3")] {
        skewed(skew, &["add", address, "--for", "30m"]);
        for printed in [cluster.admin(&["why", address]).ok(), skewed(skew, &["why", address])] {
            assert!(printed.contains("left=29m") || printed.contains("left=30m"), "{printed}");
        }
        assert!(is_blocked(&cluster, address));
    }
    let printed = cluster.admin(&["list"]).ok();
    skewed("+1d", &["load", "/dev/null", "--force", "--list", "other"]);
    assert_eq!(cluster.admin(&["list"]).ok().lines().count(), printed.lines().count());
}

#[test]
fn a_ban_past_the_servers_timers_is_taken_and_lapses_at_the_next_update() {
    let cluster = Cluster::builder().capacity(8192).start();
    let timed = |span| format!("{span} # blindwall[block list=ssh until=2999-01-01T00:00:00Z]\n");
    cluster
        .admin(&["load", "-"])
        .stdin(all_numbered(0..4096).into_iter().map(timed).collect::<String>())
        .ok();
    let deals = || cluster.server(1).metrics().sum("blindwall_updates_total", &[("kind", "deal")]);
    cluster.wait_until_all_ok();
    let dealt = deals();

    for address in ["192.0.2.1", "192.0.2.2"] {
        let said = cluster.admin(&["add", address, "--for", "1h"]).run().expect(0).stderr;
        assert_mentions(&said, &["lapse late"]);
    }
    cluster.admin(&["remove", "192.0.2.2"]).ok();
    cluster.admin(&["add", "192.0.2.3", "--for", "1s"]).ok();
    assert_eq!(deals(), dealt, "these are all patches");
    std::thread::sleep(Duration::from_secs(1));
    assert!(is_blocked(&cluster, "192.0.2.3") && !is_blocked(&cluster, "192.0.2.2"));

    // This update finds it overdue, and its deal gives the timers to the earliest deadlines.
    let said = cluster.admin(&["add", "192.0.2.4", "--for", "2s"]).run().expect(0).stderr;
    assert_mentions(&said, &["2 more rules may lapse late"]);
    wait_until("the servers end the last ban", || !is_blocked(&cluster, "192.0.2.4"));
    assert!(is_blocked(&cluster, "192.0.2.1") && !is_blocked(&cluster, "192.0.2.3"));
    assert_eq!(cluster.check(&[0, 4095].map(|number| numbered(number).first)), [true; 2]);
    assert_eq!(cluster.admin(&["list"]).ok().lines().count(), 4097);
}
