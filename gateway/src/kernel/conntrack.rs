//! Clears bits in the labels of tracked flows, which no rule can do.

use std::io;

use libc::c_int;

use super::netlink::{self, DUMP};
use super::socket::Socket;

// From linux/netfilter/nfnetlink_conntrack.h.
const UPDATE: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_CTNETLINK, 0);
const GET: u16 = netlink::netfilter_kind(libc::NFNL_SUBSYS_CTNETLINK, 1);
const TUPLE: c_int = 1;
const ZONE: c_int = 18;
const LABEL: c_int = 22;
const LABEL_MASK: c_int = 23;

/// Clears the bits under `mask` in every label where they are not `keep`. Tells how many it
/// changed.
pub fn wipe_labels(mask: u128, keep: u128) -> io::Result<usize> {
    let reader = Socket::netfilter()?;
    let writer = Socket::netfilter()?;
    let mut request = Vec::new();
    netlink::write(&mut request, GET, DUMP, &netlink::netfilter_prefix(libc::AF_UNSPEC, 0), &[]);

    let mask_bytes = mask.to_ne_bytes();
    let mut wiped = 0;
    netlink::exchange(&reader, &request, |flow| {
        let find = |kind| netlink::attribute(flow.netfilter_attributes(), kind);
        let label = find(LABEL).and_then(<[u8]>::first_chunk).copied().map(u128::from_ne_bytes);
        if [0, keep].contains(&(label.unwrap_or(0) & mask)) {
            return;
        }
        let Some((&family, tuple)) = flow.body.first().zip(find(TUPLE)) else { return };
        let mut attributes =
            vec![(TUPLE | libc::NLA_F_NESTED, tuple), (LABEL, &[0; 16]), (LABEL_MASK, &mask_bytes)];
        attributes.extend(find(ZONE).map(|zone| (ZONE, zone)));
        let mut update = Vec::new();
        let prefix = netlink::netfilter_prefix(family.into(), 0);
        netlink::write(&mut update, UPDATE, 0, &prefix, &attributes);
        // This fails for a flow that has just ended.
        wiped += usize::from(netlink::exchange(&writer, &update, |_| {}).is_ok());
    })?;
    Ok(wiped)
}
