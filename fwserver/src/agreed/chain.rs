//! The decided updates that this server still keeps, as the rest of it reads them.

use std::collections::VecDeque;
use std::sync::Arc;

use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::{Head, Notice};
use blindwall_protocol::update::{Ban, BanId, PatchShares};

use super::state::{Bans, State};

/// The notices kept for clients. They outlast pruning, which may follow a decision at once.
const NOTICES: usize = 256;

/// One version, and how to get there from the one before.
pub struct Decided {
    pub notice: Arc<Notice>,
    pub bans: Bans,
    pub work: Work,
    /// The bytes of its entry.
    pub size: usize,
}

/// What an update asks of the shares.
pub enum Work {
    /// The way is not known: the version came as a snapshot, or our part of a patch did not open.
    Unknown,
    Hold,
    Deal,
    Patch {
        bans: Vec<BanId>,
        cancelled: Vec<BanId>,
        shares: PatchShares,
    },
    Lapse(Vec<Arc<Ban>>),
}

impl Decided {
    pub fn head(&self) -> &Head {
        &self.notice.head
    }

    pub fn state(&self) -> State {
        State { head: self.head().clone(), bans: self.bans.clone() }
    }
}

/// Consecutive versions, never none.
pub struct Chain {
    decided: VecDeque<Arc<Decided>>,
    notices: VecDeque<Arc<Notice>>,
}

impl Chain {
    pub fn new(cluster: &Cluster) -> Self {
        Self::starting_at(
            Arc::new(Notice { head: cluster.genesis(), commit: None }),
            Bans::default(),
        )
    }

    pub fn starting_at(notice: Arc<Notice>, bans: Bans) -> Self {
        let first = Decided { notice: notice.clone(), bans, work: Work::Unknown, size: 0 };
        Self { decided: [Arc::new(first)].into(), notices: [notice].into() }
    }

    pub fn push(&mut self, decided: Decided) {
        if self.notices.len() == NOTICES {
            self.notices.pop_front();
        }
        self.notices.push_back(decided.notice.clone());
        self.decided.push_back(Arc::new(decided));
    }

    /// Forgets everything before `version`.
    pub fn prune(&mut self, version: u64) {
        self.decided.drain(..(version - self.first()) as usize);
    }

    pub fn latest(&self) -> &Arc<Decided> {
        self.decided.back().expect("a chain is never empty")
    }

    pub fn head(&self) -> &Head {
        self.latest().head()
    }

    /// The oldest version kept.
    pub fn first(&self) -> u64 {
        self.decided[0].head().version
    }

    pub fn get(&self, version: u64) -> Option<&Arc<Decided>> {
        self.decided.get(version.checked_sub(self.first())?.try_into().ok()?)
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Decided>> {
        self.decided.iter()
    }

    /// The recent notices, oldest first.
    pub fn notices(&self) -> impl DoubleEndedIterator<Item = &Arc<Notice>> {
        self.notices.iter()
    }
}
