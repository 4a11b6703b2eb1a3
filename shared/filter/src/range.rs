//! Inclusive address ranges and unions of them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use borsh::{BorshDeserialize, BorshSerialize};
use ipnet::IpNet;

/// An address family.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// The width of an address.
    pub const fn bits(self) -> u8 {
        match self {
            Self::V4 => 32,
            Self::V6 => 128,
        }
    }

    /// The bits that a prefix of this length leaves free.
    pub(crate) fn host_mask(self, length: u8) -> u128 {
        u128::MAX.checked_shr(u32::from(128 - self.bits() + length)).unwrap_or(0)
    }

    fn address(self, number: u128) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::from_bits(number as u32).into(),
            Self::V6 => Ipv6Addr::from_bits(number).into(),
        }
    }
}

/// An address as a number. `::ffff:a.b.c.d` is the IPv4 address that it maps.
pub(crate) fn number(address: IpAddr) -> (Family, u128) {
    match address.to_canonical() {
        IpAddr::V4(address) => (Family::V4, address.to_bits().into()),
        IpAddr::V6(address) => (Family::V6, address.to_bits()),
    }
}

/// Why two addresses make no range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    /// One end is IPv4 and the other IPv6.
    #[error("the range mixes IPv4 and IPv6")]
    MixedFamilies,
    /// The first address is above the last.
    #[error("the range ends before it starts")]
    Reversed,
}

/// Consecutive addresses of one family, ends included: an address, a network or any other span.
///
/// A range that lies within `::ffff:0:0/96` is held as the IPv4 range that it maps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
// Lists hold millions of these, and `u128`'s own alignment would pad each by half.
#[repr(C, packed)]
pub struct Range {
    family: Family,
    first: u128,
    last: u128,
}

impl Range {
    /// The addresses from `first` to `last`.
    pub fn new(first: IpAddr, last: IpAddr) -> Result<Self, RangeError> {
        let (family, first, last) = match (number(first), number(last), first, last) {
            ((a, first), (b, last), ..) if a == b => (a, first, last),
            // Only one end is mapped, so this is an IPv6 range that crosses the mapped block's edge.
            (.., IpAddr::V6(first), IpAddr::V6(last)) => (Family::V6, first.into(), last.into()),
            _ => return Err(RangeError::MixedFamilies),
        };
        if first > last {
            return Err(RangeError::Reversed);
        }
        Ok(Self { family, first, last })
    }

    /// The network of this prefix length that holds an address. None if the length is too great.
    pub fn network(address: IpAddr, length: u8) -> Option<Self> {
        let IpAddr::V4(address) = address else {
            return IpNet::new(address, length).ok().map(Self::from);
        };
        let hosts = (length <= 32).then(|| Family::V4.host_mask(length))?;
        let number = u128::from(address.to_bits());
        Some(Self { family: Family::V4, first: number & !hosts, last: number | hosts })
    }

    /// The family of both ends.
    pub fn family(self) -> Family {
        self.family
    }

    /// The lowest address.
    pub fn first(self) -> IpAddr {
        self.family.address(self.first)
    }

    /// The highest address.
    pub fn last(self) -> IpAddr {
        self.family.address(self.last)
    }

    /// Both ends as numbers.
    pub fn bounds(self) -> (u128, u128) {
        (self.first, self.last)
    }

    /// The prefix length, when the range is exactly one network.
    pub fn prefix_length(self) -> Option<u8> {
        let span = self.last - self.first;
        let aligned = span & span.wrapping_add(1) == 0 && self.first & span == 0;
        aligned.then(|| self.family.bits() - span.count_ones() as u8)
    }

    /// Whether the address is in the range.
    pub fn contains(self, address: IpAddr) -> bool {
        self.overlaps(address.into())
    }

    /// Whether the ranges share an address.
    pub fn overlaps(self, other: Self) -> bool {
        self.family == other.family && self.first <= other.last && other.first <= self.last
    }
}

impl From<IpAddr> for Range {
    fn from(address: IpAddr) -> Self {
        let (family, number) = number(address);
        Self { family, first: number, last: number }
    }
}

impl From<IpNet> for Range {
    fn from(network: IpNet) -> Self {
        Self::new(network.network(), network.broadcast()).expect("a network's ends are in order")
    }
}

/// Prints the shortest of `address`, `network/length` and `first-last`.
impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix_length() {
            Some(length) if length == self.family.bits() => write!(f, "{}", self.first()),
            Some(length) => write!(f, "{}/{length}", self.first()),
            None => write!(f, "{}-{}", self.first(), self.last()),
        }
    }
}

impl fmt::Debug for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A union of ranges, held sorted and disjoint.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Vec<Range>);

impl RangeSet {
    /// The disjoint ranges, in order.
    pub fn ranges(&self) -> &[Range] {
        &self.0
    }

    /// How many addresses of a family the set holds. All of IPv6 is reported as one short.
    pub fn addresses(&self, family: Family) -> u128 {
        let ranges = self.0.iter().filter(|range| range.family == family);
        ranges.fold(0, |sum: u128, range| {
            sum.saturating_add(range.last - range.first).saturating_add(1)
        })
    }

    /// Whether the address is in the set.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.overlaps(address.into())
    }

    /// Whether any address of the range is in the set.
    #[inline]
    pub fn overlaps(&self, range: Range) -> bool {
        self.starting_with(&range).first().is_some_and(|next| next.overlaps(range))
    }

    /// The parts of `range` that lie outside the set, in order.
    pub fn subtract_from(&self, range: Range) -> impl Iterator<Item = Range> {
        let mut holes = self.overlapping(range);
        let mut next = Some(range.first);
        std::iter::from_fn(move || {
            loop {
                let first = next.take()?;
                let Some(hole) = holes.next() else { return Some(Range { first, ..range }) };
                next = (hole.last < range.last).then(|| hole.last + 1);
                if first < hole.first {
                    return Some(Range { first, last: hole.first - 1, ..range });
                }
            }
        })
    }

    fn overlapping(&self, range: Range) -> impl Iterator<Item = Range> {
        self.starting_with(&range).iter().copied().take_while(move |next| next.overlaps(range))
    }

    /// The ranges that do not end before this one starts.
    #[inline]
    fn starting_with(&self, range: &Range) -> &[Range] {
        let start = self.0.partition_point(|r| (r.family, r.last) < (range.family, range.first));
        &self.0[start..]
    }
}

impl FromIterator<Range> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range>>(ranges: I) -> Self {
        let mut ranges: Vec<Range> = ranges.into_iter().collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.family == kept.family && next.first <= kept.last.saturating_add(1);
            if joins {
                kept.last = kept.last.max(next.last);
            }
            joins
        });
        Self(ranges)
    }
}
