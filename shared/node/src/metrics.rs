//! What all the metrics of a machine have in common.

use prometheus::Registry;
use prometheus::core::Collector;

/// Bucket bounds for latencies, in seconds, from a cached verdict to a missed deadline.
pub const LATENCY_BUCKETS: &[f64] = &[
    5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 1.5e-4, 2e-4, 3e-4, 4e-4, 5e-4, 7.5e-4, 1e-3, 1.5e-3, 2.5e-3,
    5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0,
];

/// Registers a newly made metric and hands it back.
pub fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("metric names are constants");
    registry.register(Box::new(metric.clone())).expect("each metric is registered once");
    metric
}
