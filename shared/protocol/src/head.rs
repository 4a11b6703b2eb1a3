//! The public state of one vault at one version.

use std::sync::Arc;

use blindwall_filter::{Place, Token};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::certified::Part;
use crate::cluster::Cluster;
use crate::commit::item_id;
use crate::deal::{Deal, DealId};
use crate::update::{Timer, TimerId};
use crate::{Digest, Format, VaultName, Version, encode, release_1};

/// A vault's public state after one update. Gateways see it, so in format 2 nothing in it can be
/// worked out from an address without a key that they lack.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    /// The vault.
    pub vault: VaultName,
    /// How many of its updates led here.
    pub version: Version,
    /// The digest of the update that made this version.
    pub update: Digest,
    /// The deal in force.
    pub deal: Arc<Deal>,
    /// The version that the deal made.
    pub dealt: Version,
    /// The entries whose cells this update recomputed, padding included.
    pub touched: Touched,
    /// The ledger pages that this update rewrote.
    pub rewritten: Vec<u32>,
    /// The digest of the pending timers.
    pub timers: Digest,
    /// The last timer of this deal to lapse. Timers lapse in order, so this tells which of the
    /// ledger's timed rules still stand.
    pub lapsed: TimerId,
    /// The version that the latest pause made. An order to pause that is older is spent.
    pub paused: Version,
    /// The deal for which the vault is paused, if this version is a pause.
    pub paused_for: Option<DealId>,
}

/// How a head names the entries that an update touched.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Touched {
    /// In format 1, where a gateway can invert them.
    Places(Vec<Place>),
    /// From format 2 on.
    Tokens(Vec<Token>),
}

impl Touched {
    /// These places, as a head of that format names them.
    pub fn new(format: Format, places: impl IntoIterator<Item = Place>) -> Self {
        match format {
            Format::First => Self::Places(places.into_iter().collect()),
            Format::Second => Self::Tokens(places.into_iter().map(Place::token).collect()),
        }
    }

    /// Their tokens.
    pub fn tokens(&self) -> Vec<Token> {
        match self {
            Self::Places(places) => places.iter().map(|place| place.token()).collect(),
            Self::Tokens(tokens) => tokens.clone(),
        }
    }
}

impl Head {
    /// Version 0 of a vault.
    pub fn genesis(vault: VaultName, deal: Deal) -> Self {
        Self {
            vault,
            version: Version::GENESIS,
            update: Digest::default(),
            touched: Touched::new(deal.layout.format, []),
            deal: Arc::new(deal),
            dealt: Version::GENESIS,
            rewritten: Vec::new(),
            timers: Timer::digest_all(&[]),
            lapsed: TimerId::default(),
            paused: Version::GENESIS,
            paused_for: None,
        }
    }

    /// That of its deal, and so of the cluster.
    pub fn format(&self) -> Format {
        self.deal.layout.format
    }
}

impl Part for Head {
    fn version(&self) -> Version {
        self.version
    }

    fn digest(&self) -> Digest {
        Digest::of(&encode(&("blindwall 2 head", self)))
    }

    fn is_genesis(&self, cluster: &Cluster) -> bool {
        *self == cluster.genesis()
    }

    fn lone_item(&self, height: u64) -> Option<Digest> {
        let summary = release_1::summary(self).filter(|_| height == self.version.0)?;
        Some(item_id(&summary, &self.update))
    }
}
