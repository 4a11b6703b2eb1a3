//! Keyed names for entries, so that a server is never sent an address.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use siphasher::sip::SipHasher24;
use zeroize::ZeroizeOnDrop;

use crate::prefix::Entry;
use crate::range::Family;

/// What a server sees in place of an entry. At 64 bits, a collision with one of ten million
/// entries adds about 5e-13 to a probe's false-positive rate.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Pseudonym(pub u64);

/// The SipHash key of one deal. Owners and gateways hold it; servers never do.
#[derive(Clone, ZeroizeOnDrop)]
pub struct PseudonymKey([u8; 16]);

impl PseudonymKey {
    /// Wraps uniformly random bytes.
    pub fn new(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// SipHash-2-4 of the length and the prefix. The input's size tells the families apart.
    pub fn pseudonym(&self, entry: Entry) -> Pseudonym {
        let hasher = SipHasher24::new_with_key(&self.0);
        // Bytes that were stored in one piece are read back quicker.
        let start = (entry.prefix << 8 | u128::from(entry.length)).to_le_bytes();
        Pseudonym(match entry.family {
            Family::V4 => hasher.hash(&start[..5]),
            Family::V6 => {
                let mut input = [(entry.prefix >> 120) as u8; 17];
                input[..16].copy_from_slice(&start);
                hasher.hash(&input)
            }
        })
    }
}

impl fmt::Debug for PseudonymKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PseudonymKey(..)")
    }
}
