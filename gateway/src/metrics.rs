//! The metrics of the packet path. The lookup client registers its own.

use blindwall_node::metrics::register;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use crate::problem::{Problem, Reason};
use crate::ruleset::Encapsulation;
use crate::vault_metrics::VaultMetrics;

/// The label of each [`crate::dispatch::Ruling`], in its order.
pub const RULINGS: [&str; 5] =
    ["allowed", "failed_open", "would_block", "failed_closed", "blocked"];

pub struct Metrics {
    pub packets: [IntCounter; RULINGS.len()],
    pub kernel_blocked: IntCounter,
    pub bypassed: IntCounter,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_peers: IntGauge,
    pub queue_depth: IntGauge,
    pub queue_losses: IntCounter,
    pub rechecks: IntCounter,
    pub repairs: IntCounter,
    pub unchecked_frames: IntCounterVec,
    pub vaults: VaultMetrics,
    not_ready: IntGaugeVec,
    warnings: IntGaugeVec,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        let packets = Opts::new("blindwall_packets_total", "Packets that the gateway decided on.");
        let packets = register(registry, IntCounterVec::new(packets, &["verdict"]));
        let help =
            "Frames that crossed a filtered bridge, and that the kernel did not show the rules.";
        let frames = Opts::new("blindwall_unchecked_frames_total", help);
        let unchecked_frames = register(registry, IntCounterVec::new(frames, &["kind"]));
        for kind in Encapsulation::ALL {
            unchecked_frames.with_label_values(&[kind.label()]).reset();
        }
        let reasons =
            |name, help| register(registry, IntGaugeVec::new(Opts::new(name, help), &["reason"]));
        Self {
            unchecked_frames,
            vaults: VaultMetrics::new(registry),
            not_ready: reasons("blindwall_not_ready", "1 for each reason why /readyz fails."),
            warnings: reasons("blindwall_warnings", "1 for each warning that stands."),
            packets: RULINGS.map(|ruling| packets.with_label_values(&[ruling])),
            kernel_blocked: counter(
                "blindwall_kernel_blocked_packets_total",
                "Packets of banned or flooding peers that the kernel blocked by itself.",
            ),
            bypassed: counter(
                "blindwall_bypassed_packets_total",
                "Packets that passed unchecked because the queue was full or the gateway hung.",
            ),
            cache_hits: counter("blindwall_cache_hits_total", "Verdicts found in the cache."),
            cache_misses: counter("blindwall_cache_misses_total", "Verdicts not in the cache."),
            cache_peers: gauge("blindwall_cache_peers", "Peers in the cache."),
            queue_depth: gauge("blindwall_queue_depth_packets", "Packets waiting for a lookup."),
            queue_losses: counter(
                "blindwall_queue_losses_total",
                "Packets that found the queue full, and followed the failure policy unread.",
            ),
            rechecks: counter(
                "blindwall_flow_rechecks_total",
                "Times that all open flows were made to ask again.",
            ),
            repairs: counter(
                "blindwall_ruleset_repairs_total",
                "Times that the rules were found changed or gone, and were put back.",
            ),
        }
    }

    pub fn show(&self, problems: &[Problem]) {
        for (reason, label) in Reason::LABELS {
            let gauges = if reason.is_warning() { &self.warnings } else { &self.not_ready };
            let present = problems.iter().any(|problem| problem.reason == reason);
            gauges.with_label_values(&[label]).set(present.into());
        }
    }
}

/// Serves the metrics of `inner`, present and future, with those of `outer`.
pub fn include(outer: &Registry, inner: Registry) {
    struct Included(Registry);

    impl Collector for Included {
        fn desc(&self) -> Vec<&Desc> {
            Vec::new()
        }

        fn collect(&self) -> Vec<MetricFamily> {
            self.0.gather()
        }
    }
    outer.register(Box::new(Included(inner))).expect("only the client's metrics are included");
}
