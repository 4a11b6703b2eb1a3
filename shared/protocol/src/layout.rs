//! Where things lie in a server's shares: the filter's slots, the ledger's pages, the servers' key, and
//! the server's own repair seeds.

use std::ops::Range;

use blindwall_filter::{Filter, MAX_ENTRIES, ServersKey};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::Format;
use crate::seeds::SEED;

/// The field elements in one page of the ledger.
pub const PAGE: usize = 7168;

/// The most pages in a ledger.
pub const MAX_PAGES: u32 = 1 << 18;

/// The public size of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    /// From format 2 on, the shares end with the servers' key.
    pub format: Format,
    /// The filter's size class and shape.
    pub filter: Filter,
    /// The ledger's pages of allow rules.
    pub allow_pages: u32,
    /// The ledger's pages of block rules. A keyed hash of a rule's range chooses its page.
    pub buckets: u32,
    /// How many repair seeds each server has.
    pub seeds: u16,
}

impl Layout {
    /// That of a new vault, which has neither entries nor a ledger.
    pub const fn empty(format: Format) -> Self {
        Self { format, filter: Filter::EMPTY, allow_pages: 0, buckets: 0, seeds: 0 }
    }

    /// The ledger's pages: one of totals, then the allow rules, then the buckets.
    pub fn pages(self) -> u32 {
        u32::from(self.buckets > 0).saturating_add(self.allow_pages).saturating_add(self.buckets)
    }

    /// Whether a server will make room for a deal of this size, in a vault with this limit on entries.
    pub fn is_within(self, limit: u32) -> bool {
        self.filter.is_within(limit.min(MAX_ENTRIES)) && self.pages() <= Self::most_pages(limit)
    }

    /// The most pages in the ledger of a vault with this limit. Below the highest limit that is 100
    /// bytes an entry, which only long comments on most rules will use up.
    pub fn most_pages(limit: u32) -> u32 {
        if limit >= MAX_ENTRIES { MAX_PAGES } else { limit / 64 + 64 }
    }

    /// The byte offsets, under a scheme with this many elements for each shared value.
    pub fn offsets(self, lanes: usize) -> Offsets {
        let key = if self.format == Format::First { 0 } else { ServersKey::ELEMENTS };
        Offsets {
            slots: self.filter.slots(),
            pages: self.pages(),
            lanes,
            key,
            seeds: usize::from(self.seeds) * SEED,
        }
    }
}

/// Byte ranges within one server's shares.
#[derive(Clone, Copy, Debug)]
pub struct Offsets {
    slots: usize,
    pages: u32,
    lanes: usize,
    key: usize,
    seeds: usize,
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

    /// The servers' key, which is empty in format 1.
    pub fn key(self) -> Range<usize> {
        let start = self.ledger() + self.pages as usize * PAGE;
        start..start + self.key
    }

    /// The repair seeds. All before them are shares, which a repair rebuilds.
    pub fn seeds(self) -> Range<usize> {
        self.key().end..self.key().end + self.seeds
    }

    /// The size of the whole.
    pub fn size(self) -> usize {
        self.seeds().end
    }

    fn ledger(self) -> usize {
        self.slots * self.lanes
    }
}
