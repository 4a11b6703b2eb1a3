//! The peers' verdicts, and what the kernel has been told because of them.
//!
//! One invariant makes bans reach open flows: *the peer of every flow that passes in the kernel is
//! in the cache*. So a patch need only be compared with the cache. Whatever would break that starts
//! a new *epoch*: the rules are written again with empty sets, and every flow is asked about once
//! more.
//!
//! Records live in two halves. A peer that is used moves to the young one. When that is full, the
//! old half is forgotten, the young one becomes old, and an epoch starts. Listed and unlisted peers
//! come and go by the same rule, so that the lookups do not tell the servers which is which.

use std::collections::HashMap;
use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use blindwall_protocol::Version;

use crate::config::Config;
use crate::kernel::table::SetChange;
use crate::marks::{Generation, Stamp};

/// The packets of a blocked peer that are read before the kernel is told to drop the rest.
const STRIKES: u8 = 8;

/// The most peers that are [`Standing::Stopped`] in one epoch.
const MAX_STOPPED: usize = 4096;

pub struct Cache {
    config: Arc<Config>,
    young: HashMap<IpAddr, Record>,
    old: HashMap<IpAddr, Record>,
    /// The latest version whose changes are known. A verdict that arrives with an older one is not
    /// kept.
    version: Version,
    /// The last deal, or other change that may have touched any peer. Older verdicts are in doubt.
    floor: Version,
    epoch: u32,
    /// This epoch's generation, once the kernel's rules are written for it.
    generation: Option<Generation>,
    stopped: usize,
    set_changes: Vec<SetChange>,
}

#[derive(Clone, Copy)]
struct Record {
    version: Version,
    listed: bool,
    /// A later patch touched the peer.
    doubted: bool,
    /// The epoch to which `standing` belongs.
    epoch: u32,
    standing: Standing,
}

/// What has happened to a peer's packets in an epoch.
#[derive(Clone, Copy)]
enum Standing {
    /// This many were blocked, and none has passed.
    Struck(u8),
    /// It may have flows that pass in the kernel.
    Passing,
    /// Too many were blocked, so each one that is read has the kernel block it for `flood_hold`.
    Flooding,
    /// It was passing, so the kernel drops its packets for the rest of the epoch.
    Stopped,
}

impl Cache {
    pub fn new(config: Arc<Config>) -> Self {
        Self {
            config,
            young: HashMap::new(),
            old: HashMap::new(),
            version: Version::GENESIS,
            floor: Version::GENESIS,
            epoch: 0,
            generation: None,
            stopped: 0,
            set_changes: Vec::new(),
        }
    }

    /// Whether to block a packet of this peer, if that is certain.
    pub fn judge(&mut self, peer: IpAddr) -> Option<bool> {
        let floor = self.floor;
        let monitor = self.config.monitor;
        let blocks_listed = self.config.blocks(true);
        self.touch(peer, None, |record| {
            if record.doubted || record.version < floor {
                return None;
            }
            let blocked = record.listed == blocks_listed;
            if !blocked || monitor {
                record.standing = Standing::Passing;
            }
            Some(blocked)
        })?
    }

    /// Counts a packet that [`Self::judge`] has just blocked, and tells whether the kernel should
    /// now block its peer for `flood_hold`.
    pub fn strike(&mut self, peer: IpAddr) -> bool {
        let possible = self.generation.is_some() && !self.config.flood_hold.is_zero();
        let Some(record) = self.young.get_mut(&peer).filter(|_| possible) else { return false };
        if record.epoch != self.epoch || !self.config.blocks(record.listed) {
            return false;
        }
        record.standing = match record.standing {
            Standing::Struck(count) if count < STRIKES => Standing::Struck(count + 1),
            Standing::Struck(_) => Standing::Flooding,
            standing => standing,
        };
        matches!(record.standing, Standing::Flooding)
    }

    /// The stamp for a packet whose peer [`Self::judge`] has just let through.
    pub fn stamp(&self) -> Stamp {
        self.generation.map_or(Stamp::Provisional, Stamp::Cleared)
    }

