//! The audit log, written by a real client and checked by `blindwall audit`.

use std::path::Path;

use blindwall_client::ClientOptions;
use blindwall_client::audit::AuditLog;
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Cluster, wait_until};

use crate::{connect, node, soon};

/// Runs a gateway's client for three batches, and waits until the log has this many lines.
async fn decide(cluster: &Cluster, log: &Path, lines: usize) {
    let gateway = node(cluster, "gateway-1", Role::Gateway);
    let audit = Some(AuditLog::open(log, gateway.clone(), false).unwrap());
    let client = connect(gateway, ClientOptions { audit, metrics: None }).await;
    for address in ["192.0.2.7", "198.51.100.7", "2001:db8::7"] {
        client.lookup(&[address.parse().unwrap()], soon()).await.unwrap();
    }
    wait_until("the log is written", || {
        let [text, head] = [log, &log.with_added_extension("head")]
            .map(|path| std::fs::read_to_string(path).unwrap());
        text.lines().count() == lines && text.ends_with(&head)
    });
}

#[tokio::test]
async fn an_edited_missing_or_repeated_record_is_found() {
    let cluster = Cluster::start();
    // One listed address is in the Bloom filter, and the other in the table.
    cluster.admin(&["add", "192.0.2.7"]).ok();
    cluster.load("feed", (0..300).map(|host| format!("2001:db8::{host:x}"))).ok();
    let log = cluster.folder().join("audit.log");
    decide(&cluster, &log, 4).await;
    decide(&cluster, &log, 8).await;
    cluster.servers().iter().for_each(|server| server.kill());

    let audit = || cluster.admin(&["audit", log.to_str().unwrap()]);
    assert!(audit().ok().contains("6 certified batches and 6 verdicts, 4 of them listed"));
    let text = std::fs::read_to_string(&log).unwrap();
    assert!(!text.contains("192.0.2.7"));

    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    let without = |index: usize| [&lines[..index], &lines[index + 1..]].concat().concat();
    let tamperings = [
        (text.replacen("[true]", "[false]", 1), "line 2: it was edited"),
        (without(0), "line 1: the records before it are missing"),
        (without(2), "line 3: a record before it is missing"),
        (without(7), "missing from the end"),
        (lines[4..].concat(), "line 1: a record before it is missing"),
        (text.clone() + lines[7], "line 9: a record before it is missing, repeated"),
    ];
    for (tampered, finding) in tamperings {
        std::fs::write(&log, tampered).unwrap();
        let error = audit().refused();
        assert!(error.contains(finding), "{error}");
    }

    std::fs::write(&log, text).unwrap();
    let error = Cluster::builder().init().admin(&["audit", log.to_str().unwrap()]).refused();
    assert!(error.contains("not that of one of this cluster's gateways"), "{error}");
}
