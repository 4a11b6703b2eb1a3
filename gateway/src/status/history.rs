//! The last few minutes of the gateway's own metrics.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use blindwall_node::metrics::LATENCY_BUCKETS;
use prometheus::proto::{Metric, MetricFamily};

/// The time between two readings.
pub const INTERVAL: Duration = Duration::from_secs(2);

/// Five minutes of intervals.
const KEPT_INTERVALS: usize = 150;

/// What may become of a packet: its name on the page, its counter, and that counter's label.
pub const FATES: [(&str, &str, Option<&str>); 8] = [
    ("allowed", "blindwall_packets_total", Some("allowed")),
    ("blocked", "blindwall_packets_total", Some("blocked")),
    ("blocked by the kernel", "blindwall_kernel_blocked_packets_total", None),
    ("would block", "blindwall_packets_total", Some("would_block")),
    ("failed open", "blindwall_packets_total", Some("failed_open")),
    ("failed closed", "blindwall_packets_total", Some("failed_closed")),
    ("bypassed", "blindwall_bypassed_packets_total", None),
    ("lost at the queue", "blindwall_queue_losses_total", None),
];

#[derive(Default)]
pub struct History(VecDeque<Reading>);

/// The counts since the gateway started.
pub struct Reading {
    at: Instant,
    counts: Counts,
}

/// What happened between two readings.
pub struct Interval {
    /// When it ended, in seconds from the latest reading, and so never above zero.
    pub end: f64,
    pub seconds: f64,
    pub counts: Counts,
}

#[derive(Default)]
pub struct Counts {
    pub lookups: Latencies,
    /// For each server.
    pub replies: Vec<Latencies>,
    /// For each server.
    pub lies: Vec<u64>,
    /// For each of [`FATES`].
    pub packets: Vec<u64>,
    pub cache_hits: u64,
    pub cache_misses: u64,
}

/// How many took no longer than each of [`LATENCY_BUCKETS`], and then how many there were in all.
#[derive(Default)]
pub struct Latencies(Vec<u64>);

impl History {
    pub fn push(&mut self, reading: Reading) {
        if self.0.len() > KEPT_INTERVALS {
            self.0.pop_front();
        }
        self.0.push_back(reading);
    }

    /// Oldest first.
    pub fn intervals(&self) -> Vec<Interval> {
        let Some(latest) = self.0.back() else { return Vec::new() };
        let interval = |(start, end): (&Reading, &Reading)| Interval {
            end: -(latest.at - end.at).as_secs_f64(),
            seconds: (end.at - start.at).as_secs_f64(),
            counts: end.counts.since(&start.counts),
        };
        self.0.iter().zip(self.0.iter().skip(1)).map(interval).collect()
    }

    /// What happened in all the intervals together.
    pub fn total(&self) -> Counts {
        let ends = self.0.front().zip(self.0.back());
        ends.map(|(oldest, latest)| latest.counts.since(&oldest.counts)).unwrap_or_default()
    }
}

impl Reading {
    pub fn new(families: &[MetricFamily], servers: usize, at: Instant) -> Self {
        let count = |name: &str, labels: &[&str]| {
            find(families, name, labels).map_or(0, |metric| metric.get_counter().get_value() as u64)
        };
        let latencies = |name: &str, labels: &[&str]| {
            find(families, name, labels).map(Latencies::of).unwrap_or_default()
        };
        let ids = || (1..=servers).map(|id| id.to_string());
        let counts = Counts {
            lookups: latencies("blindwall_lookup_duration_seconds", &[]),
            replies: ids()
                .map(|id| latencies("blindwall_server_reply_duration_seconds", &[&id]))
                .collect(),
            lies: ids().map(|id| count("blindwall_server_faults_total", &[&id, "lying"])).collect(),
            packets: FATES.iter().map(|(_, name, label)| count(name, label.as_slice())).collect(),
            cache_hits: count("blindwall_cache_hits_total", &[]),
            cache_misses: count("blindwall_cache_misses_total", &[]),
        };
        Self { at, counts }
    }
}

