//! What a source contained.

use std::collections::HashMap;

use blindwall_filter::Range;

use crate::left_out::LeftOut;
use crate::options::Format;
use crate::rule::{Comment, Rule};
use crate::skipped::Skipped;

/// The contents of a source.
#[derive(Clone, Debug)]
pub struct Parsed {
    /// How it was read.
    pub format: Format,
    /// The valid ranges without our annotation, duplicates included, IPv4 first.
    pub ranges: Vec<Range>,
    /// The lines with our annotation, in order. Always empty where annotations are ignored.
    pub rules: Vec<Rule>,
    pub(crate) comments: HashMap<Range, Comment>,
    pub(crate) deadlines: HashMap<Range, u64>,
    pub(crate) skipped: Skipped,
    pub(crate) left_out: LeftOut,
    pub(crate) notes: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

impl Parsed {
    /// Whether it is a complete export, as [`write_export`](crate::write_export) writes.
    pub fn is_export(&self) -> bool {
        self.format == Format::Export
    }

    /// The number of ranges and rules.
    pub fn len(&self) -> usize {
        self.ranges.len() + self.rules.len()
    }

    /// Whether it has neither.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The publisher's comment on one of the `ranges`, if the options asked for comments.
    pub fn comment(&self, range: Range) -> Option<&Comment> {
        self.comments.get(&range)
    }

    /// When the publisher says that one of the `ranges` lapses, in Unix milliseconds.
    ///
    /// It comes from STIX's `valid_until` or CrowdSec's duration, and is the latest if there are
    /// several. Whether to apply it is the caller's choice.
    pub fn deadline(&self, range: Range) -> Option<u64> {
        self.deadlines.get(&range).copied()
    }
}
