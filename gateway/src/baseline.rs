//! The gateway's rules without the gateway, as a baseline for benchmarks.

use std::ops::RangeInclusive;
use std::path::Path;

use crate::config::{Config, OnFailure};
use crate::kernel::table::Table;
use crate::labels::Clearance;
use crate::marks::{Generation, Stamp};
use crate::ruleset::Ruleset;
use crate::survey::Surveyor;

/// Installed rules, whose queues the caller serves.
pub struct BaselineRules(Config);

impl BaselineRules {
    /// Installs the rules of a configuration file, under the policy `drop`. `cleanup` removes them.
    pub fn install(path: &Path) -> anyhow::Result<Self> {
        let config = Config { on_failure: OnFailure::Drop, monitor: false, ..Config::load(path)? };
        let site = Surveyor::new()?.survey(&config).site;
        let ruleset = Ruleset::new(&config, &site, Generation::FIRST, Clearance::random());
        Table::open()?.create(&ruleset, false)?;
        Ok(Self(config))
    }

    /// The queues' numbers.
    pub fn queues(&self) -> RangeInclusive<u16> {
        self.0.queue_numbers()
    }

    /// How many packets may wait in a queue.
    pub fn queue_length(&self) -> usize {
        self.0.queue_length
    }

    /// The mark with which a queued packet passes, and keeps the rest of its flow in the kernel.
    pub fn cleared(&self, mark: u32) -> u32 {
        self.0.mark_mask.stamped(mark, Stamp::Cleared(Generation::FIRST))
    }
}
