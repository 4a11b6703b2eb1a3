//! The gateway's nftables table, `inet blindwall`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use anyhow::{Result, anyhow};
use blindwall_filter::Family::{self, V4};
use ipnet::IpNet;
use libc::{NFPROTO_INET, NFT_MSG_DELSETELEM, NFT_MSG_NEWSETELEM, c_int};

use super::expressions::{Queueing, counter_name, family_number, octets, set_name};
use super::libnftnl::{Batch, Element, SetShape};
use super::netlink::{self, DUMP};
use super::nftables::{Nftables, OWNED};
use crate::ruleset::{
    Counter, FAMILIES, HEARTBEAT, Hook, LIFE, NOT_STARTED, Parity, Ruleset, Set, family,
};

// From linux/netfilter/nf_tables.h.
/// The flag with which an owned table outlives its socket.
const PERSISTENT: u32 = 4;
const TABLE_FLAGS: c_int = 2;
const CHAIN_NAME: c_int = 3;

/// Room for the peers of one epoch, which are half of the largest `cache_size`.
const CLEARED_PEERS: u32 = 1 << 20;

/// A change to the peers that the kernel blocks by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetChange {
    /// Until the rules are next written.
    Block(IpAddr),
    Unblock(IpAddr),
}

pub struct Table {
    nftables: Nftables,
    queueing: Queueing,
    /// The kernel's account of the rules when we last wrote them, if it had them all.
    written: Option<Vec<Vec<u8>>>,
    /// The number of the last transaction, by anyone, after which the rules were found whole.
    verified: Option<u32>,
}

