//! Parties, and sets of them.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use crate::Fp;

/// One holder of shares. Its id, from 1 to 16, is also the point where its polynomials are evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Party(u8);

impl Party {
    /// The most parties that a cluster can have.
    pub const MAX: usize = 16;

    pub(crate) const FIRST: Self = Self(1);
    pub(crate) const SECOND: Self = Self(2);
    pub(crate) const THIRD: Self = Self(3);

    /// The party with this id, if it is from 1 to 16.
    pub const fn new(id: u8) -> Option<Self> {
        if id >= 1 && id as usize <= Self::MAX { Some(Self(id)) } else { None }
    }

    /// The parties of a cluster, in order.
    pub fn all(parties: usize) -> impl Iterator<Item = Self> + Clone {
        (1..=parties.min(Self::MAX) as u8).map(Self)
    }

    /// The id, counted from 1.
    pub const fn id(self) -> u8 {
        self.0
    }

    /// The place in a list of all parties, counted from 0.
    pub const fn index(self) -> usize {
        self.0 as usize - 1
    }

    pub(crate) fn point<const P: u8>(self) -> Fp<P> {
        Fp::new(self.0.into())
    }
}

impl fmt::Display for Party {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A set of parties. It displays as their ids: `1, 3`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct PartySet(u16);

impl PartySet {
    /// Every party of a cluster.
    pub fn all(parties: usize) -> Self {
        Party::all(parties).collect()
    }

    /// The set in which bit 0 stands for party 1.
    pub const fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// The inverse of [`Self::from_bits`].
    pub const fn bits(self) -> u16 {
        self.0
    }

    /// Adds a party, and tells whether it is new.
    pub fn insert(&mut self, party: Party) -> bool {
        let new = !self.contains(party);
        *self |= party.into();
        new
    }

    /// Takes a party out.
    pub fn remove(&mut self, party: Party) {
        self.0 &= !(1 << party.index());
    }

    /// Whether `party` is a member.
    pub const fn contains(self, party: Party) -> bool {
        self.0 >> party.index() & 1 == 1
    }

    /// The number of members.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are no members.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members, lowest first.
    pub fn iter(self) -> impl Iterator<Item = Party> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = Party::new(rest.trailing_zeros() as u8 + 1)?;
            rest &= rest - 1;
            Some(lowest)
        })
    }

    /// The lowest `count` members.
    pub(crate) fn lowest(self, count: usize) -> Self {
        self.iter().take(count).collect()
    }

    /// Every subset of `size` members, in increasing order of [`Self::bits`].
    pub fn subsets(self, size: usize) -> impl Iterator<Item = Self> {
        let next = move |&bits: &u16| (bits != self.0).then(|| bits.wrapping_sub(self.0) & self.0);
        std::iter::successors(Some(0), next).map(Self).filter(move |subset| subset.len() == size)
    }
}

impl From<Party> for PartySet {
    fn from(party: Party) -> Self {
        Self(1 << party.index())
    }
}

impl FromIterator<Party> for PartySet {
    fn from_iter<I: IntoIterator<Item = Party>>(parties: I) -> Self {
        parties.into_iter().fold(Self(0), |set, party| set | party.into())
    }
}

impl BitOr for PartySet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for PartySet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for PartySet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for PartySet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Display for PartySet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids: Vec<String> = self.iter().map(|party| party.to_string()).collect();
        formatter.write_str(&ids.join(", "))
    }
}

impl fmt::Debug for PartySet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{{{self}}}")
    }
}
