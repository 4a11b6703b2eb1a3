//! The peers' verdicts, and what the kernel has been told because of them.
//!
//! One invariant makes bans reach open flows: *the peer of every flow that passes in the kernel is
//! in the cache, with a verdict from every vault that is not failing*. So a patch need only be
//! compared with the cache. Whatever would break that starts a new *epoch*: the rules are written
//! again with empty sets, and every flow is asked about once more. An epoch costs no lookup of a
//! verdict that is still current.
//!
//! Records live in two halves. A peer that is used moves to the young one. When that is full, the
//! old half is forgotten, the young one becomes old, and an epoch starts. Listed and unlisted peers
//! come and go by the same rule, so that the lookups do not tell the servers which is which.

mod half;
#[cfg(test)]
mod tests;
mod tokens;

use std::mem;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use blindwall_client::Verdicts;
use blindwall_filter::Token;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::{Version, roster};

use self::half::Half;
use self::tokens::Sieve;
use crate::config::Config;
use crate::kernel::table::SetChange;
use crate::marks::{Generation, Stamp};
use crate::vaults::{Claim, Knowledge, Selection, Slot, Tenancy, Vault, VaultSet, Vaults};

/// The packets of a blocked peer that are read before the kernel is told to drop the rest.
const STRIKES: u8 = 8;

/// The most peers that are [`Standing::Stopped`] in one epoch.
const MAX_STOPPED: usize = 4096;

/// The room for tokens, for each peer of `cache_size`. It is enough for an IPv4 peer in 20 vaults
/// or an IPv6 one in 6. With more vaults the cache holds fewer peers, and takes no more memory.
const TOKENS_PER_PEER: usize = 150;

/// The least room in each half, since each vault takes its room a page at a time.
const MIN_TOKENS: usize = 1 << 20;

pub struct Cache {
    config: Arc<Config>,
    vaults: Vaults,
    /// As it follows from the two above.
    selection: Selection,
    young: Half,
    old: Half,
    epoch: u32,
    /// This epoch's generation, once the kernel's rules are written for it.
    generation: Option<Generation>,
    stopped: usize,
    set_changes: Vec<SetChange>,
}

#[derive(Clone, Copy, Default)]
struct Record {
    known: Knowledge,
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

impl Default for Standing {
    fn default() -> Self {
        Self::Struck(0)
    }
}

impl Record {
    fn standing_in(&mut self, epoch: u32) -> &mut Standing {
        if mem::replace(&mut self.epoch, epoch) != epoch {
            self.standing = Standing::default();
        }
        &mut self.standing
    }
}

/// Peers and their verdicts.
impl Cache {
    pub fn new(config: Arc<Config>) -> Self {
        let vaults = Vaults::new(&config);
        Self {
            selection: vaults.selection(&config),
            config,
            vaults,
            young: Half::default(),
            old: Half::default(),
            epoch: 0,
            generation: None,
            stopped: 0,
            set_changes: Vec::new(),
        }
    }

    /// What is known of a peer that has just been seen, and so moves to the young half.
    pub fn recall(&mut self, peer: IpAddr) -> Knowledge {
        if let Some(record) = self.young.get(peer) {
            return record.known;
        }
        if self.old.get(peer).is_some() {
            self.make_young(peer);
        }
        self.young.get(peer).map(|record| record.known).unwrap_or_default()
    }

    /// The stamp for a packet that passes, and whose peer [`Self::recall`] has just found with a
    /// verdict from every vault that is not failing.
    pub fn clear(&mut self, peer: IpAddr) -> Stamp {
        match self.young.get(peer).map(|record| record.standing_in(self.epoch)) {
            Some(standing @ (Standing::Struck(_) | Standing::Passing)) => {
                *standing = Standing::Passing;
                self.generation.map_or(Stamp::Provisional, Stamp::Cleared)
            }
            _ => Stamp::Provisional,
        }
    }

    /// Counts a blocked packet of such a peer, and tells whether the kernel should now block the
    /// peer for `flood_hold`.
    pub fn strike(&mut self, peer: IpAddr) -> bool {
        let possible = self.generation.is_some() && !self.config.flood_hold.is_zero();
        let record = self.young.get(peer).filter(|it| self.selection.last_blocked(it.known));
        let Some(record) = record.filter(|_| possible) else { return false };
        let standing = record.standing_in(self.epoch);
        *standing = match *standing {
            Standing::Struck(count) if count < STRIKES => Standing::Struck(count + 1),
            Standing::Struck(_) => Standing::Flooding,
            standing => standing,
        };
        matches!(standing, Standing::Flooding)
    }

    /// Keeps those of a vault's verdicts that no change has overtaken, and has the kernel follow.
    /// Tells whether that was all of them.
    pub fn record(&mut self, vault: Tenancy, peers: &[IpAddr], verdicts: &Verdicts) -> bool {
        let mut kept_all = true;
        for (index, &peer) in peers.iter().enumerate() {
            let holds = |it: &mut Vault| it.recent.spare(verdicts.version, verdicts.tokens(index));
            if self.vaults.get(vault).is_some_and(holds) {
                self.keep(peer, vault.slot, verdicts, index);
            } else {
                kept_all = false;
            }
        }
        kept_all
    }

