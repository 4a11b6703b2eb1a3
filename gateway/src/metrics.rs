//! The metrics of the packet path. The lookup client registers its own.

use blindwall_node::metrics::register;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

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
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        let packets = Opts::new("blindwall_packets_total", "Packets that the gateway decided on.");
        let packets = register(registry, IntCounterVec::new(packets, &["verdict"]));
        Self {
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
}
