//! From rules to the filter's entries.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use blindwall_filter::{
    Bounds, Deltas, Filter, Lengths, MAX_ENTRIES, Place, Placer, Range, RangeSet, Tag,
};
use blindwall_lists::{Action, Rule};
use rayon::prelude::*;

/// The rules that one core expands at a time.
const RULES_A_TASK: usize = 1 << 15;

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

/// How rules become entries, under one deal's keys and one set of allow rules.
#[derive(Clone)]
pub struct Expansion<'a> {
    lengths: &'a Lengths,
    placer: Placer,
    /// See [`Deal::overrules`](blindwall_protocol::deal::Deal::overrules).
    overrules: bool,
    allowed: RangeSet,
}

impl<'a> Expansion<'a> {
    /// With no allow rule yet.
    pub fn new(lengths: &'a Lengths, placer: Placer, overrules: bool) -> Self {
        Self { lengths, placer, overrules, allowed: RangeSet::default() }
    }

    /// The same, with just the allow rules that are among these.
    pub fn under<'r>(&self, rules: impl IntoIterator<Item = &'r Rule>) -> Self {
        let allow_rules = rules.into_iter().filter(|rule| rule.action == Action::Allow);
        Self {
            allowed: allow_rules.map(|rule| rule.range).collect(),
            placer: self.placer.clone(),
            ..*self
        }
    }

    /// A block rule's entries.
    pub fn entries(&self, range: Range) -> impl Iterator<Item = Place> {
        self.places(self.allowed.subtract_from(range), Tag::Block)
    }

    /// An allow rule's entries, which it has only if it must overrule other vaults.
    pub fn allow_entries(&self, range: Range) -> impl Iterator<Item = Place> {
        self.places(self.overrules.then_some(range).into_iter(), Tag::Allow)
    }

    /// The entries of the chosen rules, cut off somewhere past the most that any filter holds.
    pub fn all_entries(&self, rules: &[Rule], choose: impl Fn(&Rule) -> bool + Sync) -> Vec<Place> {
        let total = AtomicUsize::new(0);
        let expand = |rules: &[Rule]| {
            let room = (MAX_ENTRIES as usize + 1).saturating_sub(total.load(Relaxed));
            let mut entries = Vec::new();
            for rule in rules.iter().filter(|rule| choose(rule)) {
                let push = |entry| entries.push(entry);
                match rule.action {
                    Action::Block => self.entries(rule.range).for_each(push),
                    Action::Allow => self.allow_entries(rule.range).for_each(push),
                }
                if entries.len() >= room {
                    entries.truncate(room);
                    break;
                }
            }
            total.fetch_add(entries.len(), Relaxed);
            entries
        };
        rules.par_chunks(RULES_A_TASK).map(expand).collect::<Vec<_>>().concat()
    }

    /// It is cut off likewise, since sparse lengths can make one range's entries astronomically many.
    fn places(&self, parts: impl Iterator<Item = Range>, tag: Tag) -> impl Iterator<Item = Place> {
        let entries = parts.flat_map(|part| self.lengths.expand(part));
        entries.map(move |entry| self.placer.place(entry, tag)).take(MAX_ENTRIES as usize + 1)
    }
}
