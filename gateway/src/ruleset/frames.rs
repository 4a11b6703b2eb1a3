//! The rules that count frames which cross a bridge unchecked.

use super::Clause::{Accept, Count, InnerType, Interface, OuterType};
use super::{Counter, Encapsulation, Rule};
use crate::marks::Side;
use crate::site::InterfacePattern;

const IP: [u16; 2] = [libc::ETH_P_IP as u16, libc::ETH_P_IPV6 as u16];
const TAGS: [u16; 2] = [libc::ETH_P_8021Q as u16, libc::ETH_P_8021AD as u16];
const PPPOE_SESSION: u16 = libc::ETH_P_PPP_SES as u16;

/// Counts the frames of these kinds that come in by these ports.
pub fn frame_rules(ports: &[String], kinds: &[Encapsulation]) -> Vec<Rule> {
    // Most frames are plain IP, and leave at once.
    let mut rules = IP.map(|plain| vec![OuterType(plain), Accept]).to_vec();
    for &kind in kinds {
        for tests in signs_of(kind) {
            rules.extend(ports.iter().map(|port| {
                let port = Interface(Side::Source, InterfacePattern::Name(port.clone()));
                [tests.clone(), vec![port, Count(Counter::Frames(kind))]].concat()
            }));
        }
    }
    rules
}

/// Each is a way to recognise a frame of this kind.
fn signs_of(kind: Encapsulation) -> Vec<Rule> {
    let tagged = |inner| TAGS.map(|tag| vec![OuterType(tag), InnerType(inner)]);
    match kind {
        Encapsulation::Vlan => IP.map(tagged).concat(),
        Encapsulation::Pppoe => {
            [vec![OuterType(PPPOE_SESSION)]].into_iter().chain(tagged(PPPOE_SESSION)).collect()
        }
        Encapsulation::Qinq => TAGS.map(tagged).concat(),
    }
}
