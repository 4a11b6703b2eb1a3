//! Secure comparison of whole batches. Every function ends with shares of `[a >= b]`.
//!
//! | Function | Algorithm | Inputs | Withstands |
//! |---|---|---|---|
//! | [`private`], [`assist`] | 4 and 5 | party 1 knows `a`, party 2 knows `b` | one curious party |
//! | [`shared`] | 6 | bits shared by exclusive or | one curious party |
//! | [`checked`] | 7 | bits shared under a [`Scheme`](crate::Scheme) | what the scheme does |
//!
//! All rest on one reduction. The numbers `2a + 1` and `2b` always differ. Flipping the first one's
//! bit at their highest difference lowers its count of ones if `a >= b`, and raises it otherwise.

mod checked;
mod constant_round;
mod packing;
mod ring;
mod round_trip;

pub use checked::{checked, deal_checked};
pub(crate) use checked::{prefix_multiplications, public_with_shared};
pub use constant_round::{Rounds, assist, private, shared};

use crate::Gf251;

/// How many bits the compared numbers have, from 1 to 128.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Width(u8);

impl Width {
    pub(crate) const BYTE: Self = Self(8);

    /// The width of `bits` bits, if that is from 1 to 128.
    pub const fn new(bits: u8) -> Option<Self> {
        if matches!(bits, 1..=128) { Some(Self(bits)) } else { None }
    }

    /// The number of bits.
    pub const fn bits(self) -> usize {
        self.0 as usize
    }

    /// The largest number of this width.
    pub const fn largest(self) -> u128 {
        u128::MAX >> (128 - self.0)
    }

    /// The numbers' low bits as [`checked`] takes them: every number's highest bit, then every
    /// number's next, and so on.
    pub fn decompose(self, numbers: &[u128]) -> Vec<Gf251> {
        let mut bits = Vec::with_capacity(self.bits() * numbers.len());
        for position in (0..self.0).rev() {
            bits.extend(numbers.iter().map(|number| Gf251::new((number >> position) as u64 & 1)));
        }
        bits
    }
}
