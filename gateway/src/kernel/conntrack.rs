//! Rewrites the marks of tracked flows.

use std::io;

use libc::c_int;

use super::netlink::{self, DUMP};
use super::socket::Socket;

// From linux/netfilter/nfnetlink_conntrack.h.
const UPDATE: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_CTNETLINK, 0);
const GET: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_CTNETLINK, 1);
const TUPLE: c_int = 1;
const MARK: c_int = 8;
const ZONE: c_int = 18;
const MARK_MASK: c_int = 21;

/// Gives the value `to` to every flow whose mark, under `mask`, is `from`.
pub fn replace_marks(mask: u32, from: u32, to: u32) -> io::Result<()> {
    let [mask, from, to] = [mask, from, to].map(u32::to_be_bytes);
    let reader = Socket::netfilter()?;
    let writer = Socket::netfilter()?;

    let mut request = Vec::new();
    let every_family = netlink::netfilter_prefix(libc::AF_UNSPEC, 0);
    netlink::write(&mut request, GET, DUMP, &every_family, &[(MARK, &from), (MARK_MASK, &mask)]);

    let mut result = Ok(());
    netlink::exchange(&reader, &request, |flow| {
        let found = flow.netfilter_attributes();
        let (Some(&family), Some(tuple)) = (flow.body.first(), netlink::attribute(found, TUPLE))
        else {
            return;
        };
        let mut attributes =
            vec![(TUPLE | libc::NLA_F_NESTED, tuple), (MARK, &to), (MARK_MASK, &mask)];
        attributes.extend(netlink::attribute(found, ZONE).map(|zone| (ZONE, zone)));
        let mut update = Vec::new();
        let prefix = netlink::netfilter_prefix(family.into(), 0);
        netlink::write(&mut update, UPDATE, 0, &prefix, &attributes);
        match netlink::exchange(&writer, &update, |_| {}) {
            // A flow that has just ended needs no new mark.
            Err(error) if error.kind() != io::ErrorKind::NotFound => result = Err(error),
            _ => {}
        }
    })?;
    result
}
