//! Agreement on a batch of lookups: what the servers sign, and the certificate that decides.

use blindwall_filter::Pseudonym;
use borsh::BorshSerialize;
use serde::{Deserialize, Serialize};

use crate::identity::Name;
use crate::{Digest, Elements, Version, encode};

/// Names one attempt at one batch, for all time.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    borsh::BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct BatchId {
    /// Who asks. A server takes this from the certificate, never from the request.
    pub client: Name,
    /// Drawn at random when the client starts.
    pub stream: u64,
    /// Rises within a stream.
    pub sequence: u64,
}

/// The statement that a server votes for.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outcome {
    /// The batch.
    pub batch: BatchId,
    /// The version at which it was evaluated.
    pub version: Version,
    /// [`Outcome::question`] of its pseudonyms.
    pub question: Digest,
    /// Each probe's result plus the client's one-time mask, so uniform to a server.
    pub masked: Elements,
}

impl Outcome {
    /// The digest of what was asked.
    pub fn question(pseudonyms: &[Pseudonym]) -> Digest {
        Digest::of(&encode(&pseudonyms))
    }

    /// The bytes that a server signs.
    pub fn to_sign(&self, cluster: &Digest) -> Vec<u8> {
        encode(&("blindwall 1 vote", cluster, Digest::of(&encode(self))))
    }
}

/// An outcome with the votes of more than two thirds of the servers.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// What was decided.
    pub outcome: Outcome,
    /// Server ids, rising, with their signatures.
    pub votes: Vec<(u8, [u8; 64])>,
}
