//! What a server tells Prometheus.

use std::sync::Arc;

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::metrics::{LATENCY_BUCKETS, register};
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

pub struct Metrics {
    pub registry: Registry,
    pub evaluation: Histogram,
    pub probes: IntCounterVec,
    pub limited: IntCounterVec,
    pub rejected: IntCounter,
    pub updates: IntCounterVec,
    pub update_duration: Histogram,
    pub repairs: IntCounterVec,
    pub decided: IntGauge,
    pub applied: IntGauge,
    pub timers: IntGauge,
    pub share_bytes: IntGauge,
    pub peers: IntGauge,
    lies: IntCounterVec,
}

impl Metrics {
    pub fn new(node: &Arc<Node>) -> Self {
        let registry = blindwall_daemon::registry(node);
        let latency = |name, help| {
            register(
                &registry,
                Histogram::with_opts(
                    HistogramOpts::new(name, help).buckets(LATENCY_BUCKETS.to_vec()),
                ),
            )
        };
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let counters = |name, help, label, known: &[&str]| {
            let counters = register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
            known.iter().for_each(|value| drop(counters.with_label_values(&[value])));
            counters
        };
        let rejected = IntCounter::new(
            "blindwall_connections_rejected_total",
            "Connections that failed the handshake or were turned away.",
        );
        // A series that starts at its first event shows no increase for it.
        let servers: Vec<_> = node.cluster.parties().map(|server| server.to_string()).collect();
        Self {
            evaluation: latency(
                "blindwall_evaluation_duration_seconds",
                "Time from a batch's arrival to its answer.",
            ),
            probes: counters(
                "blindwall_probes_total",
                "Pseudonyms that each client asked about.",
                "client",
                &[],
            ),
            limited: counters(
                "blindwall_probes_limited_total",
                "Pseudonyms refused for a gateway's rate.",
                "client",
                &[],
            ),
            rejected: register(&registry, rejected),
            updates: counters(
                "blindwall_updates_total",
                "Updates applied.",
                "kind",
                &["deal", "patch", "lapse", "hold"],
            ),
            update_duration: latency(
                "blindwall_update_duration_seconds",
                "Time to apply a decided update.",
            ),
            repairs: counters(
                "blindwall_repairs_total",
                "Attempts to rebuild the shares.",
                "outcome",
                &["done", "failed"],
            ),
            decided: gauge("blindwall_log_version", "The latest version that the log decided."),
            applied: gauge(
                "blindwall_shares_version",
                "The version of this server's shares, or -1.",
            ),
            timers: gauge("blindwall_timed_bans", "Timed rules that are pending."),
            share_bytes: gauge("blindwall_shares_bytes", "The size of this server's shares."),
            peers: gauge("blindwall_peers_linked", "Other servers that this one has a link to."),
            lies: counters(
                "blindwall_peer_lies_total",
                "Computations in which a peer sent a wrong share.",
                "server",
                &Vec::from_iter(servers.iter().map(String::as_str)),
            ),
            registry,
        }
    }

    pub fn lied(&self, peer: Party) {
        self.lies.with_label_values(&[peer.to_string()]).inc();
    }
}
