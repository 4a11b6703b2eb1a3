//! Gathers the peers that lack a vault's verdict into one lookup for that vault.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_protocol::roster::MAX_VAULTS;

use crate::vaults::{Slot, Tenancy, VaultSet};

/// Lookups leave at once while a vault has fewer than this many in flight. A batch costs the
/// servers much more than an address does, so under load peers gather until one returns...
const EAGER_LOOKUPS: usize = 2;
/// ...or for this long, so that a slow lookup delays no other.
const GATHER: Duration = Duration::from_millis(4);

/// A lookup that has taken this long is slow.
const SLOW: Duration = Duration::from_millis(50);

/// Peers to ask one vault about. The answer goes to [`super::Dispatcher::answered`].
pub struct Lookup {
    pub vault: Tenancy,
    pub peers: Vec<IpAddr>,
    /// When its first packet arrived.
    pub since: Instant,
}

#[derive(Default)]
pub struct Lookups {
    gathering: BTreeMap<Slot, Lookup>,
    /// For each slot, the `since` of its lookups in flight, the oldest first.
    in_flight: [Vec<Instant>; MAX_VAULTS],
    /// The vaults that each peer is being asked about in.
    asked: HashMap<IpAddr, VaultSet>,
}

impl Lookups {
    /// When the lookups that are gathering must leave.
    pub fn due(&self) -> Option<Instant> {
        self.gathering.values().map(|lookup| lookup.since + GATHER).min()
    }

    /// The lookups that should leave now. All vaults' leave together, and so share a round trip.
    pub fn take_due(&mut self, now: Instant) -> Vec<Lookup> {
        let is_idle = |slot: &Slot| self.in_flight[slot.index()].len() < EAGER_LOOKUPS;
        if !self.gathering.keys().any(is_idle) && self.due().is_none_or(|due| now < due) {
            return Vec::new();
        }
        for (slot, lookup) in &self.gathering {
            self.in_flight[slot.index()].push(lookup.since);
        }
        mem::take(&mut self.gathering).into_values().collect()
    }

    /// Has a peer asked about in each of the `wanted` vaults that `pay` pays for, unless it already
    /// is. Gives those of them whose answer is on its way.
    pub(super) fn ask(
        &mut self,
        peer: IpAddr,
        wanted: VaultSet,
        now: Instant,
        mut pay: impl FnMut(Slot) -> Option<Tenancy>,
    ) -> VaultSet {
        let before = self.asked.get(&peer).copied().unwrap_or_default();
        let mut asked = before;
        for vault in (wanted - before).iter().filter_map(&mut pay) {
            let new = || Lookup { vault, peers: Vec::new(), since: now };
            self.gathering.entry(vault.slot).or_insert_with(new).peers.push(peer);
            asked.set(vault.slot, true);
        }
        if asked != before {
            self.asked.insert(peer, asked);
        }
        asked & wanted
    }

    pub(super) fn finish(&mut self, lookup: &Lookup) {
        let slot = lookup.vault.slot;
        let in_flight = &mut self.in_flight[slot.index()];
        if let Some(index) = in_flight.iter().position(|&since| since == lookup.since) {
            in_flight.remove(index);
        }
        for peer in &lookup.peers {
            let others = self.asked.remove(peer).unwrap_or_default() - slot.into();
            if !others.is_empty() {
                self.asked.insert(*peer, others);
            }
        }
    }

    /// How many peers are being asked about.
    pub(super) fn peers(&self) -> usize {
        self.asked.len()
    }

    /// The vaults that are slow to answer while `main` is not.
    pub(super) fn laggards(&self, now: Instant) -> VaultSet {
        let is_slow = |slot: &Slot| {
            self.in_flight[slot.index()].first().is_some_and(|&since| now >= since + SLOW)
        };
        if is_slow(&Slot::MAIN) {
            return VaultSet::NONE;
        }
        VaultSet::ALL.iter().filter(is_slow).collect()
    }
}
