//! What the client makes of each server, and when it names one.

use std::time::{Duration, Instant};

use blindwall_mpc::{Party, PartySet};

use crate::Shared;
use crate::metrics::Fault;
use blindwall_node::frames::Outbox;
use blindwall_protocol::message::{Refusal, ShareState};

/// How long a server may be silent before it counts as unreachable and is sent no more lookups.
pub(crate) const SILENCE: Duration = Duration::from_secs(2);

/// How long after its last lie a server is shown as lying.
const DISGRACE: Duration = Duration::from_secs(30);

/// How long a server may take to reach a new version before it counts as behind.
const LAG: Duration = Duration::from_secs(1);

/// A server's standing.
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
    /// What it says of its shares, unless it is unreachable.
    pub shares: Option<ShareState>,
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
    pub heard: Option<(Instant, ShareState)>,
    pub problem: Option<String>,
    pub refusal: Option<Refusal>,
    pub expires: Option<u64>,
    /// What its clock last said, in Unix milliseconds, and when.
    pub clock: Option<(Instant, u64)>,
    /// When it last reported the latest version that the client knew.
    pub current: Option<Instant>,
    lied: Option<Instant>,
    accusers: PartySet,
}

impl Link {
    pub fn shares(&self, now: Instant, within: Duration) -> Option<ShareState> {
        self.heard.filter(|(at, _)| now.duration_since(*at) < within).map(|(_, shares)| shares)
    }

    /// What its clock says now, if it has ever told.
    pub fn clock(&self) -> Option<u64> {
        self.clock
            .map(|(at, unix_millis)| unix_millis.saturating_add(at.elapsed().as_millis() as u64))
    }

    fn state(&self, now: Instant) -> ServerState {
        let recently =
            |at: Option<Instant>, span| at.is_some_and(|at| now.duration_since(at) < span);
        match self.shares(now, SILENCE) {
            _ if recently(self.lied, DISGRACE) => ServerState::Lying,
            None => ServerState::Unreachable,
            Some(ShareState::Sound(_)) if recently(self.current, LAG) => ServerState::Ok,
            Some(_) => ServerState::Behind,
        }
    }
}

impl Shared {
    pub(crate) fn health(&self) -> Vec<ServerHealth> {
        let (state, now) = (self.state(), Instant::now());
        let describe = |(server, link): (Party, &Link)| ServerHealth {
            server,
            state: link.state(now),
            shares: link.shares(now, SILENCE),
            problem: link.problem.clone(),
            refusal: link.refusal,
            expires: link.expires,
        };
        self.node.cluster.parties().zip(&state.links).map(describe).collect()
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
