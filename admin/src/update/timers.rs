//! Which timed rules the servers get timers for, and what each timer takes back.

use std::collections::{BTreeMap, BTreeSet};

use blindwall_filter::{Deltas, Place, RangeSet};
use blindwall_lists::{Action, Rule};
use blindwall_protocol::update::{MAX_PENDING_ENTRIES, MAX_TIMER_ENTRIES, MAX_TIMERS, TimerId};
use rayon::prelude::*;

use super::expansion::{Expansion, OverLimit};
use crate::ledger::LedgerKey;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Timers {
    /// How the filter changes at each lapse.
    pub lapses: BTreeMap<TimerId, Deltas>,
    /// The bans that get no timer, as the servers take only so many. An allow rule always gets one,
    /// since it would leave a gap if it lapsed late.
    pub untimed: BTreeSet<TimerId>,
    /// The entries of all the lapses, padding included.
    entries: usize,
    allowed_for_now: RangeSet,
}

/// What the timed allow rules among these cover.
pub fn allowed_for_now(rules: &[Rule]) -> RangeSet {
    let timed = rules.iter().filter(|rule| rule.action == Action::Allow && rule.deadline.is_some());
    timed.map(|rule| rule.range).collect()
}

/// Whether a rule bears on other rules' timers. That of an allow rule is worked out from the block
/// rules under it, and from the other allow rules.
pub fn is_entangled(allowed_for_now: &RangeSet, rule: &Rule) -> bool {
    rule.action == Action::Allow || allowed_for_now.overlaps(rule.range)
}

/// Part of what the servers can time.
#[derive(Clone, Copy, Default)]
struct Room {
    timers: usize,
    entries: usize,
}

impl Timers {
    /// Those of the rules that timers depend on: allow rules, timed rules and the entangled ones.
    pub fn concerned(rules: &[Rule]) -> Vec<Rule> {
        let is_timely = |rule: &&Rule| rule.action == Action::Allow || rule.deadline.is_some();
        let mut concerned: Vec<Rule> = rules.par_iter().filter(is_timely).cloned().collect();
        let allowed = allowed_for_now(&concerned);
        if !allowed.ranges().is_empty() {
            let is_under = |rule: &&Rule| !is_timely(rule) && allowed.overlaps(rule.range);
            concerned.extend(rules.iter().filter(is_under).cloned());
        }
        concerned
    }

    /// `rules` must have at least those that are [concerned](Self::concerned).
    pub fn new(rules: &[Rule], expansion: &Expansion, key: &LedgerKey) -> Result<Self, OverLimit> {
        let timed = rules.iter().filter_map(|rule| Some((key.timer(rule)?, rule)));
        let allowed_for_now = allowed_for_now(rules);
        let is_entangled = |rule: &Rule| is_entangled(&allowed_for_now, rule);
        let (entangled, apart): (BTreeMap<_, _>, BTreeMap<_, _>) =
            timed.partition(|(_, rule)| is_entangled(rule));

        // Timed allow rules and the bans under them go first. No patch touches those, so whether they
        // fit never depends on what patches have added.
        let standing: Vec<&Rule> = rules.iter().filter(|rule| is_entangled(rule)).collect();
        let schedule = |room_each| {
            Self::of_entangled(&entangled, &standing, expansion.clone(), key, room_each)
        };
        // The size of an allow rule's timer is known only when its turn comes, so room for it is a guess.
        let mut timers = schedule(1).or_else(|_| schedule(MAX_TIMER_ENTRIES))?;
        apart
            .into_iter()
            .for_each(|(id, rule)| timers.add_ban(id, rule, expansion, Room::default()));
        Ok(Self { allowed_for_now, ..timers })
    }

    /// See [`is_entangled`].
    pub fn is_entangled(&self, rule: &Rule) -> bool {
        is_entangled(&self.allowed_for_now, rule)
    }

    /// The entries that come back when timed allow rules lapse, and how often each.
    pub fn rises(&self) -> impl Iterator<Item = (Place, i32)> {
        self.lapses.values().flat_map(Deltas::iter).filter(|&(_, delta)| delta > 0)
    }

    /// Rules lapse in the order of their ids, so each lapse is worked out against the rules that will
    /// stand at that moment. `room_each` entries are kept free for each allow rule still to come.
    fn of_entangled(
        timed: &BTreeMap<TimerId, &Rule>,
        rules: &[&Rule],
        mut expansion: Expansion,
        key: &LedgerKey,
        room_each: usize,
    ) -> Result<Self, OverLimit> {
        let mut timers = Self::default();
        let mut allows_to_come = timed.values().filter(|rule| rule.action == Action::Allow).count();
        for (&id, rule) in timed {
            if rule.action == Action::Block {
                let kept_free =
                    Room { timers: allows_to_come, entries: allows_to_come * room_each };
                timers.add_ban(id, rule, &expansion, kept_free);
                continue;
            }
            allows_to_come -= 1;
            let stands = |other: &&Rule| {
                key.timer(other).is_none_or(|other| other > id || timers.untimed.contains(&other))
            };
            let standing = rules.iter().copied().filter(stands);
            let after = expansion.under(standing.clone());
            let mut deltas = Deltas::default();
            for other in standing
                .filter(|other| other.action == Action::Block && other.range.overlaps(rule.range))
            {
                deltas.add(expansion.entries(other.range), -1);
                deltas.add(after.entries(other.range), 1);
            }
            deltas.add(expansion.allow_entries(rule.range).take(MAX_TIMER_ENTRIES + 1), -1);
            deltas.drop_zeros();
            expansion = after;

            if deltas.iter().len() > MAX_TIMER_ENTRIES {
                return Err(OverLimit(format!(
                    "the lapse of the allow rule for {} would change over {MAX_TIMER_ENTRIES} entries, the most for a timed rule; make it permanent or remove it",
                    rule.range
                )));
            }
            if !timers.try_add(id, deltas, Room::default()) {
                return Err(OverLimit(format!(
                    "at most {MAX_TIMERS} timed allow rules, over {MAX_PENDING_ENTRIES} entries in all, may be pending; remove some, or leave out --for"
                )));
            }
        }
        Ok(timers)
    }

    /// Gives a ban a timer if there is room, and otherwise leaves it untimed.
    fn add_ban(&mut self, id: TimerId, rule: &Rule, expansion: &Expansion, kept_free: Room) {
        let mut deltas = Deltas::default();
        if self.lapses.len() < MAX_TIMERS {
            deltas.add(expansion.entries(rule.range).take(MAX_TIMER_ENTRIES + 1), -1);
        }
        if !self.try_add(id, deltas, kept_free) {
            self.untimed.insert(id);
        }
    }

    fn try_add(&mut self, id: TimerId, deltas: Deltas, kept_free: Room) -> bool {
        let padded = deltas.iter().len().next_power_of_two();
        let fits = padded <= MAX_TIMER_ENTRIES
            && self.lapses.len() + kept_free.timers < MAX_TIMERS
            && self.entries + padded + kept_free.entries <= MAX_PENDING_ENTRIES;
        if fits {
            self.entries += padded;
            self.lapses.insert(id, deltas);
        }
        fits
    }
}
