//! Which timed rules the servers get timers for, and what each timer takes back.

use std::collections::{BTreeMap, BTreeSet};

use blindwall_filter::{Deltas, Pseudonym, RangeSet};
use blindwall_lists::{Action, Rule};
use blindwall_protocol::update::{MAX_PENDING_ENTRIES, MAX_TIMER_ENTRIES, MAX_TIMERS, TimerId};

use super::expansion::{Expansion, OverLimit};
use crate::ledger::LedgerKey;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Timers {
    /// How the filter changes at each lapse.
    pub lapses: BTreeMap<TimerId, Deltas>,
    /// The block rules that get no timer, as the servers take only so many. The earliest deadlines
    /// go first. An allow rule always gets one, since it would leave a gap if it lapsed late.
    pub untimed: BTreeSet<TimerId>,
}

impl Timers {
    pub fn new<'r>(
        rules: impl Iterator<Item = &'r Rule> + Clone,
        expansion: &Expansion,
        key: &LedgerKey,
    ) -> Result<Self, OverLimit> {
        let timed: BTreeMap<TimerId, &Rule> =
            rules.clone().filter_map(|rule| Some((key.timer(rule)?, rule))).collect();
        let allowed_for_now: RangeSet = timed
            .values()
            .filter(|rule| rule.action == Action::Allow)
            .map(|rule| rule.range)
            .collect();
        let affected =
            |rule: &&Rule| rule.action == Action::Allow || allowed_for_now.overlaps(rule.range);
        let affected: Vec<&Rule> = rules.filter(affected).collect();
        // The size of an allow rule's timer is known only when its turn comes, so room for it is a guess.
        let schedule =
            |room_each| Self::schedule(&timed, &affected, expansion.clone(), key, room_each);
        schedule(1).or_else(|_| schedule(MAX_TIMER_ENTRIES))
    }

    /// The entries that come back when timed allow rules lapse, and how often each.
    pub fn rises(&self) -> impl Iterator<Item = (Pseudonym, i32)> {
        self.lapses.values().flat_map(Deltas::iter).filter(|&(_, delta)| delta > 0)
    }

    /// Rules lapse in the order of their ids, so each lapse is worked out against the rules that will
    /// stand at that moment. `room_each` entries are kept free for each allow rule still to come.
    fn schedule(
        timed: &BTreeMap<TimerId, &Rule>,
        affected: &[&Rule],
        mut expansion: Expansion,
        key: &LedgerKey,
        room_each: usize,
    ) -> Result<Self, OverLimit> {
        let mut timers = Self::default();
        let mut pending_entries = 0;
        let mut allows_to_come = timed.values().filter(|rule| rule.action == Action::Allow).count();
        for (&id, rule) in timed {
            let mut deltas = Deltas::default();
            match rule.action {
                Action::Block if timers.lapses.len() + allows_to_come >= MAX_TIMERS => {
                    timers.untimed.insert(id);
                    continue;
                }
                Action::Block => {
                    deltas.add(expansion.entries(rule.range).take(MAX_TIMER_ENTRIES + 1), -1)
                }
                Action::Allow => {
                    allows_to_come -= 1;
                    let stands = |other: &&Rule| {
                        key.timer(other)
                            .is_none_or(|other| other > id || timers.untimed.contains(&other))
                    };
                    let standing = affected.iter().copied().filter(stands);
                    let after =
                        Expansion::new(expansion.lengths, expansion.key.clone(), standing.clone());
                    let uncovered = standing.filter(|other| {
                        other.action == Action::Block && other.range.overlaps(rule.range)
                    });
                    for other in uncovered {
                        deltas.add(expansion.entries(other.range), -1);
                        deltas.add(after.entries(other.range), 1);
                    }
                    deltas.drop_zeros();
                    expansion = after;
                }
            }

            let padded = deltas.iter().len().next_power_of_two();
            let kept_free =
                if rule.action == Action::Block { allows_to_come * room_each } else { 0 };
            let fits = padded <= MAX_TIMER_ENTRIES
                && pending_entries + padded + kept_free <= MAX_PENDING_ENTRIES
                && timers.lapses.len() < MAX_TIMERS;
            match rule.action {
                _ if fits => {
                    pending_entries += padded;
                    timers.lapses.insert(id, deltas);
                }
                Action::Block => drop(timers.untimed.insert(id)),
                Action::Allow if padded > MAX_TIMER_ENTRIES => {
                    return Err(OverLimit(format!(
                        "the lapse of the allow rule for {} would change over {MAX_TIMER_ENTRIES} entries, the most for a timed rule; make it permanent or remove it",
                        rule.range
                    )));
                }
                Action::Allow => {
                    return Err(OverLimit(format!(
                        "at most {MAX_TIMERS} timed allow rules, over {MAX_PENDING_ENTRIES} entries in all, may be pending; remove some, or leave out --for"
                    )));
                }
            }
        }
        Ok(timers)
    }
}
