//! The gateway's nftables rules, as a plain value.
//!
//! Each hook has two base chains. The first finds the packet's peers, lets cleared flows through and
//! queues the rest with a question in the mark. The second acts on the answer. In these hooks
//! destination NAT is done and source NAT is still to come, so both addresses are the real ones.

mod model;
#[cfg(test)]
mod tests;

use blindwall_filter::Family::{V4, V6};
use ipnet::IpNet;

use self::model::Clause::*;
use self::model::Mark::{Flow, Packet};
pub use self::model::{Chain, Clause, Counter, Hook, Mark, Rule, Ruleset, Set};
use crate::config::{Action, Config, Direction};
use crate::marks::Side::{Destination, Source};
use crate::marks::{Generation, Marks, Side, Stamp};

const TCP: u8 = libc::IPPROTO_TCP as u8;
const UDP: u8 = libc::IPPROTO_UDP as u8;
const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;
const ICMP: [u8; 2] = [libc::IPPROTO_ICMP as u8, ICMPV6];

/// What the rules need to know about the machine.
#[derive(Clone, Debug, Default)]
pub struct Site {
    /// The interfaces on which the IP hooks see the WAN's traffic.
    pub interfaces: Vec<String>,
    /// One of them is a bridge.
    pub bridged: bool,
    /// The user that the gateway runs as.
    pub user: u32,
}

impl Ruleset {
    /// The rules under which flows cleared in `generation` stay in the kernel.
    pub fn new(config: &Config, site: &Site, generation: Generation) -> Self {
        let marks = config.mark_mask;
        let cleared = Stamp::Cleared(generation);
        let composer = Composer { config, site, marks, cleared };

        let mut chains = vec![composer.related(), composer.related_leaving()];
        chains.extend([composer.ask(), composer.recheck(), composer.stamp()]);
        chains.extend([composer.refuse(Action::Drop), composer.refuse(Action::Reject)]);
        for hook in [Hook::Input, Hook::Forward, Hook::Postrouting] {
            chains.extend([composer.question(hook), composer.answer(hook), composer.blocked(hook)]);
            chains.extend(sides(hook).iter().map(|&side| composer.peer(hook, side)));
        }
        Self { chains, exempt: IpNet::aggregate(&config.exempt_networks()) }
    }
}

struct Composer<'a> {
    config: &'a Config,
    site: &'a Site,
    marks: Marks,
    cleared: Stamp,
}

