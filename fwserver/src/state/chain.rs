//! The decided versions of one vault that this server still keeps, as the rest of it reads them.

use std::collections::VecDeque;
use std::sync::Arc;

use blindwall_filter::Place;
use blindwall_protocol::Version;
use blindwall_protocol::certified::Certified;
use blindwall_protocol::head::Head;
use blindwall_protocol::update::{PatchShares, Timer, TimerId};

use super::Timers;

/// The certified heads kept for clients. They outlast pruning, which may follow a decision at once.
const HEADS: usize = 256;

/// One version, and how to get there from the one before.
pub struct Decided {
    pub certified: Arc<Certified<Head>>,
    pub timers: Timers,
    pub work: Work,
}

/// What an update asks of the shares.
pub enum Work {
    /// Not known, as the version came in a snapshot or our part of its patch did not open. Only a
    /// repair gets the shares there.
    Unknown,
    Pause,
    Grant,
    Deal,
    Patch {
        entries: Vec<Place>,
        timers: Vec<Arc<Timer>>,
        cancelled: Vec<TimerId>,
        shares: PatchShares,
    },
    Lapse(Vec<Arc<Timer>>),
}

impl Decided {
    pub fn head(&self) -> &Head {
        &self.certified.part
    }
}

/// A run of consecutive versions. It is never empty.
pub struct Chain {
    decided: VecDeque<Arc<Decided>>,
    heads: VecDeque<Arc<Certified<Head>>>,
}

impl Chain {
    pub fn starting_at(certified: Arc<Certified<Head>>, timers: Timers) -> Self {
        let first = Decided { certified: certified.clone(), timers, work: Work::Unknown };
        Self { decided: [Arc::new(first)].into(), heads: [certified].into() }
    }

    pub fn push(&mut self, decided: Decided) {
        if self.heads.len() == HEADS {
            self.heads.pop_front();
        }
        self.heads.push_back(decided.certified.clone());
        self.decided.push_back(Arc::new(decided));
    }

    /// Forgets the versions before `version`, which the log has let go. Other vaults' updates can
    /// push out some that our shares, at `applied`, have yet to follow, so a few of those stay.
    pub fn prune(&mut self, version: Version, applied: Option<Version>) {
        let head = self.head();
        let is_near = |applied: &Version| {
            *applied >= head.dealt && head.version.since(*applied).is_some_and(|lag| lag < HEADS)
        };
        let first = applied.filter(is_near).map_or(version, |applied| applied.min(version));
        self.decided.drain(..first.since(self.first()).unwrap_or(0));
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

    /// The recent heads, oldest first.
    pub fn heads(&self) -> impl DoubleEndedIterator<Item = &Arc<Certified<Head>>> {
        self.heads.iter()
    }
}
