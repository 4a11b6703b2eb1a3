//! The gateway's nftables rules, as a plain value.
//!
//! Each hook has two base chains. The first, in `question`, finds the packet's peers, lets cleared
//! flows through and queues the rest with a question in the mark. The second, in `answer`, acts on
//! the stamp that replaces it. In these hooks destination NAT is done and source NAT is still to
//! come, so both addresses are the real ones.
//!
//! The machine's own packets are checked after routing, and not in the output hook, where the
//! interface may yet change and where our bits would upset routing by mark. Forwarded packets are
//! looked at again there, since nothing tells them from those of a local tunnel.

mod answer;
mod exceptions;
mod frames;
mod model;
mod question;
mod random_nat;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use blindwall_filter::Family::{self, V4, V6};
use ipnet::IpNet;

pub use self::frames::frame_rules;
use self::model::Clause::*;
pub use self::model::{
    Chain, Clause, Counter, Encapsulation, Hook, Key, Parity, Rule, Ruleset, Set,
};
use crate::config::{Action, Config};
use crate::labels::{CLEARANCE_MASK, Clearance};
use crate::marks::Side::{Destination, Source};
use crate::marks::{Generation, Marks, Side};
use crate::site::{Bridge, InterfacePattern, Site};

/// Where the gateway sends its heartbeats: the discard port of an unusual loopback address.
pub const HEARTBEAT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 98, 119, 1), 9);

/// How long the rules wait for the next heartbeat before they take the gateway for hung.
pub const LIFE: Duration = Duration::from_secs(2);

/// The empty chain that tells [`Ruleset::policy_only`] from the rules of a gateway that ran.
pub const NOT_STARTED: &str = "gateway_did_not_start";

pub const FAMILIES: [Family; 2] = [V4, V6];

/// Before any other table's chain, and before connection tracking.
const HEARTBEAT_PRIORITY: i32 = -500;

/// The first priority after destination NAT.
const AFTER_NAT: i32 = -99;

const TCP: u8 = libc::IPPROTO_TCP as u8;
const UDP: u8 = libc::IPPROTO_UDP as u8;
const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;
const ICMP: [u8; 2] = [libc::IPPROTO_ICMP as u8, ICMPV6];

impl Ruleset {
    /// The rules of one epoch. A stamp of `generation` gives a flow the `clearance`, with which it
    /// stays in the kernel.
    pub fn new(config: &Config, site: &Site, generation: Generation, clearance: Clearance) -> Self {
        let marks = config.mark_mask;
        Composer { config, site, marks, generation, clearance, has_queues: true }.compose()
    }

    /// Rules that apply the failure policy, and queue nothing, for a gateway that cannot start.
    pub fn policy_only(config: &Config, site: &Site) -> Self {
        let composer = Composer {
            config,
            site,
            marks: config.mark_mask,
            generation: Generation::FIRST,
            clearance: Clearance::random(),
            has_queues: false,
        };
        let mut ruleset = composer.compose();
        ruleset.chains.push(chain(NOT_STARTED.into(), Vec::new()));
        ruleset
    }
}

struct Composer<'a> {
    config: &'a Config,
    site: &'a Site,
    marks: Marks,
    generation: Generation,
    clearance: Clearance,
    has_queues: bool,
}

