//! Keeps a new UDP flow on one port under source NAT that picks ports at random.
//!
//! The kernel learns of a flow only once its first packet has passed. A second datagram that comes
//! while the first is queued starts a flow of its own, and since Linux 6.12 gets a port of its own.
//! So such datagrams are queued before connection tracking sees them, and released after the first.
//! That costs each UDP packet a lookup, so these rules exist only where there is such NAT.

use std::time::Duration;

use super::Clause::*;
use super::{Chain, Composer, FAMILIES, Hook, Key, Rule, Set, UDP, name};
use crate::marks::Side::Destination;

/// After defragmentation, and before connection tracking.
const PRIORITY: i32 = -350;

/// How long a datagram may wait in a queue unread, on top of `lookup_timeout`.
const UNREAD: Duration = Duration::from_secs(1);

/// How long a first datagram may take from our last chain to the end of the firewall.
const ON_ITS_WAY: Duration = Duration::from_millis(20);

impl Composer<'_> {
    /// The base chains that queue the datagrams which follow a queued one.
    pub(super) fn detours(&self) -> Vec<Chain> {
        let detour = |hook| {
            let rules = FAMILIES.map(|family| {
                let opening = Member(Key::Flow(family), Set::Opening(family));
                vec![Protocol(UDP), Family(family), opening, self.erase(), self.queue(true)]
            });
            Chain { name: name(hook, "detour"), hook: Some((hook, PRIORITY)), rules: rules.into() }
        };
        if self.site.random_nat {
            [Hook::Prerouting, Hook::Output].map(detour).into()
        } else {
            vec![]
        }
    }

    /// Notes the flow of a first datagram that is about to be queued on its way out.
    pub(super) fn note_opening(&self) -> Vec<Rule> {
        let outwards = self.marks.ask(Destination);
        self.for_first_datagrams(|key, set| {
            let longest_wait = self.config.lookup_timeout + UNREAD;
            vec![MarkIs(outwards, outwards), Insert(key, set, Some(longest_wait))]
        })
    }

    /// Lets that note run out, now that the datagram is back.
    pub(super) fn note_opened(&self) -> Vec<Rule> {
        self.for_first_datagrams(|key, set| {
            vec![Member(key, set), Insert(key, set, Some(ON_ITS_WAY))]
        })
    }

    fn for_first_datagrams(&self, clauses: impl Fn(Key, Set) -> Rule) -> Vec<Rule> {
        let rule = |family| {
            let tests = vec![Protocol(UDP), First(true), Family(family)];
            [tests, clauses(Key::Flow(family), Set::Opening(family))].concat()
        };
        if self.site.random_nat { FAMILIES.map(rule).into() } else { vec![] }
    }
}