impl Composer<'_> {
    /// The first base chain.
    fn question(&self, hook: Hook) -> Chain {
        // Whatever an earlier table left in our bits is not an answer.
        let mut rules = vec![vec![self.marked(Packet), self.erase(Packet)]];
        // The gateway's own packets are checked after routing, and not in the output hook, where the
        // interface may yet change and where our bits would upset routing by mark. Forwarded packets
        // are looked at again, since nothing tells them from those of a local tunnel.
        let related = if hook == Hook::Postrouting { "related_leaving" } else { "related" };
        rules.push(vec![Related, Jump(related.into())]);
        for &side in sides(hook) {
            for name in &self.site.interfaces {
                rules.push(vec![Interface(side, name.clone()), Jump(peer_chain(hook, side))]);
            }
        }
        rules.push(vec![self.marked(Packet), Goto("ask".into())]);
        Chain { name: hook_name(hook).into(), hook: Some((hook, self.config.priority)), rules }
    }

    /// Packets that carry the mark of another packet's flow.
    fn related(&self) -> Chain {
        // Any router may report an error about an open flow. Dropping those breaks path MTU discovery.
        let open = [self.marked(Flow), self.lacks(Flow, Stamp::Refused)];
        let mut rules = ICMP.map(|icmp| [&open[..], &[Protocol(icmp), Accept]].concat()).to_vec();
        // A foreseen flow inherits its parent's mark, yet may have another peer.
        rules.push(vec![Foreseen, self.erase(Flow)]);
        chain("related", rules)
    }

    /// Rejections must reach the peers that they are for. Open flows skip this chain with one test.
    fn related_leaving(&self) -> Chain {
        let mut rules = vec![vec![Protocol(TCP), TcpReset, Accept]];
        rules.extend(ICMP.map(|icmp| vec![Protocol(icmp), Accept]));
        rules.push(vec![Jump("related".into())]);
        chain("related_leaving", rules)
    }

    /// Adds one side to the question, unless the kernel can settle it.
    fn peer(&self, hook: Hook, side: Side) -> Chain {
        let mut rules = Vec::new();
        match self.config.direction {
            Direction::Both => {}
            Direction::Inbound => rules.push(vec![Reply(side == Source), Return]),
            Direction::Outbound => rules.push(vec![Reply(side == Destination), Return]),
        }
        // Bans come before the fast path: that is how they stop open flows.
        for family in [V4, V6] {
            let blocked = Member(side, Set::Blocked(family));
            rules.push(vec![Family(family), blocked, Goto(blocked_chain(hook))]);
        }
        rules.push(vec![self.has(Flow, self.cleared), Return]);
        for family in [V4, V6] {
            rules.push(vec![Family(family), Member(side, Set::Exempt(family)), Return]);
        }
        rules.extend(self.unchecked(hook));
        rules.push(vec![Write(Packet, self.marks.ask(side), self.marks.ask(side))]);
        chain(&peer_chain(hook, side), rules)
    }

    /// Refuses a packet whose peer is blocked in the kernel.
    fn blocked(&self, hook: Hook) -> Chain {
        let mut rules = self.unchecked(hook);
        rules.push(vec![Count(Counter::Blocked), self.refusal(hook)]);
        chain(&blocked_chain(hook), rules)
    }

    /// The traffic that passes whoever the peer is.
    fn unchecked(&self, hook: Hook) -> Vec<Rule> {
        let tests = self.housekeeping(hook).into_iter().chain(self.own_links(hook));
        tests.map(|tests| [tests, vec![Return]].concat()).collect()
    }

    /// DHCP and neighbour discovery, without which the link itself fails.
    fn housekeeping(&self, hook: Hook) -> Vec<Rule> {
        if hook == Hook::Forward && !self.site.bridged {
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
    fn own_links(&self, hook: Hook) -> Vec<Rule> {
        let ports = self.config.named_server_ports();
        let dns = if ports.is_empty() { &[][..] } else { &[UDP, TCP] };
        // Names are often resolved by a daemon that runs as another user.
        let dns = dns.iter().map(|&protocol| (protocol, 53, None));
        let links = ports.iter().map(|&port| (TCP, port, Some(User(self.site.user))));
        let rules = dns.chain(links).filter_map(|(protocol, port, user)| match hook {
            Hook::Input => Some(vec![Reply(true), Protocol(protocol), Port(Source, port)]),
            Hook::Forward => None,
            Hook::Postrouting => {
                let tests = [Reply(false), Protocol(protocol), Port(Destination, port)];
                Some(tests.into_iter().chain(user).collect())
            }
        });
        rules.collect()
    }

    /// Queues a packet, under the failure policy unless its flow is open.
    fn ask(&self) -> Chain {
        let fails_open = self.config.fails_open();
        let not_refused = self.lacks(Flow, Stamp::Refused);
        let mut rules = if fails_open { vec![vec![Hung, Accept]] } else { Vec::new() };
        rules.extend([
            vec![not_refused.clone(), self.marked(Flow), Goto("recheck".into())],
            // This flow is older than the rules.
            vec![not_refused, Established, Goto("recheck".into())],
            vec![self.queue(fails_open)],
        ]);
        chain("ask", rules)
    }

    fn recheck(&self) -> Chain {
        let open = self.marks.open();
        chain("recheck", vec![vec![Write(Packet, open, open), self.queue(true)]])
    }

    /// The second base chain.
    fn answer(&self, hook: Hook) -> Chain {
        let rules = vec![
            vec![Is(Packet, self.marks.mask(), 0), Accept],
            vec![self.has(Packet, Stamp::Refused), self.refusal(hook)],
            vec![Jump("stamp".into())],
            vec![self.erase(Packet)],
        ];
        let name = format!("{}_answer", hook_name(hook));
        Chain { name, hook: Some((hook, self.config.priority + 1)), rules }
    }

    /// Moves the answer from a packet that passes to its flow.
    fn stamp(&self) -> Chain {
        let unanswered = Is(Packet, self.marks.answered(), 0);
        let mut rules = vec![vec![unanswered, Count(Counter::Bypassed), Return]];
        // The verdict on a router that reports an error says nothing about the flow's peer.
        rules.extend(ICMP.map(|icmp| vec![Related, Protocol(icmp), Return]));
        rules.push(vec![self.has(Packet, self.cleared), self.write(self.cleared), Return]);
        // This includes an answer from a generation that ended while the packet waited.
        rules.push(vec![self.write(Stamp::Provisional)]);
        chain("stamp", rules)
    }

    fn refuse(&self, action: Action) -> Chain {
        let mut rules = vec![vec![self.write(Stamp::Refused)]];
        match action {
            Action::Drop => rules.push(vec![Drop]),
            Action::Reject => rules.extend([vec![Protocol(TCP), SendReset], vec![SendProhibited]]),
        }
        chain(refusal_chain(action), rules)
    }

    fn refusal(&self, hook: Hook) -> Clause {
        // The kernel cannot reject after routing.
        let action = if hook == Hook::Postrouting { Action::Drop } else { self.config.action };
        Goto(refusal_chain(action).into())
    }

    fn queue(&self, bypass: bool) -> Clause {
        Queue { numbers: self.config.queue_numbers(), bypass }
    }

    fn marked(&self, mark: Mark) -> Clause {
        IsNot(mark, self.marks.mask(), 0)
    }

    fn has(&self, mark: Mark, stamp: Stamp) -> Clause {
        Is(mark, self.marks.mask(), self.marks.bits(stamp))
    }

    fn lacks(&self, mark: Mark, stamp: Stamp) -> Clause {
        IsNot(mark, self.marks.mask(), self.marks.bits(stamp))
    }

    fn write(&self, stamp: Stamp) -> Clause {
        Write(Flow, self.marks.mask(), self.marks.bits(stamp))
    }

    fn erase(&self, mark: Mark) -> Clause {
        Write(mark, self.marks.mask(), 0)
    }
}

/// The sides of a packet that can be beyond the WAN.
fn sides(hook: Hook) -> &'static [Side] {
    match hook {
        Hook::Input => &[Source],
        Hook::Forward => &[Source, Destination],
        Hook::Postrouting => &[Destination],
    }
}

fn chain(name: &str, rules: Vec<Rule>) -> Chain {
    Chain { name: name.into(), hook: None, rules }
}

fn hook_name(hook: Hook) -> &'static str {
    match hook {
        Hook::Input => "input",
        Hook::Forward => "forward",
        Hook::Postrouting => "postrouting",
    }
}

fn peer_chain(hook: Hook, side: Side) -> String {
    format!("{}_{}", hook_name(hook), if side == Source { "source" } else { "destination" })
}

fn blocked_chain(hook: Hook) -> String {
    format!("{}_blocked", hook_name(hook))
}

fn refusal_chain(action: Action) -> &'static str {
    match action {
        Action::Drop => "refuse_silently",
        Action::Reject => "refuse_openly",
    }
}
