//! What a client tells Prometheus.

use blindwall_mpc::Party;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

use crate::{LookupError, ServerHealth, ServerState};
use blindwall_node::metrics::{LATENCY_BUCKETS, register};
use blindwall_protocol::VaultName;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::Head;
use blindwall_protocol::message::ShareState;

/// The `kind` of a server's fault.
#[derive(Clone, Copy)]
pub(crate) enum Fault {
    /// A wrong share, vote or certificate.
    Lying,
    /// A lost link.
    Unreachable,
    /// A batch left unanswered that the others answered.
    Silent,
}

const FAULTS: [&str; 3] = ["lying", "unreachable", "silent"];

pub(crate) struct Metrics {
    pub lookup: Histogram,
    pub prepare: Histogram,
    pub wait: Histogram,
    pub decode: Histogram,
    pub replies: Vec<Histogram>,
    failures: IntCounterVec,
    vault_failures: IntCounterVec,
    faults: IntCounterVec,
    mismatches: IntCounterVec,
    up: IntGaugeVec,
    versions: IntGaugeVec,
    version: IntGauge,
    capacity: IntGauge,
}

impl Metrics {
    pub fn new(registry: &Registry, cluster: &Cluster) -> Self {
        let latency = |name, help| HistogramOpts::new(name, help).buckets(LATENCY_BUCKETS.to_vec());
        let latencies = |name, help, label| {
            register(registry, HistogramVec::new(latency(name, help), &[label]))
        };
        let counters = |name, help, labels| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let gauges =
            |name, help| register(registry, IntGaugeVec::new(Opts::new(name, help), &["server"]));
        let gauge = |name, help| register(registry, IntGauge::new(name, help));

        let lookup = latency(
            "blindwall_lookup_duration_seconds",
            "Time from asking about a batch to its verdicts.",
        );
        let phases = latencies(
            "blindwall_lookup_phase_duration_seconds",
            "Time a batch spends in each phase.",
            "phase",
        );
        let replies = latencies(
            "blindwall_server_reply_duration_seconds",
            "Time each server takes to answer.",
            "server",
        );
        gauge("blindwall_quorum_servers", "Servers needed for a verdict.")
            .set(cluster.lookup_quorum() as i64);
        let metrics = Self {
            lookup: register(registry, Histogram::with_opts(lookup)),
            prepare: phases.with_label_values(&["prepare"]),
            wait: phases.with_label_values(&["wait"]),
            decode: phases.with_label_values(&["decode"]),
            replies: cluster
                .parties()
                .map(|server| replies.with_label_values(&[server.to_string()]))
                .collect(),
            failures: counters(
                "blindwall_lookup_failures_total",
                "Lookups that got no verdict.",
                &["reason"],
            ),
            vault_failures: counters(
                "blindwall_vault_lookup_failures_total",
                "Lookups that got no verdict in a vault other than main, which may be its owner's doing.",
                &["vault", "reason"],
            ),
            faults: counters(
                "blindwall_server_faults_total",
                "Faults seen of each server.",
                &["server", "kind"],
            ),
            mismatches: counters(
                "blindwall_vault_mismatches_total",
                "Wrong answers in a vault other than main, which may be its owner's doing.",
                &["vault", "server"],
            ),
            up: gauges(
                "blindwall_server_up",
                "1 while the server answers honestly at the latest version.",
            ),
            versions: gauges(
                "blindwall_server_list_version",
                "The version of the server's shares, or -1.",
            ),
            version: gauge("blindwall_list_version", "The latest certified version of the list."),
            capacity: gauge("blindwall_filter_capacity_entries", "The filter's size class."),
        };
        // A series that starts at its first event shows no increase for it.
        for reason in LookupError::REASONS {
            metrics.failures.with_label_values(&[reason]);
        }
        for server in cluster.parties().map(|server| server.to_string()) {
            metrics.up.with_label_values(&[&server]);
            for kind in FAULTS {
                metrics.faults.with_label_values(&[&server, kind]);
            }
        }
        metrics
    }

    pub fn fault(&self, server: Party, fault: Fault) {
        self.faults.with_label_values(&[&server.to_string(), FAULTS[fault as usize]]).inc();
    }

    pub fn mismatch(&self, vault: VaultName, server: Party) {
        self.mismatches.with_label_values(&[vault.as_str(), &server.to_string()]).inc();
    }

    /// `main` has a series to itself, so that no owner of another vault can raise its alert.
    pub fn failure(&self, vault: VaultName, reason: &str) {
        match vault.is_main() {
            true => self.failures.with_label_values(&[reason]).inc(),
            false => self.vault_failures.with_label_values(&[vault.as_str(), reason]).inc(),
        }
    }

    /// Starts a vault's series at zero, so that its first event shows as an increase.
    pub fn start_vault(&self, vault: VaultName, cluster: &Cluster) {
        if vault.is_main() {
            return;
        }
        for reason in LookupError::REASONS {
            self.vault_failures.with_label_values(&[vault.as_str(), reason]);
        }
        for server in cluster.parties() {
            self.mismatches.with_label_values(&[vault.as_str(), &server.to_string()]);
        }
    }

    /// Ends those of a vault that was deleted.
    pub fn end_vault(&self, vault: VaultName, cluster: &Cluster) {
        for reason in LookupError::REASONS {
            let _ = self.vault_failures.remove_label_values(&[vault.as_str(), reason]);
        }
        for server in cluster.parties() {
            let _ = self.mismatches.remove_label_values(&[vault.as_str(), &server.to_string()]);
        }
    }

    pub fn moved_to(&self, head: &Head) {
        if head.vault.is_main() {
            self.version.set(head.version.0 as i64);
            self.capacity.set(head.deal.layout.filter.capacity().into());
        }
    }

    pub fn show(&self, servers: &[ServerHealth]) {
        for health in servers {
            let server = [health.server.to_string()];
            self.up.with_label_values(&server).set((health.state == ServerState::Ok).into());
            let version = health.shares.and_then(ShareState::version);
            self.versions
                .with_label_values(&server)
                .set(version.map_or(-1, |version| version.0 as i64));
        }
    }
}
