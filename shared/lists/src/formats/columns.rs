//! The choice among several places that hold addresses: columns, JSON fields or sets.

use std::collections::BTreeMap;

use blindwall_filter::Family;

use crate::error::Cause;
use crate::finding::{Details, Finding};
use crate::left_out::Reason;
use crate::limits::{MAX_COLUMNS, MAX_NAME, MAX_RANGES};
use crate::meaning::words;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;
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

/// The note that says what was chosen, as in `read field 'data.ip'`.
pub(super) fn chosen_note(noun: &str, names: &[impl AsRef<str>]) -> String {
    let plural = if names.len() == 1 { "" } else { "s" };
    format!("read {noun}{plural} {}", quoted(names.iter().map(AsRef::as_ref)))
}

/// What a firewall's rules do with the addresses in a set.
#[derive(Clone, Copy, Default)]
pub(crate) struct Uses {
    drops: bool,
    accepts: bool,
    other: bool,
}

impl Uses {
    /// The use by one rule with this action, which matches the set or, if `negated`, all else.
    pub fn by_rule(action: Option<Action>, negated: bool) -> Self {
        match (action, negated) {
            (Some(Action::Block), false) => Self { drops: true, ..Self::default() },
            (Some(Action::Allow), false) | (Some(Action::Block), true) => {
                Self { accepts: true, ..Self::default() }
            }
            _ => Self { other: true, ..Self::default() },
        }
    }

    fn is_unclear(self) -> bool {
        self.drops == self.accepts && (self.drops || self.other)
    }
}

#[derive(Default)]
struct Column {
    tally: Tally,
    /// A known format keeps its indicators here. Its other addresses are context.
    known: bool,
}

/// The fields or sets of a source, each read in full before any is chosen.
#[derive(Default)]
pub(super) struct Columns {
    by_name: BTreeMap<String, Column>,
    uses: BTreeMap<String, Uses>,
    addresses: usize,
    /// What belongs to no column, and counts whichever is chosen.
    pub common: Tally,
}

impl Columns {
    pub fn add(&mut self, name: &str, line: u64, finding: Finding) -> Result<(), Cause> {
        self.add_with(name, line, finding, Details::default())
    }

    pub fn add_with(
        &mut self,
        name: &str,
        line: u64,
        finding: Finding,
        details: Details,
    ) -> Result<(), Cause> {
        self.addresses += usize::from(finding.has_address());
        if self.addresses > MAX_RANGES {
            return Err(Cause::TooManyRanges);
        } else if let Some(column) = self.by_name.get_mut(name) {
            return column.tally.add_with(line, finding, details);
        }
        // Half the room is kept for columns that have an address.
        if self.by_name.len() >= MAX_COLUMNS / 2 && !finding.has_address() {
            return Ok(());
        }
        self.column(name)?.tally.add_with(line, finding, details)
    }

    /// Notes a column that may stay empty.
    pub fn declare(&mut self, name: &str) -> Result<(), Cause> {
        self.column(name).map(drop)
    }

    /// Notes the column in which a known format keeps its indicators, and gives its tally.
    pub fn declare_known(&mut self, name: &str) -> Result<&mut Tally, Cause> {
        let column = self.column(name)?;
        column.known = true;
        Ok(&mut column.tally)
    }

    pub fn add_uses(&mut self, name: &str, more: Uses) -> Result<(), Cause> {
        if self.uses.len() >= MAX_COLUMNS || name.len() > MAX_NAME {
            return Err(Cause::TooManyColumns);
        }
        let uses = self.uses.entry(name.into()).or_default();
        uses.drops |= more.drops;
        uses.accepts |= more.accepts;
        uses.other |= more.other;
        Ok(())
    }

