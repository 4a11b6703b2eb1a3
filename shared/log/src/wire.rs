//! What servers send each other: a version byte, then a [`Message`] in Borsh.

use std::sync::Arc;

use arc_malachitebft_core_types::{NilOrVal, VoteType};
use blindwall_protocol::Digest;
use blindwall_protocol::commit::{Commit, Validators, item_id};
use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::Signer;

use crate::context::{Id, Server};
use crate::{Config, Item, MAX_ITEM, MAX_MESSAGE, MAX_SUMMARY};

const VERSION: u8 = 1;

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Message {
    /// The sender's last decided height. With `ask`, it wants ours, and the votes that we hold.
    Status { decided: u64, ask: bool },
    /// A leader's proposal, with its item.
    Proposal(Signed<Proposal>, Arc<Item>),
    /// Votes of one height and round, by any servers.
    Votes(Vec<Signed<Vote>>),
    /// Asks for the items from this height on.
    Fetch(u64),
    /// Consecutive decided items.
    Decided(Vec<(Commit, Item)>),
    /// The answer to a fetch of pruned items.
    Snapshot(u64, Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    pub height: u64,
    pub round: u32,
    pub id: Id,
    /// An earlier round in which a quorum prevoted for this item.
    pub polka: Option<u32>,
    pub leader: Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub height: u64,
    pub round: u32,
    pub kind: VoteType,
    pub value: NilOrVal<Id>,
    pub voter: Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signed<T> {
    pub claim: T,
    pub signature: [u8; 64],
}

/// Something that a server signs.
pub trait Claim: Sized {
    fn signer(&self) -> Server;

    /// The signed bytes. Each kind has its own prefix, and all name the cluster.
    fn text(&self, cluster: &Digest) -> Vec<u8>;

    fn sign(self, config: &Config) -> Signed<Self> {
        let signature = config.key.sign(&self.text(&config.validators.cluster)).to_bytes();
        Signed { claim: self, signature }
    }
}

impl Message {
    pub fn encode(&self) -> Arc<[u8]> {
        to_bytes(&(VERSION, self)).into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let rest = bytes.strip_prefix(&[VERSION]).filter(|_| bytes.len() <= MAX_MESSAGE)?;
        borsh::from_slice(rest).ok()
    }

    /// The height that a proposal or vote is for.
    pub fn height(&self) -> Option<u64> {
        match self {
            Self::Proposal(proposal, _) => Some(proposal.claim.height),
            Self::Votes(votes) => votes.first().map(|vote| vote.claim.height),
            _ => None,
        }
    }
}

impl Vote {
    /// The precommits that a commit of this item is made of.
    pub fn all_in(commit: &Commit, id: Id) -> Vec<Signed<Self>> {
        let Commit { height, round, .. } = *commit;
        let vote = |voter| Self {
            height,
            round,
            kind: VoteType::Precommit,
            value: NilOrVal::Val(id),
            voter: Server(voter),
        };
        commit
            .signatures
            .iter()
            .map(|&(voter, signature)| Signed { claim: vote(voter), signature })
            .collect()
    }
}

impl Claim for Proposal {
    fn signer(&self) -> Server {
        self.leader
    }

    fn text(&self, cluster: &Digest) -> Vec<u8> {
        to_bytes(&(b"blindwall 1 proposal", cluster, self))
    }
}

impl Claim for Vote {
    fn signer(&self) -> Server {
        self.voter
    }

    fn text(&self, cluster: &Digest) -> Vec<u8> {
        match (self.kind, self.value) {
            (VoteType::Precommit, NilOrVal::Val(id)) => {
                Commit::precommit(cluster, self.height, self.round, &id.0)
            }
            _ => to_bytes(&(b"blindwall 1 log vote", cluster, self)),
        }
    }
}

impl<T: Claim> Signed<T> {
    pub fn is_genuine(&self, validators: &Validators) -> bool {
        let text = self.claim.text(&validators.cluster);
        validators.signed(self.claim.signer().0, &text, &self.signature)
    }
}

impl Item {
    /// The item's id, unless it is oversized.
    pub(crate) fn id(&self) -> Option<Id> {
        (self.summary.len() <= MAX_SUMMARY && self.body.len() <= MAX_ITEM)
            .then(|| Id(item_id(&self.summary, &Digest::of(&self.body))))
    }
}

/// Encodes a value in one allocation.
pub fn to_bytes(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(borsh::object_length(value).unwrap_or(0));
    value.serialize(&mut bytes).expect("sizes are checked, and a vector takes every write");
    bytes
}