    /// Whether the peer was blocked at its last verdict, however old that is.
    pub fn was_blocked(&self, peer: IpAddr) -> bool {
        let record = self.young.get(&peer).or_else(|| self.old.get(&peer));
        record.is_some_and(|record| self.config.blocks(record.listed))
    }

    /// Keeps a verdict, and has the kernel follow if it is a change.
    pub fn record(&mut self, peer: IpAddr, listed: bool, version: Version) {
        if version < self.version {
            return;
        }
        let blocked = self.config.blocks(listed) && !self.config.monitor;
        let standing = Standing::Struck(0);
        let new = Record { version, listed, doubted: false, epoch: self.epoch, standing };
        let set_change = self.touch(peer, Some(new), |record| {
            if record.version > version {
                return None;
            }
            let (standing, set_change) = match (record.standing, blocked) {
                (Standing::Passing, true) => (Standing::Stopped, Some(SetChange::Block(peer))),
                // Flows that were idle throughout a ban are still cleared.
                (Standing::Flooding | Standing::Stopped, false) => {
                    (Standing::Passing, Some(SetChange::Unblock(peer)))
                }
                (standing, _) => (standing, None),
            };
            *record = Record { standing, epoch: record.epoch, ..new };
            set_change
        });
        let Some(set_change) = set_change.flatten() else { return };
        self.set_changes.push(set_change);
        self.stopped += usize::from(blocked);
        if self.stopped > MAX_STOPPED {
            self.start_epoch();
        }
    }

    /// Moves on to a patched version, and gives the peers to compare with the patch.
    pub fn advance(&mut self, version: Version) -> Vec<IpAddr> {
        self.version = version;
        self.young.keys().chain(self.old.keys()).copied().collect()
    }

    /// Stops trusting these peers' verdicts from before the latest version.
    pub fn doubt(&mut self, peers: &[IpAddr]) {
        for peer in peers {
            if let Some(record) = self.young.get_mut(peer).or_else(|| self.old.get_mut(peer)) {
                record.doubted |= record.version < self.version;
            }
        }
    }

    /// Moves on to a version in which any verdict may differ.
    pub fn doubt_all(&mut self, version: Version) {
        self.version = version;
        self.floor = version;
        self.start_epoch();
    }

    /// The settings of this epoch.
    pub fn config(&self) -> Arc<Config> {
        self.config.clone()
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.config = config;
        self.start_epoch();
    }

    /// Has every open flow asked about again.
    pub fn start_epoch(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
        self.generation = None;
        self.stopped = 0;
        self.set_changes.clear();
    }

    /// The epoch, if the kernel's rules have yet to be written for it.
    pub fn unwritten_epoch(&self) -> Option<u32> {
        self.generation.is_none().then_some(self.epoch)
    }

    /// Notes that the rules were written for `epoch`, which may be over by now.
    pub fn written(&mut self, epoch: u32, generation: Generation) {
        if epoch == self.epoch {
            self.generation = Some(generation);
        }
    }

    /// Changes wait for their epoch's rules, since writing those empties the kernel's sets.
    pub fn take_set_changes(&mut self) -> Vec<SetChange> {
        if self.generation.is_some() { mem::take(&mut self.set_changes) } else { Vec::new() }
    }

    pub fn is_ahead_of_kernel(&self) -> bool {
        self.generation.is_none() || !self.set_changes.is_empty()
    }

    pub fn peers(&self) -> usize {
        self.young.len() + self.old.len()
    }

