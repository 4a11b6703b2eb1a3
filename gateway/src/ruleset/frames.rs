//! The rules that count frames which cross a bridge unchecked.

use super::Clause::{Accept, Count, InnerType, Interface, OuterType};
use super::{Counter, Encapsulation, Rule};
use crate::marks::Side;
use crate::site::InterfacePattern;

const IP: [u16; 2] = [libc::ETH_P_IP as u16, libc::ETH_P_IPV6 as u16];
const TAGS: [u16; 2] = [libc::ETH_P_8021Q as u16, libc::ETH_P_8021AD as u16];
const PPPOE_SESSION: [u16; 1] = [libc::ETH_P_PPP_SES as u16];

/// Counts the frames of these kinds that come in by these ports.
pub fn frame_rules(ports: &[String], kinds: &[Encapsulation]) -> Vec<Rule> {
    // Plain IP leaves first, so IP that is found after this was under a tag.
    let mut rules = IP.map(|plain| vec![OuterType(plain), Accept]).to_vec();
    for &kind in kinds {
        let inner_types: &[u16] = match kind {
            Encapsulation::Vlan => &IP,
            Encapsulation::Pppoe => &PPPOE_SESSION,
            Encapsulation::Qinq => &TAGS,
        };
        for &inner in inner_types {
            rules.extend(ports.iter().map(|port| {
                let port = Interface(Side::Source, InterfacePattern::Name(port.clone()));
                vec![InnerType(inner), port, Count(Counter::Frames(kind))]
            }));
        }
    }
    rules
}