impl Table {
    /// Connects to nftables, changing nothing.
    pub fn open() -> Result<Self> {
        let nftables =
            Nftables::open().and_then(|nftables| nftables.last_transaction().map(|_| nftables));
        let nftables = nftables.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!(
                "changing the firewall needs the capability CAP_NET_ADMIN: run as root, or grant it"
            ),
            _ => anyhow!("cannot reach nftables ({error}): the kernel needs the module nf_tables"),
        })?;
        Ok(Self { nftables, queueing: Queueing::Native, written: None, verified: None })
    }

    /// Replaces any table of ours with a new one, in one transaction. Packets that wait in a queue
    /// are lost.
    pub fn create(&mut self, ruleset: &Ruleset, lock: bool) -> Result<()> {
        let mut flags = if lock { OWNED | PERSISTENT } else { 0 };
        let mut queueing = Queueing::Native;
        loop {
            let mut batch = Batch::new(NFPROTO_INET);
            batch.replace_table(flags);
            for set in sets() {
                batch.set(set_name(set), shape(set));
            }
            for counter in [Counter::Blocked, Counter::Bypassed, Counter::Heartbeats] {
                batch.counter(counter_name(counter));
            }
            fill(&mut batch, ruleset, queueing);
            let Err(error) = self.nftables.commit(batch) else { break };
            match error.raw_os_error() {
                // Before Linux 6.9 a table cannot outlive its owner.
                Some(libc::EOPNOTSUPP | libc::EINVAL) if flags != 0 => flags = 0,
                Some(libc::ENOENT) if queueing == Queueing::Native => queueing = Queueing::Xtables,
                _ => return Err(explain(error)),
            }
        }
        tracing::debug!(?queueing, locked = flags != 0, "created the table");
        self.queueing = queueing;
        Ok(self.remember(ruleset)?)
    }

    /// Rewrites the rules and empties the sets, in one transaction. Chains that are no longer
    /// needed stay, empty, since deleting a base chain would drop the packets that wait in queues.
    pub fn refill(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let mut batch = Batch::new(NFPROTO_INET);
        batch.empty_chains();
        for set in sets() {
            batch.empty_set(set_name(set));
        }
        fill(&mut batch, ruleset, self.queueing);
        self.nftables.commit(batch)?;
        self.remember(ruleset)
    }

    /// Installs [`Ruleset::policy_only`], unless there are rules that a gateway may be serving.
    /// Tells whether it did.
    pub fn stand_in(&mut self, ruleset: &Ruleset) -> Result<bool> {
        if self.flags()?.is_some() {
            let name = [NOT_STARTED.as_bytes(), &[0]].concat();
            if self.get_one(libc::NFT_MSG_GETCHAIN, &[(CHAIN_NAME, &name)])?.is_none() {
                return Ok(false);
            }
            if self.refill(ruleset).is_ok() {
                return Ok(true);
            }
        }
        self.create(ruleset, false).map(|()| true)
    }

    /// Deletes the table, if there is one.
    pub fn remove(&self) -> Result<()> {
        let mut batch = Batch::new(NFPROTO_INET);
        batch.remove_table();
        self.nftables.commit(batch).map_err(explain)
    }

    /// Whether the table is as we last wrote it.
    pub fn is_intact(&mut self) -> io::Result<bool> {
        let transaction = self.nftables.last_transaction()?;
        if transaction != self.verified {
            if Some(self.describe()?) != self.written {
                return Ok(false);
            }
            self.verified = transaction;
        }
        Ok(true)
    }

    pub fn change_sets(&self, changes: &[SetChange]) -> io::Result<()> {
        changes.chunks(512).try_for_each(|changes| {
            let mut batch = Batch::new(NFPROTO_INET);
            for &change in changes {
                let (SetChange::Block(peer) | SetChange::Unblock(peer)) = change;
                let set = set_name(Set::Blocked(family(peer)));
                let element = [Element { key: octets(peer), ..Element::default() }];
                // Deleting an element that has run out would fail, so it is always added first.
                batch.elements(NFT_MSG_NEWSETELEM, set, &element);
                if change == SetChange::Unblock(peer) {
                    batch.elements(NFT_MSG_DELSETELEM, set, &element);
                }
            }
            self.nftables.commit(batch)
        })
    }

    /// Makes the flows that pass by [`Set::Cleared`] ask again.
    pub fn empty_cleared_sets(&self) -> io::Result<()> {
        let mut batch = Batch::new(NFPROTO_INET);
        for set in sets().filter(|set| matches!(set, Set::Cleared(..))) {
            batch.empty_set(set_name(set));
        }
        self.nftables.commit(batch)
    }

    /// Tells the rules that the gateway has not hung.
    pub fn send_heartbeat(&self) -> io::Result<()> {
        let before = self.count(Counter::Heartbeats)?;
        // The rule that takes the datagram drops it, so sending always fails. The counter tells.
        let _ = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
            .and_then(|socket| socket.send_to(&[], HEARTBEAT));
        if self.count(Counter::Heartbeats)? > before {
            return Ok(());
        }
        // The loopback interface is down, so only a transaction can reach the set.
        let mut batch = Batch::new(NFPROTO_INET);
        batch.empty_set(set_name(Set::Alive));
        add_life(&mut batch);
        self.nftables.commit(batch)
    }

    /// The packets counted since the table was created.
    pub fn count(&self, counter: Counter) -> io::Result<u64> {
        self.nftables.count(NFPROTO_INET, counter)
    }

    fn remember(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let rules: usize = ruleset.chains.iter().map(|chain| chain.rules.len()).sum();
        self.written = Some(self.describe()?).filter(|parts| parts.len() == rules + 1);
        self.verified = None;
        Ok(())
    }

    /// Each rule, and then the table's flags, which can put it to sleep.
    fn describe(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut parts = self.nftables.get(NFPROTO_INET, libc::NFT_MSG_GETRULE, DUMP, &[])?;
        parts.extend(self.flags()?);
        Ok(parts)
    }

    /// The table's flags, if there is a table.
    fn flags(&self) -> io::Result<Option<Vec<u8>>> {
        let table = self.get_one(libc::NFT_MSG_GETTABLE, &[])?;
        Ok(table.and_then(|table| netlink::attribute(&table, TABLE_FLAGS).map(<[u8]>::to_vec)))
    }

    fn get_one(&self, what: c_int, which: &[(c_int, &[u8])]) -> io::Result<Option<Vec<u8>>> {
        match self.nftables.get(NFPROTO_INET, what, 0, which) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            replies => Ok(replies?.pop()),
        }
    }
}

