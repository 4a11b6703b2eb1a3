//! The key that a vault's owners and all servers hold, and no gateway.

use std::fmt;

use blindwall_mpc::{Csprng, Gf251};
use siphasher::sip::SipHasher24;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::blinding::Blinding;
use crate::place::Place;
use crate::pseudonym::Pseudonym;
use crate::question::Position;

/// Turns pseudonyms into places, and blinds answers. Each deal has its own.
#[derive(Clone, ZeroizeOnDrop)]
pub struct ServersKey {
    places: [u8; 16],
    blinding: [u8; 32],
}

impl ServersKey {
    /// The field elements in which it is stored, which hold 255 bits. Every server stores the same
    /// ones, and they lie on constant polynomials, so a repair rebuilds them like any share.
    pub const ELEMENTS: usize = 32;

    /// The key that these stored elements stand for.
    pub fn new(stored: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("blindwall 2 servers' key");
        let mut output = hasher.update(stored).finalize_xof();
        let mut key = Self { places: [0; 16], blinding: [0; 32] };
        output.fill(&mut key.places);
        output.fill(&mut key.blinding);
        key
    }

    /// The stored elements that follow from an owner's secret. They do not give the secret away.
    pub fn stored(secret: &[u8; 32]) -> Zeroizing<Vec<Gf251>> {
        let seed = blake3::derive_key("blindwall 2 stored servers' key", secret);
        Zeroizing::new(Gf251::random(&mut Csprng::from_seed(seed), Self::ELEMENTS))
    }

    /// The blinding for one answer. `subject` must hold everything that the results depend on: if
    /// two different questions shared a blinding, the ratio of their answers would leak.
    pub fn blinding(&self, subject: &[u8]) -> Blinding {
        Blinding::new(Csprng::from_seed(blake3::keyed_hash(&self.blinding, subject).into()))
    }

    /// SipHash-2-4 of the position and the pseudonym.
    #[inline]
    pub(crate) fn place(&self, position: Position, pseudonym: Pseudonym) -> Place {
        let position = [position.family.bits(), position.length, position.tag as u8, 0];
        let input = u128::from(u32::from_le_bytes(position)) << 64 | u128::from(pseudonym.0);
        Place(SipHasher24::new_with_key(&self.places).hash(&input.to_le_bytes()[..11]))
    }
}

impl fmt::Debug for ServersKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ServersKey(..)")
    }
}
