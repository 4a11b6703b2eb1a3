//! Finds the two things in other programs' nftables rules that bear on ours: flowtables, and source
//! NAT that picks ports at random.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::io;
use std::time::Instant;

use libc::{NFPROTO_UNSPEC, c_int};

use super::netlink::{self, DUMP, attribute};
use super::nftables::{Nftables, TABLE_NAME};

// From linux/netfilter/nf_tables.h, nf_tables_compat.h and nf_nat.h.
const GET_FLOWTABLE: c_int = 23;
const FLOWTABLE_NAME: c_int = 2;
const CHAIN_TYPE: c_int = 7;
const RULE_EXPRESSIONS: c_int = 4;
const EXPRESSION_NAME: c_int = 1;
const EXPRESSION_DATA: c_int = 2;
const MASQUERADE_FLAGS: c_int = 1;
const NAT_TYPE: c_int = 1;
const NAT_FLAGS: c_int = 7;
const TARGET_NAME: c_int = 1;
const TARGET_INFO: c_int = 3;
/// The flags for a range of ports, `random` and `fully-random`.
const RANDOM_PORTS: u32 = 1 << 1 | 1 << 2 | 1 << 4;
/// The size of `struct nf_nat_ipv4_multi_range_compat`, padded. Its flags come second.
const OLD_NAT_INFO: usize = 24;

/// After a reading, the next waits this many times as long as it took. Rulesets can be huge.
const REST: u32 = 20;

#[derive(Default)]
pub struct OtherTables {
    pub flowtables: Vec<String>,
    pub random_nat: bool,
    nftables: Option<Nftables>,
    /// The last transaction before the last reading.
    read_after: Option<u32>,
    rests_until: Option<Instant>,
}

impl OtherTables {
    /// Reads the tables again if they may have changed. A failure leaves what was known.
    pub fn refresh(&mut self) {
        let start = Instant::now();
        if self.rests_until.is_some_and(|until| start < until) {
            return;
        }
        if let Err(error) = self.read() {
            tracing::debug!(%error, "cannot read the other tables");
        }
        self.rests_until = Some(start + start.elapsed() * REST);
    }

    fn read(&mut self) -> io::Result<()> {
        let nftables = match &self.nftables {
            Some(nftables) => nftables,
            None => self.nftables.insert(Nftables::open()?),
        };
        let transaction = nftables.last_transaction()?;
        if transaction != self.read_after {
            self.random_nat = has_random_nat(nftables)?;
            self.flowtables = flowtables(nftables)?;
            self.read_after = transaction;
        }
        Ok(())
    }
}

fn flowtables(nftables: &Nftables) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    nftables.ask(NFPROTO_UNSPEC, GET_FLOWTABLE, DUMP, &[], |flowtable| {
        let name = attribute(flowtable.netfilter_attributes(), FLOWTABLE_NAME);
        let name = name.and_then(|name| CStr::from_bytes_until_nul(name).ok());
        names.extend(name.map(|name| format!("{name:?}")));
    })?;
    Ok(names)
}

fn has_random_nat(nftables: &Nftables) -> io::Result<bool> {
    let mut nat_tables = BTreeSet::new();
    nftables.ask(NFPROTO_UNSPEC, libc::NFT_MSG_GETCHAIN, DUMP, &[], |chain| {
        let find = |kind| attribute(chain.netfilter_attributes(), kind);
        if let (Some(b"nat\0"), Some(table), Some(&family)) =
            (find(CHAIN_TYPE), find(TABLE_NAME), chain.body.first())
        {
            nat_tables.insert((family, table.to_vec()));
        }
    })?;
    let mut found = false;
    for (family, table) in nat_tables {
        let which = [(TABLE_NAME, &table[..])];
        nftables.ask(family.into(), libc::NFT_MSG_GETRULE, DUMP, &which, |rule| {
            let expressions = attribute(rule.netfilter_attributes(), RULE_EXPRESSIONS);
            found |= netlink::attributes(expressions.unwrap_or_default())
                .filter_map(|(_, expression)| source_nat_flags(expression))
                .any(|flags| flags & RANDOM_PORTS != 0);
        })?;
    }
    Ok(found)
}

/// The flags of an expression that does source NAT, whether `nft` or `iptables-nft` wrote it.
fn source_nat_flags(expression: &[u8]) -> Option<u32> {
    let data = attribute(expression, EXPRESSION_DATA)?;
    let number = |kind| attribute(data, kind).and_then(netlink::big_endian);
    match attribute(expression, EXPRESSION_NAME)? {
        b"masq\0" => number(MASQUERADE_FLAGS),
        b"nat\0" if number(NAT_TYPE)? == libc::NFT_NAT_SNAT as u32 => number(NAT_FLAGS),
        b"target\0" if matches!(attribute(data, TARGET_NAME)?, b"MASQUERADE\0" | b"SNAT\0") => {
            let info = attribute(data, TARGET_INFO)?;
            let flags = if info.len() <= OLD_NAT_INFO { info.get(4..)? } else { info };
            flags.first_chunk().copied().map(u32::from_ne_bytes)
        }
        _ => None,
    }
}