    /// Moves a vault on to a patched version, and gives the peers whose verdicts that puts in
    /// doubt. The caller must record new ones, or start an epoch, unless the vault is failing.
    pub fn patch(&mut self, vault: Tenancy, version: Version, touched: &[Token]) -> Vec<IpAddr> {
        let mut peers = Vec::new();
        let Some(patched) = self.vaults.get(vault) else { return peers };
        patched.recent.patch(version, touched);
        if !touched.is_empty() {
            let sieve = Sieve::new(touched);
            self.young.doubt(vault.slot, &sieve, &mut peers);
            self.old.doubt(vault.slot, &sieve, &mut peers);
        }
        peers
    }

    /// Moves a vault on to a version in which any of its verdicts may differ.
    pub fn doubt_all(&mut self, vault: Tenancy, version: Version) {
        let Some(dealt) = self.vaults.get(vault) else { return };
        dealt.recent.restart(version);
        self.young.doubt_all(vault.slot);
        self.old.doubt_all(vault.slot);
        self.start_epoch();
    }

    pub fn peers(&self) -> usize {
        self.young.peers() + self.old.peers()
    }

    /// A peer that is already cached stays in its half, so that one vault's rechecks push out no
    /// other's verdicts.
    fn keep(&mut self, peer: IpAddr, slot: Slot, verdicts: &Verdicts, index: usize) {
        let is_young = self.young.get(peer).is_some();
        let is_old = !is_young && self.old.get(peer).is_some();
        if !is_young && !is_old {
            self.make_young(peer);
            self.young.insert(peer, Record::default());
        }
        let half = if is_old { &mut self.old } else { &mut self.young };
        // If this one differs, the change between them is about to put the current one in doubt.
        if half.get(peer).is_some_and(|record| record.known.current.contains(slot)) {
            return;
        }
        half.set_tokens(peer, slot, verdicts.tokens(index));
        let Some(record) = half.get(peer) else { return };
        record.known.learn(slot, verdicts, index);

        let blocked = self.selection.last_blocked(record.known) && !self.config.monitor;
        let standing = record.standing_in(self.epoch);
        match (*standing, blocked) {
            (Standing::Passing, true) => {
                *standing = Standing::Stopped;
                self.set_changes.push(SetChange::Block(peer));
                self.stopped += 1;
            }
            // Flows that were idle throughout a ban are still cleared.
            (Standing::Flooding | Standing::Stopped, false) => {
                *standing = Standing::Passing;
                self.set_changes.push(SetChange::Unblock(peer));
            }
            _ => {}
        }
        if self.stopped > MAX_STOPPED {
            self.start_epoch();
        }
    }

    /// Makes room for a peer in the young half, and moves its record there if the old one has it.
    fn make_young(&mut self, peer: IpAddr) {
        let peers = self.config.cache_size / 2;
        let tokens = (peers * TOKENS_PER_PEER).max(MIN_TOKENS);
        if self.young.peers() < peers && self.young.tokens() < tokens {
            return self.old.hand_over(peer, &mut self.young);
        }
        let mut forgotten = mem::replace(&mut self.old, mem::take(&mut self.young));
        forgotten.hand_over(peer, &mut self.young);
        drop(forgotten);
        self.young.reserve_like(&self.old);
        self.start_epoch();
    }
}

/// The settings and the vaults.
impl Cache {
    /// The settings of this epoch.
    pub fn config(&self) -> Arc<Config> {
        self.config.clone()
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.config = config;
        self.arrange();
        self.start_epoch();
    }

    /// Takes in the roster's vaults, and this gateway's budget.
    pub fn set_roster(&mut self, vaults: &[roster::Vault], budget: Option<Budget>) {
        self.vaults.set_roster(vaults, budget);
        self.arrange();
    }

    pub fn vaults(&self) -> &Vaults {
        &self.vaults
    }

    pub fn selection(&self) -> Selection {
        self.selection
    }

    /// Changes what is known of the vaults, and has open flows judged again if that calls for it.
    pub fn change_vaults<T>(&mut self, change: impl FnOnce(&mut Vaults) -> T) -> T {
        let result = change(&mut self.vaults);
        self.select();
        result
    }

    /// Pays for a lookup of so many addresses in the vault of this slot, and gives that vault.
    pub fn pay(&mut self, slot: Slot, claim: Claim, count: usize, now: Instant) -> Option<Tenancy> {
        let vault = self.vaults.in_slot(slot)?;
        vault.purse.spend(claim, count, now).then_some(vault.tenancy)
    }

    fn arrange(&mut self) {
        let vacated = self.vaults.arrange(&self.config);
        if vacated != VaultSet::NONE {
            self.young.forget(vacated);
            self.old.forget(vacated);
        }
        self.select();
    }

    fn select(&mut self) {
        let after = self.vaults.selection(&self.config);
        let before = mem::replace(&mut self.selection, after);
        let has_recovered = !(before.failing() - after.failing()).is_empty();
        if has_recovered || after != (Selection { silent: after.silent, ..before }) {
            self.start_epoch();
        }
    }
}

/// What the kernel has been told.
impl Cache {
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
}
