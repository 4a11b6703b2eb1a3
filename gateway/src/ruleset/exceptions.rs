//! The traffic that the machine cannot do without. Each function gives the tests that pick it out.

use blindwall_filter::Family::{V4, V6};

use super::Clause::*;
use super::{Composer, Hook, ICMPV6, Rule, TCP, UDP, family};
use crate::marks::Side::{Destination, Source};

/// Plain DNS, and DNS over TLS and over QUIC.
const NAME_SERVICES: [(u8, u16); 4] = [(UDP, 53), (TCP, 53), (TCP, 853), (UDP, 853)];

/// NTP, and the key exchange of its secure form.
const TIME_SERVICES: [(u8, u16); 2] = [(UDP, 123), (TCP, 4460)];

impl Composer<'_> {
    /// The traffic that passes whoever the peer is.
    pub(super) fn unchecked(&self, hook: Hook) -> impl Iterator<Item = Rule> {
        self.housekeeping(hook).into_iter().chain(self.named_servers(hook))
    }

    /// The new flows that pass when there is no verdict, whatever the failure policy. Without them
    /// a machine could not set the clock, or find the servers, that it needs for verdicts.
    pub(super) fn lifelines(&self, hook: Hook) -> Vec<Rule> {
        let to = |&(protocol, port): &(u8, u16)| vec![Protocol(protocol), Port(Destination, port)];
        match hook {
            // Forwarded packets were asked about before this hook, so these are the machine's own.
            Hook::Postrouting => NAME_SERVICES.iter().chain(&TIME_SERVICES).map(to).collect(),
            // A resolver on the LAN has to ask the outside in its turn.
            Hook::Forward | Hook::Prerouting => {
                let from_inside = MarkIs(self.marks.ask(Source), 0);
                let resolvers = self.site.resolvers.iter().flat_map(|&resolver| {
                    let from =
                        [from_inside.clone(), Family(family(resolver)), Address(Source, resolver)];
                    NAME_SERVICES.map(|service| [&from[..], &to(&service)].concat())
                });
                resolvers.collect()
            }
            Hook::Input | Hook::Output => Vec::new(),
        }
    }

    /// DHCP and neighbour discovery, without which the link itself fails.
    fn housekeeping(&self, hook: Hook) -> Vec<Rule> {
        if hook == Hook::Forward && self.site.bridges.is_empty() {
            return Vec::new();
        }
        let dhcp = [(V4, 67, 68), (V4, 68, 67), (V6, 546, 547), (V6, 547, 546)];
        let dhcp = dhcp.map(|(family, from, to)| {
            vec![Family(family), Protocol(UDP), Port(Source, from), Port(Destination, to)]
        });
        let discovery = vec![Family(V6), Protocol(ICMPV6), IcmpType(133..=137), OnLink];
        dhcp.into_iter().chain([discovery]).collect()
    }

    /// A server that is known by name may move, so its link and the name's resolution go by port.
    fn named_servers(&self, hook: Hook) -> Vec<Rule> {
        let ports = self.config.named_server_ports();
        let names = if ports.is_empty() { &[][..] } else { &NAME_SERVICES };
        // Names are often resolved by a daemon that runs as another user.
        let names = names.iter().map(|&(protocol, port)| (protocol, port, None));
        let links = ports.iter().map(|&port| (TCP, port, Some(User(self.site.user))));
        let rules = names.chain(links).filter_map(|(protocol, port, user)| match hook {
            Hook::Input => Some(vec![Reply(true), Protocol(protocol), Port(Source, port)]),
            Hook::Postrouting => {
                let tests = [Reply(false), Protocol(protocol), Port(Destination, port)];
                Some(tests.into_iter().chain(user).collect())
            }
            Hook::Prerouting | Hook::Forward | Hook::Output => None,
        });
        rules.collect()
    }
}
