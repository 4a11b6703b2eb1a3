//! A connection to nftables: transactions, and questions about what is there.

use std::io;

use libc::c_int;

use super::expressions::{OBJECT_COUNTER, counter_name};
use super::libnftnl::{Batch, TABLE};
use super::netlink::{self, Message};
use super::socket::Socket;
use crate::ruleset::Counter;

// From linux/netfilter/nf_tables.h.
/// The attribute that names the table, in every kind of message.
pub const TABLE_NAME: c_int = 1;
/// The flag of a table that only the socket which made it may change, and that ends with it.
pub const OWNED: u32 = 2;
const GENERATION_ID: c_int = 1;
const OBJECT_NAME: c_int = 2;
const OBJECT_TYPE: c_int = 3;
const OBJECT_DATA: c_int = 4;
const COUNTER_PACKETS: c_int = 2;

/// Attributes, by kind, that narrow a question.
type Filter<'a> = &'a [(c_int, &'a [u8])];

pub struct Nftables(Socket);

impl Nftables {
    pub fn open() -> io::Result<Self> {
        Socket::netfilter().map(Self)
    }

    /// Every transaction makes each `nft` that is reading the ruleset start again, so keep them
    /// rare.
    pub fn commit(&self, batch: Batch) -> io::Result<()> {
        // A transaction is one datagram, so it must fit the socket's buffer whole.
        let bytes = batch.finish();
        self.0.reserve(bytes.len().max(1 << 20))?;
        netlink::exchange(&self.0, &bytes, |_| {})
    }

    /// A number that changes with each transaction, whoever makes it.
    pub fn last_transaction(&self) -> io::Result<Option<u32>> {
        let mut id = None;
        self.ask(libc::NFPROTO_UNSPEC, libc::NFT_MSG_GETGEN, 0, &[], |reply| {
            id = netlink::attribute(reply.netfilter_attributes(), GENERATION_ID)
                .and_then(netlink::big_endian);
        })?;
        Ok(id)
    }

    /// The packets that a counter of our table in `family` has counted.
    pub fn count(&self, family: c_int, counter: Counter) -> io::Result<u64> {
        let name = [counter_name(counter).as_bytes(), &[0]].concat();
        let which = [(OBJECT_NAME, &name[..]), (OBJECT_TYPE, &OBJECT_COUNTER.to_be_bytes())];
        let replies = self.get(family, libc::NFT_MSG_GETOBJ, 0, &which)?;
        let packets = replies.iter().find_map(|reply| {
            let data = netlink::attribute(reply, OBJECT_DATA)?;
            netlink::attribute(data, COUNTER_PACKETS)?.first_chunk().copied()
        });
        packets.map(u64::from_be_bytes).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The attributes of each reply to a question about our table in `family`.
    pub fn get(
        &self,
        family: c_int,
        what: c_int,
        flags: c_int,
        which: Filter,
    ) -> io::Result<Vec<Vec<u8>>> {
        let which = [&[(TABLE_NAME, TABLE.to_bytes_with_nul())], which].concat();
        let mut replies = Vec::new();
        self.ask(family, what, flags, &which, |reply| {
            replies.push(reply.netfilter_attributes().to_vec());
        })?;
        Ok(replies)
    }

    /// Shows `each` the replies to any question.
    pub fn ask(
        &self,
        family: c_int,
        what: c_int,
        flags: c_int,
        which: Filter,
        each: impl FnMut(Message),
    ) -> io::Result<()> {
        let kind = netlink::netfilter_kind(libc::NFNL_SUBSYS_NFTABLES, what);
        let mut request = Vec::new();
        netlink::write(&mut request, kind, flags, &netlink::netfilter_prefix(family, 0), which);
        netlink::exchange(&self.0, &request, each)
    }
}
