//! What operators watch a cluster with, under the real Prometheus, node exporter and Chromium.

mod files;
mod scrape;
mod status_page;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use blindwall_testbed::{Cluster, Family, Network, Protocol};
use serde_json::Value;

use crate::support::start_with_gateway;

const LIAR: usize = 3;

/// A cluster whose daemons all share the gateway's loopback, and with it one listed peer.
fn start(network: &Network) -> Cluster {
    let cluster = start_with_gateway(Cluster::builder().colocated(), network);
    cluster.load("foes", [network.peer(Family::V4, 1)]).ok();
    cluster.wait_for_gateways();
    cluster
}

/// A flow from a new peer, which takes a lookup, and a packet from the listed one.
fn send_traffic(network: &Network) {
    assert!(network.stranger(rand::random()).reaches(&network.inside(Family::V6), Protocol::Udp));
    let (foe, inside) = (network.peer(Family::V4, 1), network.inside(Family::V4));
    assert_eq!(foe.round_trip(&inside, Protocol::Udp, std::time::Duration::from_millis(20)), None);
}

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..").join(path)
}

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

fn dashboard() -> Value {
    serde_json::from_str(&read("packaging/grafana/blindwall.json")).unwrap()
}

/// Requires success, and returns what the command printed.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?} failed:\n{printed}{errors}");
    printed.into_owned()
}
