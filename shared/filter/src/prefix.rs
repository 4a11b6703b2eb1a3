//! Expansion of ranges to the fixed prefix lengths that a lookup probes.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::range::{Family, Range, number};

/// One member of the filter: a network at one of the public lengths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub(crate) family: Family,
    pub(crate) length: u8,
    pub(crate) prefix: u128,
}

/// A set of lengths that could not hold every rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("prefix lengths must rise and end at {0}, so that a single address can be listed")]
pub struct LengthsError(u8);

/// The public prefix lengths. More of them mean fewer entries a rule, and more probes a lookup.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Vec<u8>, Vec<u8>)", into = "(Vec<u8>, Vec<u8>)")]
pub struct Lengths {
    ipv4: Vec<u8>,
    ipv6: Vec<u8>,
}

impl Lengths {
    /// Checks that each family's lengths rise to the width of its addresses.
    pub fn new(ipv4: Vec<u8>, ipv6: Vec<u8>) -> Result<Self, LengthsError> {
        for (lengths, bits) in [(&ipv4, 32), (&ipv6, 128)] {
            if !lengths.is_sorted_by(|a, b| a < b) || lengths.last() != Some(&bits) {
                return Err(LengthsError(bits));
            }
        }
        Ok(Self { ipv4, ipv6 })
    }

    /// One family's lengths, shortest first.
    pub fn of(&self, family: Family) -> &[u8] {
        match family {
            Family::V4 => &self.ipv4,
            Family::V6 => &self.ipv6,
        }
    }

    /// The most probes that one address takes.
    pub fn most_probes(&self) -> usize {
        self.ipv4.len().max(self.ipv6.len())
    }

    /// The entries that would list this address: one for each length.
    pub fn probes(&self, address: IpAddr) -> impl ExactSizeIterator<Item = Entry> {
        let (family, number) = number(address);
        let entry =
            move |&length| Entry { family, length, prefix: number & !family.host_mask(length) };
        self.of(family).iter().map(entry)
    }

    /// The fewest entries that cover exactly this range. Sparse lengths can make them
    /// astronomically many, so callers bound what they take.
    pub fn expand(&self, range: Range) -> impl Iterator<Item = Entry> {
        let family = range.family();
        let (first, last) = range.bounds();
        let mut next = Some(first);
        std::iter::from_fn(move || {
            let prefix = next?;
            let (length, end) = self.of(family).iter().find_map(|&length| {
                let mask = family.host_mask(length);
                (prefix & mask == 0 && prefix | mask <= last).then_some((length, prefix | mask))
            })?;
            next = (end < last).then(|| end + 1);
            Some(Entry { family, length, prefix })
        })
    }
}

impl Default for Lengths {
    fn default() -> Self {
        let ipv6 = (16..=64).step_by(4).chain((72..=128).step_by(8));
        Self { ipv4: (8..=32).step_by(4).collect(), ipv6: ipv6.collect() }
    }
}

impl TryFrom<(Vec<u8>, Vec<u8>)> for Lengths {
    type Error = LengthsError;

    fn try_from((ipv4, ipv6): (Vec<u8>, Vec<u8>)) -> Result<Self, LengthsError> {
        Self::new(ipv4, ipv6)
    }
}

impl From<Lengths> for (Vec<u8>, Vec<u8>) {
    fn from(lengths: Lengths) -> Self {
        (lengths.ipv4, lengths.ipv6)
    }
}
