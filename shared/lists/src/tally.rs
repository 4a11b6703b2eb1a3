//! What a format's reader has found so far, and the judgement on it.

use std::fmt;
use std::net::Ipv4Addr;

use blindwall_filter::{Family, Range};
use serde::Serialize;

use crate::entry::{Entry, EntryError};
use crate::error::Cause;
use crate::limits::MAX_ENTRIES;
use crate::options::Format;
use crate::report::Parsed;
use crate::rule::Rule;

/// How many skipped lines are named.
const SHOWN: usize = 5;

/// What one line, cell or value turned out to be.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Item {
    Entry(Entry),
    /// An address that came with a port.
    Endpoint(Entry),
    /// Valid in its format, but not for us: a domain among indicators, say.
    Other,
    Invalid(Flaw),
}

/// Why a line is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error(transparent)]
    Entry(#[from] EntryError),
    #[error("{0}")]
    Format(&'static str),
}

impl Item {
    pub fn invalid(why: &'static str) -> Self {
        Self::Invalid(Flaw::Format(why))
    }

    pub fn entry(self) -> Option<Entry> {
        match self {
            Self::Entry(entry) | Self::Endpoint(entry) => Some(entry),
            Self::Other | Self::Invalid(_) => None,
        }
    }
}

impl From<Result<Entry, EntryError>> for Item {
    fn from(result: Result<Entry, EntryError>) -> Self {
        result.map_or_else(|error| Self::Invalid(error.into()), Self::Entry)
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    /// A fifth the size of a `Range`, so a list past the entry limit is refused in little memory.
    v4: Vec<[u32; 2]>,
    v6: Vec<Range>,
    pub rules: Vec<Rule>,
    pub skipped: Skipped,
    pub ignored: usize,
    pub warnings: Vec<String>,
    host_bits: Sightings,
    ports: Sightings,
}

impl Tally {
    pub fn add(&mut self, line: u64, item: Item) -> Result<(), Cause> {
        match item {
            Item::Entry(_) => {}
            Item::Endpoint(_) => self.ports.add(line),
            Item::Other => self.ignored += 1,
            Item::Invalid(flaw) => self.skipped.add(line, flaw),
        }
        let Some(Entry { range, host_bits }) = item.entry() else { return Ok(()) };
        if host_bits {
            self.host_bits.add(line);
        }
        match (range.family(), range.bounds()) {
            (Family::V4, (first, last)) => push(&mut self.v4, [first as u32, last as u32]),
            (Family::V6, _) => push(&mut self.v6, range),
        }
        self.check_size()
    }

    pub fn add_rule(&mut self, rule: Rule) -> Result<(), Cause> {
        push(&mut self.rules, rule);
        self.check_size()
    }

    pub fn entries(&self) -> usize {
        self.v4.len() + self.v6.len() + self.rules.len()
    }

    pub fn has(&self, family: Family) -> bool {
        if family == Family::V4 { !self.v4.is_empty() } else { !self.v6.is_empty() }
    }

    /// Whether its addresses are more than strays, where the fullest column has `most`.
    pub fn is_candidate(&self, most: usize) -> bool {
        let entries = self.entries();
        entries > 0 && (entries >= self.skipped.count || 10 * entries >= most)
    }

    /// Adds what another column of the same source holds.
    pub fn absorb(&mut self, other: Self) {
        append(&mut self.v4, other.v4);
        append(&mut self.v6, other.v6);
        self.skipped.count += other.skipped.count;
        self.skipped.first.extend(other.skipped.first);
        self.skipped.first.sort_by_key(|skipped| skipped.line);
        self.skipped.first.truncate(SHOWN);
        self.ignored += other.ignored;
        self.host_bits.absorb(other.host_bits);
        self.ports.absorb(other.ports);
    }

    /// Accepts a few bad lines in a good list, and nothing worse.
    pub fn finish(mut self, format: Format, strict: bool) -> Result<Parsed, Cause> {
        let (entries, invalid) = (self.entries(), self.skipped.count);
        let few = entries > 1 && invalid <= entries && (invalid <= 10 || invalid <= entries / 10);
        if invalid > 0 && !few {
            return Err(Cause::MostlyInvalid { entries, skipped: self.skipped });
        } else if invalid > 0 && strict {
            return Err(Cause::Strict(self.skipped));
        }
        self.warnings.extend(self.host_bits.warning("host bits set; the whole network is listed"));
        self.warnings.extend(self.ports.warning("a port; the address is listed on every port"));
        let address = |bits| Ipv4Addr::from_bits(bits).into();
        let v4 = self.v4.into_iter().map(|[first, last]| {
            Range::new(address(first), address(last)).expect("the ends came from a range")
        });
        Ok(Parsed {
            format,
            ranges: v4.chain(self.v6).collect(),
            rules: self.rules,
            skipped: self.skipped,
            ignored: self.ignored,
            warnings: self.warnings,
        })
    }

    fn check_size(&self) -> Result<(), Cause> {
        if self.entries() > MAX_ENTRIES { Err(Cause::TooManyEntries) } else { Ok(()) }
    }
}

/// Doubles like any vector, but never reserves room beyond the entry limit.
fn push<T>(items: &mut Vec<T>, item: T) {
    if items.len() == items.capacity() && items.len() > MAX_ENTRIES / 2 {
        items.reserve_exact((MAX_ENTRIES + 1).saturating_sub(items.len()));
    }
    items.push(item);
}

fn append<T>(items: &mut Vec<T>, more: Vec<T>) {
    if items.is_empty() { *items = more } else { items.extend(more) }
}

/// The invalid lines. Their text is not kept: it may be secret, and reports end up in logs.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Skipped {
    #[serde(rename = "skipped")]
    pub count: usize,
    #[serde(rename = "first_skipped")]
    pub first: Vec<SkippedLine>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct SkippedLine {
    pub line: u64,
    pub cause: String,
}

impl Skipped {
    fn add(&mut self, line: u64, flaw: Flaw) {
        self.count += 1;
        if self.first.len() < SHOWN {
            self.first.push(SkippedLine { line, cause: flaw.to_string() });
        }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", counted(self.count, "invalid line", "invalid lines"))?;
        for (index, SkippedLine { line, cause }) in self.first.iter().take(3).enumerate() {
            write!(f, "{} line {line}: {cause}", if index == 0 { ":" } else { ";" })?;
        }
        Ok(())
    }
}

/// How often something worth a warning was seen, and where first.
#[derive(Default)]
struct Sightings {
    count: usize,
    first_line: Option<u64>,
}

impl Sightings {
    fn add(&mut self, line: u64) {
        self.count += 1;
        self.first_line.get_or_insert(line);
    }

    fn absorb(&mut self, other: Self) {
        self.count += other.count;
        self.first_line = self.first_line.into_iter().chain(other.first_line).min();
    }

    fn warning(&self, what: &str) -> Option<String> {
        let entries = counted(self.count, "entry has", "entries have");
        self.first_line.map(|line| format!("{entries} {what} (first on line {line})"))
    }
}

pub(crate) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}
