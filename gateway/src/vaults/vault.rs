//! One vault that the gateway asks, and whether it answers.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_client::{Allowance, Client, LookupError};
use blindwall_protocol::VaultName;

use super::Slot;
use super::purse::Purse;
use super::recent::RecentChanges;
use crate::config::Duty;

/// How long packets wait for a vault that the servers have yet to speak of.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// Names a vault for one stay in a slot, so that an answer from an earlier stay is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenancy {
    pub name: VaultName,
    pub slot: Slot,
    pub(super) number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VaultState {
    /// Its head, or the servers' word that they have its shares, has yet to arrive.
    Starting,
    Answering,
    /// Its owners have not sealed its key to this gateway.
    NoKey,
    /// Too few servers have its shares.
    NoQuorum,
    /// Its lookups fail while those of `main` succeed.
    Spoiled,
}

/// What the client knows of a vault.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub lacks_key: bool,
    pub in_contact: bool,
    /// Of the budget, if there is one.
    pub allowance: Option<Allowance>,
}

pub struct Vault {
    pub tenancy: Tenancy,
    pub duty: Duty,
    pub state: VaultState,
    pub purse: Purse,
    pub recent: RecentChanges,
    /// A peer whose lookup failed, with which to try the vault out.
    suspect: Option<IpAddr>,
    first_observed: Option<Instant>,
}

impl Observation {
    /// Of the vault that this handle is for.
    pub fn of(client: &Client) -> Self {
        Self {
            lacks_key: client.view().is_some_and(|view| view.keys().is_none()),
            in_contact: client.in_contact(),
            allowance: client.allowance(),
        }
    }
}

impl Vault {
    pub(super) fn new(tenancy: Tenancy, duty: Duty) -> Self {
        Self {
            tenancy,
            duty,
            state: VaultState::Starting,
            purse: Purse::default(),
            recent: RecentChanges::default(),
            suspect: None,
            first_observed: None,
        }
    }

    pub fn observe(&mut self, observation: Observation, now: Instant) {
        let is_new = now.duration_since(*self.first_observed.get_or_insert(now)) < FIRST_CONTACT;
        self.state = match self.state {
            _ if observation.lacks_key => VaultState::NoKey,
            VaultState::Spoiled if observation.in_contact => VaultState::Spoiled,
            _ if observation.in_contact => VaultState::Answering,
            VaultState::Starting if is_new => VaultState::Starting,
            _ => VaultState::NoQuorum,
        };
        if let Some(allowance) = observation.allowance {
            self.purse.heed(allowance, now);
        }
    }

    pub fn note_failure(&mut self, error: LookupError, peers: &[IpAddr], now: Instant) {
        match error {
            LookupError::NoKey => self.state = VaultState::NoKey,
            LookupError::OverBudget => self.purse.deny(peers.len(), now),
            _ if self.tenancy.name.is_main() => {}
            _ => self.suspect = self.suspect.or(peers.first().copied()),
        }
    }

    /// The peer with which to try the vault out, if it is due a trial.
    pub fn trial(&self) -> Option<IpAddr> {
        self.suspect.filter(|_| matches!(self.state, VaultState::Answering | VaultState::Spoiled))
    }

    /// Takes in a trial's outcome. If `main` failed too, the fault is not this vault's.
    pub fn tried(&mut self, answered: bool, main_answered: bool) {
        self.state = match self.state {
            VaultState::Answering if !answered && main_answered => VaultState::Spoiled,
            VaultState::Spoiled if answered => VaultState::Answering,
            state => state,
        };
        if self.state != VaultState::Spoiled {
            self.suspect = None;
        }
    }
}
