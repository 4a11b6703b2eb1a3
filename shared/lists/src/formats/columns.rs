//! The choice among several places that hold addresses: columns, JSON fields or sets.

use std::collections::BTreeMap;

use blindwall_filter::Family;

use crate::error::Cause;
use crate::limits::{MAX_COLUMNS, MAX_RANGES};
use crate::tally::{Finding, Tally};
use crate::text::Escaped;

/// A place that holds addresses.
pub(super) struct Candidate<'a> {
    pub name: &'a str,
    pub tally: &'a Tally,
}

/// Accepts one candidate, or one for each family. Any other choice is the operator's.
pub(super) fn check_unambiguous(candidates: &[Candidate], noun: &'static str) -> Result<(), Cause> {
    let pair = |v4: &Candidate, v6: &Candidate| {
        !v4.tally.has(Family::V6) && !v6.tally.has(Family::V4) && v6.name.contains('6')
    };
    match candidates {
        [] | [_] => Ok(()),
        [one, other] if pair(one, other) || pair(other, one) => Ok(()),
        _ => Err(Cause::Ambiguous(noun, quoted(candidates.iter().map(|c| c.name)))),
    }
}

/// The first few names, fit for a message.
pub(super) fn quoted<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let quote = |name: &str| format!("'{}'", Escaped(&name[..name.floor_char_boundary(60)]));
    let mut names: Vec<_> = names.take(13).map(quote).collect();
    if let Some(last) = names.get_mut(12) {
        *last = "...".into();
    }
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

/// The fields or sets of a source, each read in full before any is chosen.
#[derive(Default)]
pub(super) struct Columns {
    by_name: BTreeMap<String, Tally>,
    ranges: usize,
    /// What belongs to no column, and counts whichever is chosen.
    pub common: Tally,
}

impl Columns {
    pub fn add(&mut self, name: &str, line: u64, finding: Finding) -> Result<(), Cause> {
        self.add_commented(name, line, finding, None)
    }

    pub fn add_commented(
        &mut self,
        name: &str,
        line: u64,
        finding: Finding,
        comment: Option<&str>,
    ) -> Result<(), Cause> {
        self.ranges += usize::from(finding.written().is_some());
        if self.ranges > MAX_RANGES {
            return Err(Cause::TooManyRanges);
        }
        if let Some(tally) = self.by_name.get_mut(name) {
            return tally.add_commented(line, finding, comment);
        }
        // Half the room is kept for those that hold an address.
        match (self.by_name.len(), finding.written()) {
            (count, None) if count >= MAX_COLUMNS / 2 => Ok(()),
            _ => self.declare(name)?.add_commented(line, finding, comment),
        }
    }

    /// Notes a column that may stay empty.
    pub fn declare(&mut self, name: &str) -> Result<&mut Tally, Cause> {
        if self.by_name.len() >= MAX_COLUMNS || name.len() > 1024 {
            return Err(Cause::TooManyColumns);
        }
        Ok(self.by_name.entry(name.into()).or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn has_ranges(&self) -> bool {
        self.ranges > 0
    }

    /// Whether a column's dotted name is, or ends in, this one.
    pub fn has(&self, wanted: &str) -> bool {
        self.by_name.keys().any(|name| matches(name, wanted))
    }

    /// Like [`Self::choose`], for sets. The members of sets of other things are counted as left out.
    pub fn choose_sets(mut self, wanted: Option<&str>) -> Result<Tally, Cause> {
        if self.is_empty() && self.common.skipped.count == 0 {
            return Err(Cause::NotAList("text that declares no named set", "check --format"));
        } else if wanted.is_none() && self.has_ranges() {
            let others = self.by_name.values().filter(|set| set.len() == 0);
            self.common.ignored += others.map(|set| set.skipped.count).sum::<usize>();
        }
        self.choose(wanted, "sets")
    }

    /// Joins the `wanted` columns, or else those that leave no doubt.
    pub fn choose(mut self, wanted: Option<&str>, noun: &'static str) -> Result<Tally, Cause> {
        let holding = self.by_name.iter().filter(|(_, tally)| tally.len() > 0);
        let most = holding.clone().map(|(_, tally)| tally.len()).max().unwrap_or(0);
        let candidates: Vec<_> = holding
            .filter(|(_, tally)| tally.is_candidate(most))
            .map(|(name, tally)| Candidate { name, tally })
            .collect();
        let names = || candidates.iter().map(|candidate| candidate.name);
        let chosen: Vec<String> = match wanted {
            Some("*") | None if candidates.is_empty() => self.by_name.keys().cloned().collect(),
            Some("*") => names().map(Into::into).collect(),
            None => {
                check_unambiguous(&candidates, noun)?;
                names().map(Into::into).collect()
            }
            Some(wanted) => {
                let mut chosen = Vec::new();
                for wanted in wanted.split(',').map(str::trim) {
                    let mut found: Vec<_> =
                        self.by_name.keys().filter(|name| matches(name, wanted)).collect();
                    if found.iter().any(|name| *name == wanted) {
                        found.retain(|name| *name == wanted);
                    } else if found.is_empty() {
                        let wanted = quoted([wanted].into_iter());
                        return Err(Cause::NoSuchColumn(wanted, quoted(names())));
                    }
                    chosen.extend(found.into_iter().cloned());
                }
                chosen
            }
        };
        for tally in chosen.iter().filter_map(|name| self.by_name.remove(name)) {
            self.common.absorb(tally);
        }
        Ok(self.common)
    }
}

fn matches(name: &str, wanted: &str) -> bool {
    let (name, wanted) = (name.to_ascii_lowercase(), wanted.to_ascii_lowercase());
    name.strip_suffix(&wanted).is_some_and(|start| start.is_empty() || start.ends_with('.'))
}