impl Composer<'_> {
    fn compose(&self) -> Ruleset {
        let mut chains =
            vec![self.recheck(), self.refuse(Action::Drop), self.refuse(Action::Reject)];
        for hook in [Hook::Input, Hook::Forward, Hook::Postrouting] {
            let (question, question_chains) = self.question(hook);
            let (answer, answer_chains) = self.answer(hook);
            chains.extend(base_chains(hook, self.config.priority, question, answer));
            chains.extend(question_chains.into_iter().chain(answer_chains));
        }
        chains.extend(self.bridged());
        chains.extend(self.detours());
        chains.extend(self.config.fails_open().then(|| self.heartbeat()));
        Ruleset { chains, exempt: IpNet::aggregate(&self.config.exempt_networks()) }
    }

    /// Asks about the first packet of a bridged flow before the bridge sees it.
    ///
    /// A bridge copies a frame that it floods, or shows to `tcpdump`. The kernel refuses to queue
    /// such a copy of a flow's first packet, and drops it, so the forward hook is too late.
    fn bridged(&self) -> Vec<Chain> {
        if self.site.bridges.is_empty() {
            return Vec::new();
        }
        let hook = Hook::Prerouting;
        let if_bridged = |part| {
            let rule = |bridge: &Bridge| {
                let from_bridge = Interface(Source, InterfacePattern::Name(bridge.name.clone()));
                vec![
                    First(true),
                    from_bridge,
                    NotAddressedTo(bridge.address),
                    Goto(name(hook, part)),
                ]
            };
            self.site.bridges.iter().map(rule).collect()
        };
        let priority = self.config.priority.max(AFTER_NAT);
        let mut chains =
            base_chains(hook, priority, if_bridged("bridged"), if_bridged("bridged_answer"))
                .to_vec();
        for (part, (rules, others)) in
            [("bridged", self.question(hook)), ("bridged_answer", self.answer(hook))]
        {
            chains.push(chain(name(hook, part), rules));
            chains.extend(others);
        }
        chains
    }

    /// Takes in the datagrams by which the gateway shows that it has not hung. A transaction would
    /// do too, but each one makes every running `nft` start again.
    fn heartbeat(&self) -> Chain {
        let mut rule = vec![
            Family(V4),
            Address(Destination, (*HEARTBEAT.ip()).into()),
            Protocol(UDP),
            Port(Destination, HEARTBEAT.port()),
            User(self.site.user),
        ];
        rule.extend(FAMILIES.map(|family| Renew(family, LIFE)));
        rule.extend([Count(Counter::Heartbeats), Drop]);
        let hook = Some((Hook::Output, HEARTBEAT_PRIORITY));
        Chain { name: "heartbeat".into(), hook, rules: vec![rule] }
    }

    /// Jumps to a chain for each side of the packet that is beyond the WAN.
    fn for_each_peer(&self, hook: Hook, target: impl Fn(Side) -> String) -> Vec<Rule> {
        let mut rules = Vec::new();
        for &side in sides(hook) {
            if hook == Hook::Prerouting {
                // Only bridged frames get here, and both of their ends are peers.
                rules.push(vec![Jump(target(side))]);
                continue;
            }
            for pattern in &self.site.interfaces {
                rules.push(vec![Interface(side, pattern.clone()), Jump(target(side))]);
            }
        }
        rules
    }

    fn queue(&self, bypass: bool) -> Clause {
        match (self.has_queues, bypass) {
            (true, _) => Queue { numbers: self.config.queue_numbers(), bypass },
            (false, true) => Accept,
            (false, false) => Drop,
        }
    }

    fn marked(&self) -> Clause {
        MarkIsNot(self.marks.mask(), 0)
    }

    fn erase(&self) -> Clause {
        SetMark(self.marks.mask(), 0)
    }

    fn has_clearance(&self) -> Clause {
        LabelIs(CLEARANCE_MASK, self.clearance.bits())
    }

    fn cleared_peers(&self, family: Family) -> Set {
        Set::Cleared(family, if self.generation.is_odd() { Parity::Odd } else { Parity::Even })
    }
}

pub fn family(address: IpAddr) -> Family {
    if address.is_ipv4() { V4 } else { V6 }
}

/// The sides of a packet that can be beyond the WAN.
fn sides(hook: Hook) -> &'static [Side] {
    match hook {
        Hook::Input => &[Source],
        Hook::Prerouting | Hook::Forward => &[Source, Destination],
        Hook::Output | Hook::Postrouting => &[Destination],
    }
}

fn chain(name: String, rules: Vec<Rule>) -> Chain {
    Chain { name, hook: None, rules }
}

/// A hook's two base chains, of which the second runs straight after the first.
fn base_chains(hook: Hook, priority: i32, question: Vec<Rule>, answer: Vec<Rule>) -> [Chain; 2] {
    [
        Chain { name: hook.name().into(), hook: Some((hook, priority)), rules: question },
        Chain { name: name(hook, "answer"), hook: Some((hook, priority + 1)), rules: answer },
    ]
}

/// The name of one of a hook's other chains.
fn name(hook: Hook, part: &str) -> String {
    format!("{}_{part}", hook.name())
}
