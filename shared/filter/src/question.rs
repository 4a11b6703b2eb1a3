//! What a batch asks of one vault.

use std::net::IpAddr;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::place::{Place, Tag};
use crate::prefix::Lengths;
use crate::pseudonym::{Pseudonym, PseudonymKey};
use crate::range::{Family, number};
use crate::servers_key::ServersKey;

/// Some addresses, as a server may see them.
///
/// The asker chooses the pseudonyms, but not what they stand for: the server takes each probe's
/// family, length and tag from its position. So one address buys one probe at each length.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Question {
    /// Each address's family.
    pub families: Vec<Family>,
    /// Each address's pseudonyms in turn, the shortest length first.
    pub pseudonyms: Vec<Pseudonym>,
    /// Whether the pseudonyms are all probed a second time, under [`Tag::Allow`].
    pub overruling: bool,
}

/// What a probe stands for.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub family: Family,
    pub length: u8,
    pub tag: Tag,
}

impl Question {
    /// The question about these addresses.
    pub fn new(
        addresses: &[IpAddr],
        lengths: &Lengths,
        key: &PseudonymKey,
        overruling: bool,
    ) -> Self {
        let entries = addresses.iter().flat_map(|&address| lengths.probes(address));
        Self {
            families: addresses.iter().map(|&address| number(address).0).collect(),
            pseudonyms: entries.map(|entry| key.pseudonym(entry)).collect(),
            overruling,
        }
    }

    /// How many probes it makes.
    pub fn probes(&self) -> usize {
        self.pseudonyms.len() * self.tags().len()
    }

    /// Each probe's place. None unless every address has exactly its family's pseudonyms.
    pub fn places(&self, lengths: &Lengths, key: &ServersKey) -> Option<Vec<Place>> {
        let expected: usize = self.families.iter().map(|&family| lengths.of(family).len()).sum();
        if expected != self.pseudonyms.len() {
            return None;
        }
        let mut places = Vec::with_capacity(self.probes());
        for &tag in self.tags() {
            let positions = self.families.iter().flat_map(|&family| {
                lengths.of(family).iter().map(move |&length| Position { family, length, tag })
            });
            let probes = positions.zip(&self.pseudonyms);
            places.extend(probes.map(|(position, &pseudonym)| key.place(position, pseudonym)));
        }
        Some(places)
    }

    /// The same in format 1, which has no tags and takes no notice of positions.
    pub fn unkeyed_places(&self) -> Vec<Place> {
        self.pseudonyms.iter().copied().map(Place::unkeyed).collect()
    }

    fn tags(&self) -> &'static [Tag] {
        if self.overruling { &[Tag::Block, Tag::Allow] } else { &[Tag::Block] }
    }
}
