//! Vectors of integers under a small modulus chosen at run time, and their packed form.

use rand::Rng;
use zeroize::Zeroizing;

use super::Width;
use super::packing::{PACKINGS, Packing};
use crate::Csprng;

/// The integers modulo at most 257.
#[derive(Clone, Copy)]
pub(super) struct Ring {
    modulus: u16,
    /// `ceil(2^32 / modulus)`, with which a product is reduced without dividing.
    reciprocal: u64,
}

impl Ring {
    pub(super) const BITS: Self = Self::new(2);
    /// The thesis's `N`, in which results are shared.
    pub(super) const OUTPUT: Self = Self::new(251);

    pub(super) const fn new(modulus: u16) -> Self {
        Self { modulus, reciprocal: (1_u64 << 32).div_ceil(modulus as u64) }
    }

    /// The thesis's `N2`: the first prime above twice the width, which is the largest value hidden.
    pub(super) fn counting(width: Width) -> Self {
        let mut modulus = 2 * width.bits() as u16 + 1;
        while (2..modulus).any(|divisor| modulus.is_multiple_of(divisor)) {
            modulus += 1;
        }
        Self::new(modulus)
    }

    #[inline]
    pub(super) fn add(self, left: u16, right: u16) -> u16 {
        let sum = left.wrapping_add(right);
        sum.min(sum.wrapping_sub(self.modulus))
    }

    #[inline]
    pub(super) fn sub(self, left: u16, right: u16) -> u16 {
        let difference = left.wrapping_sub(right);
        difference.min(difference.wrapping_add(self.modulus))
    }

    #[inline]
    pub(super) fn mul(self, left: u16, right: u16) -> u16 {
        self.reduce(u32::from(left) * u32::from(right))
    }

    /// Halves a value, under an odd modulus.
    pub(super) fn halve(self, value: u16) -> u16 {
        self.mul(value, self.modulus.div_ceil(2))
    }

    /// The sum of up to a few hundred values.
    pub(super) fn sum(self, values: &[u16]) -> u16 {
        self.reduce(values.iter().map(|&value| u32::from(value)).sum())
    }

    pub(super) fn add_all(self, target: &mut [u16], terms: &[u16]) {
        target.iter_mut().zip(terms).for_each(|(value, &term)| *value = self.add(*value, term));
    }

    pub(super) fn sub_all(self, target: &mut [u16], terms: &[u16]) {
        target.iter_mut().zip(terms).for_each(|(value, &term)| *value = self.sub(*value, term));
    }

    /// Draws exactly uniform values, by rejection.
    pub(super) fn random(self, rng: &mut Csprng, count: usize) -> Zeroizing<Vec<u16>> {
        const BLOCK: usize = 256;
        let mut values = Zeroizing::new(vec![0; count]);
        let mut block = Zeroizing::new([0; 2 * BLOCK]);
        let mut len = 0;
        while len < count {
            let missing = &mut values[len..count.min(len + BLOCK)];
            let bytes = &mut block[..self.packed_len(missing.len())];
            rng.fill_bytes(bytes);
            (self.packing().read)(bytes, missing);
            if self.modulus.is_power_of_two() {
                len += missing.len();
                continue;
            }
            let mut kept = 0_usize;
            for index in 0..missing.len() {
                let value = missing[index];
                missing[kept] = value;
                kept = kept.wrapping_add(usize::from(value < self.modulus));
            }
            len += kept;
        }
        values
    }

    pub(super) fn random_nonzero(self, rng: &mut Csprng, count: usize) -> Zeroizing<Vec<u16>> {
        let mut values = Self::new(self.modulus - 1).random(rng, count);
        values.iter_mut().for_each(|value| *value += 1);
        values
    }

    /// Writes each value in `ceil(log2 modulus)` bits, lowest first.
    pub(super) fn pack(self, values: &[u16]) -> Vec<u8> {
        let mut bytes = vec![0; self.packed_len(values.len())];
        (self.packing().write)(values, &mut bytes);
        bytes
    }

    /// Reads exactly `count` values, unless the size is wrong or one is out of range.
    pub(super) fn unpack(self, bytes: &[u8], count: usize) -> Option<Vec<u16>> {
        if bytes.len() != self.packed_len(count) {
            return None;
        }
        let mut values = vec![0; count];
        (self.packing().read)(bytes, &mut values);
        (values.iter().fold(0, |largest, &value| value.max(largest)) < self.modulus)
            .then_some(values)
    }

    /// Exact for values below 2^23.
    #[inline]
    fn reduce(self, value: u32) -> u16 {
        let quotient = (u64::from(value).wrapping_mul(self.reciprocal) >> 32) as u32;
        value.wrapping_sub(quotient.wrapping_mul(self.modulus.into())) as u16
    }

    fn bits(self) -> usize {
        self.modulus.next_power_of_two().ilog2() as usize
    }

    fn packing(self) -> &'static Packing {
        &PACKINGS[self.bits() - 1]
    }

    fn packed_len(self, count: usize) -> usize {
        (count * self.bits()).div_ceil(8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_matches_the_integers() {
        for modulus in [2, 3, 17, 67, 251, 257] {
            let ring = Ring::new(modulus);
            let exact = |value: u32| (value % u32::from(modulus)) as u16;
            for (a, b) in (0..modulus).flat_map(|a| (0..modulus).map(move |b| (a, b))) {
                assert_eq!(ring.add(a, b), exact((a + b).into()));
                assert_eq!(ring.sub(a, b), exact((a + modulus - b).into()));
                assert_eq!(ring.mul(a, b), exact(u32::from(a) * u32::from(b)));
            }
        }
    }

    #[test]
    fn packing_round_trips_and_unpacking_refuses_bad_input() {
        let mut rng = Csprng::from_seed([1; 32]);
        for (modulus, bits) in [(2, 1), (3, 2), (17, 5), (67, 7), (251, 8), (257, 9)] {
            let ring = Ring::new(modulus);
            for count in (1..20).chain([1000]) {
                let values = ring.random(&mut rng, count);
                let bytes = ring.pack(&values);
                assert_eq!(bytes.len(), (count * bits).div_ceil(8));
                assert_eq!(ring.unpack(&bytes, count).as_ref(), Some(&*values));
                assert_eq!(ring.unpack(&bytes[1..], count), None);
                assert_eq!(ring.unpack(&vec![0xff; bytes.len()], count).is_some(), modulus == 2);
            }
        }
    }
}
