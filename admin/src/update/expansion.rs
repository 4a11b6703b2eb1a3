//! Changes to the filter's counts: what a rule adds, and what each timed rule's lapse takes back.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use blindwall_filter::{Deltas, Lengths, MAX_ENTRIES, Pseudonym, PseudonymKey, Range, RangeSet};
use blindwall_lists::{Action, Rule};

use blindwall_protocol::update::{MAX_PENDING_ENTRIES, MAX_TIMER_ENTRIES, MAX_TIMERS, TimerId};

use crate::ledger::LedgerKey;

/// How block rules become entries, under one deal's key and one set of allow rules.
#[derive(Clone)]
pub struct Expansion<'a> {
    pub lengths: &'a Lengths,
    pub key: PseudonymKey,
    pub allowed: RangeSet,
}

impl<'a> Expansion<'a> {
    pub fn new<'r>(
        lengths: &'a Lengths,
        key: PseudonymKey,
        rules: impl IntoIterator<Item = &'r Rule>,
    ) -> Self {
        let allowed = rules
            .into_iter()
            .filter(|rule| rule.action == Action::Allow)
            .map(|rule| rule.range)
            .collect();
        Self { lengths, key, allowed }
    }

    /// A block rule's entries, cut off just past the most that any filter holds.
    pub fn entries(&self, range: Range) -> impl Iterator<Item = Pseudonym> {
        let entries = self.allowed.subtract_from(range).flat_map(|part| self.lengths.expand(part));
        entries.map(|entry| self.key.pseudonym(entry)).take(MAX_ENTRIES as usize + 1)
    }
}

/// The deltas that each timed rule's lapse takes. Rules lapse in the order of their ids, so each is
/// worked out against the rules that will stand at that moment.
pub fn lapses<'r>(
    rules: impl Iterator<Item = &'r Rule> + Clone,
    expansion: &Expansion,
    key: &LedgerKey,
) -> Result<BTreeMap<TimerId, Deltas>> {
    let timed: BTreeMap<TimerId, &Rule> =
        rules.clone().filter_map(|rule| Some((key.timer(rule)?, rule))).collect();
    ensure!(
        timed.len() <= MAX_TIMERS,
        "at most {MAX_TIMERS} timed rules may be pending; remove some, or leave out --for"
    );
    let for_now: RangeSet =
        timed.values().filter(|rule| rule.action == Action::Allow).map(|rule| rule.range).collect();
    let affected = |rule: &&Rule| rule.action == Action::Allow || for_now.overlaps(rule.range);
    let affected: Vec<&Rule> = rules.filter(affected).collect();

    let (mut expansion, mut lapses, mut pending) = (expansion.clone(), BTreeMap::new(), 0);
    for (&id, rule) in &timed {
        let mut deltas = Deltas::default();
        if rule.action == Action::Block {
            deltas.add(expansion.entries(rule.range).take(MAX_TIMER_ENTRIES + 1), -1);
        } else {
            let standing = affected
                .iter()
                .copied()
                .filter(|other| key.timer(other).is_none_or(|other| other > id));
            let after = Expansion::new(expansion.lengths, expansion.key.clone(), standing.clone());
            for uncovered in standing
                .filter(|other| other.action == Action::Block && other.range.overlaps(rule.range))
            {
                deltas.add(expansion.entries(uncovered.range), -1);
                deltas.add(after.entries(uncovered.range), 1);
            }
            deltas.drop_zeros();
            expansion = after;
        }
        ensure!(
            deltas.iter().len() <= MAX_TIMER_ENTRIES,
            "the lapse of {} would change over {MAX_TIMER_ENTRIES} entries, the most for a timed rule; make it permanent or remove it",
            rule.range
        );
        pending += deltas.iter().len().next_power_of_two();
        lapses.insert(id, deltas);
    }
    ensure!(
        pending <= MAX_PENDING_ENTRIES,
        "timed rules may hold at most {MAX_PENDING_ENTRIES} entries in all; remove some"
    );
    Ok(lapses)
}
