//! The chains that find a packet's peers, let cleared flows through, and queue the rest.

use super::Clause::{self, *};
use super::{
    Chain, Composer, Counter, FAMILIES, Hook, ICMP, Key, Rule, Set, TCP, chain, name, sides,
};
use crate::config::Direction;
use crate::labels::{ASKED, STOPPED};
use crate::marks::Side::{self, Destination, Source};

/// The flow has never been blocked.
const NOT_STOPPED: Clause = LabelIs(STOPPED, 0);

impl Composer<'_> {
    /// The rules with which a hook starts, and the chains that they lead to.
    pub(super) fn question(&self, hook: Hook) -> (Vec<Rule>, Vec<Chain>) {
        // Whatever an earlier table left in our bits is not an answer.
        let mut rules = vec![vec![self.marked(), self.erase()]];
        rules.extend(FAMILIES.map(|family| self.fast_path(hook, family)));
        rules.extend(self.for_each_peer(hook, |side| peer_chain(hook, side)));
        rules.push(vec![self.marked(), Goto(name(hook, "ask"))]);

        let mut chains = vec![self.related(hook), self.blocked(hook), self.ask(hook)];
        chains.extend(sides(hook).iter().map(|&side| self.peer(hook, side)));
        (rules, chains)
    }

    /// Queues a packet of an open flow, which passes if the gateway is not there to answer.
    pub(super) fn recheck(&self) -> Chain {
        let open = self.marks.open();
        chain("recheck".into(), vec![vec![SetMark(open, open), self.queue(true)]])
    }

    /// Leaves the chain if `direction` excludes the flows in which this side is the peer.
    pub(super) fn direction(&self, side: Side) -> Option<Rule> {
        match self.config.direction {
            Direction::Both => None,
            Direction::Inbound => Some(vec![Reply(side == Source), Return]),
            Direction::Outbound => Some(vec![Reply(side == Destination), Return]),
        }
    }

    /// Accepts a packet of a cleared flow, without even finding which of its addresses are peers.
    fn fast_path(&self, hook: Hook, family: blindwall_filter::Family) -> Rule {
        let unblocked = |&side| Absent(Key::Address(side, family), Set::Blocked(family));
        let tests = [Family(family), self.has_clearance()].into_iter();
        tests.chain(sides(hook).iter().map(unblocked)).chain([Accept]).collect()
    }

    /// Adds one side to the question, unless the kernel can settle it.
    fn peer(&self, hook: Hook, side: Side) -> Chain {
        let if_member = |family, set, then: &[Clause]| {
            [&[Family(family), Member(Key::Address(side, family), set)], then].concat()
        };
        let mut rules = Vec::from_iter(self.direction(side));
        for family in FAMILIES {
            // A ban comes before any clearance: that is how it stops open flows.
            rules.push(if_member(family, Set::Blocked(family), &[Goto(name(hook, "blocked"))]));
            rules.push(if_member(family, self.cleared_peers(family), &[First(false), Return]));
            rules.push(if_member(family, Set::Exempt(family), &[Return]));
        }
        rules.push(vec![self.has_clearance(), Return]);
        rules.push(vec![First(true), LabelIs(ASKED, ASKED), Return]);
        rules.extend(self.unless_needed(hook));
        rules.push(vec![SetMark(self.marks.ask(side), self.marks.ask(side))]);
        chain(peer_chain(hook, side), rules)
    }

    /// Refuses a packet whose peer is blocked in the kernel.
    fn blocked(&self, hook: Hook) -> Chain {
        let mut rules = self.unless_needed(hook);
        rules.push(vec![Count(Counter::Blocked), self.refusal(hook)]);
        chain(name(hook, "blocked"), rules)
    }

    /// Leaves the chain with a packet that passes whoever the peer is.
    fn unless_needed(&self, hook: Hook) -> Vec<Rule> {
        let unchecked = self.unchecked(hook).map(|tests| [tests, vec![Return]].concat());
        [vec![Related, Jump(name(hook, "related"))]].into_iter().chain(unchecked).collect()
    }

    /// Accepts the errors and resets that must get through.
    fn related(&self, hook: Hook) -> Chain {
        let rules = if hook == Hook::Postrouting {
            // Our rejections must reach the peers that they are for.
            let errors = ICMP.map(|icmp| vec![Protocol(icmp), Accept]);
            errors.into_iter().chain([vec![Protocol(TCP), TcpReset, Accept]]).collect()
        } else {
            // Any router may report an error about an open flow, and path MTU discovery needs that.
            ICMP.map(|icmp| vec![NOT_STOPPED, Protocol(icmp), Accept]).to_vec()
        };
        chain(name(hook, "related"), rules)
    }

    /// Queues a packet, under the failure policy unless its flow is open.
    fn ask(&self, hook: Hook) -> Chain {
        let fails_open = self.config.fails_open();
        let recheck = || vec![NOT_STOPPED, Goto("recheck".into())];
        let mut rules = if fails_open { vec![vec![Hung, Accept]] } else { Vec::new() };
        rules.push([vec![First(false)], recheck()].concat());
        rules.extend(self.note_opening());
        if !fails_open {
            rules.extend(self.lifelines(hook).into_iter().map(|tests| [tests, recheck()].concat()));
        }
        rules.push(vec![self.queue(fails_open)]);
        chain(name(hook, "ask"), rules)
    }
}

fn peer_chain(hook: Hook, side: Side) -> String {
    name(hook, side.name())
}
