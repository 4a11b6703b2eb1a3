//! The log's commit certificate, checkable without the consensus engine.

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::{Signature, VerifyingKey};

use crate::Digest;

/// The servers' signing keys, in the order of their ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Validators {
    /// Names the cluster in everything signed, so that nothing carries over to another.
    pub cluster: Digest,
    /// Server `id` signs with `keys[id - 1]`.
    pub keys: Vec<VerifyingKey>,
}

impl Validators {
    /// The fewest servers that are more than two thirds.
    pub fn quorum(&self) -> usize {
        quorum(self.keys.len())
    }

    /// Whether server `id` signed the message.
    pub fn signed(&self, id: u8, message: &[u8], signature: &[u8; 64]) -> bool {
        let key = usize::from(id).checked_sub(1).and_then(|index| self.keys.get(index));
        key.is_some_and(|key| key.verify_strict(message, &Signature::from_bytes(signature)).is_ok())
    }

    /// Whether a quorum signed the message. The signatures come in the order of their ids.
    pub fn certify(&self, message: &[u8], signatures: &[(u8, [u8; 64])]) -> bool {
        signatures.len() >= self.quorum()
            && signatures.is_sorted_by(|a, b| a.0 < b.0)
            && signatures.iter().all(|(id, signature)| self.signed(*id, message, signature))
    }
}

/// The fewest of this many servers that are more than two thirds.
pub fn quorum(servers: usize) -> usize {
    servers * 2 / 3 + 1
}

/// The id of a log item. Its two parts are hashed apart, so that a gateway can check the small
/// summary without fetching the body.
pub fn item_id(summary: &[u8], body: &Digest) -> Digest {
    let mut hasher = blake3::Hasher::new_derive_key("blindwall 1 log entry");
    Digest(hasher.update(&body.0).update(summary).finalize().into())
}

/// Proof that an item was decided at a height: the precommits of more than two thirds.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Commit {
    /// The place in the log, from 1.
    pub height: u64,
    /// The consensus round that decided.
    pub round: u32,
    /// Server ids, rising, with their signatures on [`Commit::precommit`].
    pub signatures: Vec<(u8, [u8; 64])>,
}

impl Commit {
    /// The bytes that a server signs to precommit an item.
    pub fn precommit(cluster: &Digest, height: u64, round: u32, item: &Digest) -> Vec<u8> {
        crate::encode(&(b"blindwall 1 precommit", cluster, height, round, item))
    }

    /// Whether this certificate proves that item.
    pub fn proves(&self, validators: &Validators, item: &Digest) -> bool {
        let message = Self::precommit(&validators.cluster, self.height, self.round, item);
        validators.certify(&message, &self.signatures)
    }
}
