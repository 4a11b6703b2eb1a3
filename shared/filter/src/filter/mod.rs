//! The one interface to the filter: building it, patching it and probing it.
//!
//! Other crates see a filter as a row of *slots*, each one secret field element that the servers
//! share. Only this module knows what they are. First comes a counting Bloom filter: every cell's
//! bit, which lookups read, then every cell's count, which lets a patch remove an entry. The rows of
//! a [`Table`] may follow. A probe reads both, and a patch changes only the Bloom filter.
//!
//! | To | The admin or gateway calls | A server calls |
//! |---|---|---|
//! | build | [`Table::build`], [`Filter::build`], [`PlainFilter::secrets`] | |
//! | patch | [`Filter::deal_adjustment`] | [`Filter::adjust`] |
//! | probe | [`Filter::deal_probe_material`], [`listed_probes`] | [`Filter::read`], [`Probes::evaluate`] |

mod bounds;
mod build;
mod patch;
mod probe;

use blindwall_mpc::ProtocolError;
use borsh::{BorshDeserialize, BorshSerialize};
use either::Either;

pub use self::bounds::Bounds;
pub use self::build::PlainFilter;
pub use self::patch::{Adjustment, Deltas, SlotShares};
pub use self::probe::{Evaluation, Probes, listed_probes};
use crate::bloom::{Bloom, Geometry, MAX_ENTRIES, SizeError, probe_rate};
use crate::lines::{Lines, Pick};
use crate::place::Place;
use crate::table::Table;

/// What is public about a filter: its size classes, and the shapes that follow from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Filter {
    /// The part that patches change.
    pub bloom: Bloom,
    /// The part that only a deal changes.
    pub table: Option<Table>,
}

/// Why a server cannot do its part of a probe or a patch.
#[derive(Debug, thiserror::Error)]
pub enum ComputeError {
    /// The fault is in this server's own memory or files.
    #[error("a stored share is missing, or is no field element")]
    DamagedShare,
    /// The fault is the dealer's.
    #[error("the admin's adjustment does not fit its entries")]
    MalformedAdjustment,
    /// The joint computation failed.
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
}

impl Filter {
    /// The filter of a new cluster. With all its slots zero, it lists nothing.
    pub const EMPTY: Self =
        Self { bloom: Bloom { capacity: 0, geometry: Geometry::EMPTY }, table: None };

    /// The smallest Bloom filter that, holding `capacity` entries, wrongly lists an address with
    /// probability at most `rate`, when an address takes up to `probes` probes.
    pub fn new(capacity: u32, rate: f64, probes: usize) -> Result<Self, SizeError> {
        let geometry = Geometry::new(capacity, rate, probes)?;
        Ok(Self { bloom: Bloom { capacity, geometry }, table: None })
    }

    /// The same beside a table for `tabled` more entries. The table takes at most half of the rate.
    pub fn with_table(
        capacity: u32,
        tabled: u32,
        rate: f64,
        probes: usize,
    ) -> Result<Self, SizeError> {
        for capacity in [capacity, tabled] {
            probe_rate(capacity, rate, probes)?;
        }
        let rate = probe_rate((capacity + tabled).min(MAX_ENTRIES), rate, probes)?;
        let table = Table::new(tabled, rate / 2.0);
        let geometry = Lines::new(capacity, rate - table.rate()).geometry();
        Ok(Self { bloom: Bloom { capacity, geometry }, table: Some(table) })
    }

    /// The most entries for which the false-positive rate holds, in both parts together.
    pub fn capacity(self) -> u32 {
        self.bloom.capacity.saturating_add(self.table_capacity())
    }

    /// The table's part of that, or zero if there is none.
    pub fn table_capacity(self) -> u32 {
        self.table.map_or(0, Table::capacity)
    }

    /// Whether each part takes no more room than one for `entries` may.
    pub fn is_within(self, entries: u32) -> bool {
        let Bloom { capacity, geometry } = self.bloom;
        capacity.max(self.table_capacity()) <= entries && geometry.is_modest(capacity)
    }

    /// The number of slots.
    pub fn slots(self) -> usize {
        self.first_row_slot() + self.table.map_or(0, Table::slots)
    }

    /// The elements in a row of the table, or zero if there is none.
    pub fn width(self) -> usize {
        self.table.map_or(0, Table::width)
    }

    /// The slots that may change when an entry is added or removed.
    pub fn slots_of(self, entry: Place) -> impl Iterator<Item = usize> {
        self.cells_of(entry).flat_map(move |cell| [cell, self.count_slot(cell)])
    }

    /// A place's cells in the Bloom filter, which may repeat.
    #[inline]
    fn cells_of(self, place: Place) -> impl Iterator<Item = usize> {
        match self.lines() {
            Some(lines) => Either::Left(lines.picks(place).flat_map(Pick::cells)),
            None => Either::Right(self.bloom.geometry.cells_of(place)),
        }
    }

    /// How the Bloom filter is arranged, if it is beside a table.
    #[inline]
    fn lines(self) -> Option<Lines> {
        self.table.and_then(|_| Lines::of(self.bloom.geometry))
    }

    /// The slot of a cell's count. The slot of its bit has the cell's own number.
    fn count_slot(self, cell: usize) -> usize {
        self.bloom.geometry.cells() + cell
    }

    fn first_row_slot(self) -> usize {
        2 * self.bloom.geometry.cells()
    }
}
