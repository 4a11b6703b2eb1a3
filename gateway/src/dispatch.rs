//! Decides each queued packet's fate, and gathers unknown peers into lookups. It does no I/O.

use std::collections::HashMap;
use std::mem;
use std::net::IpAddr;
use std::time::Instant;

use blindwall_client::Verdicts;

use crate::cache::Cache;
use crate::config::{Action, Config};
use crate::cut_off::PeerRole;
use crate::kernel::queue::{Fate, Header, Packet};
use crate::marks::{Side, Stamp};
use crate::ruleset::Hook;

/// Why a packet met its fate, from the mildest reason to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ruling {
    Allowed,
    /// It passed without a verdict.
    FailedOpen,
    /// It passed because the gateway only monitors.
    WouldBlock,
    /// It was dropped for want of a verdict.
    FailedClosed,
    Blocked,
}

/// A packet that is done with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settled {
    pub id: u32,
    pub fate: Fate,
    pub ruling: Ruling,
    /// The peer that was judged last.
    pub peer: Option<IpAddr>,
    /// What that peer may be to the gateway itself.
    pub role: Option<PeerRole>,
}

/// Peers to ask the servers about. The answer goes to [`Dispatcher::answered`].
pub struct Lookup {
    pub peers: Vec<IpAddr>,
    /// When its first packet arrived.
    pub since: Instant,
    number: u64,
}

/// What the dispatcher works with during one turn.
pub struct Context<'a> {
    pub config: &'a Config,
    pub cache: &'a mut Cache,
    /// Whether the servers can be asked, and so whether cached verdicts are current.
    pub in_contact: bool,
    pub now: Instant,
}

#[derive(Default)]
pub struct Dispatcher {
    /// For the caller to drain.
    pub settled: Vec<Settled>,
    /// Datagrams that only waited for their flow's first. The caller lets them go on after
    /// `settled`.
    pub released: Vec<(u32, Fate)>,
    /// Whether `settled` has a [`Stamp::Flooding`], for the caller to take.
    pub has_flood_stamp: bool,
    /// Peers found in the cache, for the caller to take.
    pub hits: u64,
    /// Peers not found there, likewise.
    pub misses: u64,
    gathering: Option<Lookup>,
    lookups: u64,
    /// For each peer being asked about, the number of its lookup and its index in that lookup.
    asked: HashMap<IpAddr, (u64, usize)>,
    /// For each lookup, its packets in their order of arrival, with their peers' places.
    waiting: HashMap<u64, Vec<(Case, usize)>>,
    /// For each lookup, the datagrams that follow one of its packets.
    behind: HashMap<u64, Vec<Packet>>,
    waiting_packets: usize,
}

/// A packet on its way to a fate.
#[derive(Clone, Copy)]
struct Case {
    id: u32,
    mark: u32,
    open: bool,
    /// The peer that is being judged, and its side.
    peer: IpAddr,
    side: Side,
    destination_role: Option<PeerRole>,
    /// The destination, if it is yet to be judged, as for a packet from WAN to WAN or across a
    /// bridge.
    other: Option<IpAddr>,
    /// The ruling and stamp that the source got, once the destination is being judged.
    earlier: Option<(Ruling, Stamp)>,
}

impl Dispatcher {
    pub fn arrived(&mut self, packet: Packet, context: &mut Context) {
        let Packet { id, mark, hook, header } = packet;
        let question = context.config.mark_mask.question(mark);
        if question.is_none() && matches!(hook, Hook::Prerouting | Hook::Output) {
            return self.follow_first(packet, context);
        }
        let (Some(question), Some(header)) = (question, header) else {
            // Someone else's rule queued this packet, or it has no header to judge by.
            let (fate, ruling) = match context.config.fails_open() {
                true => (Fate::Continue(mark), Ruling::FailedOpen),
                false => (Fate::Drop, Ruling::FailedClosed),
            };
            return self.settled.push(Settled { id, fate, ruling, peer: None, role: None });
        };
        let Header { source, destination, .. } = header;
        let (peer, side) =
            if question.source { (source, Side::Source) } else { (destination, Side::Destination) };
        let case = Case {
            id,
            mark,
            open: question.open,
            peer,
            side,
            destination_role: PeerRole::of_destination(hook, &header),
            other: (question.source && question.destination).then_some(destination),
            earlier: None,
        };
        self.consider(case, context);
    }

