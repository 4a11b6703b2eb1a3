//! The decided updates that this server still keeps, as the rest of it reads them.

use std::collections::VecDeque;
use std::sync::Arc;

use blindwall_protocol::head::{CertifiedHead, Head};
use blindwall_protocol::update::{PatchShares, Timer, TimerId};

use blindwall_protocol::Version;

use super::{State, Timers};

/// The certified heads kept for clients. They outlast pruning, which may follow a decision at once.
const HEADS: usize = 256;

/// One version, and how to get there from the one before.
pub struct Decided {
    pub certified: Arc<CertifiedHead>,
    pub timers: Timers,
    pub work: Work,
    /// The bytes of its update.
    pub size: usize,
}

/// What an update asks of the shares.
pub enum Work {
    /// Not known, as the version came in a snapshot or our part of its patch did not open. Only a
    /// repair gets the shares there.
    Unknown,
    Pause,
    Deal,
    Patch {
        timers: Vec<TimerId>,
        cancelled: Vec<TimerId>,
        shares: PatchShares,
    },
    Lapse(Vec<Arc<Timer>>),
}

impl Decided {
    pub fn head(&self) -> &Head {
        &self.certified.head
    }

    pub fn state(&self) -> State {
        State { head: self.head().clone(), timers: self.timers.clone() }
    }
}

/// A run of consecutive versions. It is never empty.
pub struct Chain {
    decided: VecDeque<Arc<Decided>>,
    heads: VecDeque<Arc<CertifiedHead>>,
}

impl Chain {
    pub fn new(genesis: Head) -> Self {
        Self::starting_at(
            Arc::new(CertifiedHead { head: genesis, commit: None }),
            Timers::default(),
        )
    }

    pub fn starting_at(certified: Arc<CertifiedHead>, timers: Timers) -> Self {
        let first = Decided { certified: certified.clone(), timers, work: Work::Unknown, size: 0 };
        Self { decided: [Arc::new(first)].into(), heads: [certified].into() }
    }

    pub fn push(&mut self, decided: Decided) {
        if self.heads.len() == HEADS {
            self.heads.pop_front();
        }
        self.heads.push_back(decided.certified.clone());
        self.decided.push_back(Arc::new(decided));
    }

    /// Forgets everything before `version`.
    pub fn prune(&mut self, version: Version) {
        self.decided.drain(..version.since(self.first()).unwrap_or(0));
    }

    pub fn latest(&self) -> &Arc<Decided> {
        self.decided.back().expect("a chain is never empty")
    }

    pub fn head(&self) -> &Head {
        self.latest().head()
    }

    /// The oldest version kept.
    pub fn first(&self) -> Version {
        self.decided[0].head().version
    }

    pub fn get(&self, version: Version) -> Option<&Arc<Decided>> {
        self.decided.get(version.since(self.first())?)
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Decided>> {
        self.decided.iter()
    }

    /// The recent heads, oldest first.
    pub fn heads(&self) -> impl DoubleEndedIterator<Item = &Arc<CertifiedHead>> {
        self.heads.iter()
    }
}
