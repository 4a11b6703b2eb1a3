//! Cuts the addresses that a source allows or negates out of those that it lists.
//!
//! An exception wins over a listed range, unless that is narrower and lies inside it. Even then it
//! wins if it is an allow row that came first, or belongs to a whole set of allowed addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use blindwall_filter::{Range, RangeSet};

use crate::error::Cause;
use crate::finding::Exception;
use crate::limits::MAX_RANGES;

#[derive(Default)]
pub(crate) struct Exceptions {
    /// Those that yield to a narrower range inside them.
    yielding: Vec<Range>,
    /// Those that yield to nothing.
    absolute: Vec<Range>,
    /// The first and last address of those that cancel later ranges. None lies inside another.
    cancelling: BTreeMap<IpAddr, IpAddr>,
}

impl Exceptions {
    pub fn len(&self) -> usize {
        self.yielding.len() + self.absolute.len()
    }

    pub fn add(&mut self, Exception { range, cancels_later, .. }: Exception) {
        self.yielding.push(range);
        if cancels_later && !self.cancel(range) {
            let inside = self.cancelling.range(range.first()..);
            let inside = inside.take_while(|(_, last)| **last <= range.last());
            for first in inside.map(|(first, _)| *first).collect::<Vec<_>>() {
                self.cancelling.remove(&first);
            }
            self.cancelling.insert(range.first(), range.last());
        }
    }

    pub fn add_absolute(&mut self, ranges: impl Iterator<Item = Range>) {
        self.absolute.extend(ranges);
    }

    pub fn absorb(&mut self, other: Self) {
        self.yielding.extend(other.yielding);
        self.absolute.extend(other.absolute);
    }

    /// Whether an exception so far cancels this range.
    pub fn cancel(&self, range: Range) -> bool {
        let before = || self.cancelling.range(..=range.first()).next_back();
        !self.cancelling.is_empty() && before().is_some_and(|(_, last)| *last >= range.last())
    }

    /// Gives what is left of the ranges. `changed` sees each one that lost addresses, and its rest.
    pub fn cut_out_of(
        self,
        ranges: Vec<Range>,
        mut changed: impl FnMut(Range, &[Range]),
    ) -> Result<Vec<Range>, Cause> {
        if self.len() == 0 {
            return Ok(ranges);
        }
        let absolute: RangeSet = self.absolute.into_iter().collect();
        let mut by_first = self.yielding;
        by_first.sort_unstable();
        by_first.dedup();
        let mut by_last = by_first.clone();
        by_last.sort_unstable_by_key(|range| range.last());

        let mut kept = Vec::with_capacity(ranges.len());
        let mut steps = 0;
        for range in ranges {
            // An exception that overlaps the range without surrounding it starts inside it, ends
            // inside it, or equals it.
            let starting = |address| by_first.partition_point(|other| other.first() <= address);
            let ending = |address| by_last.partition_point(|other| other.last() < address);
            let starts_inside = &by_first[starting(range.first())..starting(range.last())];
            let ends_inside = &by_last[ending(range.first())..ending(range.last())];
            let equal = by_first.binary_search(&range).is_ok().then_some(&range);
            let holes: RangeSet =
                starts_inside.iter().chain(ends_inside).chain(equal).copied().collect();

            let start = kept.len();
            kept.extend(holes.subtract_from(range).flat_map(|part| absolute.subtract_from(part)));
            if kept[start..] != [range] {
                changed(range, &kept[start..]);
            }
            steps += starts_inside.len() + ends_inside.len();
            if steps.max(kept.len()) > MAX_RANGES {
                return Err(Cause::TooManyRanges);
            }
        }
        Ok(kept)
    }
}
