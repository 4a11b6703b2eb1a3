//! Changes to the filter's counts: what a rule adds, and what each timed rule's lapse takes back.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use blindwall_filter::{Geometry, Lengths, MAX_ENTRIES, Pseudonym, PseudonymKey, Range, RangeSet};
use blindwall_lists::{Action, Rule};
use blindwall_mpc::{Csprng, Gf251, Scheme};
use blindwall_protocol::update::{BanId, MAX_BAN_ENTRIES, MAX_BANS, MAX_PENDING_ENTRIES};
use rand::RngExt;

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

/// How far each entry's count moves.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Steps(pub BTreeMap<Pseudonym, i32>);

impl Steps {
    pub fn add(&mut self, entries: impl Iterator<Item = Pseudonym>, step: i32) {
        entries.for_each(|entry| *self.0.entry(entry).or_default() += step);
    }

    /// Adds random entries that do not move, up to the size class. Sorting mixes them in.
    pub fn padded(mut self, rng: &mut Csprng) -> Self {
        while !self.0.len().is_power_of_two() {
            self.0.entry(Pseudonym(rng.random())).or_default();
        }
        self
    }

    pub fn entries(&self) -> Vec<Pseudonym> {
        self.0.keys().copied().collect()
    }

    /// Each server's shares of the steps, followed by its material for recomputing the bits.
    pub fn adjustments(
        &self,
        scheme: &dyn Scheme,
        geometry: Geometry,
        rng: &mut Csprng,
    ) -> Vec<Vec<u8>> {
        let steps: Vec<_> =
            self.0.values().map(|step| Gf251::new(step.rem_euclid(251) as u64)).collect();
        let materials = scheme.deal_nonzero(steps.len() * geometry.hashes(), rng);
        let shares = scheme.share(&steps, rng);
        shares
            .iter()
            .zip(materials)
            .map(|(shares, material)| [Gf251::as_bytes(shares), &material].concat())
            .collect()
    }
}

/// The steps that each timed rule's lapse takes. Rules lapse in the order of their ids, so each is
/// worked out against the rules that will stand at that moment.
pub fn lapses<'r>(
    rules: impl Iterator<Item = &'r Rule> + Clone,
    expansion: &Expansion,
    key: &LedgerKey,
) -> Result<BTreeMap<BanId, Steps>> {
    let timed: BTreeMap<BanId, &Rule> =
        rules.clone().filter_map(|rule| Some((key.ban(rule)?, rule))).collect();
    ensure!(
        timed.len() <= MAX_BANS,
        "at most {MAX_BANS} timed rules may be pending; remove some, or leave out --for"
    );
    let for_now: RangeSet =
        timed.values().filter(|rule| rule.action == Action::Allow).map(|rule| rule.range).collect();
    let affected = |rule: &&Rule| rule.action == Action::Allow || for_now.overlaps(rule.range);
    let affected: Vec<&Rule> = rules.filter(affected).collect();

    let (mut expansion, mut lapses, mut pending) = (expansion.clone(), BTreeMap::new(), 0);
    for (&id, rule) in &timed {
        let mut steps = Steps::default();
        if rule.action == Action::Block {
            steps.add(expansion.entries(rule.range).take(MAX_BAN_ENTRIES + 1), -1);
        } else {
            let standing = affected
                .iter()
                .copied()
                .filter(|other| key.ban(other).is_none_or(|other| other > id));
            let after = Expansion::new(expansion.lengths, expansion.key.clone(), standing.clone());
            for uncovered in standing
                .filter(|other| other.action == Action::Block && other.range.overlaps(rule.range))
            {
                steps.add(expansion.entries(uncovered.range), -1);
                steps.add(after.entries(uncovered.range), 1);
            }
            steps.0.retain(|_, step| *step != 0);
            expansion = after;
        }
        ensure!(
            steps.0.len() <= MAX_BAN_ENTRIES,
            "the lapse of {} would change over {MAX_BAN_ENTRIES} entries, the most for a timed rule; make it permanent or remove it",
            rule.range
        );
        pending += steps.0.len().next_power_of_two();
        lapses.insert(id, steps);
    }
    ensure!(
        pending <= MAX_PENDING_ENTRIES,
        "timed rules may hold at most {MAX_PENDING_ENTRIES} entries in all; remove some"
    );
    Ok(lapses)
}
