//! The addresses of a test network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// How many addresses of each family the WAN host has.
pub const PEERS: u8 = 32;

// Special-purpose blocks, so no machine's own, and not private, which a gateway exempts. The
// retired 6to4 block leads because public blocklists hold the documentation blocks as bogons.
const IPV4_BLOCKS: [[u8; 3]; 5] =
    [[192, 88, 99], [198, 51, 100], [203, 0, 113], [192, 31, 196], [192, 175, 48]];
const IPV6_BLOCKS: [[u16; 3]; 4] =
    [[0x2001, 0xdb8, 0], [0x3fff, 0, 0], [0x2001, 2, 0], [0x2001, 4, 0x112]];

/// An address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both families.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];
}

/// One of a network's links. Each has a quarter of the IPv4 block, and a /64.
#[derive(Clone, Copy)]
pub(crate) enum Link {
    Wan,
    Lan,
    Management,
}

/// The IPv4 /24 and the IPv6 /48 that hold every address of a [`crate::Network`].
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    ipv4: [u8; 3],
    ipv6: [u16; 3],
}

impl Default for Addresses {
    fn default() -> Self {
        Self { ipv4: IPV4_BLOCKS[0], ipv6: IPV6_BLOCKS[0] }
    }
}

impl Addresses {
    /// Blocks that a list does not touch, so that no packet bears a listed address.
    pub fn avoiding(touches: impl Fn(IpNet) -> bool) -> Option<Self> {
        let ipv4 = IPV4_BLOCKS.into_iter().find(|&block| !touches(ipv4_block(block)))?;
        let ipv6 = IPV6_BLOCKS.into_iter().find(|&block| !touches(ipv6_block(block)))?;
        Some(Self { ipv4, ipv6 })
    }

    /// The address of the numbered host on a link, with the link's prefix length.
    pub(crate) fn on(self, link: Link, family: Family, host: u8) -> IpNet {
        assert!((1..63).contains(&host), "a link has no room for host {host}");
        let ([a, b, c], [x, y, z], link) = (self.ipv4, self.ipv6, link as u8);
        let (address, length): (IpAddr, _) = match family {
            Family::V4 => ([a, b, c, link * 64 + host].into(), 26),
            Family::V6 => ([x, y, z, link.into(), 0, 0, 0, host.into()].into(), 64),
        };
        IpNet::new_assert(address, length)
    }

    /// An address in the /64 that lies beyond the WAN link, all of which the WAN host holds.
    pub(crate) fn beyond(self, number: u64) -> IpAddr {
        let [x, y, z] = self.ipv6;
        let network = Ipv6Addr::new(x, y, z, 0xffff, 0, 0, 0, 0);
        Ipv6Addr::from_bits(network.to_bits() | u128::from(number)).into()
    }
}

fn ipv4_block([a, b, c]: [u8; 3]) -> IpNet {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), 24).into()
}

fn ipv6_block([a, b, c]: [u16; 3]) -> IpNet {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, 0, 0, 0, 0, 0), 48).into()
}
