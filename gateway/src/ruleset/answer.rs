//! The chains that act on the stamp with which a packet comes back from the queue.

use super::Clause::{self, *};
use super::{
    Chain, Composer, Counter, FAMILIES, Hook, ICMP, Key, Rule, Set, TCP, chain, name, sides,
};
use crate::config::Action;
use crate::labels::{ASKED, STOPPED};
use crate::marks::{Side, Stamp};

impl Composer<'_> {
    /// The rules with which a hook's second base chain starts, and the chains that they lead to.
    pub(super) fn answer(&self, hook: Hook) -> (Vec<Rule>, Vec<Chain>) {
        let mut rules = vec![vec![MarkIs(self.marks.mask(), 0), Accept]];
        rules.extend(self.note_opened());
        rules.push(vec![self.stamped(Stamp::Refused), self.refusal(hook)]);
        for &side in sides(hook) {
            let flooding = || self.stamped(Stamp::Flooding(side));
            rules.extend(FAMILIES.map(|family| {
                let period = Some(self.config.flood_hold);
                let block = Insert(Key::Address(side, family), Set::Blocked(family), period);
                vec![flooding(), Family(family), block]
            }));
            // This is a rule apart, because an insertion into a full set ends its rule.
            rules.push(vec![flooding(), self.refusal(hook)]);
        }
        rules.extend([vec![Jump(name(hook, "passed"))], vec![self.erase()]]);

        let mut chains = vec![self.passed(hook)];
        chains.extend(sides(hook).iter().map(|&side| self.clear_peer(hook, side)));
        (rules, chains)
    }

    pub(super) fn refuse(&self, action: Action) -> Chain {
        // A rejection can inherit the packet's mark, and be routed by it.
        let mut rules = vec![vec![self.erase(), AddLabel(STOPPED)]];
        match action {
            Action::Drop => rules.push(vec![Drop]),
            Action::Reject => rules.extend([vec![Protocol(TCP), SendReset], vec![SendProhibited]]),
        }
        chain(refusal_chain(action).into(), rules)
    }

    pub(super) fn refusal(&self, hook: Hook) -> Clause {
        // The kernel cannot reject after routing.
        let action = if hook == Hook::Postrouting { Action::Drop } else { self.config.action };
        Goto(refusal_chain(action).into())
    }

    /// Clears the flow of a packet that passes, if its stamp says so.
    fn passed(&self, hook: Hook) -> Chain {
        let mask = self.marks.mask();
        let mut rules = vec![vec![MarkIs(self.marks.answered(), 0), Count(Counter::Bypassed)]];
        // The verdict on a router that reports an error says nothing about the flow's peer.
        rules.extend(ICMP.map(|icmp| vec![Related, Protocol(icmp), Return]));
        // This includes a stamp from a generation that ended while the packet waited.
        let uncleared = MarkIsNot(mask, self.marks.bits(Stamp::Cleared(self.generation)));
        rules.push(vec![uncleared, AddLabel(ASKED), Return]);
        rules.push(vec![AddLabel(self.clearance.bits()), self.has_clearance(), Return]);
        // The flow has no label, or another clearance is already in it.
        rules.extend(self.for_each_peer(hook, |side| clear_chain(hook, side)));
        chain(name(hook, "passed"), rules)
    }

    /// Clears all the open flows of the peer on one side.
    fn clear_peer(&self, hook: Hook, side: Side) -> Chain {
        let insert = FAMILIES.map(|family| {
            let clear = Insert(Key::Address(side, family), self.cleared_peers(family), None);
            vec![First(false), Family(family), clear]
        });
        chain(clear_chain(hook, side), self.direction(side).into_iter().chain(insert).collect())
    }

    fn stamped(&self, stamp: Stamp) -> Clause {
        MarkIs(self.marks.mask(), self.marks.bits(stamp))
    }
}

fn clear_chain(hook: Hook, side: Side) -> String {
    name(hook, &format!("clear_{}", side.name()))
}

fn refusal_chain(action: Action) -> &'static str {
    match action {
        Action::Drop => "refuse_silently",
        Action::Reject => "refuse_openly",
    }
}
