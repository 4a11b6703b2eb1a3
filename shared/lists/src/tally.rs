//! What a format's reader has found so far, and the judgement on it.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use blindwall_filter::{Family, Range};

use crate::error::Cause;
use crate::exceptions::Exceptions;
use crate::finding::{Details, Finding};
use crate::left_out::{LeftOut, Reason};
use crate::limits::MAX_RANGES;
use crate::notation::WrittenRange;
use crate::options::Format;
use crate::parsed::Parsed;
use crate::rule::{Comment, Rule};
use crate::skipped::Skipped;
use crate::text::counted;

#[derive(Default)]
pub(crate) struct Tally {
    /// A fifth the size of a `Range`, so a list past the limit is refused in little memory.
    v4: Vec<[u32; 2]>,
    v6: Vec<Range>,
    pub rules: Vec<Rule>,
    comments: HashMap<Range, Comment>,
    deadlines: Vec<(Range, u64)>,
    exceptions: Exceptions,
    /// How many ranges an earlier exception cancelled.
    cancelled: usize,
    pub skipped: Skipped,
    pub left_out: LeftOut,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    host_bits: Sightings,
    ports: Sightings,
}

impl Tally {
    pub fn add(&mut self, line: u64, finding: Finding) -> Result<(), Cause> {
        match finding {
            Finding::Range(written) => self.add_range(line, written),
            Finding::Endpoint(written) => {
                self.ports.add(line);
                self.add_range(line, written);
            }
            Finding::Exception(exception) => {
                self.left_out.add(exception.reason, 1);
                self.exceptions.add(exception);
            }
            Finding::LeftOut(reason) => self.left_out.add(reason, 1),
            Finding::Invalid(flaw) => self.skipped.add(line, flaw),
        }
        self.check_size()
    }

    /// Like [`Self::add`]. A range that is repeated keeps its first comment.
    pub fn add_with(&mut self, line: u64, finding: Finding, details: Details) -> Result<(), Cause> {
        let before = self.len();
        self.add(line, finding)?;
        if let Some(WrittenRange { range, .. }) = finding.written().filter(|_| self.len() > before)
        {
            if let Some(comment) = details.comment.and_then(Comment::shortened) {
                self.comments.entry(range).or_insert(comment);
            }
            self.deadlines.extend(details.deadline.map(|deadline| (range, deadline)));
        }
        Ok(())
    }

    pub fn add_rule(&mut self, rule: Rule) -> Result<(), Cause> {
        push(&mut self.rules, rule);
        self.check_size()
    }

