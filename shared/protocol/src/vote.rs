//! Agreement on a batch of lookups: what the servers sign, and the certificate that decides.

use blindwall_filter::Question;
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::identity::Name;
use crate::{Digest, Elements, Format, VaultName, Version, encode};

/// Names one attempt at one batch, for all time.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outcome {
    /// The batch.
    pub batch: BatchId,
    /// The vault. Format 1 names none, and its results are not blinded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vault: Option<VaultName>,
    /// The version at which it was evaluated.
    pub version: Version,
    /// The digest of what was asked.
    pub question: Digest,
    /// Each probe's result plus the client's one-time mask, so uniform to a server.
    pub masked: Elements,
}

impl Outcome {
    /// The outcome of a batch, with its values left empty.
    pub fn subject(
        batch: BatchId,
        vault: VaultName,
        version: Version,
        format: Format,
        question: &Question,
    ) -> Self {
        let (vault, question) = match format {
            Format::First => (None, encode(&question.pseudonyms)),
            Format::Second => (Some(vault), encode(question)),
        };
        Self { batch, vault, version, question: Digest::of(&question), masked: Elements::default() }
    }

    /// The bytes that a server signs. Those of the [`subject`](Self::subject) seed the blinding.
    pub fn to_sign(&self, cluster: &Digest) -> Vec<u8> {
        let digest = Digest::of(&encode(&(self.batch, self.version, self.question, &self.masked)));
        match self.vault {
            None => encode(&("blindwall 1 vote", cluster, digest)),
            Some(vault) => encode(&("blindwall 2 vote", cluster, vault, digest)),
        }
    }
}

/// A server's word on a batch.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    /// The masked results, as it decoded them.
    pub masked: Elements,
    /// On [`Outcome::to_sign`], if the client asked for one.
    pub signature: Option<[u8; 64]>,
}

/// An outcome with the votes of more than two thirds of the servers.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// What was decided.
    pub outcome: Outcome,
    /// Server ids, rising, with their signatures.
    pub votes: Vec<(u8, [u8; 64])>,
}
