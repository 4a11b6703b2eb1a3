//! What a format's reader has found so far, and the judgement on it.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use blindwall_filter::{Family, Range};

use crate::error::Cause;
use crate::limits::MAX_RANGES;
use crate::notation::{NotationError, WrittenRange};
use crate::options::Format;
use crate::parsed::Parsed;
use crate::rule::{Comment, Rule};
use crate::skipped::{Flaw, Skipped};
use crate::text::counted;

/// What one line, cell or value turned out to be.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Finding {
    Range(WrittenRange),
    /// An address that came with a port.
    Endpoint(WrittenRange),
    /// Valid in its format, but not for us: a domain among indicators, say.
    Other,
    Invalid(Flaw),
}

impl Finding {
    pub fn invalid(why: &'static str) -> Self {
        Self::Invalid(Flaw::Format(why))
    }

    pub fn written(self) -> Option<WrittenRange> {
        match self {
            Self::Range(written) | Self::Endpoint(written) => Some(written),
            Self::Other | Self::Invalid(_) => None,
        }
    }
}

impl From<Result<WrittenRange, NotationError>> for Finding {
    fn from(result: Result<WrittenRange, NotationError>) -> Self {
        result.map_or_else(|error| Self::Invalid(error.into()), Self::Range)
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    /// A fifth the size of a `Range`, so a list past the range limit is refused in little memory.
    v4: Vec<[u32; 2]>,
    v6: Vec<Range>,
    pub rules: Vec<Rule>,
    comments: HashMap<Range, Comment>,
    pub skipped: Skipped,
    pub ignored: usize,
    pub warnings: Vec<String>,
    host_bits: Sightings,
    ports: Sightings,
}

impl Tally {
    pub fn add(&mut self, line: u64, finding: Finding) -> Result<(), Cause> {
        match finding {
            Finding::Range(_) => {}
            Finding::Endpoint(_) => self.ports.add(line),
            Finding::Other => self.ignored += 1,
            Finding::Invalid(flaw) => self.skipped.add(line, flaw),
        }
        let Some(WrittenRange { range, host_bits }) = finding.written() else { return Ok(()) };
        if host_bits {
            self.host_bits.add(line);
        }
        match (range.family(), range.bounds()) {
            (Family::V4, (first, last)) => push(&mut self.v4, [first as u32, last as u32]),
            (Family::V6, _) => push(&mut self.v6, range),
        }
        self.check_size()
    }

    /// Like [`Self::add`], with the publisher's comment. A range that is repeated keeps its first.
    pub fn add_commented(
        &mut self,
        line: u64,
        finding: Finding,
        comment: Option<&str>,
    ) -> Result<(), Cause> {
        if let Some((written, comment)) =
            finding.written().zip(comment.and_then(Comment::shortened))
        {
            self.comments.entry(written.range).or_insert(comment);
        }
        self.add(line, finding)
    }

    pub fn add_rule(&mut self, rule: Rule) -> Result<(), Cause> {
        push(&mut self.rules, rule);
        self.check_size()
    }

    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len() + self.rules.len()
    }

    pub fn has(&self, family: Family) -> bool {
        if family == Family::V4 { !self.v4.is_empty() } else { !self.v6.is_empty() }
    }

    /// Whether this column is one of addresses: at least half of its values are, or it has a tenth
    /// as many as the fullest column, which has `most`.
    pub fn is_candidate(&self, most: usize) -> bool {
        let valid = self.len();
        valid > 0 && (valid >= self.skipped.count || 10 * valid >= most)
    }

    /// Adds what another column of the same source holds.
    pub fn absorb(&mut self, other: Self) {
        append(&mut self.v4, other.v4);
        append(&mut self.v6, other.v6);
        self.skipped.absorb(other.skipped);
        self.comments.extend(other.comments);
        self.ignored += other.ignored;
        self.host_bits.absorb(other.host_bits);
        self.ports.absorb(other.ports);
    }

    /// Gives the result, unless too many lines were invalid.
    pub fn finish(mut self, format: Format, strict: bool) -> Result<Parsed, Cause> {
        let valid = self.len();
        let invalid = self.skipped.count;
        let few = valid > 1 && invalid <= valid && (invalid <= 10 || invalid <= valid / 10);
        if invalid > 0 && !few {
            return Err(Cause::MostlyInvalid { valid, skipped: self.skipped });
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
            comments: self.comments,
            skipped: self.skipped,
            ignored: self.ignored,
            warnings: self.warnings,
        })
    }

    fn check_size(&self) -> Result<(), Cause> {
        if self.len() > MAX_RANGES { Err(Cause::TooManyRanges) } else { Ok(()) }
    }
}

/// Doubles like any vector, but never reserves room beyond the range limit.
fn push<T>(values: &mut Vec<T>, value: T) {
    if values.len() == values.capacity() && values.len() > MAX_RANGES / 2 {
        values.reserve_exact((MAX_RANGES + 1).saturating_sub(values.len()));
    }
    values.push(value);
}

fn append<T>(values: &mut Vec<T>, more: Vec<T>) {
    if values.is_empty() { *values = more } else { values.extend(more) }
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
