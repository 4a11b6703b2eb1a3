//! What this server sent while applying each update, kept for peers that have yet to finish.
//!
//! Once its own shares have moved on it could not compute those messages again.

use std::collections::BTreeMap;
use std::sync::Mutex;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::Version;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::threads::lock;

/// Each payload, under its step and the bits of its receivers.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct Transcript(BTreeMap<(u16, u16), Vec<u8>>);

#[derive(Default)]
pub struct Transcripts(Mutex<BTreeMap<Version, Transcript>>);

impl Transcripts {
    pub fn record(&self, version: Version, to: PartySet, step: u16, payload: &[u8]) {
        lock(&self.0).entry(version).or_default().0.insert((step, to.bits()), payload.to_vec());
    }

    /// The steps and payloads that went to one peer.
    pub fn sent_to(&self, peer: Party, version: Version) -> Vec<(u16, Vec<u8>)> {
        let transcripts = lock(&self.0);
        let sent = transcripts.get(&version).into_iter().flat_map(|transcript| &transcript.0);
        let theirs = sent.filter(|((_, to), _)| PartySet::from_bits(*to).contains(peer));
        theirs.map(|((step, _), payload)| (*step, payload.clone())).collect()
    }

    /// Copies of those from `version` on.
    pub fn since(&self, version: Version) -> Vec<(Version, Transcript)> {
        lock(&self.0)
            .range(version..)
            .map(|(version, transcript)| (*version, transcript.clone()))
            .collect()
    }

    pub fn restore(&self, transcripts: Vec<(Version, Transcript)>) {
        lock(&self.0).extend(transcripts);
    }

    pub fn forget_through(&self, version: Version) {
        lock(&self.0).retain(|kept, _| *kept > version);
    }
}
