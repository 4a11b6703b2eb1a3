//! The compact table: a binary fuse table (Graf and Lemire, 2022) over GF(251).
//!
//! The table is a column of *rows*, each of a few elements. A place chooses three rows and a
//! fingerprint, and it is listed when
//!
//! ```text
//! row + row + row - fingerprint = 0
//! ```
//!
//! That is linear, so each server works it out on its own shares. The table takes a twentieth of a
//! counting Bloom filter's room, but no entry can be added or removed without building it again.

mod build;

use blindwall_mpc::Gf251;
use borsh::{BorshDeserialize, BorshSerialize};

pub use self::build::PlainTable;
use crate::place::Place;

/// The most elements in a row. It serves the lowest false-positive rate.
const MAX_WIDTH: u8 = 6;

/// What is public about a table. Its size follows from these two numbers alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize)]
pub struct Table {
    capacity: u32,
    width: u8,
}

/// The rows fall into segments. A place's three rows lie in three consecutive ones.
#[derive(Clone, Copy)]
pub(crate) struct Segments {
    /// The rows in each, which is a power of two.
    length: usize,
    count: usize,
}

impl Table {
    /// The narrowest table that wrongly lists a probe with probability at most `rate`.
    pub(crate) fn new(capacity: u32, rate: f64) -> Self {
        let of_width = |width| Self { capacity, width };
        (1..MAX_WIDTH).map(of_width).find(|it| it.rate() <= rate).unwrap_or(of_width(MAX_WIDTH))
    }

    /// The most entries that it holds.
    pub fn capacity(self) -> u32 {
        self.capacity
    }

    /// The elements in a row.
    pub fn width(self) -> usize {
        self.width.into()
    }

    /// How likely an unlisted probe is to be listed. Its rows may add up to its fingerprint by
    /// chance, and the [blinding](crate::Blinding) is as likely to make it look so.
    pub fn rate(self) -> f64 {
        2.0 / 251_f64.powi(self.width.into())
    }

    /// The elements in all its rows.
    pub(crate) fn slots(self) -> usize {
        self.segments().rows() * self.width()
    }

    /// The paper's sizes, worked out in whole numbers so that all machines agree, with a little more
    /// room where the table is small. A full table then builds under most keys.
    pub(crate) fn segments(self) -> Segments {
        let capacity = self.capacity as usize;
        let bits = capacity.ilog2().max(1) as usize;
        let length = 1 << ((bits * 576 + 2000) / 1000);
        let thousandths = (875 + 5000 / bits).max(1125);
        let rows = (capacity as u64 * thousandths as u64 / 1000) as usize;
        Segments { length, count: rows.div_ceil(length).max(2) + 1 }
    }
}

impl Segments {
    pub fn rows(self) -> usize {
        self.count * self.length
    }

    /// A place's three rows. The first rises with the place, so sorted places are built in cache.
    #[inline]
    pub fn rows_of(self, place: Place) -> [usize; 3] {
        let starts = (self.count - 2) * self.length;
        let first = ((u128::from(place.0) * starts as u128) >> 64) as usize;
        let within = |shift: u32| (place.0 >> shift) as usize & (self.length - 1);
        [first, (first + self.length) ^ within(0), (first + 2 * self.length) ^ within(18)]
    }
}

/// The elements of a place's fingerprint, which are the digits in base 251 of a mix of it.
#[inline]
pub(crate) fn fingerprint(place: Place) -> impl Iterator<Item = Gf251> {
    let mut fraction = place.mixed();
    std::iter::repeat_with(move || {
        let shifted = u128::from(fraction) * 251;
        fraction = shifted as u64;
        Gf251::new(u64::from((shifted >> 64) as u8))
    })
}

impl BorshDeserialize for Table {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let (capacity, width) = BorshDeserialize::deserialize_reader(reader)?;
        if !(1..=crate::MAX_ENTRIES).contains(&capacity) || !(1..=MAX_WIDTH).contains(&width) {
            return Err(std::io::Error::other("the table's size is out of range"));
        }
        Ok(Self { capacity, width })
    }
}
