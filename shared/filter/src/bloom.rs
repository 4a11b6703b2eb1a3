//! The size of a Bloom filter, and the cells that a place falls on.

use std::f64::consts::LN_2;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::place::Place;

/// The most entries that a filter holds.
pub const MAX_ENTRIES: u32 = 10_000_000;

const RATES: std::ops::RangeInclusive<f64> = 1e-10..=0.1;
const MAX_HASHES: u8 = 48;
const MAX_CELLS: u32 = 1 << 30;
const MAX_CELLS_AN_ENTRY: u64 = 90;
const SPARE_ENTRIES: u64 = 4;

/// Why no filter can be built to order.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum SizeError {
    /// Zero, or over [`MAX_ENTRIES`].
    #[error("the capacity must be from 1 to {MAX_ENTRIES} entries, not {0}")]
    Capacity(u32),
    /// Not a usable probability. Below 1e-10, collisions of entries would exceed it.
    #[error("the false-positive rate must be from 1e-10 to 0.1, not {0}")]
    Rate(f64),
}

/// What is public about a counting Bloom filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Bloom {
    pub(crate) capacity: u32,
    pub(crate) geometry: Geometry,
}

/// How many cells a Bloom filter has, and how many of them each entry sets. It is public so that
/// tests can measure false positives; programs use [`Filter`](crate::Filter).
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize)]
pub struct Geometry {
    pub(crate) cells: u32,
    pub(crate) hashes: u8,
}

impl Geometry {
    /// The smallest filter, which stands for "nothing is listed yet".
    pub const EMPTY: Self = Self { cells: 1, hashes: 1 };

    /// The smallest filter that, holding `capacity` entries, wrongly lists an address with
    /// probability at most `rate`, when an address takes up to `probes` probes.
    pub fn new(capacity: u32, rate: f64, probes: usize) -> Result<Self, SizeError> {
        let per_probe = probe_rate(capacity, rate, probes)?;
        let hashes = (-per_probe.ln() / LN_2).round();
        // Solves Goel and Gupta's upper bound for the cells. The textbook formula, which leaves
        // out the halves and the one, promises too much for small filters.
        let load = -(1.0 - per_probe.powf(hashes.recip())).ln();
        let cells = (hashes * (f64::from(capacity) + 0.5) / load + 1.0).ceil();
        Ok(Self { cells: cells as u32, hashes: hashes as u8 })
    }

    /// Whether it is no larger than the lowest rate calls for at this capacity. It is in whole
    /// numbers, so that every server comes to the same answer.
    pub(crate) fn is_modest(self, capacity: u32) -> bool {
        u64::from(self.cells) <= MAX_CELLS_AN_ENTRY * (u64::from(capacity) + SPARE_ENTRIES)
    }

    /// The number of cells.
    pub fn cells(self) -> usize {
        self.cells as usize
    }

    /// The cells that each entry sets, and each probe reads.
    pub fn hashes(self) -> usize {
        self.hashes.into()
    }

    /// A place's cells, which may repeat.
    #[inline]
    pub fn cells_of(self, place: Place) -> impl ExactSizeIterator<Item = usize> {
        let cell = move |hash| ((u128::from(hash) * u128::from(self.cells)) >> 64) as usize;
        place.mixes(self.hashes).map(cell)
    }
}

/// How often one probe may be wrongly listed, so that an address of up to `probes` probes is with
/// probability at most `rate`. Part of that goes to collisions with one of `entries` entries.
pub(crate) fn probe_rate(entries: u32, rate: f64, probes: usize) -> Result<f64, SizeError> {
    if !(1..=MAX_ENTRIES).contains(&entries) {
        return Err(SizeError::Capacity(entries));
    }
    if !RATES.contains(&rate) {
        return Err(SizeError::Rate(rate));
    }
    Ok(rate / probes as f64 - f64::from(entries) / 2f64.powi(64))
}

impl BorshDeserialize for Geometry {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let (cells, hashes) = BorshDeserialize::deserialize_reader(reader)?;
        if !(1..=MAX_CELLS).contains(&cells) || !(1..=MAX_HASHES).contains(&hashes) {
            return Err(std::io::Error::other("the filter's size is out of range"));
        }
        Ok(Self { cells, hashes })
    }
}
