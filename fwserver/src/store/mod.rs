//! This server's shares: in memory for lookups, on disk for crashes, and staged for the next deal.

mod disk;
mod folder;
pub mod heap;
mod shares;
mod stage;

use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

pub use self::disk::{Disk, OpenError, Record, Stored};
pub use self::folder::Folder;
pub use self::shares::{Change, SUPERSEDED, Shares, Undoing};
pub use self::stage::{Stage, Stages};

/// The shares in memory. Only the applier writes.
#[derive(Default)]
pub struct Held(RwLock<Generations>);

#[derive(Default)]
pub struct Generations {
    pub current: Option<Shares>,
    /// Those of the last deal, for lookups already on their way, and when they were replaced.
    pub replaced: Option<(Shares, Instant)>,
}

impl Held {
    pub fn read(&self) -> RwLockReadGuard<'_, Generations> {
        self.0.read().expect("no panic holds the lock")
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Generations> {
        self.0.write().expect("no panic holds the lock")
    }
}

impl Generations {
    /// The shares that may answer a lookup at this version.
    pub fn for_lookup(&self, version: u64) -> Option<&Shares> {
        let replaced = self
            .replaced
            .iter()
            .filter(|(_, at)| at.elapsed() < SUPERSEDED)
            .map(|(shares, _)| shares);
        self.current.iter().chain(replaced).find(|shares| shares.answers(version))
    }
}
