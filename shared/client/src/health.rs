//! What the client makes of each server, and when it names one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use blindwall_mpc::{Party, PartySet};

use crate::Shared;
use crate::metrics::Fault;
use blindwall_node::frames::Outbox;
use blindwall_node::tls::Credential;
use blindwall_protocol::VaultName;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::{Refusal, ShareState};

/// How long a server may be silent before it counts as unreachable and is sent no more lookups.
pub(crate) const SILENCE: Duration = Duration::from_secs(2);

/// How long after its last lie a server is shown as lying.
const DISGRACE: Duration = Duration::from_secs(30);

/// How long a server may take to reach a new version before it counts as behind.
const LAG: Duration = Duration::from_secs(1);

/// A server's standing, in one vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    /// It answers, at the latest version.
    Ok,
    /// It is not connected, or is silent.
    Unreachable,
    /// It lacks the latest shares.
    Behind,
    /// It recently sent something that is provably wrong.
    Lying,
}

impl ServerState {
    /// The word that `status` prints.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unreachable => "unreachable",
            Self::Behind => "behind",
            Self::Lying => "lying",
        }
    }
}

/// What is known of one server.
#[derive(Clone, Debug)]
pub struct ServerHealth {
    /// Which.
    pub server: Party,
    /// Its standing.
    pub state: ServerState,
    /// What it says of its shares of the vault, unless it is unreachable or does not show us those.
    pub shares: Option<ShareState>,
    /// What its link speaks, while that is up.
    pub dialect: Option<Dialect>,
    /// The other servers that it says it has no link to.
    pub unlinked: PartySet,
    /// Why its link is down, once an attempt has failed.
    pub problem: Option<String>,
    /// Why it turned this client away, if that is the problem.
    pub refusal: Option<Refusal>,
    /// When its certificate expires, in Unix seconds.
    pub expires: Option<u64>,
}

/// The client's record of one server.
#[derive(Default)]
pub(crate) struct Link {
    pub outbox: Option<Outbox>,
    /// When its last status came, and what that said of each vault.
    pub heard: Option<Instant>,
    pub vaults: BTreeMap<VaultName, VaultReport>,
    pub unlinked: PartySet,
    pub problem: Option<String>,
    pub refusal: Option<Refusal>,
    pub expires: Option<u64>,
    /// The key that last had the seat.
    key: Option<[u8; 32]>,
    /// What its clock last said, in Unix milliseconds, and when.
    pub clock: Option<(Instant, u64)>,
    lied: Option<Instant>,
    accusers: PartySet,
}

/// What one server last said of one vault.
pub(crate) struct VaultReport {
    pub shares: ShareState,
    pub spending: Spending,
    /// When it last reported the latest version that the client knew.
    pub current: Option<Instant>,
}

impl Link {
    /// Notes who has answered. A successor starts with a clean record.
    pub fn meet(&mut self, server: &Credential) {
        if self.key.replace(server.key).is_some_and(|before| before != server.key) {
            self.lied = None;
            self.accusers = PartySet::default();
        }
        self.expires = Some(server.expires);
    }

    /// Whether lookups in `main` go to it.
    pub fn is_used(&self) -> bool {
        self.vaults.get(&VaultName::MAIN).is_some_and(|report| report.shares.version().is_some())
    }

    pub fn shares(&self, vault: VaultName, now: Instant, within: Duration) -> Option<ShareState> {
        self.heard.filter(|&at| now.duration_since(at) < within)?;
        Some(self.vaults.get(&vault)?.shares)
    }

    pub fn spending(&self, vault: VaultName) -> Option<Spending> {
        Some(self.vaults.get(&vault)?.spending)
    }

    /// What its clock says now, if it has ever told.
    pub fn clock(&self) -> Option<u64> {
        self.clock
            .map(|(at, unix_millis)| unix_millis.saturating_add(at.elapsed().as_millis() as u64))
    }

    fn state(&self, vault: VaultName, now: Instant) -> ServerState {
        let recently =
            |at: Option<Instant>, span| at.is_some_and(|at| now.duration_since(at) < span);
        match self.vaults.get(&vault) {
            _ if recently(self.lied, DISGRACE) => ServerState::Lying,
            _ if !recently(self.heard, SILENCE) => ServerState::Unreachable,
            Some(report) if report.shares.version().is_some() && recently(report.current, LAG) => {
                ServerState::Ok
            }
            _ => ServerState::Behind,
        }
    }
}

impl Shared {
    pub(crate) fn health(&self, vault: VaultName) -> Vec<ServerHealth> {
        let (state, now) = (self.state(), Instant::now());
        let describe = |(server, link): (Party, &Link)| ServerHealth {
            server,
            state: link.state(vault, now),
            shares: link.shares(vault, now, SILENCE),
            dialect: link.outbox.as_ref().map(Outbox::dialect),
            unlinked: link.unlinked,
            problem: link.problem.clone(),
            refusal: link.refusal,
            expires: link.expires,
        };
        self.node.cluster.parties().zip(&state.links).map(describe).collect()
    }

    /// Records that these servers' answers were wrong. Nobody checks the shares that an owner deals,
    /// so that proves a lie only in `main`, whose owners are admins.
    pub(crate) fn note_wrong(&self, vault: VaultName, wrong: PartySet) {
        match vault.is_main() {
            true => self.name_liars(wrong),
            false => wrong.iter().for_each(|server| self.metrics.mismatch(vault, server)),
        }
    }

    /// Records proof that these servers lied.
    pub(crate) fn name_liars(&self, liars: PartySet) {
        for liar in liars.iter() {
            self.metrics.fault(liar, Fault::Lying);
            let last = self.state().links[liar.index()].lied.replace(Instant::now());
            if last.is_none_or(|at| at.elapsed() > DISGRACE) {
                tracing::warn!(server = liar.id(), "the server is lying");
            }
        }
    }

    /// Takes one server's word against others. It takes `t` accusers to name a server, because
    /// then one of them is honest.
    pub(crate) fn accuse(&self, accuser: Party, accused: PartySet) {
        let cluster = &self.node.cluster;
        let mut proven = PartySet::default();
        for (server, link) in cluster.parties().zip(&mut self.state().links) {
            if accused.contains(server) && cluster.names_liars() {
                link.accusers.insert(accuser);
                if link.accusers.len() >= cluster.scheme.threshold() {
                    link.accusers = PartySet::default();
                    proven.insert(server);
                }
            }
        }
        self.name_liars(proven);
    }
}
