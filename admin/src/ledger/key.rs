//! What a deal's ledger key does: encrypt pages, choose a rule's bucket, name timed rules, and pad patches.

use std::collections::BTreeSet;

use blindwall_filter::{Deltas, Range};
use blindwall_lists::{Action, Rule};
use blindwall_mpc::{Csprng, Gf251};
use blindwall_protocol::deal::DealKeys;
use blindwall_protocol::encode;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::update::TimerId;
use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use rand::RngExt;
use siphasher::sip::SipHasher24;
use zeroize::Zeroizing;

const NONCE: usize = 24;
const TAG: usize = 16;

/// The plain bytes in a page. A field element carries seven bits of the encrypted page.
pub const PAGE_TEXT: usize = PAGE / 8 * 7 - NONCE - TAG;

/// A page's plain bytes.
pub type Text = Zeroizing<Vec<u8>>;

pub struct LedgerKey {
    cipher: XChaCha20Poly1305,
    hashing: Zeroizing<[u8; 16]>,
    padding: Zeroizing<[u8; 32]>,
}

impl LedgerKey {
    /// None for a gateway's keys.
    pub fn new(keys: &DealKeys) -> Option<Self> {
        let derive = |purpose| Some(Zeroizing::new(blake3::derive_key(purpose, keys.owners()?)));
        let cipher =
            XChaCha20Poly1305::new_from_slice(&*derive("blindwall 1 ledger pages")?).ok()?;
        Some(Self {
            cipher,
            hashing: Zeroizing::new(*derive("blindwall 1 ledger hashing")?.first_chunk()?),
            padding: derive("blindwall 2 patch padding")?,
        })
    }

    /// Which of `buckets` holds the block rules for a range, in whatever list.
    pub fn bucket(&self, range: Range, buckets: u32) -> u32 {
        let (first, last) = range.bounds();
        let mut input = [range.family().bits(); 33];
        input[1..17].copy_from_slice(&first.to_le_bytes());
        input[17..].copy_from_slice(&last.to_le_bytes());
        (self.hash(&input) % u64::from(buckets)) as u32
    }

    /// The name under which the servers know a rule that lapses.
    pub fn timer(&self, rule: &Rule) -> Option<TimerId> {
        let identity = || {
            encode(&(
                rule.range.family().bits(),
                rule.range.bounds(),
                rule.list.as_str(),
                rule.action == Action::Allow,
            ))
        };
        rule.deadline.map(|deadline| TimerId { deadline, tag: self.hash(&identity()) })
    }

    /// Whether a rule's timer is one of these.
    pub fn is_among(&self, rule: &Rule, timers: &BTreeSet<TimerId>) -> bool {
        !timers.is_empty() && self.timer(rule).is_some_and(|timer| timers.contains(&timer))
    }

    /// Pads deltas, always alike for the same entries. A server that saw two attempts at one patch, or
    /// an addition and its removal, could otherwise tell the real entries as those common to both.
    pub fn pad(&self, deltas: Deltas) -> Deltas {
        let seed = blake3::keyed_hash(&self.padding, &encode(&deltas.entries()));
        deltas.padded(&mut Csprng::from_seed(seed.into()))
    }

    /// Pads and encrypts at most [`PAGE_TEXT`] bytes, for this place in the ledger.
    pub fn encrypt(&self, page: u32, text: &[u8], rng: &mut Csprng) -> Vec<Gf251> {
        let mut padded = Zeroizing::new(vec![0; PAGE_TEXT]);
        padded[..text.len()].copy_from_slice(text);
        let nonce: [u8; NONCE] = rng.random();
        let encrypted =
            self.cipher.encrypt(&nonce.into(), Payload { msg: &padded, aad: &page.to_le_bytes() });
        let encrypted =
            [&nonce[..], &encrypted.expect("a page is far below the cipher's limit")].concat();

        // Each seven bytes give up their top bits to an eighth.
        let mut elements = Vec::with_capacity(PAGE);
        for group in encrypted.as_chunks::<7>().0 {
            elements.extend(group.map(|byte| byte & 0x7f));
            elements.push(group.iter().fold(0, |tops, byte| tops << 1 | byte >> 7));
        }
        Gf251::from_bytes(&elements).expect("seven bits are below the prime").to_vec()
    }

    /// None unless these are exactly the elements that an owner made for this place.
    pub fn decrypt(&self, page: u32, elements: &[Gf251]) -> Option<Text> {
        let elements = Gf251::as_bytes(elements);
        if elements.iter().fold(0, |all, element| all | element) > 0x7f {
            return None;
        }
        let mut encrypted = Vec::with_capacity(PAGE);
        for group in elements.as_chunks::<8>().0 {
            encrypted.extend(std::array::from_fn::<u8, 7, _>(|index| {
                group[index] | (group[7] >> (6 - index)) << 7
            }));
        }
        let (nonce, encrypted) = encrypted.split_first_chunk::<NONCE>()?;
        self.cipher
            .decrypt(nonce.into(), Payload { msg: encrypted, aad: &page.to_le_bytes() })
            .ok()
            .map(Zeroizing::new)
    }

    fn hash(&self, input: &[u8]) -> u64 {
        SipHasher24::new_with_key(&self.hashing).hash(input)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_opens_only_unchanged_in_its_place_under_its_key() {
        let mut rng = Csprng::from_seed([1; 32]);
        let [key, other] = [(); 2].map(|()| LedgerKey::new(&DealKeys::generate(&mut rng)).unwrap());
        let mut page = key.encrypt(3, b"\xff rules", &mut rng);
        assert_eq!(page.len(), PAGE);
        assert!(key.decrypt(3, &page).unwrap().starts_with(b"\xff rules\0"));
        assert!(key.decrypt(4, &page).is_none() && other.decrypt(3, &page).is_none());
        page[100] += Gf251::ONE;
        assert!(key.decrypt(3, &page).is_none());
    }
}
