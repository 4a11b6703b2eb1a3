//! Tells the operator when the gateway may be dropping what it needs to reach its servers.

use std::net::IpAddr;

use crate::kernel::queue::Header;
use crate::ruleset::Hook;

/// The most peers of each role that one outage puts in the log.
const MAX_NAMED: usize = 4;

/// What a packet's destination seems to be, if the way to the servers could depend on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerRole {
    TunnelEndpoint,
    NameServer,
    TimeServer,
    /// Any other peer of the machine itself. Tunnels and DNS over HTTPS can use any port.
    Other,
}

impl PeerRole {
    pub fn of_destination(hook: Hook, header: &Header) -> Option<Self> {
        use libc::{
            IPPROTO_ESP, IPPROTO_GRE, IPPROTO_IPIP, IPPROTO_IPV6, IPPROTO_TCP, IPPROTO_UDP,
        };

        let (protocol, port) = header.service;
        match (i32::from(protocol), port) {
            (IPPROTO_TCP | IPPROTO_UDP, 53 | 853) => Some(Self::NameServer),
            // The rest matter only when they are the machine's own.
            _ if hook != Hook::Postrouting => None,
            (IPPROTO_UDP, 123) => Some(Self::TimeServer),
            // IPsec, OpenVPN, L2TP, VXLAN, Geneve and WireGuard.
            (IPPROTO_UDP, 500 | 4500 | 1194 | 1701 | 4789 | 8472 | 6081 | 51820)
            | (IPPROTO_ESP | IPPROTO_GRE | IPPROTO_IPIP | IPPROTO_IPV6, _) => {
                Some(Self::TunnelEndpoint)
            }
            (IPPROTO_TCP | IPPROTO_UDP, _) => Some(Self::Other),
            _ => None,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::TunnelEndpoint => "the endpoint of one of this machine's tunnels",
            Self::NameServer => "a name server that a DNS resolver asks",
            Self::TimeServer => "this machine's time server",
            Self::Other => "a peer of this machine, perhaps a tunnel's endpoint or a DNS resolver",
        }
    }
}

/// The peers that have been named since the servers went out of reach.
#[derive(Default)]
pub struct CutOff(Vec<(IpAddr, PeerRole)>);

impl CutOff {
    /// Notes that a packet to `peer` was dropped while the servers were out of reach.
    pub fn dropped(&mut self, peer: IpAddr, role: PeerRole) {
        let named = self.0.iter().filter(|(_, named)| *named == role).count();
        if named < MAX_NAMED && !self.0.contains(&(peer, role)) {
            self.0.push((peer, role));
            tracing::warn!(
                "the servers are out of reach, and packets to {peer} are being dropped. It is {}: \
                 if the gateway needs it to reach them, add it to `exempt`",
                role.description()
            );
        }
    }

    pub fn back_in_contact(&mut self) {
        self.0.clear();
    }
}
