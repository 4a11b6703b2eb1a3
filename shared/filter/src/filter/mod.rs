//! The one interface to the filter: building it, patching it and probing it.
//!
//! Other crates see a filter as a row of *slots*, each one secret field element that the servers
//! share. Only this module knows that they are a counting Bloom filter: first every cell's bit,
//! which lookups read, then every cell's count, which lets a patch remove an entry.
//!
//! | To | The admin or gateway calls | A server calls |
//! |---|---|---|
//! | build | [`Filter::build`], [`PlainFilter::secrets`] | |
//! | patch | [`Filter::deal_adjustment`] | [`Filter::adjust`] |
//! | probe | [`Filter::deal_probe_material`], [`Filter::listed_result`] | [`Filter::read`], [`Probes::evaluate`] |

mod bounds;
mod build;
mod patch;
mod probe;

use blindwall_mpc::ProtocolError;
use borsh::{BorshDeserialize, BorshSerialize};

pub use self::bounds::Bounds;
pub use self::build::PlainFilter;
pub use self::patch::{Adjustment, Deltas, SlotShares};
pub use self::probe::{Evaluation, Probes};
use crate::bloom::{Geometry, SizeError};
use crate::place::Place;

/// What is public about a filter: its size class, and the shape that follows from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Filter {
    capacity: u32,
    geometry: Geometry,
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
    pub const EMPTY: Self = Self { capacity: 0, geometry: Geometry::EMPTY };

    /// The smallest filter that, holding `capacity` entries, wrongly lists an address with
    /// probability at most `rate`, when an address takes up to `probes` probes.
    pub fn new(capacity: u32, rate: f64, probes: usize) -> Result<Self, SizeError> {
        Ok(Self { capacity, geometry: Geometry::new(capacity, rate, probes)? })
    }

    /// The most entries for which the false-positive rate holds.
    pub fn capacity(self) -> u32 {
        self.capacity
    }

    /// Whether it takes no more room than a filter for `entries` may.
    pub fn is_within(self, entries: u32) -> bool {
        self.capacity <= entries && self.geometry.is_modest(self.capacity)
    }

    /// The number of slots.
    pub fn slots(self) -> usize {
        2 * self.geometry.cells()
    }

    /// The slots that may change when an entry is added or removed.
    pub fn slots_of(self, entry: Place) -> impl Iterator<Item = usize> {
        self.geometry.cells_of(entry).flat_map(move |cell| [cell, self.count_slot(cell)])
    }

    /// The slot of a cell's count. The slot of its bit has the cell's own number.
    fn count_slot(self, cell: usize) -> usize {
        self.geometry.cells() + cell
    }
}