impl Counts {
    fn since(&self, earlier: &Self) -> Self {
        let replies = self.replies.iter().zip(&earlier.replies);
        Self {
            lookups: Latencies(growth(&self.lookups.0, &earlier.lookups.0)),
            replies: replies.map(|(now, then)| Latencies(growth(&now.0, &then.0))).collect(),
            lies: growth(&self.lies, &earlier.lies),
            packets: growth(&self.packets, &earlier.packets),
            cache_hits: self.cache_hits.saturating_sub(earlier.cache_hits),
            cache_misses: self.cache_misses.saturating_sub(earlier.cache_misses),
        }
    }
}

impl Latencies {
    fn of(metric: &Metric) -> Self {
        let histogram = metric.get_histogram();
        let buckets = histogram.get_bucket().iter().map(|bucket| bucket.cumulative_count());
        Self(buckets.chain([histogram.get_sample_count()]).collect())
    }

    /// In seconds, unless there were none. It interpolates within a bucket as Prometheus does, so
    /// that the page and the dashboard agree.
    pub fn quantile(&self, quantile: f64) -> Option<f64> {
        let rank = quantile * *self.0.last().filter(|&&all| all > 0)? as f64;
        let mut floor = 0.0;
        let mut below = 0.0;
        for (&bound, &count) in LATENCY_BUCKETS.iter().zip(&self.0) {
            let count = count as f64;
            if count >= rank {
                return Some(floor + (bound - floor) * (rank - below) / (count - below));
            }
            (floor, below) = (bound, count);
        }
        Some(floor)
    }
}

/// The series of that name that has each of these label values.
fn find<'a>(families: &'a [MetricFamily], name: &str, labels: &[&str]) -> Option<&'a Metric> {
    let family = families.iter().find(|family| family.name() == name)?;
    family.get_metric().iter().find(|metric| {
        labels.iter().all(|&wanted| metric.get_label().iter().any(|label| label.value() == wanted))
    })
}

fn growth(now: &[u64], then: &[u64]) -> Vec<u64> {
    now.iter().zip(then).map(|(now, then)| now.saturating_sub(*then)).collect()
}

#[cfg(test)]
mod tests {
    use blindwall_node::metrics::register;
    use prometheus::{Histogram, HistogramOpts, Registry};

    use super::*;
    use crate::metrics::Metrics;

    #[test]
    fn the_history_is_bounded_and_forgets_its_oldest_steps() {
        let registry = Registry::new();
        let start = Instant::now();
        let metrics = Metrics::new(&registry);
        let mut history = History::default();
        for interval in 0..400 {
            metrics.packets[0].inc_by(interval.into());
            history.push(Reading::new(&registry.gather(), 4, start + INTERVAL * interval));
        }
        let intervals = history.intervals();
        let allowed: Vec<_> = intervals.iter().map(|interval| interval.counts.packets[0]).collect();
        assert_eq!(allowed, Vec::from_iter(250..400));
        assert_eq!(
            (intervals[0].end, intervals[0].seconds, intervals[149].end),
            (-298.0, 2.0, 0.0)
        );
        assert_eq!(history.total().packets[0], (250..400).sum::<u64>());
    }

    #[test]
    fn every_packet_counter_has_a_fate_of_its_own() {
        let registry = Registry::new();
        let metrics = Metrics::new(&registry);
        let others = [&metrics.kernel_blocked, &metrics.bypassed, &metrics.queue_losses];
        metrics.packets.iter().chain(others).zip(1..).for_each(|(counter, by)| counter.inc_by(by));
        let reading = Reading::new(&registry.gather(), 0, Instant::now());
        assert_eq!(reading.counts.packets, [1, 5, 6, 3, 2, 4, 7, 8]);
    }

    #[test]
    fn quantiles_cover_only_their_own_step() {
        let registry = Registry::new();
        let mut history = History::default();
        let options = HistogramOpts::new("blindwall_lookup_duration_seconds", "Lookups.");
        let lookups =
            register(&registry, Histogram::with_opts(options.buckets(LATENCY_BUCKETS.to_vec())));
        for interval in [&[0.2][..], &[2.1e-4, 2.2e-4, 2.3e-4, 2.4e-4], &[], &[60.0]] {
            interval.iter().for_each(|&seconds| lookups.observe(seconds));
            history.push(Reading::new(&registry.gather(), 0, Instant::now()));
        }
        let median =
            |interval: &Interval| Some((interval.counts.lookups.quantile(0.5)? * 1e6).round());
        let medians: Vec<_> = history.intervals().iter().map(median).collect();
        assert_eq!(medians, [Some(250.0), None, Some(1e6)]);
    }
}