    /// When the peers that are not yet asked about began to gather.
    pub fn gathering_since(&self) -> Option<Instant> {
        self.gathering.as_ref().map(|lookup| lookup.since)
    }

    pub fn take_lookup(&mut self) -> Option<Lookup> {
        self.gathering.take()
    }

    /// Settles the packets that waited for a lookup, which may have failed.
    pub fn answered(&mut self, lookup: Lookup, verdicts: Option<Verdicts>, context: &mut Context) {
        for (place, peer) in lookup.peers.iter().enumerate() {
            self.asked.remove(peer);
            if let Some(Verdicts { version, listed }) = &verdicts {
                context.cache.record(*peer, listed[place], *version);
            }
        }
        let cases = self.waiting.remove(&lookup.number).unwrap_or_default();
        self.waiting_packets -= cases.len();
        for (case, place) in cases {
            match (context.cache.judge(case.peer), &verdicts) {
                (Some(blocked), _) => self.judged(case, blocked, context.cache.stamp(), context),
                // The list has moved on since this verdict, so it serves for this packet alone.
                (None, Some(verdicts)) => {
                    let blocked = context.config.blocks(verdicts.listed[place]);
                    self.judged(case, blocked, Stamp::Provisional, context);
                }
                (None, None) => self.unjudged(case, context),
            }
        }
        let behind = self.behind.remove(&lookup.number).unwrap_or_default();
        self.waiting_packets -= behind.len();
        behind.into_iter().for_each(|packet| self.follow_first(packet, context));
    }

    /// Settles every waiting packet as if its lookup had failed.
    pub fn give_up(&mut self, context: &mut Context) {
        context.in_contact = false;
        for (case, _) in mem::take(&mut self.waiting).into_values().flatten() {
            self.unjudged(case, context);
        }
        self.asked.clear();
        for packet in mem::take(&mut self.behind).into_values().flatten() {
            self.follow_first(packet, context);
        }
        self.gathering = None;
        self.waiting_packets = 0;
    }

    /// How many packets wait for a lookup.
    pub fn waiting_packets(&self) -> usize {
        self.waiting_packets
    }

    /// Keeps a datagram back for as long as its flow's first may be waiting for a lookup. The rules
    /// in `random_nat` queue such datagrams, with no question.
    fn follow_first(&mut self, packet: Packet, context: &Context) {
        let peers = packet.header.iter().flat_map(|header| [header.source, header.destination]);
        match peers.filter_map(|peer| self.asked.get(&peer)).next() {
            Some(&(lookup, _)) if self.waiting_packets < context.config.queue_length => {
                self.behind.entry(lookup).or_default().push(packet);
                self.waiting_packets += 1;
            }
            _ => self.released.push((packet.id, Fate::Continue(packet.mark))),
        }
    }

    fn consider(&mut self, case: Case, context: &mut Context) {
        if !context.in_contact {
            return self.unjudged(case, context);
        }
        if let Some(blocked) = context.cache.judge(case.peer) {
            self.hits += 1;
            return self.judged(case, blocked, context.cache.stamp(), context);
        }
        self.misses += 1;
        // Open flows have room of their own, which a flood of new ones cannot take.
        if self.waiting_packets >= context.config.queue_length * if case.open { 2 } else { 1 } {
            return self.unjudged(Case { open: false, ..case }, context);
        }
        let (number, place) = *self.asked.entry(case.peer).or_insert_with(|| {
            let lookup = self.gathering.get_or_insert_with(|| {
                self.lookups += 1;
                Lookup { peers: Vec::new(), since: context.now, number: self.lookups }
            });
            lookup.peers.push(case.peer);
            (lookup.number, lookup.peers.len() - 1)
        });
        self.waiting.entry(number).or_default().push((case, place));
        self.waiting_packets += 1;
    }

