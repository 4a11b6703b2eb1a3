//! Where an entry lies in the filter, and the short token by which a gateway knows it.

use blindwall_mpc::Gf251;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::prefix::Entry;
use crate::pseudonym::{Pseudonym, PseudonymKey};
use crate::question::Position;
use crate::servers_key::ServersKey;

/// The value from which an entry's cells follow. Owners and servers can work it out, and no
/// gateway can, so a gateway cannot aim a probe at cells of its choice.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Place(pub u64);

impl Place {
    /// In format 1 there is no servers' key, and the pseudonym is the place.
    pub fn unkeyed(pseudonym: Pseudonym) -> Self {
        Self(pseudonym.0)
    }

    /// A folded multiply. A place is already a PRF's output, so this has only to spread its bits.
    #[inline]
    pub(crate) fn mixed(self) -> u64 {
        let product = u128::from(self.0) * u128::from(self.0 ^ 0x9e37_79b9_7f4a_7c15);
        (product >> 64) as u64 ^ product as u64
    }

    /// This many separate mixes of the whole place. Double hashing would be cheaper, but there
    /// two places that agree in two hashes agree in all, which puts a floor under the rate.
    #[inline]
    pub(crate) fn mixes(self, count: u8) -> impl ExactSizeIterator<Item = u64> {
        // A step that depends on the place keeps one's sequence from being a shift of another's.
        let step = self.mixed() | 1;
        (1..u32::from(count) + 1)
            .map(move |index| Self(self.0.wrapping_add(step.wrapping_mul(index.into()))).mixed())
    }

    /// What gateways are told of this place.
    pub fn token(self) -> Token {
        Token([1, 251, 251 * 251].map(|unit| (self.0 / unit % 251) as u8))
    }
}

/// About 24 bits of a [`Place`]. An answer gives the token of each probe, and an update lists the
/// tokens that it touched, so a gateway recognises only the entries that it has asked about. Two
/// entries that share a token cost it one needless lookup.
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
)]
pub struct Token(pub [u8; Token::ELEMENTS]);

impl Token {
    /// The field elements in a token.
    pub const ELEMENTS: usize = 3;

    pub(crate) fn elements(self) -> [Gf251; Self::ELEMENTS] {
        self.0.map(|byte| Gf251::new(byte.into()))
    }
}

/// What being in the filter means for an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// The vault blocks it.
    Block,
    /// An allow rule of `main` covers it, which overrules every other vault.
    Allow,
}

/// Both keys of a deal, with which an owner takes entries to their places.
#[derive(Clone, Debug)]
pub struct Placer {
    /// The key that gateways hold too.
    pub pseudonyms: PseudonymKey,
    /// The key that servers hold too. None in format 1.
    pub servers: Option<ServersKey>,
}

impl Placer {
    /// The place that the servers will read when a gateway asks about this entry.
    pub fn place(&self, entry: Entry, tag: Tag) -> Place {
        let pseudonym = self.pseudonyms.pseudonym(entry);
        let position = Position { family: entry.family, length: entry.length, tag };
        match &self.servers {
            Some(key) => key.place(position, pseudonym),
            None => Place::unkeyed(pseudonym),
        }
    }
}
