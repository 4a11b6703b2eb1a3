//! The heights that the log still keeps, and how many of them it can let go.

use std::collections::VecDeque;

use blindwall_protocol::certified::Proof;
use blindwall_protocol::{VaultName, Version};

use super::State;

/// Pruning rewrites a snapshot, so it waits for this many heights.
const PRUNE_INTERVAL: usize = 32;

/// What is kept for a peer that is down. Past that it must rebuild its shares.
const KEPT_HEIGHTS: usize = 256;
const KEPT_BYTES: usize = 128 << 20;

/// A run of consecutive heights. It is never empty, and starts with that of the snapshot.
pub struct History(VecDeque<Height>);

pub struct Height {
    pub state: State,
    pub proof: Proof,
    /// The vault whose next version it made, unless it was a motion.
    vault: Option<VaultName>,
    /// The bytes of its update.
    size: usize,
    /// Whether it put some shares out of use, whose patches should then leave the disk soon.
    retires_shares: bool,
}

impl History {
    pub fn starting_at(state: State, proof: Proof) -> Self {
        Self([Height { state, proof, vault: None, size: 0, retires_shares: false }].into())
    }

    pub fn latest(&self) -> &State {
        &self.0.back().expect("a history is never empty").state
    }

    pub fn push(&mut self, state: State, proof: Proof, vault: Option<VaultName>, size: usize) {
        let retires_shares = match vault.and_then(|vault| state.head(vault)) {
            Some(head) => head.dealt == head.version,
            None => state.vaults().len() < self.latest().vaults().len(),
        };
        self.0.push_back(Height { state, proof, vault, size, retires_shares });
    }

    /// Forgets what is not needed, if it is time, and gives the height that is then the first.
    /// `oldest` gives the oldest shares of a vault that any server holds.
    /// A height that `is_stale` goes at once, needed or not, unless it is the latest.
    pub fn prune(
        &mut self,
        oldest: impl Fn(VaultName) -> Version,
        is_stale: impl Fn(u64) -> bool,
    ) -> Option<&Height> {
        let stale = self
            .0
            .iter()
            .take_while(|it| is_stale(it.proof.height()))
            .count()
            .min(self.0.len() - 1);
        if stale > 0 {
            self.0.drain(..stale);
            return self.0.front();
        }
        let is_due = |unneeded: usize| {
            unneeded >= PRUNE_INTERVAL || self.0.range(1..=unneeded).any(|it| it.retires_shares)
        };
        let last = self.0.len() - 1;
        if last == 0 || !is_due(last) {
            return None;
        }
        let mut bytes = 0;
        let kept = self.0.iter().rev().take(KEPT_HEIGHTS).take_while(|height| {
            bytes += height.size;
            bytes <= KEPT_BYTES
        });
        let oldest_kept = self.0.len() - kept.count().max(1);
        let is_needed = |height: &Height| {
            let heads = height
                .vault
                .and_then(|vault| height.state.head(vault).zip(self.latest().head(vault)));
            // A deal depends on nothing before it.
            heads.is_some_and(|(then, now)| {
                then.version > now.dealt && then.version > oldest(now.vault)
            })
        };
        let needed = self.0.range(oldest_kept + 1..).position(is_needed);
        let unneeded = needed.map_or(last, |position| oldest_kept + position);
        if unneeded == 0 || !is_due(unneeded) {
            return None;
        }
        self.0.drain(..unneeded);
        self.0.front()
    }
}
