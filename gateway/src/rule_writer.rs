//! Keeps the kernel's rules in step with the cache, and puts them back when someone changes them.
//!
//! It has its own thread, because nftables can keep a caller waiting.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::cache::Cache;
use crate::gateway::{Gateway, Settings};
use crate::kernel::table::Table;
use crate::label_wiper::LabelWiper;
use crate::labels::Clearance;
use crate::marks::Generation;
use crate::ruleset::{Counter, Ruleset};

/// How often the rules are looked at.
const WATCH: Duration = Duration::from_millis(100);

/// How often counters are read and a heartbeat is sent.
const REPORT: Duration = Duration::from_millis(500);

pub struct RuleWriter {
    table: Table,
    label_wiper: LabelWiper,
    /// The generation in the kernel's rules.
    generation: Option<Generation>,
    /// The `priority` and `lock_rules` that the kernel's table was made with, unless it is damaged.
    shape: Option<(i32, bool)>,
    /// The values of the table's counters that are already in the metrics.
    counted: [u64; 2],
    reported: Instant,
}

impl RuleWriter {
    /// Writes the first rules, in place of any that an earlier gateway left.
    pub fn start(table: Table, gateway: &Gateway) -> Result<Self> {
        let reported = Instant::now();
        let mut rule_writer = Self {
            table,
            label_wiper: LabelWiper::start()?,
            generation: None,
            shape: None,
            counted: [0; 2],
            reported,
        };
        rule_writer.turn(gateway)?;
        gateway.rules_in_place.store(true, Relaxed);
        Ok(rule_writer)
    }

    /// Works until the gateway stops, and leaves the rules behind.
    pub fn run(mut self, gateway: &Gateway, wake: &Receiver<()>) {
        while !*gateway.stopping.borrow() {
            let result = self.turn(gateway);
            let was_in_place = gateway.rules_in_place.swap(result.is_ok(), Relaxed);
            gateway.rule_writer_pulse.beat();
            if let Err(error) = result {
                if was_in_place {
                    tracing::error!("cannot update the rules, and will keep trying: {error:#}");
                }
                // What is in the kernel is now uncertain.
                gateway.with_cache(Cache::start_epoch);
                std::thread::sleep(WATCH);
            } else if !gateway.with_cache(|cache| cache.is_ahead_of_kernel()) {
                let _ = wake.recv_timeout(WATCH);
            }
        }
    }

    fn turn(&mut self, gateway: &Gateway) -> Result<()> {
        if self.shape.is_some() && !self.table.is_intact().context("cannot read the rules")? {
            tracing::warn!("the rules were changed or removed, so they are being put back");
            gateway.metrics.repairs.inc();
            self.shape = None;
            gateway.with_cache(Cache::start_epoch);
        }
        if let Some(epoch) = gateway.with_cache(|cache| cache.unwritten_epoch()) {
            let settings = gateway.settings.borrow().clone();
            let generation = self.write_rules(&settings)?;
            gateway.with_cache(|cache| cache.written(epoch, generation));
            gateway.metrics.rechecks.inc();
        }
        let set_changes = gateway.with_cache(Cache::take_set_changes);
        self.table.change_sets(&set_changes).context("cannot block or unblock peers")?;
        if self.label_wiper.take_wiped() {
            self.table.empty_cleared_sets().context("cannot empty the sets")?;
        }
        if self.reported.elapsed() >= REPORT {
            self.reported = Instant::now();
            self.report(gateway).context("cannot reach the table")?;
        }
        Ok(())
    }

    /// Writes the rules for the next generation.
    fn write_rules(&mut self, Settings { config, site }: &Settings) -> Result<Generation> {
        let marks = config.mark_mask;
        let generation = self.generation.map_or(Generation::FIRST, |last| marks.after(last));
        let clearance = Clearance::random();
        let ruleset = Ruleset::new(config, site, generation, clearance);
        let shape = Some((config.priority, config.lock_rules));
        if self.shape == shape {
            self.table.refill(&ruleset).context("cannot rewrite the rules")?;
        } else {
            self.table.create(&ruleset, config.lock_rules)?;
            self.shape = shape;
            self.counted = [0; 2];
        }
        self.label_wiper.keep_only(clearance);
        Ok(*self.generation.insert(generation))
    }

    fn report(&mut self, gateway: &Gateway) -> std::io::Result<()> {
        if gateway.config().fails_open() && gateway.workers_run() {
            self.table.send_heartbeat()?;
        }
        let metrics = &gateway.metrics;
        metrics.cache_peers.set(gateway.with_cache(|cache| cache.peers()) as i64);
        let counters =
            [(Counter::Blocked, &metrics.kernel_blocked), (Counter::Bypassed, &metrics.bypassed)];
        for ((counter, metric), counted) in counters.into_iter().zip(&mut self.counted) {
            let count = self.table.count(counter)?;
            metric.inc_by(count.saturating_sub(std::mem::replace(counted, count)));
        }
        Ok(())
    }
}
