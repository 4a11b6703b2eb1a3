//! Prime fields whose elements fit in a byte.

use std::iter::{Product, Sum};
use std::ops::{Add, AddAssign, Mul, MulAssign, Neg, Sub, SubAssign};

use rand::Rng;
use zeroize::{DefaultIsZeroes, Zeroize};

use crate::Csprng;
use crate::machine::{self, vectorised};

/// The field of every share: the largest prime field that fits in a byte.
pub type Gf251 = Fp<251>;

/// An integer modulo the prime `P`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Fp<const P: u8>(u8);

impl<const P: u8> Fp<P> {
    /// The additive identity.
    pub const ZERO: Self = Self(0);
    /// The multiplicative identity.
    pub const ONE: Self = Self(1);

    /// Building the table also proves, at compile time, that `P` is prime.
    const INVERSES: &[u8; 256] = &{
        let mut inverses = [0; 256];
        let mut value = 1;
        while value < P as usize {
            let mut inverse = 1;
            while value * inverse % P as usize != 1 {
                inverse += 1;
                assert!(inverse < P as usize, "the modulus must be prime");
            }
            inverses[value] = inverse as u8;
            value += 1;
        }
        inverses
    };

    /// Reduces `value` modulo `P`.
    #[inline]
    pub const fn new(value: u64) -> Self {
        Self((value % P as u64) as u8)
    }

    /// The representative in `0..P`.
    #[inline]
    pub const fn value(self) -> u8 {
        self.0
    }

    /// The multiplicative inverse, or zero for zero. It reads a table, so use it on public values.
    #[inline]
    pub const fn inverse(self) -> Self {
        Self(Self::INVERSES[self.0 as usize])
    }

    /// Views bytes as elements without copying, unless one of them is `P` or more.
    pub fn from_bytes(bytes: &[u8]) -> Option<&[Self]> {
        let largest = vectorised(
            #[inline(always)]
            || bytes.iter().fold(0, |largest, &byte| byte.max(largest)),
        );
        (largest < P).then(|| machine::as_elements(bytes))
    }

    /// Views elements as bytes without copying.
    pub fn as_bytes(elements: &[Self]) -> &[u8] {
        machine::as_bytes(elements)
    }

    /// Draws `count` exactly uniform elements, by rejection.
    pub fn random(rng: &mut Csprng, count: usize) -> Vec<Self> {
        const BLOCK: usize = 256;
        let mask = u8::MAX >> (P - 1).leading_zeros();
        let mut elements = Vec::with_capacity(count);
        let mut drawn = [0; BLOCK];
        let mut kept = [Self::ZERO; BLOCK];
        while elements.len() < count {
            let drawn = &mut drawn[..BLOCK.min(count - elements.len())];
            rng.fill_bytes(drawn);
            // A rejected byte is overwritten by the next, so there is no branch to mispredict.
            let mut len = 0_usize;
            for byte in drawn.iter().map(|byte| byte & mask) {
                kept[len % BLOCK] = Self(byte);
                len = len.wrapping_add(usize::from(byte < P));
            }
            elements.extend_from_slice(&kept[..len]);
        }
        drawn.zeroize();
        kept[..].zeroize();
        elements
    }

    /// `self + left * right` with a single reduction; the sum stays below 2^16.
    #[inline(always)]
    pub(crate) fn add_product(self, left: Self, right: Self) -> Self {
        let product = u16::from(left.0).wrapping_mul(right.0.into());
        Self((product.wrapping_add(self.0.into()) % u16::from(P)) as u8)
    }
}

impl<const P: u8> DefaultIsZeroes for Fp<P> {}

impl<const P: u8> Add for Fp<P> {
    type Output = Self;

    /// Subtracts `P - other`, so that no intermediate needs more than a byte.
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.sub(Self(P.wrapping_sub(other.0)))
    }
}

impl<const P: u8> Sub for Fp<P> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        let borrow = if self.0 < other.0 { P } else { 0 };
        Self(self.0.wrapping_sub(other.0).wrapping_add(borrow))
    }
}

impl<const P: u8> Mul for Fp<P> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self::ZERO.add_product(self, other)
    }
}

impl<const P: u8> Neg for Fp<P> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl<const P: u8> AddAssign for Fp<P> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<const P: u8> SubAssign for Fp<P> {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl<const P: u8> MulAssign for Fp<P> {
    #[inline(always)]
    fn mul_assign(&mut self, other: Self) {
        *self = *self * other;
    }
}

impl<const P: u8> Sum for Fp<P> {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        Self::new(terms.map(|term| u64::from(term.0)).sum())
    }
}

impl<const P: u8> Product for Fp<P> {
    fn product<I: Iterator<Item = Self>>(factors: I) -> Self {
        factors.fold(Self::ONE, Mul::mul)
    }
}
