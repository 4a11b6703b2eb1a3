//! The summary of a source, for people and scripts.

use std::fmt;

use blindwall_filter::{Family, RangeSet};
use serde::{Serialize, Serializer};

use crate::left_out::LeftOut;
use crate::notation::parse_range;
use crate::options::Format;
use crate::parsed::Parsed;
use crate::rule::{Action, Rule};
use crate::skipped::{Skipped, SkippedLine};
use crate::text::counted;

/// Networks that an operator's own machines are likely to be in.
const PRIVATE: [&str; 9] = [
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "::1",
    "fc00::/7",
    "fe80::/10",
];

impl Parsed {
    /// Sums it up, which takes one sort of the ranges.
    pub fn report(&self) -> Report {
        let mut ranges = Vec::with_capacity(self.len());
        ranges.extend_from_slice(&self.ranges);
        ranges.sort_unstable();
        ranges.dedup();
        // One range in two lists is two rules, and no duplicate.
        let mut rules: Vec<&Rule> = self.rules.iter().collect();
        rules.sort_unstable();
        rules.dedup_by_key(|rule| (rule.range, &rule.list, rule.action));
        let duplicates = self.len() - ranges.len() - rules.len();

        let private: RangeSet =
            PRIVATE.into_iter().flat_map(parse_range).map(|e| e.range).collect();
        let blocks =
            rules.iter().filter(|rule| rule.action == Action::Block).map(|rule| &rule.range);
        let inside = ranges.iter().chain(blocks).filter(|range| private.overlaps(**range)).count();
        let mut warnings = self.warnings.clone();
        if inside > 0 {
            let entries = counted(inside, "entry covers", "entries cover");
            warnings.push(format!("{entries} private, loopback or link-local addresses"));
        }

        ranges.extend(rules.iter().map(|rule| rule.range));
        let union: RangeSet = ranges.into_iter().collect();
        Report {
            format: self.format,
            entries: self.len(),
            duplicates,
            ipv4_addresses: union.addresses(Family::V4),
            ipv6_addresses: union.addresses(Family::V6),
            ignored: self.left_out.total(),
            left_out: self.left_out.clone(),
            notes: self.notes.clone(),
            skipped: self.skipped.clone(),
            warnings,
        }
    }
}

/// A summary that names no address. It prints as a line, then an indented one for each remark.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: Format,
    entries: usize,
    duplicates: usize,
    #[serde(serialize_with = "decimal")]
    ipv4_addresses: u128,
    #[serde(serialize_with = "decimal")]
    ipv6_addresses: u128,
    ignored: usize,
    left_out: LeftOut,
    notes: Vec<String>,
    #[serde(flatten)]
    skipped: Skipped,
    warnings: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} format, {}, {}, covering {} IPv4 and {} IPv6 addresses",
            self.format,
            counted(self.entries, "entry", "entries"),
            counted(self.duplicates, "duplicate", "duplicates"),
            self.ipv4_addresses,
            self.ipv6_addresses,
        )?;
        self.notes.iter().try_for_each(|note| write!(f, "\n  note: {note}"))?;
        self.left_out
            .phrases()
            .try_for_each(|records| write!(f, "\n  note: left out {records}"))?;
        for SkippedLine { line, cause } in &self.skipped.first {
            write!(f, "\n  warning: skipped line {line}: {cause}")?;
        }
        if let more @ 1.. = self.skipped.count - self.skipped.first.len() {
            write!(f, "\n  warning: skipped {}", counted(more, "more line", "more lines"))?;
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\n  warning: {warning}"))
    }
}

/// Most JSON readers lose precision above 2^53.
fn decimal<S: Serializer>(number: &u128, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(number)
}