    pub fn uses(&self, name: &str) -> Uses {
        self.uses.get(name).copied().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn has_addresses(&self) -> bool {
        self.addresses > 0
    }

    pub fn has_known(&self) -> bool {
        self.by_name.values().any(|column| column.known)
    }

    /// Like [`Self::choose`], for sets. The members of sets of other things are counted as left out.
    pub fn choose_sets(mut self, options: &Options) -> Result<Tally, Cause> {
        let has_addresses = self.has_addresses() || self.common.addresses() > 0;
        if self.is_empty() && !has_addresses && self.common.skipped.count == 0 {
            return Err(Cause::NotAList("text that declares no named set", "check --format"));
        } else if options.column.is_none() && has_addresses {
            let others = self.by_name.values().filter(|set| set.tally.addresses() == 0);
            let members = others.map(|set| set.tally.skipped.count).sum();
            self.common.left_out.add(Reason::NoAddress, members);
        }
        self.choose(options, "set", "sets")
    }

    /// Joins the columns that the options name, or else those that leave no doubt.
    pub fn choose(
        mut self,
        options: &Options,
        noun: &'static str,
        plural: &'static str,
    ) -> Result<Tally, Cause> {
        let chosen = match options.named_columns() {
            Some(wanted) => self.named(wanted)?,
            None if self.has_known() => self.names(|_, column| column.known),
            None => self.evident(options, noun, plural)?,
        };
        let listing = self.names(|name, column| {
            !name.is_empty() && column.tally.len() > 0 && chosen.iter().any(|other| other == name)
        });
        self.common.notes.extend((!listing.is_empty()).then(|| chosen_note(noun, &listing)));

        let has_context = self.has_known();
        for (name, Column { tally, .. }) in std::mem::take(&mut self.by_name) {
            let allowed =
                options.action == Action::Block && self.says(&name) == Some(Action::Allow);
            match (chosen.contains(&name), allowed) {
                (true, true) => return Err(Cause::OnlyAllowed(describe(noun, &[name]))),
                (true, false) => self.common.absorb(tally),
                (false, _) if has_context => {}
                (false, true) => self.common.absorb_allowed(tally),
                (false, false) if self.uses(&name).is_unclear() => {
                    self.common.left_out.add(Reason::NotABan, tally.len());
                }
                (false, false) if tally.len() == 0 => self.common.absorb_unlisted(tally),
                (false, false) => {}
            }
        }
        Ok(self.common)
    }

    /// The columns to read when the operator names none.
    fn evident(
        &self,
        options: &Options,
        noun: &'static str,
        plural: &'static str,
    ) -> Result<Vec<String>, Cause> {
        let mut chosen = self.candidates();
        let allowed: Vec<_> =
            chosen.extract_if(.., |name| self.says(name) == Some(Action::Allow)).collect();
        let unclear: Vec<_> = chosen.extract_if(.., |name| self.uses(name).is_unclear()).collect();
        let has_none = chosen.is_empty() && self.common.len() == 0;
        let has_block_set = self.by_name.keys().any(|name| self.says(name) == Some(Action::Block));
        if options.action == Action::Allow && !allowed.is_empty() {
            chosen = allowed;
        } else if has_none && !unclear.is_empty() {
            return Err(Cause::NotDropped(describe(noun, &unclear)));
        } else if has_none && !allowed.is_empty() && !has_block_set {
            return Err(Cause::OnlyAllowed(describe(noun, &allowed)));
        } else if has_none && !self.has_addresses() {
            // Their invalid values explain why nothing was found.
            return Ok(self.names(|_, column| column.tally.skipped.count > 0));
        }
        if options.column.is_none() {
            let candidate = |name| Candidate { name, tally: &self.by_name[name].tally };
            let candidates: Vec<_> = chosen.iter().map(|name| candidate(name.as_str())).collect();
            check_unambiguous(&candidates, plural)?;
        }
        Ok(chosen)
    }

    fn candidates(&self) -> Vec<String> {
        let most = self.by_name.values().map(|column| column.tally.addresses()).max().unwrap_or(0);
        self.names(|_, column| column.tally.len() > 0 && column.tally.is_candidate(most))
    }

    fn named(&self, wanted: &str) -> Result<Vec<String>, Cause> {
        let mut chosen = Vec::new();
        for wanted in wanted.split(',').map(str::trim) {
            let found = match self.by_name.contains_key(wanted) {
                true => vec![wanted.to_owned()],
                false => self.names(|name, _| matches(name, wanted)),
            };
            if found.is_empty() {
                let known = quoted(self.candidates().iter().map(String::as_str));
                return Err(Cause::NoSuchColumn(quoted([wanted].into_iter()), known));
            }
            chosen.extend(found);
        }
        Ok(chosen)
    }

    /// What a column is for: by the rules that use it, or else by its name.
    fn says(&self, name: &str) -> Option<Action> {
        match self.uses(name) {
            Uses { drops: true, accepts: false, .. } => Some(Action::Block),
            Uses { drops: false, accepts: true, .. } => Some(Action::Allow),
            Uses { drops: true, accepts: true, .. } => None,
            _ => name.rsplit('.').find_map(words::action_of_name),
        }
    }

    fn names(&self, test: impl Fn(&str, &Column) -> bool) -> Vec<String> {
        let passing = self.by_name.iter().filter(|(name, column)| test(name, column));
        passing.map(|(name, _)| name.clone()).collect()
    }

    fn column(&mut self, name: &str) -> Result<&mut Column, Cause> {
        if !self.by_name.contains_key(name) {
            if self.by_name.len() >= MAX_COLUMNS || name.len() > MAX_NAME {
                return Err(Cause::TooManyColumns);
            }
            self.by_name.insert(name.into(), Column::default());
        }
        Ok(self.by_name.get_mut(name).expect("it was just made sure of"))
    }
}

pub(super) fn describe(noun: &str, names: &[String]) -> String {
    format!("{noun} {}", quoted(names.iter().map(String::as_str)))
}

/// Whether a column's dotted name is, or ends in, the wanted one.
fn matches(name: &str, wanted: &str) -> bool {
    let (name, wanted) = (name.to_ascii_lowercase(), wanted.to_ascii_lowercase());
    name.strip_suffix(&wanted).is_some_and(|start| start.is_empty() || start.ends_with('.'))
}
