//! The versions of the wire protocol. Two machines speak the newest that both know, so a cluster can
//! be upgraded one machine at a time.

use borsh::{BorshDeserialize, BorshSerialize};

/// A version of the wire protocol.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub enum Dialect {
    /// That of release 1, which has words only for a cluster of format 1.
    First,
    /// This release's, for either format.
    #[default]
    Second,
}

impl Dialect {
    /// All that this release speaks, the preferred one first.
    pub const ALL: [Self; 2] = [Self::Second, Self::First];

    /// Its name in the TLS handshake (ALPN).
    pub fn name(self) -> &'static [u8] {
        match self {
            Self::First => b"blindwall/1",
            Self::Second => b"blindwall/2",
        }
    }
}

/// A message that can cross a link of either dialect.
pub trait Wire: BorshSerialize + BorshDeserialize {
    /// Its form in [`Dialect::First`].
    type First: BorshSerialize + BorshDeserialize + Into<Self>;

    /// The nearest thing that release 1 can decode, if there is any.
    fn to_first(&self) -> Option<Self::First>;
}