    /// The number of ranges and rules to list.
    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len() + self.rules.len()
    }

    /// The number of records with an address, listed or not.
    pub fn addresses(&self) -> usize {
        self.len() + self.cancelled + self.left_out.count(Reason::has_address)
    }

    pub fn has(&self, family: Family) -> bool {
        if family == Family::V4 { !self.v4.is_empty() } else { !self.v6.is_empty() }
    }

    /// Whether this column is one of addresses: at least half of its values are, or it has a tenth
    /// as many as the fullest column, which has `most`.
    pub fn is_candidate(&self, most: usize) -> bool {
        let addresses = self.addresses();
        let others = self.skipped.count + self.other_indicators();
        addresses > 0 && (addresses >= others || 10 * addresses >= most)
    }

    pub fn other_indicators(&self) -> usize {
        self.left_out.count(|reason| reason == Reason::OtherIndicator)
    }

    /// Adds all that another column of the same source has.
    pub fn absorb(&mut self, other: Self) {
        append(&mut self.v4, other.v4);
        append(&mut self.v6, other.v6);
        self.comments.extend(other.comments);
        append(&mut self.deadlines, other.deadlines);
        self.exceptions.absorb(other.exceptions);
        self.cancelled += other.cancelled;
        self.skipped.absorb(other.skipped);
        self.left_out.absorb(&other.left_out, |_| true);
        self.host_bits.absorb(other.host_bits);
        self.ports.absorb(other.ports);
    }

    /// Adds only the addresses that another column says not to list.
    pub fn absorb_unlisted(&mut self, other: Self) {
        self.exceptions.absorb(other.exceptions);
        self.left_out.absorb(&other.left_out, Reason::has_address);
    }

    /// Takes every range of a set of allowed addresses as an exception.
    pub fn absorb_allowed(&mut self, mut other: Self) {
        self.left_out.add(Reason::Allowed, other.len());
        self.exceptions.add_absolute(other.take_ranges());
        self.absorb_unlisted(other);
    }

    /// Gives the result, unless too many lines were invalid.
    pub fn finish(mut self, format: Format, strict: bool) -> Result<Parsed, Cause> {
        self.check_invalid(strict)?;
        self.warnings.extend(self.host_bits.warning("host bits set; the whole network is listed"));
        self.warnings.extend(self.ports.warning("a port; the address is listed on every port"));

        let ranges: Vec<_> = self.take_ranges().collect();
        let dated = self.deadlines;
        let mut comments = self.comments;
        let mut cut = self.cancelled;
        let mut parts = HashMap::new();
        let has_details = !dated.is_empty() || !comments.is_empty();
        let ranges = self.exceptions.cut_out_of(ranges, |whole, rest| {
            cut += 1;
            if has_details {
                parts.insert(whole, rest.to_vec());
            }
        })?;
        for (whole, rest) in &parts {
            if let Some(comment) = comments.get(whole).cloned() {
                comments.extend(rest.iter().map(|part| (*part, comment.clone())));
            }
        }
        if cut > 0 {
            let entries = counted(cut, "entry was", "entries were");
            self.warnings
                .push(format!("{entries} cut or dropped, where the source allows or negates"));
        }
        let dated = dated.iter().flat_map(|(range, deadline)| {
            let parts = parts.get(range).map_or(std::slice::from_ref(range), Vec::as_slice);
            parts.iter().map(|part| (*part, *deadline))
        });
        Ok(Parsed {
            format,
            deadlines: latest_deadlines(&ranges, dated),
            ranges,
            rules: self.rules,
            comments,
            skipped: self.skipped,
            left_out: self.left_out,
            notes: self.notes,
            warnings: self.warnings,
        })
    }

    fn add_range(&mut self, line: u64, WrittenRange { range, host_bits }: WrittenRange) {
        if self.exceptions.cancel(range) {
            self.cancelled += 1;
            return;
        } else if host_bits {
            self.host_bits.add(line);
        }
        match (range.family(), range.bounds()) {
            (Family::V4, (first, last)) => push(&mut self.v4, [first as u32, last as u32]),
            (Family::V6, _) => push(&mut self.v6, range),
        }
    }

    fn take_ranges(&mut self) -> impl Iterator<Item = Range> + use<> {
        let address = |bits| Ipv4Addr::from_bits(bits).into();
        let v4 = std::mem::take(&mut self.v4).into_iter().map(move |[first, last]| {
            Range::new(address(first), address(last)).expect("the ends came from a range")
        });
        v4.chain(std::mem::take(&mut self.v6))
    }

    /// A few invalid lines may be skipped, in a source that is plainly a list of addresses.
    fn check_invalid(&self, strict: bool) -> Result<(), Cause> {
        let invalid = self.skipped.count;
        let valid = self.len() + self.cancelled + self.left_out.total();
        let few = valid > 1 && invalid <= valid && (invalid <= 10 || invalid <= valid / 10);
        if invalid > 0 && !(few && self.len() > 0) {
            Err(Cause::MostlyInvalid { valid: self.len(), skipped: self.skipped.clone() })
        } else if invalid > 0 && strict {
            Err(Cause::Strict(self.skipped.clone()))
        } else {
            Ok(())
        }
    }

    fn check_size(&self) -> Result<(), Cause> {
        let size = self.len() + self.exceptions.len();
        if size > MAX_RANGES { Err(Cause::TooManyRanges) } else { Ok(()) }
    }
}

/// The latest deadline of each range. One that is also listed without a deadline has none.
fn latest_deadlines(
    ranges: &[Range],
    dated: impl Iterator<Item = (Range, u64)>,
) -> HashMap<Range, u64> {
    // For each range, its latest deadline and how often it has one.
    let mut found: HashMap<Range, (u64, i64)> = HashMap::new();
    for (range, deadline) in dated {
        let (latest, count) = found.entry(range).or_default();
        *latest = deadline.max(*latest);
        *count += 1;
    }
    if !found.is_empty() {
        for range in ranges {
            found.entry(*range).and_modify(|(_, count)| *count -= 1);
        }
    }
    let always_dated = found.into_iter().filter(|(_, (_, count))| *count == 0);
    always_dated.map(|(range, (latest, _))| (range, latest)).collect()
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