    /// Moves the peer's record to the young half, and runs `change` on it. A peer that has none
    /// gets `new`, and without that the result is `None`.
    fn touch<T>(
        &mut self,
        peer: IpAddr,
        new: Option<Record>,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        let record = match self.young.get_mut(&peer) {
            Some(record) => record,
            None => {
                let record = self.old.remove(&peer).or(new)?;
                if self.young.len() >= self.config.cache_size / 2 {
                    mem::swap(&mut self.young, &mut self.old);
                    self.young.clear();
                    self.start_epoch();
                }
                self.young.entry(peer).or_insert(record)
            }
        };
        if record.epoch != self.epoch {
            record.epoch = self.epoch;
            record.standing = Standing::Struck(0);
        }
        Some(change(record))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: IpAddr = peer(1);

    const fn peer(number: u8) -> IpAddr {
        IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, number))
    }

    fn cache() -> Cache {
        let mut cache = Cache::new(Arc::new(Config { cache_size: 16, ..Config::default() }));
        cache.written(0, Generation::FIRST);
        cache
    }

    #[test]
    fn a_ban_and_an_unban_reach_the_kernel_within_the_epoch() {
        let mut cache = cache();
        cache.record(PEER, false, Version(1));
        assert_eq!(cache.judge(PEER), Some(false));
        for (version, set_change) in
            (2..).zip([SetChange::Block(PEER), SetChange::Unblock(PEER)].repeat(2))
        {
            assert_eq!(cache.advance(Version(version)), [PEER]);
            cache.doubt(&[PEER]);
            assert_eq!(cache.judge(PEER), None);
            cache.record(PEER, version % 2 == 0, Version(version));
            assert_eq!(cache.take_set_changes(), [set_change]);
        }
        assert_eq!(cache.unwritten_epoch(), None);
    }

    #[test]
    fn a_verdict_counts_by_its_version_and_not_by_its_arrival() {
        let mut cache = cache();
        cache.advance(Version(5));
        cache.record(PEER, false, Version(4));
        assert_eq!(cache.judge(PEER), None);

        cache.record(PEER, true, Version(7));
        cache.record(PEER, false, Version(6));
        cache.advance(Version(6));
        cache.doubt(&[PEER]);
        cache.doubt_all(Version(7));
        assert_eq!(cache.judge(PEER), Some(true));

        cache.doubt_all(Version(8));
        assert_eq!(cache.judge(PEER), None);
        assert!(cache.was_blocked(PEER));
    }

    #[test]
    fn a_peer_is_forgotten_only_after_its_flows_lose_their_clearance() {
        let mut cache = cache();
        cache.record(PEER, false, Version(1));
        cache.judge(PEER);
        for number in 2..=255 {
            cache.record(peer(number), false, Version(1));
            assert!(cache.peers() <= 16);
            assert!(
                cache.advance(Version(1)).contains(&PEER) || cache.stamp() == Stamp::Provisional
            );
        }
        assert_eq!(cache.judge(PEER), None);
        // Rules written for an epoch that has ended clear nothing.
        cache.written(0, Generation::FIRST);
        assert_eq!(cache.stamp(), Stamp::Provisional);
    }

    #[test]
    fn what_is_remembered_does_not_depend_on_verdicts() {
        let misses = |listed: fn(u8) -> bool| {
            let mut cache = cache();
            let mut misses = Vec::new();
            for number in (0..2000u32).map(|turn| (turn * turn / 7 % 23) as u8) {
                if cache.judge(peer(number)).is_none() {
                    cache.record(peer(number), listed(number), Version(1));
                    misses.push(number);
                }
            }
            misses
        };
        assert!(misses(|_| false).len() > 23);
        assert_eq!(misses(|_| false), misses(|_| true));
        assert_eq!(misses(|_| false), misses(|number| number % 3 == 0));
    }

    #[test]
    fn a_peer_that_keeps_sending_is_left_to_the_kernel_until_its_unban() {
        let mut cache = cache();
        cache.record(PEER, true, Version(1));
        for packet in 0..100 {
            assert_eq!(cache.judge(PEER), Some(true));
            assert_eq!(cache.strike(PEER), packet >= STRIKES);
        }
        assert_eq!(cache.take_set_changes(), [], "a flood takes no transaction");
        cache.record(PEER, false, Version(2));
        assert_eq!(cache.take_set_changes(), [SetChange::Unblock(PEER)]);
        assert!(!cache.strike(PEER));
    }
}
