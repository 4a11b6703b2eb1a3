//! The small values that messages are made of. Each is checked as it is decoded.

use std::fmt;
use std::io::{self, Read, Write};
use std::ops::Deref;

use blindwall_mpc::Gf251;
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroize;

/// A BLAKE3 hash.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct Digest(#[serde(with = "hex")] pub [u8; 32]);

impl Digest {
    /// The hash of some bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// The format of a cluster's state. A cluster of release 1 stays in the first until its `upgrade`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Format {
    /// One vault, whose deal is also the roster, and answers that are not blinded.
    First,
    /// Blinded answers, budgets and vaults.
    Second,
}

impl Format {
    /// The format that files call by this number.
    pub fn numbered(number: u32) -> Option<Self> {
        [Self::First, Self::Second].into_iter().find(|format| format.number() == number)
    }

    /// Its number in files.
    pub fn number(self) -> u32 {
        self as u32 + 1
    }
}

/// How many updates a vault, or the roster, has had. It names the state after the last of them.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct Version(pub u64);

impl Version {
    /// That of a new cluster or vault.
    pub const GENESIS: Self = Self(0);

    /// The version that the next update makes.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// How many updates lead from `earlier` to this one. None if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Option<usize> {
        self.0.checked_sub(earlier.0)?.try_into().ok()
    }

    /// The versions after this one, up to and including `last`.
    pub fn successors_through(self, last: Self) -> impl Iterator<Item = Self> {
        (self.0..last.0).map(|before| Self(before + 1))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Field elements, one byte each. Decoding refuses a byte that is none.
#[derive(Clone, Default, PartialEq, Eq, Zeroize)]
pub struct Elements(Vec<Gf251>);

impl Elements {
    /// Checks and copies bytes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Gf251::from_bytes(bytes).map(Self::from)
    }

    /// One byte for each element.
    pub fn as_bytes(&self) -> &[u8] {
        Gf251::as_bytes(&self.0)
    }
}

impl Deref for Elements {
    type Target = [Gf251];

    fn deref(&self) -> &[Gf251] {
        &self.0
    }
}

impl From<Vec<Gf251>> for Elements {
    fn from(elements: Vec<Gf251>) -> Self {
        Self(elements)
    }
}

impl From<&[Gf251]> for Elements {
    fn from(elements: &[Gf251]) -> Self {
        Self(elements.to_vec())
    }
}

/// They are mostly shares, so only their number is shown.
impl fmt::Debug for Elements {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Elements({})", self.0.len())
    }
}

const OUT_OF_FIELD: &str = "a byte is no element of the field";

impl BorshSerialize for Elements {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        BorshSerialize::serialize(self.as_bytes(), writer)
    }
}

impl BorshDeserialize for Elements {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
        Self::from_bytes(&Vec::deserialize_reader(reader)?)
            .ok_or_else(|| io::Error::other(OUT_OF_FIELD))
    }
}

impl Serialize for Elements {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        hex::serialize(self.as_bytes(), serializer)
    }
}

impl<'de> Deserialize<'de> for Elements {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes: Vec<u8> = hex::deserialize(deserializer)?;
        Self::from_bytes(&bytes).ok_or_else(|| serde::de::Error::custom(OUT_OF_FIELD))
    }
}

/// A set of servers is sent as 16 bits, the lowest for server 1.
pub(crate) mod party_set {
    use std::io::{self, Read, Write};

    use blindwall_mpc::PartySet;
    use borsh::{BorshDeserialize, BorshSerialize};

    pub fn write<W: Write>(set: &PartySet, writer: &mut W) -> io::Result<()> {
        set.bits().serialize(writer)
    }

    pub fn read<R: Read>(reader: &mut R) -> io::Result<PartySet> {
        u16::deserialize_reader(reader).map(PartySet::from_bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encode;

    #[test]
    fn elements_travel_as_plain_bytes_and_no_other_bytes_decode() {
        let elements = Elements::from_bytes(&[0, 250]).unwrap();
        assert_eq!(encode(&elements), encode(&vec![0u8, 250]));
        assert_eq!(borsh::from_slice::<Elements>(&encode(&elements)).unwrap(), elements);
        assert!(borsh::from_slice::<Elements>(&encode(&vec![0u8, 251])).is_err());
    }
}