    fn judged(&mut self, case: Case, blocked: bool, stamp: Stamp, context: &mut Context) {
        let config = context.config;
        if !blocked {
            self.pass(case, Ruling::Allowed, stamp, context);
        } else if config.monitor {
            self.pass(Case { other: None, ..case }, Ruling::WouldBlock, stamp, context);
        } else if context.cache.strike(case.peer) {
            self.has_flood_stamp = true;
            let flooding = config.mark_mask.stamped(case.mark, Stamp::Flooding(case.side));
            self.settle(case, Fate::Continue(flooding), Ruling::Blocked);
        } else if case.open || config.action == Action::Reject {
            // The rules drop it, once they have closed its flow or answered its sender.
            let refused = config.mark_mask.stamped(case.mark, Stamp::Refused);
            self.settle(case, Fate::Continue(refused), Ruling::Blocked);
        } else {
            self.settle(case, Fate::Drop, Ruling::Blocked);
        }
    }

    /// The failure policy. A flow that passes by it is asked about again at its next packet.
    fn unjudged(&mut self, case: Case, context: &mut Context) {
        if case.open && context.cache.was_blocked(case.peer) {
            self.judged(case, true, Stamp::Provisional, context);
        } else if case.open || context.config.fails_open() {
            self.pass(case, Ruling::FailedOpen, Stamp::Provisional, context);
        } else {
            self.settle(case, Fate::Drop, Ruling::FailedClosed);
        }
    }

    fn pass(&mut self, case: Case, ruling: Ruling, stamp: Stamp, context: &mut Context) {
        let (ruling, stamp) = match case.earlier {
            Some((earlier, same)) if same == stamp => (ruling.max(earlier), stamp),
            Some((earlier, _)) => (ruling.max(earlier), Stamp::Provisional),
            None => (ruling, stamp),
        };
        if let Some(peer) = case.other {
            let earlier = Some((ruling, stamp));
            let second = Case { peer, side: Side::Destination, other: None, earlier, ..case };
            return self.consider(second, context);
        }
        let mark = context.config.mark_mask.stamped(case.mark, stamp);
        self.settle(case, Fate::Continue(mark), ruling);
    }

