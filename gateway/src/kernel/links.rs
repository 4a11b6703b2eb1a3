//! Reads the machine's interfaces and default routes, and hears when they change.

use std::ffi::CStr;
use std::time::Duration;
use std::{io, iter};

use libc::c_int;

use super::netlink::{self, DUMP, Message};
use super::socket::Socket;

/// The sizes of `struct ifinfomsg`, `struct rtmsg` and `struct rtnexthop`.
const LINK_PREFIX: usize = 16;
const ROUTE_PREFIX: usize = 12;
const NEXT_HOP: usize = 8;

/// The most announcements read at a time, so that a busy routing daemon cannot delay the rest.
const MAX_EVENTS: usize = 1024;

/// A network interface.
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Such as `bridge` or `vlan`. It is empty for hardware.
    pub kind: String,
    pub up: bool,
    pub ppp: bool,
    /// Its Ethernet address, or zeros.
    pub address: [u8; 6],
    /// The bridge or bond of which it is a port.
    pub master: Option<u32>,
    /// The interface that it is tied to, as a VLAN is to its trunk.
    pub lower: Option<u32>,
}

/// A route to all of the Internet, or to one of the halves that VPNs route in its place.
#[derive(Clone, Copy, Debug)]
pub struct DefaultRoute {
    /// The index of the interface by which it leaves.
    pub link: u32,
    pub in_main_table: bool,
}

/// What must be read again.
#[derive(Default)]
pub struct News {
    pub links: bool,
    pub routes: bool,
}

/// The kernel's announcements about interfaces, addresses and routes.
pub struct LinkEvents(Socket);

impl LinkEvents {
    pub fn subscribe() -> io::Result<Self> {
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        let socket = Socket::routing()?;
        socket.subscribe((libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | routes) as u32)?;
        Ok(Self(socket))
    }

    /// Waits for announcements, but no longer than `limit`.
    pub fn wait(&self, limit: Duration) -> io::Result<News> {
        self.0.wait(limit)?;
        let mut news = News::default();
        let mut buffer = [0; 32 << 10];
        for _ in 0..MAX_EVENTS {
            match self.0.receive(&mut buffer, false) {
                Ok(None) => break,
                Ok(Some(bytes)) => netlink::messages(bytes).for_each(|event| news.add(&event)),
                // Announcements were lost, so anything may have changed.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    news = News { links: true, routes: true };
                }
                Err(error) => return Err(error),
            }
        }
        Ok(news)
    }
}

impl News {
    fn add(&mut self, event: &Message) {
        match event.kind {
            // IPv4 routes vanish unannounced with their interface or its address.
            libc::RTM_NEWLINK | libc::RTM_DELLINK => *self = Self { links: true, routes: true },
            libc::RTM_DELADDR => self.routes = true,
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => self.routes |= is_default(event.body),
            _ => {}
        }
    }
}

pub fn links() -> io::Result<Vec<Link>> {
    let mut links = Vec::new();
    dump(libc::RTM_GETLINK, &[0; LINK_PREFIX], |message| links.extend(link(message.body)))?;
    Ok(links)
}

/// Those of every routing table.
pub fn default_routes() -> io::Result<Vec<DefaultRoute>> {
    let mut routes = Vec::new();
    dump(libc::RTM_GETROUTE, &[0; ROUTE_PREFIX], |Message { body, .. }| {
        if let Some((prefix, attributes)) = body.split_at_checked(ROUTE_PREFIX)
            && is_default(prefix)
            && prefix[7] == libc::RTN_UNICAST
        {
            let in_main_table = prefix[4] == libc::RT_TABLE_MAIN;
            routes.extend(exits(attributes).map(|link| DefaultRoute { link, in_main_table }));
        }
    })?;
    Ok(routes)
}

fn dump(kind: u16, prefix: &[u8], each: impl FnMut(Message)) -> io::Result<()> {
    let mut request = Vec::new();
    netlink::write(&mut request, kind, DUMP, prefix, &[]);
    netlink::exchange(&Socket::routing()?, &request, each)
}

fn link(body: &[u8]) -> Option<Link> {
    let (prefix, attributes) = body.split_at_checked(LINK_PREFIX)?;
    let find = |kind: u16| netlink::attribute(attributes, kind.into());
    let text = |bytes| Some(CStr::from_bytes_until_nul(bytes).ok()?.to_string_lossy().into_owned());
    let kind = find(libc::IFLA_LINKINFO)
        .and_then(|info| netlink::attribute(info, c_int::from(libc::IFLA_INFO_KIND)));
    // An index in another network namespace means nothing in this one.
    let lower_is_here = find(libc::IFLA_LINK_NETNSID).is_none();
    Some(Link {
        index: number(&prefix[4..])?,
        name: text(find(libc::IFLA_IFNAME)?)?,
        kind: kind.and_then(text).unwrap_or_default(),
        up: number(&prefix[8..])? & libc::IFF_UP as u32 != 0,
        ppp: prefix[2..4] == libc::ARPHRD_PPP.to_ne_bytes(),
        address: find(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()).unwrap_or_default(),
        master: find(libc::IFLA_MASTER).and_then(number),
        lower: find(libc::IFLA_LINK).and_then(number).filter(|_| lower_is_here),
    })
}

/// Goes by a route's first two bytes: its family, and the length of its destination.
fn is_default(route: &[u8]) -> bool {
    match route.first_chunk().map(|&[family, length]| (c_int::from(family), length)) {
        Some((libc::AF_INET, length)) => length <= 1,
        // All of the IPv6 Internet is in 2000::/3.
        Some((libc::AF_INET6, length)) => length <= 3,
        _ => false,
    }
}

/// The interfaces by which a route leaves. One that shares its load has several.
fn exits(attributes: &[u8]) -> impl Iterator<Item = u32> {
    let find = |kind: u16| netlink::attribute(attributes, kind.into());
    let mut hops = find(libc::RTA_MULTIPATH).unwrap_or_default();
    let shared = iter::from_fn(move || {
        let hop: &[u8; NEXT_HOP] = hops.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([hop[0], hop[1]])).max(NEXT_HOP);
        hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
        number(&hop[4..])
    });
    find(libc::RTA_OIF).and_then(number).into_iter().chain(shared)
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}
