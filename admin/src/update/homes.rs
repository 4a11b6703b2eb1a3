//! Which entries of a deal go into the table, and which into the Bloom filter.

use anyhow::{Result, bail};
use blindwall_filter::{Filter, Place, PlainFilter};
use blindwall_lists::Rule;
use blindwall_mpc::Csprng;
use rayon::prelude::*;

use super::blueprint::Blueprint;
use super::crowding::HARMLESS_REPEATS;
use super::expansion::Expansion;
use super::timers::Timers;
use crate::ledger::suits_table;

pub struct Homes {
    pub shape: Filter,
    counted: Vec<Place>,
    /// Sorted, and as often each as rules bring it.
    tabled: Vec<Place>,
}

impl Homes {
    /// In the smallest size classes that take the rules, with the Bloom filter's doubled `doublings` times.
    pub fn new(
        blueprint: Blueprint,
        expansion: &Expansion,
        rules: &[Rule],
        timers: &Timers,
        doublings: u32,
    ) -> Result<Self> {
        // When a timed allow rule lapses, the servers change the entries of the rules under it.
        let is_settled = |rule: &Rule| suits_table(rule) && !timers.is_entangled(rule);
        let mut tabled = expansion.all_entries(rules, is_settled);
        let mut counted = expansion.all_entries(rules, |rule| !is_settled(rule));
        let rises: usize = timers.rises().map(|(_, delta)| delta as usize).sum();
        let limit = blueprint.limit;
        if counted.len() + tabled.len() + rises > limit as usize {
            bail!(blueprint.over_limit(format!("the rules make over {limit} filter entries")));
        }

        let table = blueprint.wants_table(tabled.len());
        let table = table.then(|| blueprint.size_class(tabled.len(), 0));
        if table.is_some() {
            tabled.par_sort_unstable();
            counted.extend(take_crowded(&mut tabled));
        } else {
            counted.append(&mut tabled);
        }
        let capacity = blueprint.size_class(counted.len() + rises, doublings);
        let shape = match table {
            Some(table) => blueprint.choices.filter_with_table(capacity, table)?,
            None => blueprint.choices.filter_of(capacity)?,
        };
        Ok(Self { shape, counted, tabled })
    }

    /// See [`Totals::tabled`](crate::ledger::Totals::tabled).
    pub fn tabled(&self) -> u32 {
        self.tabled.len() as u32
    }

    /// None if the table cannot be built under these keys.
    pub fn build(mut self, rng: &mut Csprng) -> Option<PlainFilter> {
        self.tabled.dedup();
        let table = match self.shape.table {
            Some(table) => Some(table.build(&self.tabled, rng)?),
            None => None,
        };
        Some(self.shape.build(&self.counted, table))
    }
}

/// Takes the much repeated entries out of some sorted ones. A table would hold any number of repeats,
/// but its rules may have to fit the Bloom filter one day, so they stay where they are counted.
fn take_crowded(entries: &mut Vec<Place>) -> Vec<Place> {
    let runs = entries.chunk_by(|a, b| a == b).filter(|run| run.len() > HARMLESS_REPEATS);
    let crowded: Vec<Place> = runs.flatten().copied().collect();
    if !crowded.is_empty() {
        entries.retain(|entry| crowded.binary_search(entry).is_err());
    }
    crowded
}
