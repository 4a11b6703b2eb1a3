//! The proof that the log decided a head or a roster.

use std::ops::Deref;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::cluster::Cluster;
use crate::commit::{Commit, Validators, item_id};
use crate::lineage::Lineage;
use crate::{Digest, Version, encode};

/// A part of the public state: the roster, or one vault's head.
pub trait Part: PartialEq {
    /// How many updates it has had.
    fn version(&self) -> Version;

    /// Its name in a [`Root`]. No part of another kind has the same.
    fn digest(&self) -> Digest;

    /// Whether it is what the cluster's description starts with.
    fn is_genesis(&self, cluster: &Cluster) -> bool;

    /// The id of the log item that decided it alone, if it is of format 1.
    fn lone_item(&self, height: u64) -> Option<Digest>;
}

/// The whole public state after one update, as the servers vote on it. So one commit proves any
/// part to a client that knows no history, and that is shown no other part.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Root {
    /// The digest of the update.
    pub update: Digest,
    /// That of the charter, so that an amendment can be proved without the roster.
    pub charter: Digest,
    /// The digest of the roster, of the chronicle, and then of each vault's head.
    pub parts: Vec<Digest>,
}

impl Root {
    /// The summary of its log item.
    pub fn summary(&self) -> Vec<u8> {
        encode(&("blindwall 2 root", self))
    }
}

/// Why a part can be believed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Proof {
    /// The cluster's description fixes it.
    Genesis,
    /// In format 1 the head is the whole state, and the log decides it alone.
    Alone(Commit),
    /// The log decided a state that has it.
    Within(Arc<Root>, Commit),
}

impl Proof {
    /// The place in the log.
    pub fn height(&self) -> u64 {
        match self {
            Self::Genesis => 0,
            Self::Alone(commit) | Self::Within(_, commit) => commit.height,
        }
    }
}

/// A part, with its proof.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certified<T> {
    /// The roster or the head.
    #[borsh(bound(deserialize = "T: BorshDeserialize + Clone"))]
    pub part: Arc<T>,
    /// Not checked until [`Self::is_genuine`].
    pub proof: Proof,
}

impl<T: Part> Certified<T> {
    /// Whether this cluster's log decided the part, with the servers of one of these charters.
    ///
    /// Retired servers could forge that, so a client also wants the word of enough present ones.
    pub fn is_genuine(&self, cluster: &Cluster, lineage: &Lineage) -> bool {
        self.is_certified(cluster, lineage.all_validators())
    }

    /// The same, with one of these sets of servers.
    pub fn is_certified<'a>(
        &self,
        cluster: &Cluster,
        servers: impl IntoIterator<Item = &'a Validators>,
    ) -> bool {
        let (item, commit) = match &self.proof {
            Proof::Genesis => return self.part.is_genesis(cluster),
            Proof::Alone(commit) => (self.part.lone_item(commit.height), commit),
            Proof::Within(root, commit) => {
                let has_it = root.parts.contains(&self.part.digest());
                (has_it.then(|| item_id(&root.summary(), &root.update)), commit)
            }
        };
        item.is_some_and(|item| servers.into_iter().any(|servers| commit.proves(servers, &item)))
    }
}

impl<T> Deref for Certified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.part
    }
}
