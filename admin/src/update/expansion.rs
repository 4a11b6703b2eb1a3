//! From block rules to the filter's entries.

use blindwall_filter::{
    Bounds, Deltas, Filter, Lengths, MAX_ENTRIES, Pseudonym, PseudonymKey, Range, RangeSet,
};
use blindwall_lists::{Action, Rule};

/// The most rules that a change may bring onto one entry. The field holds 250, which leaves room for
/// other entries in the same cells.
pub const MAX_REPEATS: u8 = 200;

/// Whether bounds that allow for these deltas show that they took no entry past [`MAX_REPEATS`].
pub fn repeats_modestly(bounds: &Bounds, filter: Filter, deltas: &Deltas) -> bool {
    deltas
        .iter()
        .all(|(entry, delta)| delta <= 0 || bounds.repeats_of(filter, entry) <= MAX_REPEATS)
}

/// Some rules cannot be dealt together. It says which limit they are over, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OverLimit(pub String);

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
