//! Where things lie in a server's shares: the cells' bits, then their counts, then the ledger.

use std::ops::Range;

use blindwall_filter::Geometry;
use borsh::{BorshDeserialize, BorshSerialize};

/// The field elements in one page of the ledger.
pub const PAGE: usize = 7168;

/// The most pages in a ledger.
pub const MAX_PAGES: u32 = 1 << 18;

/// The public size of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    /// The size class, in entries.
    pub capacity: u32,
    /// The filter that follows from it.
    pub geometry: Geometry,
    /// The ledger's pages of allow rules.
    pub allow_pages: u32,
    /// The ledger's pages of block rules, which keyed hash spreads among them.
    pub buckets: u32,
}

impl Layout {
    /// That of a new cluster, which has neither entries nor a ledger.
    pub const EMPTY: Self =
        Self { capacity: 0, geometry: Geometry::EMPTY, allow_pages: 0, buckets: 0 };

    /// The ledger's pages: one of totals, then the allow rules, then the buckets.
    pub fn pages(self) -> u32 {
        u32::from(self.buckets > 0).saturating_add(self.allow_pages).saturating_add(self.buckets)
    }

    /// The byte offsets, under a scheme with this many elements for each shared value.
    pub fn offsets(self, lanes: usize) -> Offsets {
        Offsets { cells: self.geometry.cells(), pages: self.pages(), lanes }
    }
}

/// Byte ranges within one server's shares.
#[derive(Clone, Copy, Debug)]
pub struct Offsets {
    cells: usize,
    pages: u32,
    lanes: usize,
}

impl Offsets {
    /// The share of a cell's bit.
    pub fn bit(self, cell: usize) -> Range<usize> {
        cell * self.lanes..(cell + 1) * self.lanes
    }

    /// The share of a cell's count.
    pub fn count(self, cell: usize) -> Range<usize> {
        self.bit(self.cells + cell)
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
        2 * self.cells * self.lanes
    }
}
