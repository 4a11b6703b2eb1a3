//! What a server tells Prometheus.

use std::sync::Arc;

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::metrics::{LATENCY_BUCKETS, register};
use blindwall_protocol::VaultName;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

const OUTCOMES: [&str; 2] = ["done", "failed"];

pub struct Metrics {
    pub registry: Registry,
    pub evaluation: Histogram,
    pub probes: IntCounterVec,
    pub limited: IntCounterVec,
    pub rejected: IntCounter,
    pub decided: IntGauge,
    pub timers: IntGauge,
    pub peers: IntGauge,
    servers: Vec<String>,
    updates: IntCounterVec,
    update_duration: Histogram,
    // `main` has these four to itself, so that no owner of another vault can raise their alerts.
    repairs: IntCounterVec,
    applied: IntGauge,
    share_bytes: IntGauge,
    lies: IntCounterVec,
    vault_repairs: IntCounterVec,
    vault_applied: IntGaugeVec,
    vault_share_bytes: IntGaugeVec,
    vault_mismatches: IntCounterVec,
}

/// What one vault's applier and repairer report.
pub struct VaultMetrics {
    pub updates: IntCounterVec,
    pub update_duration: Histogram,
    pub applied: IntGauge,
    pub share_bytes: IntGauge,
    /// For each of the [`OUTCOMES`].
    repairs: [IntCounter; 2],
    /// For each server.
    wrong: Vec<IntCounter>,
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
        let vault_gauges =
            |name, help| register(&registry, IntGaugeVec::new(Opts::new(name, help), &["vault"]));
        let vault_counters = |name, help, label| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), &["vault", label]))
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
                &["deal", "patch", "lapse", "hold", "grant"],
            ),
            update_duration: latency(
                "blindwall_update_duration_seconds",
                "Time to apply a decided update.",
            ),
            repairs: counters(
                "blindwall_repairs_total",
                "Attempts to rebuild the shares.",
                "outcome",
                &OUTCOMES,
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
            vault_repairs: vault_counters(
                "blindwall_vault_repairs_total",
                "Attempts to rebuild the shares of a vault other than main.",
                "outcome",
            ),
            vault_applied: vault_gauges(
                "blindwall_vault_shares_version",
                "The version of this server's shares of a vault other than main, or -1.",
            ),
            vault_share_bytes: vault_gauges(
                "blindwall_vault_shares_bytes",
                "The size of this server's shares of a vault other than main.",
            ),
            vault_mismatches: vault_counters(
                "blindwall_vault_peer_mismatches_total",
                "Wrong shares from a peer in a vault other than main, which may be its owner's doing.",
                "server",
            ),
            servers,
            registry,
        }
    }

    pub fn of_vault(&self, vault: VaultName) -> VaultMetrics {
        let name = vault.as_str();
        let counter = |of_main: &IntCounterVec, of_others: &IntCounterVec, value: &str| match vault
            .is_main()
        {
            true => of_main.with_label_values(&[value]),
            false => of_others.with_label_values(&[name, value]),
        };
        let gauge = |of_main: &IntGauge, of_others: &IntGaugeVec| match vault.is_main() {
            true => of_main.clone(),
            false => of_others.with_label_values(&[name]),
        };
        let wrong = self.servers.iter().map(|id| counter(&self.lies, &self.vault_mismatches, id));
        VaultMetrics {
            updates: self.updates.clone(),
            update_duration: self.update_duration.clone(),
            applied: gauge(&self.applied, &self.vault_applied),
            share_bytes: gauge(&self.share_bytes, &self.vault_share_bytes),
            repairs: OUTCOMES.map(|outcome| counter(&self.repairs, &self.vault_repairs, outcome)),
            wrong: wrong.collect(),
        }
    }

    /// Ends the gauges of a deleted vault, which would otherwise show it at its last state.
    pub fn forget_vault(&self, vault: VaultName) {
        for gauges in [&self.vault_applied, &self.vault_share_bytes] {
            let _ = gauges.remove_label_values(&[vault.as_str()]);
        }
    }
}

impl VaultMetrics {
    pub fn repaired(&self, done: bool) {
        self.repairs[usize::from(!done)].inc();
    }

    pub fn was_wrong(&self, peer: Party) {
        self.wrong[peer.index()].inc();
    }
}
