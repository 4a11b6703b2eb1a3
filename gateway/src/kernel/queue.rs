//! One NFQUEUE, read and answered in batches.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use anyhow::{Context, anyhow};
use libc::c_int;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;
use tokio::io::unix::AsyncFd;

use super::netlink::{self, Message};
use super::socket::{Datagrams, Socket};
use crate::ruleset::Hook;

const PACKET: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_QUEUE, libc::NFQNL_MSG_PACKET);
const VERDICT: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_QUEUE, libc::NFQNL_MSG_VERDICT);
const CONFIG: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_QUEUE, libc::NFQNL_MSG_CONFIG);

/// Enough for the longest IPv4 header, or the fixed IPv6 one, and the ports after it.
const COPIED: u32 = 64;
/// What the kernel charges the socket for one waiting packet, roughly. It doubles what we ask for.
const CHARGE: usize = 512;
/// Verdicts are sent in pieces that fit the smallest socket buffer.
const VERDICT_BYTES: usize = 16 << 10;

/// A packet that waits in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub id: u32,
    pub mark: u32,
    /// Where it was queued.
    pub hook: Hook,
    /// Its header, if that is whole.
    pub header: Option<Header>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The protocol and its destination port, or 0. They only explain a packet in the log, and
    /// never decide its fate, so options and extension headers can hide nothing.
    pub service: (u8, u16),
}

/// What becomes of a waiting packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Drop,
    /// Goes on to the next chain with this mark.
    Continue(u32),
}

pub struct Queue {
    socket: Socket,
    number: u16,
    received: Datagrams,
    verdicts: Vec<u8>,
    overflows: u32,
}

impl Queue {
    /// Becomes the listener of queue `number`, with room for about `length` unread packets.
    pub fn bind(number: u16, length: usize, fail_open: bool) -> anyhow::Result<Self> {
        let socket = Socket::netfilter().context("cannot reach netfilter")?;
        socket.tolerate_overflow()?;
        let received = Datagrams::new();
        let verdicts = Vec::new();
        let queue = Self { socket, number, received, verdicts, overflows: 0 };
        queue.configure(true, length, fail_open)?;

        // Only a look, because on success the first datagram may already be a packet.
        let mut buffer = [0; 64];
        let reply = queue.socket.receive(&mut buffer, true)?.unwrap_or_default();
        let Some(error) = netlink::messages(reply).find_map(|message| message.error()) else {
            return Ok(queue);
        };
        Err(match error.raw_os_error() {
            Some(libc::EPERM | libc::EBUSY) => anyhow!(
                "netfilter queue {number} is in use, perhaps by another gateway: \
                 stop that program, or set `queue` to a free number"
            ),
            _ => anyhow!(
                "cannot bind netfilter queue {number} ({error}): \
                 the kernel needs the module nfnetlink_queue"
            ),
        })
    }

    /// Changes the settings given to [`Self::bind`].
    pub fn adjust(&self, length: usize, fail_open: bool) -> io::Result<()> {
        self.configure(false, length, fail_open)
    }

    /// A handle that becomes readable when packets arrive.
    pub fn watch(&self) -> io::Result<AsyncFd<OwnedFd>> {
        self.socket.watch()
    }

    /// Reads a batch for [`Self::packets`], and tells whether more may be waiting.
    pub fn read(&mut self) -> io::Result<bool> {
        self.socket.receive_many(&mut self.received)?;
        Ok(self.received.is_full())
    }

    /// The last batch. Errors are skipped: they say that a verdict's packet was already gone.
    pub fn packets(&self) -> impl Iterator<Item = Packet> {
        self.received.iter().flat_map(netlink::messages).filter_map(packet)
    }

    /// Releases or drops packets, by their ids.
    pub fn settle(&mut self, fates: impl Iterator<Item = (u32, Fate)>) -> io::Result<()> {
        let prefix = netlink::netfilter_prefix(libc::AF_UNSPEC, self.number);
        let mut fates = fates.peekable();
        while let Some((id, fate)) = fates.next() {
            let (verdict, mark) = match fate {
                Fate::Drop => (libc::NF_DROP, 0),
                Fate::Continue(mark) => (libc::NF_ACCEPT, mark),
            };
            let header = [verdict.to_be_bytes(), id.to_be_bytes()];
            let attributes = [
                (libc::NFQA_VERDICT_HDR, header.as_flattened()),
                (libc::NFQA_MARK, &mark.to_be_bytes()),
            ];
            netlink::write(&mut self.verdicts, VERDICT, 0, &prefix, &attributes);
            if self.verdicts.len() >= VERDICT_BYTES || fates.peek().is_none() {
                self.socket.send(&self.verdicts)?;
                self.verdicts.clear();
            }
        }
        Ok(())
    }

