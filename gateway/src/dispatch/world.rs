//! A dispatcher and a cache, between plain models of the servers' lists and of the kernel.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_client::{LookupError, Verdicts};
use blindwall_filter::Token;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::{VaultName, Version, roster};

use super::{Context, Dispatcher, Lookup, Ruling, Settled};
use crate::cache::Cache;
use crate::config::Config;
use crate::kernel::queue::{Fate, Header, Packet};
use crate::kernel::table::SetChange;
use crate::marks::{Generation, Marks, Side, Stamp};
use crate::ruleset::Hook;
use crate::vaults::{Observation, Tenancy, Vault};

/// Bits of the packet mark that belong to other software.
pub const FOREIGN: u32 = 0x8000_00a5;
pub const CLEARED: Stamp = Stamp::Cleared(Generation::FIRST);

/// What the servers hold of one vault. Peers go by number.
#[derive(Clone)]
pub struct List {
    pub name: VaultName,
    pub blocked: BTreeSet<u8>,
    /// Only `main` has any.
    pub allowed: BTreeSet<u8>,
    pub suspended: bool,
    version: Version,
    deals: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Inbound,
    Outbound,
    Open,
}

pub struct World {
    pub cache: Cache,
    pub dispatcher: Dispatcher,
    pub lists: Vec<List>,
    pub budget: Option<Budget>,
    pub in_contact: bool,
    pub now: Instant,
    /// The lookups that have left, each with the answer that the servers gave at that time.
    pub in_flight: Vec<(Lookup, Verdicts)>,
    /// Every question so far.
    pub asked: Vec<(VaultName, IpAddr)>,
    pub kernel_cleared: HashSet<IpAddr>,
    pub kernel_blocked: HashSet<IpAddr>,
}

/// Every third peer has an IPv6 address.
pub fn address(peer: u8) -> IpAddr {
    match peer % 3 {
        0 => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, peer.into()).into(),
        _ => [192, 0, 2, peer].into(),
    }
}

pub fn packet(from: u8, to: u8, mark: u32) -> Packet {
    let header = Header { source: address(from), destination: address(to), service: (17, 7) };
    Packet { id: 0, mark, hook: Hook::Forward, header: Some(header) }
}

pub fn stamped(stamp: Stamp) -> Fate {
    Fate::Continue(FOREIGN | Marks::default().bits(stamp))
}

impl List {
    pub fn verdicts(&self, peers: &[IpAddr]) -> Verdicts {
        let mut verdicts = Verdicts::new(self.version);
        for &asked in peers {
            let peer = (0..=u8::MAX).find(|&peer| address(peer) == asked).unwrap();
            // Their number differs by family and by deal, and the peer's own is the last.
            let shared = usize::from(asked.is_ipv6()) + usize::from(self.deals % 2);
            let tokens = [vec![Token([self.deals, 0, 0]); shared], vec![self.token(peer)]].concat();
            verdicts.push(self.lists(peer), self.allowed.contains(&peer), tokens);
        }
        verdicts
    }

    pub fn lists(&self, peer: u8) -> bool {
        self.blocked.contains(&peer) && !self.allowed.contains(&peer)
    }

    fn token(&self, peer: u8) -> Token {
        Token([self.deals, 1, peer])
    }
}

impl World {
    /// With `main` and then `vault-1` and so on, each blocking the peers given for it.
    pub fn new(config: Config, blocked: &[&[u8]]) -> Self {
        let list = |(index, blocked): (usize, &&[u8])| List {
            name: if index == 0 {
                VaultName::MAIN
            } else {
                format!("vault-{index}").parse().unwrap()
            },
            blocked: blocked.iter().copied().collect(),
            allowed: BTreeSet::new(),
            suspended: false,
            version: Version::GENESIS,
            deals: 0,
        };
        let mut world = Self {
            cache: Cache::new(Arc::new(config)),
            dispatcher: Dispatcher::default(),
            lists: blocked.iter().enumerate().map(list).collect(),
            budget: None,
            in_contact: true,
            now: Instant::now(),
            in_flight: Vec::new(),
            asked: Vec::new(),
            kernel_cleared: HashSet::new(),
            kernel_blocked: HashSet::new(),
        };
        world.publish_roster();
        world
    }

    pub fn publish_roster(&mut self) {
        let vault =
            |list: &List| roster::Vault { name: list.name, limit: 0, suspended: list.suspended };
        self.cache.set_roster(&self.lists.iter().map(vault).collect::<Vec<_>>(), self.budget);
        let sound = Observation { lacks_key: false, in_contact: true, allowance: None };
        self.cache
            .change_vaults(|vaults| vaults.iter_mut().for_each(|it| it.observe(sound, self.now)));
        self.write_rules();
    }

    pub fn tenancy(&self, vault: usize) -> Option<Tenancy> {
        self.cache.vaults().named(self.lists[vault].name).map(|vault| vault.tenancy)
    }

    pub fn change_vault(&mut self, vault: usize, change: impl FnOnce(&mut Vault)) {
        let tenancy = self.tenancy(vault);
        self.cache.change_vaults(|vaults| vaults.get(tenancy?).map(change));
    }

