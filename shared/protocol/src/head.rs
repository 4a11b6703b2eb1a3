//! The public state at one version, and the proof that the log decided it.

use std::sync::Arc;

use blindwall_filter::{Pseudonym, PseudonymKey};
use blindwall_mpc::Csprng;
use borsh::{BorshDeserialize, BorshSerialize};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::cluster::Cluster;
use crate::commit::{Commit, item_id};
use crate::identity::{Identity, Member, Name, Sealed};
use crate::layout::Layout;
use crate::update::{Timer, TimerId};
use crate::{Digest, Version, encode};

/// The most admins and gateways in a cluster.
pub const MAX_ROSTER: usize = 128;

/// The public state after one update. Servers vote on it along with the update.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    /// How many updates led here.
    pub version: Version,
    /// The digest of the update that made this version.
    pub update: Digest,
    /// The deal in force.
    pub deal: Arc<Deal>,
    /// The version that the deal made.
    pub dealt: Version,
    /// The entries whose cells this update recomputed, padding included.
    pub touched: Vec<Pseudonym>,
    /// The ledger pages that this update rewrote.
    pub rewritten: Vec<u32>,
    /// The digest of the pending timers.
    pub timers: Digest,
    /// The last timer of this deal to lapse. Timers lapse in order, so this tells which of the
    /// ledger's timed rules still stand.
    pub lapsed: TimerId,
    /// The version that the latest pause made. An order to pause that is older is spent.
    pub paused: Version,
    /// The deal for which the log is paused, if this version is a pause.
    pub paused_for: Option<DealId>,
}

impl Head {
    /// Version 0.
    pub fn genesis(deal: Deal) -> Self {
        Self {
            version: Version::GENESIS,
            update: Digest::default(),
            deal: Arc::new(deal),
            dealt: Version::GENESIS,
            touched: Vec::new(),
            rewritten: Vec::new(),
            timers: Timer::digest_all(&[]),
            lapsed: TimerId::default(),
            paused: Version::GENESIS,
            paused_for: None,
        }
    }
}

/// A [`Head`] with its commit certificate.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedHead {
    /// The state.
    pub head: Head,
    /// Absent only at version 0, which the cluster's description fixes.
    pub commit: Option<Commit>,
}

impl CertifiedHead {
    /// Whether this cluster's log decided the head.
    pub fn is_genuine(&self, cluster: &Cluster) -> bool {
        let Some(commit) = &self.commit else { return self.head == cluster.genesis() };
        let item = item_id(&encode(&self.head), &self.head.update);
        commit.height == self.head.version.0 && commit.proves(&cluster.validators, &item)
    }
}

/// The random name of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct DealId(pub [u8; 16]);

impl DealId {
    /// The all-zero shares of a new cluster.
    pub const GENESIS: Self = Self([0; 16]);
}

/// What is public about a deal.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Deal {
    /// Its name.
    pub id: DealId,
    /// Its size.
    pub layout: Layout,
    /// Who may use it.
    pub roster: Vec<Enrolled>,
}

impl Deal {
    /// The roster's entry of that name.
    pub fn enrolled(&self, name: Name) -> Option<&Enrolled> {
        self.roster.iter().find(|enrolled| enrolled.member.name == name)
    }

    /// The keys that were sealed to a member.
    pub fn keys(&self, name: Name, identity: &Identity) -> Option<DealKeys> {
        borsh::from_slice(&identity.open(&keys_context(self.id), &self.enrolled(name)?.keys)?).ok()
    }
}

/// An admin or a gateway, with its copy of a deal's keys.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolled {
    /// Who.
    pub member: Member,
    keys: Sealed,
}

/// The secrets of one deal.
#[derive(Clone, BorshSerialize, BorshDeserialize, ZeroizeOnDrop)]
pub struct DealKeys {
    pseudonyms: [u8; 16],
    ledger: Option<[u8; 32]>,
}

impl DealKeys {
    /// Fresh keys.
    pub fn generate(rng: &mut Csprng) -> Self {
        Self { pseudonyms: rng.random(), ledger: Some(rng.random()) }
    }

    /// The key that names entries.
    pub fn pseudonyms(&self) -> PseudonymKey {
        PseudonymKey::new(self.pseudonyms)
    }

    /// The key of the ledger, which only admins get.
    pub fn ledger(&self) -> Option<&[u8; 32]> {
        self.ledger.as_ref()
    }

    /// Seals to a member the keys that its role may have.
    pub fn enroll(&self, deal: DealId, member: Member) -> Option<Enrolled> {
        let ledger = self.ledger.filter(|_| member.name.role.rights().manages_lists);
        let keys = Zeroizing::new(encode(&Self { pseudonyms: self.pseudonyms, ledger }));
        Some(Enrolled { keys: member.seal(&keys_context(deal), &keys)?, member })
    }
}

fn keys_context(deal: DealId) -> Vec<u8> {
    encode(&("blindwall 1 deal keys", deal))
}
