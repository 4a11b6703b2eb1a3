//! Where things lie in a server's shares: the filter's slots, then the ledger's pages.

use std::ops::Range;

use blindwall_filter::{Filter, MAX_ENTRIES};
use borsh::{BorshDeserialize, BorshSerialize};

/// The field elements in one page of the ledger.
pub const PAGE: usize = 7168;

/// The most pages in a ledger.
pub const MAX_PAGES: u32 = 1 << 18;

/// The public size of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    /// The filter's size class and shape.
    pub filter: Filter,
    /// The ledger's pages of allow rules.
    pub allow_pages: u32,
    /// The ledger's pages of block rules. A keyed hash of a rule's range chooses its page.
    pub buckets: u32,
}

impl Layout {
    /// That of a new cluster, which has neither entries nor a ledger.
    pub const EMPTY: Self = Self { filter: Filter::EMPTY, allow_pages: 0, buckets: 0 };

    /// The ledger's pages: one of totals, then the allow rules, then the buckets.
    pub fn pages(self) -> u32 {
        u32::from(self.buckets > 0).saturating_add(self.allow_pages).saturating_add(self.buckets)
    }

    /// Whether a server will make room for a deal of this size.
    pub fn is_within_limits(self) -> bool {
        self.filter.capacity() <= MAX_ENTRIES && self.pages() <= MAX_PAGES
    }

    /// The byte offsets, under a scheme with this many elements for each shared value.
    pub fn offsets(self, lanes: usize) -> Offsets {
        Offsets { slots: self.filter.slots(), pages: self.pages(), lanes }
    }
}

/// Byte ranges within one server's shares.
#[derive(Clone, Copy, Debug)]
pub struct Offsets {
    slots: usize,
    pages: u32,
    lanes: usize,
}

impl Offsets {
    /// The bytes for each of the filter's slots.
    pub fn lanes(self) -> usize {
        self.lanes
    }

    /// The share of one of the filter's slots.
    pub fn slot(self, slot: usize) -> Range<usize> {
        slot * self.lanes..(slot + 1) * self.lanes
    }

    /// The share of a page, if the ledger has it.
    pub fn page(self, page: u32) -> Option<Range<usize>> {
        let start = self.ledger() + page as usize * PAGE;
        (page < self.pages).then_some(start..start + PAGE)
    }

    /// The size of the whole.
    pub fn size(self) -> usize {
        self.ledger() + self.pages as usize * PAGE
    }

    fn ledger(self) -> usize {
        self.slots * self.lanes
    }
}