    /// Has a vault fail its trial while `main` passes it, or has it pass.
    pub fn set_spoiled(&mut self, vault: usize, is_spoiled: bool) {
        let now = self.now;
        self.change_vault(vault, |vault| {
            vault.note_failure(LookupError::Inconsistent, &[address(1)], now);
            vault.tried(!is_spoiled, true);
        });
    }

    /// Announces a patch about this peer, and gives the cached peers that it touches.
    pub fn patch(&mut self, vault: usize, peer: u8) -> Vec<IpAddr> {
        let tenancy = self.tenancy(vault);
        let list = &mut self.lists[vault];
        list.version = list.version.next();
        let patch = |tenancy| self.cache.patch(tenancy, list.version, &[list.token(peer)]);
        tenancy.map(patch).unwrap_or_default()
    }

    pub fn recheck(&mut self, vault: usize, peers: &[IpAddr]) {
        if let Some(tenancy) = self.tenancy(vault) {
            assert!(self.cache.record(tenancy, peers, &self.lists[vault].verdicts(peers)));
        }
    }

    pub fn deal(&mut self, vault: usize) {
        let list = &mut self.lists[vault];
        list.version = list.version.next();
        list.deals = list.deals.wrapping_add(1);
        if let Some(tenancy) = self.tenancy(vault) {
            self.cache.doubt_all(tenancy, self.lists[vault].version);
        }
    }

    /// Gives the packets that `act` settles, and does what the kernel would with them.
    pub fn turn(&mut self, act: impl FnOnce(&mut Dispatcher, &mut Context)) -> Vec<Settled> {
        self.write_rules();
        let Self { cache, dispatcher, in_contact, now, .. } = self;
        let config = &cache.config();
        act(dispatcher, &mut Context { config, cache, in_contact: *in_contact, now: *now });
        for Settled { fate, peer, .. } in &self.dispatcher.settled {
            if *fate == stamped(CLEARED) {
                self.kernel_cleared.extend(*peer);
            } else if [Side::Source, Side::Destination]
                .map(Stamp::Flooding)
                .map(stamped)
                .contains(fate)
            {
                self.kernel_blocked.extend(*peer);
            }
        }
        self.write_rules();
        self.dispatcher.settled.drain(..).collect()
    }

    /// Queues one packet.
    pub fn send(&mut self, peer: u8, flow: Flow) -> Vec<Settled> {
        let marks = Marks::default();
        let packet = match flow {
            Flow::Inbound => packet(peer, 0, FOREIGN | marks.ask(Side::Source)),
            Flow::Open => packet(peer, 0, FOREIGN | marks.ask(Side::Source) | marks.open()),
            Flow::Outbound => packet(0, peer, FOREIGN | marks.ask(Side::Destination)),
        };
        self.turn(|dispatcher, with| dispatcher.arrived(packet, with))
    }

    /// Sends the lookups that have gathered.
    pub fn flush(&mut self) {
        for lookup in self.dispatcher.lookups.take_due(self.now + Duration::from_secs(1)) {
            let list = self.lists.iter().find(|list| list.name == lookup.vault.name).unwrap();
            self.asked.extend(lookup.peers.iter().map(|&peer| (list.name, peer)));
            let verdicts = list.verdicts(&lookup.peers);
            self.in_flight.push((lookup, verdicts));
        }
    }

    /// Ends the lookup in flight at this index, with its answer or with a failure.
    pub fn deliver(&mut self, index: usize, succeeds: bool) -> Vec<Settled> {
        self.flush();
        let (lookup, verdicts) = self.in_flight.remove(index);
        self.turn(|dispatcher, with| {
            dispatcher.answered(lookup, succeeds.then_some(verdicts), with)
        })
    }

    /// Answers every lookup, and those that the answers lead to.
    pub fn answer_all(&mut self) -> Vec<Settled> {
        let mut settled = self.turn(Dispatcher::adapt);
        self.flush();
        while !self.in_flight.is_empty() {
            settled.extend(self.deliver(0, true));
            self.flush();
        }
        settled
    }

    /// What becomes of one packet that is queued, once all that it asks is answered.
    pub fn outcome(&mut self, peer: u8, flow: Flow) -> Settled {
        let settled = [self.send(peer, flow), self.answer_all()].concat();
        assert_eq!(settled.len(), 1);
        settled[0]
    }

    /// Whether a packet gets through, be it by the kernel alone.
    pub fn passes(&mut self, peer: u8, flow: Flow) -> bool {
        self.write_rules();
        if self.kernel_blocked.contains(&address(peer)) {
            return false;
        }
        (flow == Flow::Open && self.kernel_cleared.contains(&address(peer)))
            || self.outcome(peer, flow).ruling < Ruling::FailedClosed
    }

    fn write_rules(&mut self) {
        if let Some(epoch) = self.cache.unwritten_epoch() {
            self.kernel_cleared.clear();
            self.kernel_blocked.clear();
            self.cache.written(epoch, Generation::FIRST);
        }
        for change in self.cache.take_set_changes() {
            match change {
                SetChange::Block(peer) => self.kernel_blocked.insert(peer),
                SetChange::Unblock(peer) => self.kernel_blocked.remove(&peer),
            };
        }
    }
}