    /// How many packets have found the queue full since the last call.
    pub fn take_overflows(&mut self) -> io::Result<u32> {
        let before = std::mem::replace(&mut self.overflows, self.socket.overflows()?);
        Ok(self.overflows.wrapping_sub(before))
    }

    fn configure(&self, bind: bool, length: usize, fail_open: bool) -> io::Result<()> {
        self.socket.reserve((length * CHARGE).max(VERDICT_BYTES))?;
        let copy = [&COPIED.to_be_bytes()[..], &[libc::NFQNL_COPY_PACKET as u8]].concat();
        // Without this flag the kernel would cut each large packet into segments first.
        let whole = libc::NFQA_CFG_F_GSO;
        let flags = if fail_open { whole | libc::NFQA_CFG_F_FAIL_OPEN } else { whole };
        let attributes: [(c_int, &[u8]); 5] = [
            (libc::NFQA_CFG_CMD, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0]),
            (libc::NFQA_CFG_PARAMS, &copy),
            // The socket's buffer is the limit, since any user may read how often that overflowed.
            (libc::NFQA_CFG_QUEUE_MAXLEN, &u32::MAX.to_be_bytes()),
            (libc::NFQA_CFG_FLAGS, &flags.to_be_bytes()),
            (libc::NFQA_CFG_MASK, &(whole | libc::NFQA_CFG_F_FAIL_OPEN).to_be_bytes()),
        ];
        let mut request = Vec::new();
        let prefix = netlink::netfilter_prefix(libc::AF_UNSPEC, self.number);
        let attributes = if bind { &attributes[..] } else { &attributes[1..] };
        netlink::write(&mut request, CONFIG, 0, &prefix, attributes);
        self.socket.send(&request)
    }
}

fn packet(message: Message) -> Option<Packet> {
    if message.kind != PACKET {
        return None;
    }
    let mut description: &[u8] = &[];
    let mut mark = 0;
    let mut payload: &[u8] = &[];
    for (kind, value) in netlink::attributes(message.netfilter_attributes()) {
        match kind {
            libc::NFQA_PACKET_HDR => description = value,
            libc::NFQA_MARK => mark = netlink::big_endian(value)?,
            libc::NFQA_PAYLOAD => payload = value,
            _ => {}
        }
    }
    // `struct nfqnl_msg_packet_hdr` has the id, the EtherType and the hook.
    let hook = match c_int::from(*description.get(6)?) {
        libc::NF_INET_PRE_ROUTING => Hook::Prerouting,
        libc::NF_INET_LOCAL_IN => Hook::Input,
        libc::NF_INET_FORWARD => Hook::Forward,
        libc::NF_INET_LOCAL_OUT => Hook::Output,
        _ => Hook::Postrouting,
    };
    Some(Packet { id: netlink::big_endian(description)?, mark, hook, header: header(payload) })
}

fn header(packet: &[u8]) -> Option<Header> {
    let port = |header_length: usize| {
        let port = packet.get(header_length + 2..).and_then(<[u8]>::first_chunk);
        port.copied().map_or(0, u16::from_be_bytes)
    };
    match packet.first()? >> 4 {
        4 => Ipv4Packet::new(packet).map(|ip| Header {
            source: ip.get_source().into(),
            destination: ip.get_destination().into(),
            service: (
                ip.get_next_level_protocol().0,
                port(usize::from(ip.get_header_length()) * 4),
            ),
        }),
        6 => Ipv6Packet::new(packet).map(|ip| Header {
            source: ip.get_source().into(),
            destination: ip.get_destination().into(),
            service: (ip.get_next_header().0, port(Ipv6Packet::minimum_packet_size())),
        }),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_header_has_addresses() {
        let addresses = |bytes: &[u8]| header(bytes).map(|found| (found.source, found.destination));
        let v4 = [&[0x45; 12][..], &[192, 0, 2, 1, 10, 0, 0, 2]].concat();
        let v6 = [&[0x60; 8][..], &[1; 16], &[2; 16]].concat();
        assert_eq!(addresses(&v4), Some(([192, 0, 2, 1].into(), [10, 0, 0, 2].into())));
        assert_eq!(addresses(&v6), Some(([1u8; 16].into(), [2u8; 16].into())));
        for header in [v4, v6] {
            assert!((0..header.len()).all(|cut| addresses(&header[..cut]).is_none()));
        }
        assert_eq!(addresses(&[0x55; 40]), None);
    }
}
