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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slice;

    #[test]
    fn every_field_matches_the_integers_and_samples_evenly() {
        fn check<const P: u8>() {
            matches_the_integers::<P>();
            samples_evenly::<P>();
        }
        check::<2>();
        check::<17>();
        check::<101>();
        check::<251>();
    }

    #[test]
    fn bytes_out_of_range_are_refused_wherever_they_are() {
        let mut bytes = [250; 200];
        assert_eq!(Gf251::from_bytes(&bytes).map(Gf251::as_bytes), Some(&bytes[..]));
        for position in 0..bytes.len() {
            bytes[position] = 251;
            assert_eq!(Gf251::from_bytes(&bytes), None);
            bytes[position] = 0;
        }
    }

    /// Goes through the slice functions, so that both the vector loops and their tails are covered.
    fn matches_the_integers<const P: u8>() {
        let p = u64::from(P);
        let column = |of: &dyn Fn(u64) -> u64| (0..p).map(of).map(Fp::<P>::new).collect::<Vec<_>>();
        let all = column(&|b| b);
        for a in 0..p {
            let same = column(&|_| a);
            let after = |operation: &dyn Fn(&mut [Fp<P>])| {
                let mut target = same.clone();
                operation(&mut target);
                target
            };
            assert_eq!(after(&|to| slice::add(to, &all)), column(&|b| a + b));
            assert_eq!(after(&|to| slice::sub(to, &all)), column(&|b| a + p - b));
            assert_eq!(after(&|to| slice::add_scaled(to, same[0], &all)), column(&|b| a + a * b));
            assert_eq!(after(&|to| slice::add_products(to, &all, &all)), column(&|b| a + b * b));
            assert_eq!(same[0] * same[0].inverse(), Fp::new((a != 0).into()));
            assert_eq!(same[0] + -same[0], Fp::ZERO);
        }
    }

    fn samples_evenly<const P: u8>() {
        const EACH: usize = 400;
        let mut counts = vec![0.0; P.into()];
        for element in Fp::<P>::random(&mut Csprng::from_seed([P; 32]), EACH * usize::from(P)) {
            counts[usize::from(element.value())] += 1.0;
        }
        let deviation = |count: &f64| (count - EACH as f64).powi(2) / EACH as f64;
        let (chi_square, freedom) = (counts.iter().map(deviation).sum::<f64>(), f64::from(P));
        assert!(chi_square < freedom + 6.0 * (2.0 * freedom).sqrt(), "GF({P}): {chi_square}");
    }
}