    fn settle(&mut self, case: Case, fate: Fate, ruling: Ruling) {
        let role = case.destination_role.filter(|_| case.side == Side::Destination);
        self.settled.push(Settled { id: case.id, fate, ruling, peer: Some(case.peer), role });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use blindwall_protocol::Version;

    use super::Ruling::*;
    use super::*;
    use crate::config::OnFailure;
    use crate::marks::{Generation, Marks};

    const FOREIGN: u32 = 0x8000_00a5;
    const CLEARED: Stamp = Stamp::Cleared(Generation::FIRST);
    /// Peers are 192.0.2.x, and those with odd numbers are listed.
    const LISTED: u8 = 1;
    const UNLISTED: u8 = 2;

    struct World {
        config: Arc<Config>,
        cache: Cache,
        dispatcher: Dispatcher,
        in_contact: bool,
    }

    impl World {
        fn new(config: Config) -> Self {
            let config = Arc::new(config);
            let mut cache = Cache::new(config.clone());
            cache.written(0, Generation::FIRST);
            Self { config, cache, dispatcher: Dispatcher::default(), in_contact: true }
        }

        fn turn(&mut self, act: impl FnOnce(&mut Dispatcher, &mut Context)) -> Vec<(Ruling, Fate)> {
            let Self { config, cache, dispatcher, in_contact } = self;
            let now = Instant::now();
            act(dispatcher, &mut Context { config, cache, in_contact: *in_contact, now });
            dispatcher.settled.drain(..).map(|settled| (settled.ruling, settled.fate)).collect()
        }

        fn send(&mut self, from: u8, to: Option<u8>, open: bool) -> Vec<(Ruling, Fate)> {
            let marks = Marks::default();
            let mut mark = FOREIGN | marks.ask(Side::Source);
            mark |= if to.is_some() { marks.ask(Side::Destination) } else { 0 };
            mark |= if open { marks.open() } else { 0 };
            let packet = packet(from, to.unwrap_or(0), mark);
            self.turn(|dispatcher, with| dispatcher.arrived(packet, with))
        }

        fn answer(&mut self, version: Option<u64>) -> Vec<(Ruling, Fate)> {
            let lookup = self.dispatcher.take_lookup().unwrap();
            let odd = |peer: &IpAddr| matches!(peer, IpAddr::V4(peer) if peer.to_bits() % 2 == 1);
            let listed = lookup.peers.iter().map(odd).collect();
            let verdicts = version.map(|version| Verdicts { version: Version(version), listed });
            self.turn(|dispatcher, with| dispatcher.answered(lookup, verdicts, with))
        }
    }

    fn packet(from: u8, to: u8, mark: u32) -> Packet {
        let [source, destination] = [from, to].map(|host| [192, 0, 2, host].into());
        let header = Some(Header { source, destination, service: (17, 7) });
        Packet { id: 0, mark, hook: Hook::Forward, header }
    }

    fn stamped(stamp: Stamp) -> Fate {
        Fate::Continue(FOREIGN | Marks::default().bits(stamp))
    }

    #[test]
    fn packets_of_one_peer_share_a_lookup_and_known_peers_do_not_wait() {
        let mut world = World::new(Config::default());
        for from in [UNLISTED, LISTED, UNLISTED] {
            assert_eq!(world.send(from, None, false), []);
        }
        assert_eq!(world.dispatcher.gathering.as_ref().unwrap().peers.len(), 2);
        let allowed = (Allowed, stamped(CLEARED));
        assert_eq!(world.answer(Some(1)), [allowed, (Blocked, Fate::Drop), allowed]);

        assert_eq!(world.send(4, None, false), []);
        assert_eq!(world.send(UNLISTED, None, false), [allowed]);
        assert_eq!(world.send(LISTED, None, true), [(Blocked, stamped(Stamp::Refused))]);
    }

    #[test]
    fn a_datagram_goes_on_only_after_its_flows_first() {
        let mut world = World::new(Config::default());
        let second = Packet { id: 7, hook: Hook::Prerouting, ..packet(UNLISTED, 4, FOREIGN) };
        world.send(UNLISTED, Some(4), false);
        world.turn(|dispatcher, with| dispatcher.arrived(second, with));
        assert_eq!(world.answer(Some(1)), []);
        assert_eq!(world.dispatcher.released, []);
        assert_eq!(world.answer(Some(1)), [(Allowed, stamped(CLEARED))]);
        assert_eq!(world.dispatcher.released, [(7, Fate::Continue(FOREIGN))]);
        assert_eq!(world.dispatcher.waiting_packets(), 0);
    }

    #[test]
    fn a_verdict_overtaken_by_a_patch_clears_no_flow() {
        let mut world = World::new(Config::default());
        world.send(UNLISTED, None, false);
        world.cache.advance(Version(2));
        assert_eq!(world.answer(Some(1)), [(Allowed, stamped(Stamp::Provisional))]);
        assert_eq!(world.send(UNLISTED, None, true), []);
    }

    #[test]
    fn both_of_two_peers_must_pass() {
        for (to, expected) in [(4, (Allowed, stamped(CLEARED))), (LISTED, (Blocked, Fate::Drop))] {
            let mut world = World::new(Config::default());
            world.send(UNLISTED, Some(to), false);
            assert_eq!(world.answer(Some(1)), []);
            assert_eq!(world.answer(Some(1)), [expected]);
        }
    }

    #[test]
    fn without_a_verdict_new_flows_follow_the_policy_and_open_ones_carry_on() {
        let passes = (FailedOpen, stamped(Stamp::Provisional));
        let dropped = (FailedClosed, Fate::Drop);
        for (on_failure, new) in [(OnFailure::Drop, dropped), (OnFailure::Accept, passes)] {
            let mut world = World::new(Config { on_failure, ..Config::default() });
            world.send(UNLISTED, None, false);
            world.send(UNLISTED, None, true);
            assert_eq!(world.answer(None), [new, passes]);

            world.send(UNLISTED, None, false);
            world.send(LISTED, None, false);
            world.answer(Some(1));
            world.in_contact = false;
            assert_eq!(world.send(UNLISTED, None, false), [new]);
            assert_eq!(world.send(UNLISTED, None, true), [passes]);
            assert_eq!(world.send(LISTED, None, true), [(Blocked, stamped(Stamp::Refused))]);
        }
    }

    #[test]
    fn waiting_packets_are_bounded_and_overload_opens_nothing() {
        let mut world = World::new(Config { queue_length: 16, ..Config::default() });
        for open in [false, true] {
            (0..16).for_each(|from| assert_eq!(world.send(from, None, open), []));
            assert_eq!(world.send(LISTED, None, open), [(FailedClosed, Fate::Drop)]);
        }
        assert_eq!(world.turn(Dispatcher::give_up).len(), 32);
        assert_eq!(world.dispatcher.waiting_packets(), 0);
    }
}
