//! The gateway's nftables table, `inet blindwall`.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, anyhow};
use blindwall_filter::Family::{self, V4, V6};
use ipnet::IpNet;
use libc::{NFT_MSG_DELSETELEM, NFT_MSG_DELTABLE, NFT_MSG_NEWSETELEM, NFT_MSG_NEWTABLE, c_int};

use super::expressions::{OBJECT_COUNTER, Queueing, counter_name, family_number, set_name};
use super::libnftnl::{Batch, Element, TABLE};
use super::netlink::{self, DUMP};
use super::socket::Socket;
use crate::ruleset::{Counter, Hook, Ruleset, Set};

// From linux/netfilter/nf_tables.h.
/// Only the socket that made the table may change it, and the table outlives that socket.
const OWNED_AND_PERSISTENT: u32 = 2 | 4;
/// The attribute that names the table, in every kind of message.
const TABLE_NAME: c_int = 1;
const TABLE_FLAGS: c_int = 2;
const GENERATION_ID: c_int = 1;
const OBJECT_NAME: c_int = 2;
const OBJECT_TYPE: c_int = 3;
const OBJECT_DATA: c_int = 4;
const COUNTER_PACKETS: c_int = 2;

/// Each set, with `nft`'s number for its type, its key's length and its flags.
const SETS: [(Set, u32, u32, c_int); 5] = [
    (Set::Exempt(V4), 7, 4, libc::NFT_SET_INTERVAL),
    (Set::Exempt(V6), 8, 16, libc::NFT_SET_INTERVAL),
    (Set::Blocked(V4), 7, 4, libc::NFT_SET_TIMEOUT),
    (Set::Blocked(V6), 8, 16, libc::NFT_SET_TIMEOUT),
    (Set::Alive, 2, 1, libc::NFT_SET_TIMEOUT),
];

/// How long the rules wait for the next [`Table::show_life`] before they take the gateway for hung.
const LIFE: Duration = Duration::from_secs(2);

/// A change to the peers that the kernel blocks by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetChange {
    /// For a time, or else until the rules are next written.
    Block(IpAddr, Option<Duration>),
    Unblock(IpAddr),
}

pub struct Table {
    socket: Socket,
    queueing: Queueing,
    /// The kernel's account of the rules when we last wrote them, if it had them all.
    written: Option<Vec<Vec<u8>>>,
    /// The number of the last transaction, by anyone, after which the rules were found whole.
    verified: Option<Vec<u8>>,
}