fn sets() -> impl Iterator<Item = Set> {
    let of_family = |family: Family| {
        let cleared = [Parity::Even, Parity::Odd].map(|parity| Set::Cleared(family, parity));
        [Set::Exempt(family), Set::Blocked(family), Set::Opening(family)].into_iter().chain(cleared)
    };
    FAMILIES.into_iter().flat_map(of_family).chain([Set::Alive])
}

fn shape(set: Set) -> SetShape {
    // `nft` numbers its types, and joins several by giving each six bits.
    const FAMILY: u32 = 2;
    const PORT: u32 = 13;
    let address = |family| if family == V4 { (7, 4) } else { (8, 16) };
    let (key_type, key_length) = match set {
        Set::Exempt(family) | Set::Blocked(family) | Set::Cleared(family, _) => address(family),
        Set::Opening(family) => {
            let (kind, length) = address(family);
            (kind << 18 | kind << 12 | PORT << 6 | PORT, 2 * length + 8)
        }
        Set::Alive => (FAMILY, 1),
    };
    let (flags, size) = match set {
        Set::Exempt(_) => (libc::NFT_SET_INTERVAL, None),
        Set::Cleared(..) => (libc::NFT_SET_EVAL, Some(CLEARED_PEERS)),
        _ => (libc::NFT_SET_EVAL | libc::NFT_SET_TIMEOUT, None),
    };
    SetShape { key_type, key_length, flags, size }
}

/// Adds the chains that are missing, the first elements and the rules.
fn fill(batch: &mut Batch, ruleset: &Ruleset, queueing: Queueing) {
    for chain in &ruleset.chains {
        batch.chain(&chain.name, chain.hook.map(|(hook, priority)| (hook_number(hook), priority)));
    }
    for wanted in FAMILIES {
        let networks = ruleset.exempt.iter().filter(|network| family(network.addr()) == wanted);
        let elements: Vec<_> = networks.flat_map(interval).collect();
        batch.elements(NFT_MSG_NEWSETELEM, set_name(Set::Exempt(wanted)), &elements);
    }
    add_life(batch);
    for chain in &ruleset.chains {
        for rule in &chain.rules {
            batch.rule(&chain.name, rule, queueing);
        }
    }
}

fn hook_number(hook: Hook) -> c_int {
    match hook {
        Hook::Prerouting => libc::NF_INET_PRE_ROUTING,
        Hook::Input => libc::NF_INET_LOCAL_IN,
        Hook::Forward => libc::NF_INET_FORWARD,
        Hook::Output => libc::NF_INET_LOCAL_OUT,
        Hook::Postrouting => libc::NF_INET_POST_ROUTING,
    }
}

fn add_life(batch: &mut Batch) {
    let elements = FAMILIES.map(|family| Element {
        key: vec![family_number(family)],
        timeout: Some(LIFE),
        ..Element::default()
    });
    batch.elements(NFT_MSG_NEWSETELEM, set_name(Set::Alive), &elements);
}

/// A network's first address and, unless it runs to the end, the first one past it.
fn interval(network: &IpNet) -> impl Iterator<Item = Element> {
    let past = match network.broadcast() {
        IpAddr::V4(last) => last.to_bits().checked_add(1).map(|past| past.to_be_bytes().to_vec()),
        IpAddr::V6(last) => last.to_bits().checked_add(1).map(|past| past.to_be_bytes().to_vec()),
    };
    let start = Element { key: octets(network.network()), ..Element::default() };
    [start].into_iter().chain(past.map(|key| Element { key, ends_interval: true, timeout: None }))
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => {
            anyhow!("a running gateway owns the table `inet blindwall`: stop that gateway first")
        }
        Some(libc::ENOENT | libc::EOPNOTSUPP) => anyhow!(
            "the kernel lacks a feature that the rules use ({error}): it needs nf_tables for the \
             family inet, nft_ct with CONFIG_NF_CONNTRACK_LABELS, nft_reject_inet, and nft_queue \
             or else nft_compat and xt_NFQUEUE"
        ),
        _ => anyhow!("the kernel refused the rules: {error}"),
    }
}
