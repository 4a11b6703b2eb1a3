//! The shares that lookups read.

use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use blindwall_protocol::Version;

use super::shares::{SUPERSEDED, Shares};

#[derive(Default)]
pub struct Memory(RwLock<Generations>);

#[derive(Default)]
pub struct Generations {
    pub current: Option<Shares>,
    /// Those of the deal before, for lookups already on their way, and when they were replaced.
    pub replaced: Option<(Shares, Instant)>,
}

impl Memory {
    pub fn read(&self) -> RwLockReadGuard<'_, Generations> {
        self.0.read().expect("no panic holds the lock")
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Generations> {
        self.0.write().expect("no panic holds the lock")
    }

    /// Reads something from the current shares, if there are any.
    pub fn with_current<T>(&self, read: impl FnOnce(&Shares) -> Option<T>) -> Option<T> {
        self.read().current.as_ref().and_then(read)
    }
}

impl Generations {
    /// The shares that may answer a lookup at this version.
    pub fn for_lookup(&self, version: Version, now: Instant) -> Option<&Shares> {
        let recent = self.replaced.iter().filter(|(_, at)| now.duration_since(*at) < SUPERSEDED);
        let mut candidates = self.current.iter().chain(recent.map(|(shares, _)| shares));
        candidates.find(|shares| shares.answers(version, now))
    }
}