impl Table {
    /// Connects to nftables, changing nothing.
    pub fn open() -> Result<Self> {
        let open = || {
            let socket = Socket::netfilter()?;
            socket.reserve(1 << 20)?;
            let table = Self { socket, queueing: Queueing::Native, written: None, verified: None };
            table.last_transaction().map(|_| table)
        };
        open().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!(
                "changing the firewall needs the capability CAP_NET_ADMIN: run as root, or grant it"
            ),
            _ => anyhow!("cannot reach nftables ({error}): the kernel needs the module nf_tables"),
        })
    }

    /// Replaces any table of ours with a new one, in one step. Packets that wait in a queue are lost.
    pub fn create(&mut self, ruleset: &Ruleset, lock: bool) -> Result<()> {
        let (mut flags, mut queueing) =
            (if lock { OWNED_AND_PERSISTENT } else { 0 }, Queueing::Native);
        loop {
            let mut batch = removal();
            declare(&mut batch, ruleset, flags);
            fill(&mut batch, ruleset, queueing);
            let Err(error) = self.commit(batch) else { break };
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

    /// Rewrites the rules and sets in one step, keeping the chains and any packets that wait.
    pub fn refill(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let mut batch = Batch::new();
        batch.empty_chains();
        for (set, ..) in SETS {
            batch.empty_set(set_name(set));
        }
        fill(&mut batch, ruleset, self.queueing);
        self.commit(batch)?;
        self.remember(ruleset)
    }

    /// Deletes the table, if there is one.
    pub fn remove(&self) -> Result<()> {
        self.commit(removal()).map_err(explain)
    }

    /// Whether the table is as we last wrote it.
    pub fn is_intact(&mut self) -> io::Result<bool> {
        let transaction = self.last_transaction()?;
        if transaction != self.verified {
            if Some(self.describe()?) != self.written {
                return Ok(false);
            }
            self.verified = transaction;
        }
        Ok(true)
    }

    pub fn change_sets(&self, set_changes: &[SetChange]) -> io::Result<()> {
        set_changes.chunks(512).try_for_each(|set_changes| {
            let mut batch = Batch::new();
            for &set_change in set_changes {
                let (peer, timeout) = match set_change {
                    SetChange::Block(peer, timeout) => (peer, timeout),
                    SetChange::Unblock(peer) => (peer, None),
                };
                let set = set_name(Set::Blocked(family(peer)));
                let element = [Element { key: octets(peer), timeout, ..Element::default() }];
                // Deleting an element that has run out would fail, so an unblocking adds it first.
                batch.elements(NFT_MSG_NEWSETELEM, set, &element);
                if set_change == SetChange::Unblock(peer) {
                    batch.elements(NFT_MSG_DELSETELEM, set, &element);
                }
            }
            self.commit(batch)
        })
    }

    /// Tells the rules that the gateway is not hung.
    pub fn show_life(&self) -> io::Result<()> {
        let mut batch = Batch::new();
        batch.empty_set(set_name(Set::Alive));
        add_life(&mut batch);
        self.commit(batch)
    }

    /// The packets counted since the table was created.
    pub fn count(&self, counter: Counter) -> io::Result<u64> {
        let name = [counter_name(counter).as_bytes(), &[0]].concat();
        let which = [(OBJECT_NAME, &name[..]), (OBJECT_TYPE, &OBJECT_COUNTER.to_be_bytes())];
        let replies = self.get(libc::NFT_MSG_GETOBJ, 0, &which)?;
        let packets = replies.iter().find_map(|reply| {
            let data = netlink::attribute(reply, OBJECT_DATA)?;
            netlink::attribute(data, COUNTER_PACKETS)?.first_chunk().copied()
        });
        packets.map(u64::from_be_bytes).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    fn remember(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let rules: usize = ruleset.chains.iter().map(|chain| chain.rules.len()).sum();
        self.written = Some(self.describe()?).filter(|parts| parts.len() == rules + 1);
        self.verified = None;
        Ok(())
    }

    /// Each rule, and then the table's flags, which can put it to sleep.
    fn describe(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut parts = self.get(libc::NFT_MSG_GETRULE, DUMP, &[])?;
        let tables = match self.get(libc::NFT_MSG_GETTABLE, 0, &[]) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            tables => tables?,
        };
        let flags = tables.iter().filter_map(|table| netlink::attribute(table, TABLE_FLAGS));
        parts.extend(flags.map(<[u8]>::to_vec));
        Ok(parts)
    }

    fn last_transaction(&self) -> io::Result<Option<Vec<u8>>> {
        let replies = self.get(libc::NFT_MSG_GETGEN, 0, &[])?;
        let id = replies.iter().find_map(|reply| netlink::attribute(reply, GENERATION_ID));
        Ok(id.map(<[u8]>::to_vec))
    }

    /// The attributes of each reply to a question about our table.
    fn get(&self, what: c_int, flags: c_int, which: &[(c_int, &[u8])]) -> io::Result<Vec<Vec<u8>>> {
        let kind = netlink::netfilter_kind(libc::NFNL_SUBSYS_NFTABLES, what);
        let prefix = netlink::netfilter_prefix(libc::NFPROTO_INET, 0);
        let attributes = [&[(TABLE_NAME, TABLE.to_bytes_with_nul())], which].concat();
        let (mut request, mut replies) = (Vec::new(), Vec::new());
        netlink::write(&mut request, kind, flags, &prefix, &attributes);
        netlink::exchange(&self.socket, &request, |reply| {
            replies.push(reply.netfilter_attributes().to_vec());
        })?;
        Ok(replies)
    }

    fn commit(&self, batch: Batch) -> io::Result<()> {
        netlink::exchange(&self.socket, &batch.finish(), |_| {})
    }
}

/// A batch that starts by deleting the table. Adding it first makes that succeed when there is none.
fn removal() -> Batch {
    let mut batch = Batch::new();
    batch.table(NFT_MSG_NEWTABLE, None);
    batch.table(NFT_MSG_DELTABLE, None);
    batch
}

fn declare(batch: &mut Batch, ruleset: &Ruleset, flags: u32) {
    batch.table(NFT_MSG_NEWTABLE, Some(flags));
    for (set, key_type, key_length, flags) in SETS {
        batch.set(set_name(set), key_type, key_length, flags);
    }
    for counter in [Counter::Blocked, Counter::Bypassed] {
        batch.counter(counter_name(counter));
    }
    for chain in &ruleset.chains {
        let hook = chain.hook.map(|(hook, priority)| match hook {
            Hook::Input => (libc::NF_INET_LOCAL_IN, priority),
            Hook::Forward => (libc::NF_INET_FORWARD, priority),
            Hook::Postrouting => (libc::NF_INET_POST_ROUTING, priority),
        });
        batch.chain(&chain.name, hook);
    }
}

fn fill(batch: &mut Batch, ruleset: &Ruleset, queueing: Queueing) {
    for wanted in [V4, V6] {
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

fn add_life(batch: &mut Batch) {
    let elements = [V4, V6].map(|family| Element {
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

fn family(address: IpAddr) -> Family {
    if address.is_ipv4() { V4 } else { V6 }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => {
            anyhow!("a running gateway owns the table `inet blindwall`: stop that gateway first")
        }
        Some(libc::ENOENT | libc::EOPNOTSUPP) => anyhow!(
            "the kernel lacks a feature that the rules use ({error}): it needs nf_tables for the \
             family inet, nft_ct, nft_reject_inet, and nft_queue or else nft_compat and xt_NFQUEUE"
        ),
        _ => anyhow!("the kernel refused the rules: {error}"),
    }
}
