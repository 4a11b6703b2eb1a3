//! The servers hold each gateway to its budget, whatever the gateway itself counts.

use std::time::{Duration, Instant};

use blindwall_protocol::message::Refusal;
use blindwall_testbed::{Admin, Cluster, wait_until};

use crate::rogue::{Rogue, addresses};
use crate::soon;

/// At one address a second, no test lasts long enough to earn a batch.
fn frugal_cluster() -> Cluster {
    let flags = "--budget 1 --burst 1000 --gateways 2 --agreement off";
    let cluster = Cluster::builder().flags(flags).start();
    cluster.load("default", ["192.0.2.7"]).ok();
    cluster
}

/// Whether one server answers about this many addresses, and does not refuse for want of budget.
async fn affords(gateway: &Rogue, server: u8, count: u32) -> bool {
    let lookup = gateway.lookup(&gateway.question(&addresses(0..count)));
    let reply = gateway.ask_one(server, lookup).await;
    reply.inspect_err(|&failure| assert_eq!(failure, Refusal::OverBudget.into())).is_ok()
}

/// The first server's figure for a gateway in `main`.
fn metric(cluster: &Cluster, name: &str, gateway: &str) -> f64 {
    let labels = [("client", gateway), ("vault", "main")];
    cluster.server(1).metrics().sum(&format!("blindwall_budget_{name}"), &labels)
}

/// Runs `blindwall budget`, and waits until the first server has heard of it.
fn set_budget(cluster: &Cluster, rate: u32, burst: u32) {
    cluster.admin(&["budget", "gateway-1", &rate.to_string(), "--burst", &burst.to_string()]).ok();
    let heard = || metric(cluster, "addresses_per_second", "gateway-1") == f64::from(rate);
    wait_until("the server has the new budget", heard);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_is_spent_once_at_each_server_by_each_gateway_in_each_vault() {
    let cluster = frugal_cluster();
    let gateway = Rogue::new(&cluster).await;
    assert!(!affords(&gateway, 1, 1001).await);
    assert!(affords(&gateway, 1, 900).await);
    assert!(!affords(&gateway, 1, 500).await);
    assert!(affords(&gateway, 1, 100).await, "a refused batch costs nothing");

    assert_eq!(metric(&cluster, "spent_addresses_total", "gateway-1"), 1000.0);
    assert_eq!(metric(&cluster, "refused_addresses_total", "gateway-1"), 1501.0);
    wait_until("the burst shows as used", || metric(&cluster, "used_ratio", "gateway-1") > 0.8);
    assert_eq!(metric(&cluster, "addresses_per_second", "gateway-1"), 1.0);
    for name in ["spent_addresses_total", "refused_addresses_total", "used_ratio"] {
        assert_eq!(metric(&cluster, name, "gateway-2"), 0.0);
    }

    assert!(affords(&gateway, 2, 1000).await, "another server");
    assert!(affords(&Rogue::of(&cluster, "gateway-2").await, 1, 1000).await, "another gateway");
    cluster.admin(&["vault", "create", "partner"]).ok();
    let elsewhere = gateway.in_vault("partner").await;
    assert!(affords(&elsewhere, 1, 1000).await, "another vault");
    assert!(!affords(&elsewhere, 1, 500).await);
    assert_eq!(cluster.check(&addresses(0..2000)), [false; 2000], "an admin has no budget");
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_new_connection_nor_any_update_refills_it() {
    let cluster = frugal_cluster();
    assert!(affords(&Rogue::new(&cluster).await, 1, 1000).await);
    let commands: [&[&str]; 5] = [
        &["status"],
        &["add", "192.0.2.8"],
        &["reshare"],
        &["budget", "gateway-2", "5"],
        &["vault", "create", "partner"],
    ];
    for command in commands {
        cluster.admin(command).ok();
        assert!(!affords(&Rogue::new(&cluster).await, 1, 500).await, "after {command:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_refills_at_the_rate_and_no_faster() {
    const RATE: u32 = 1000;
    const BURST: u32 = 200;
    let flags = format!("--budget {RATE} --burst {BURST} --agreement off");
    let cluster = Cluster::builder().flags(&flags).start();
    let gateway = Rogue::new(&cluster).await;
    let started = Instant::now();
    let deadline = soon();
    let mut answered = 0;
    while answered < 5 * BURST {
        assert!(Instant::now() < deadline, "only {answered} addresses were answered");
        match affords(&gateway, 1, 50).await {
            true => answered += 50,
            false => tokio::time::sleep(Duration::from_millis(5)).await,
        }
        // A slow machine only makes this easier to meet.
        let earned = started.elapsed().as_secs_f64() * f64::from(RATE);
        assert!(f64::from(answered) <= f64::from(BURST) + earned, "{answered} were answered");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_holds_on_open_connections_and_survives_restarts() {
    let cluster = frugal_cluster();
    let gateway = Rogue::new(&cluster).await;
    assert!(affords(&gateway, 1, 1000).await && !affords(&gateway, 1, 900).await);
    set_budget(&cluster, 2, 2000);
    assert!(affords(&gateway, 1, 900).await && !affords(&gateway, 1, 900).await);

    set_budget(&cluster, 1, 300);
    assert!(!affords(&gateway, 1, 200).await, "a smaller burst forgives nothing");
    cluster.servers().iter().for_each(|server| server.kill());
    cluster.start_all();
    // This one has to learn the budget from its peers.
    cluster.server(2).wipe();
    cluster.start_all();
    let gateway = Rogue::new(&cluster).await;
    for server in 1..=4 {
        assert!(!affords(&gateway, server, 301).await && affords(&gateway, server, 300).await);
    }
    let shown = cluster.admin(&["budget"]).ok();
    assert!(shown.contains("gateway-1: 1 address a second, with a burst of 300."), "{shown}");
    assert!(shown.contains("gateway-2: 1 address a second, with a burst of 1000."), "{shown}");
}

#[test]
fn init_and_budget_say_how_long_a_sweep_takes() {
    let sweep = |addresses: &str, networks: &str| {
        format!(
            "{addresses} to ask about every IPv4 address, and {networks} to ask about every /24"
        )
    };
    let init = |flags: &[&str]| {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("cluster").display().to_string();
        Admin::offline(&[&["init", &folder], flags].concat()).run().expect(0)
    };
    let says = |text: &str, words: &str| {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(text.contains(words), "no {words:?} in: {text}");
    };
    let plain = init(&[]);
    says(&plain.stdout, &sweep("24 days", "2 hours"));
    assert!(!plain.stderr.contains("product"));
    // Here a thief needs all three servers for each address.
    says(&init(&["--scheme", "additive"]).stdout, &sweep("49 days", "4 hours"));
    says(&init(&["--budget", "10", "--burst", "1"]).stdout, &sweep("6 years", "9 days"));
    says(&init(&["--evaluation", "product"]).stderr, "more than one bit");

    let cluster = Cluster::builder().flags("--evaluation product").start();
    let shown = cluster.admin(&["budget"]).run().expect(0);
    says(&shown.stdout, &sweep("24 days", "2 hours"));
    says(&shown.stderr, "more than one bit");
    says(&cluster.admin(&["budget", "gateway-1", "100"]).ok(), &sweep("248 days", "20 hours"));
    says(&cluster.admin(&["budget", "gateway-9", "100"]).refused(), "these are: gateway-1");
}
