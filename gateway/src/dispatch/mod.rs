//! Decides each queued packet's fate, and holds it while an answer could change that. It does no
//! I/O.
//!
//! Every vault that lacks a verdict on a packet's peer is asked, even if the others have already
//! decided the packet. Otherwise the servers could tell verdicts from what is asked.

mod lookups;
#[cfg(test)]
mod tests;
#[cfg(test)]
pub mod world;

use std::collections::HashMap;
use std::mem;
use std::net::IpAddr;
use std::time::Instant;

use blindwall_client::Verdicts;

pub use self::lookups::Lookup;
use self::lookups::Lookups;
use crate::cache::Cache;
use crate::config::{Action, Config};
use crate::cut_off::PeerRole;
use crate::kernel::queue::{Fate, Header, Packet};
use crate::marks::{Side, Stamp};
use crate::ruleset::Hook;
use crate::vaults::{Claim, Judgement, Knowledge, Selection, Slot, VaultSet};

/// Why a packet met its fate, from the mildest reason to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ruling {
    Allowed,
    /// It passed without a verdict.
    FailedOpen,
    /// It passed because the gateway only monitors, or only monitors the vaults that block it.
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
    /// The peer that the ruling is about.
    pub peer: Option<IpAddr>,
    /// The vaults that block it, or would, among those that have answered so far.
    pub vaults: VaultSet,
    /// What that peer may be to the gateway itself.
    pub role: Option<PeerRole>,
}

/// What the dispatcher works with during one turn.
pub struct Context<'a> {
    pub config: &'a Config,
    pub cache: &'a mut Cache,
    /// Whether the servers can be asked about `main`, and so whether its cached verdicts are
    /// current.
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
    /// For the caller to run as they fall due.
    pub lookups: Lookups,
    waiting: HashMap<IpAddr, Waiting>,
    waiting_packets: usize,
    /// The selection by which the waiting packets were last considered.
    selection: Selection,
    /// Slow vaults that count as having no verdict for now, because packets that waited for them
    /// left no room to ask the others.
    skipped: VaultSet,
}

/// The packets that wait for verdicts on one peer, in their order of arrival.
#[derive(Default)]
struct Waiting {
    cases: Vec<Case>,
    /// The datagrams that follow one of them.
    behind: Vec<Packet>,
}

/// A packet on its way to a fate.
#[derive(Clone, Copy)]
struct Case {
    id: u32,
    mark: u32,
    open: bool,
    /// Its source is no peer, so if its flow is new, the inside has opened that.
    from_inside: bool,
    /// The peer that is being judged, and its side.
    peer: IpAddr,
    side: Side,
    inquiry: Inquiry,
    destination_role: Option<PeerRole>,
    /// The destination, if it is yet to be judged, as for a packet from WAN to WAN or across a
    /// bridge.
    other: Option<IpAddr>,
    /// What the source got, once the destination is being judged.
    earlier: Option<(Finding, Stamp)>,
}

/// How far the questions about a packet's peer have come.
#[derive(Clone, Copy, Default)]
struct Inquiry {
    /// This includes verdicts that a change has overtaken, which serve for this packet alone.
    known: Knowledge,
    /// No vault is asked twice for one packet.
    tried: VaultSet,
    awaited: VaultSet,
}

/// A ruling on one peer.
#[derive(Clone, Copy)]
struct Finding {
    ruling: Ruling,
    peer: IpAddr,
    vaults: VaultSet,
}

impl Case {
    fn finding(&self, ruling: Ruling, vaults: VaultSet) -> Finding {
        Finding { ruling, peer: self.peer, vaults }
    }

    fn claim(&self, slot: Slot) -> Claim {
        match self.open {
            _ if self.inquiry.known.answered.contains(slot) => Claim::Reserved,
            true => Claim::OpenFlow,
            false if self.from_inside => Claim::Reserved,
            false => Claim::Stranger,
        }
    }
}

impl Dispatcher {
    pub fn arrived(&mut self, packet: Packet, context: &mut Context) {
        self.adapt(context);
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
            let vaults = VaultSet::NONE;
            return self.settled.push(Settled { id, fate, ruling, peer: None, vaults, role: None });
        };
        let Header { source, destination, .. } = header;
        let (peer, side) =
            if question.source { (source, Side::Source) } else { (destination, Side::Destination) };
        let case = Case {
            id,
            mark,
            open: question.open,
            from_inside: !question.source,
            peer,
            side,
            inquiry: Inquiry::default(),
            destination_role: PeerRole::of_destination(hook, &header),
            other: (question.source && question.destination).then_some(destination),
            earlier: None,
        };
        self.consider(case, context);
    }

    /// Takes in the outcome of a lookup, which may have failed, and settles what that decides.
    pub fn answered(&mut self, lookup: Lookup, verdicts: Option<Verdicts>, context: &mut Context) {
        self.adapt(context);
        self.lookups.finish(&lookup);
        let Lookup { vault, peers, .. } = lookup;
        let stays = context.cache.vaults().named(vault.name).is_some_and(|it| it.tenancy == vault);
        let verdicts = verdicts.filter(|_| stays);
        if let Some(verdicts) = &verdicts {
            context.cache.record(vault, &peers, verdicts);
        }
        for (index, peer) in peers.into_iter().enumerate() {
            self.resume(peer, context, |Inquiry { known, awaited, .. }| {
                if let Some(verdicts) = verdicts.as_ref().filter(|_| awaited.contains(vault.slot)) {
                    known.learn(vault.slot, verdicts, index);
                }
                awaited.set(vault.slot, false);
            });
        }
    }

    /// Considers the waiting packets again, if a vault has come, gone, failed or fallen behind.
    pub fn adapt(&mut self, context: &mut Context) {
        let selection = context.cache.selection();
        let before = mem::replace(&mut self.selection, selection);
        let skipped_before = self.skipped;
        let load = self.waiting_packets.max(self.lookups.peers());
        if load >= context.config.queue_length || !self.skipped.is_empty() {
            self.skipped = self.lookups.laggards(context.now);
        }
        if selection.departures != before.departures {
            let start_over = |inquiry: &mut Inquiry| *inquiry = Inquiry::default();
            self.resume_all(context, start_over);
        } else if selection != before || !(self.skipped - skipped_before).is_empty() {
            self.resume_all(context, |_| {});
        }
    }

    /// Settles every waiting packet as if its lookups had failed.
    pub fn give_up(&mut self, context: &mut Context) {
        self.skipped = VaultSet::ALL;
        self.resume_all(context, |_| {});
    }

    /// How many packets wait for a lookup.
    pub fn waiting_packets(&self) -> usize {
        self.waiting_packets
    }

    fn resume_all(&mut self, context: &mut Context, update: impl Fn(&mut Inquiry)) {
        let peers: Vec<_> = self.waiting.keys().copied().collect();
        peers.into_iter().for_each(|peer| self.resume(peer, context, &update));
    }

    /// Considers the packets that wait for a peer again, each after an `update`.
    fn resume(&mut self, peer: IpAddr, context: &mut Context, update: impl Fn(&mut Inquiry)) {
        let Some(Waiting { cases, behind }) = self.waiting.remove(&peer) else { return };
        self.waiting_packets -= cases.len() + behind.len();
        for mut case in cases {
            update(&mut case.inquiry);
            self.consider(case, context);
        }
        behind.into_iter().for_each(|packet| self.follow_first(packet, context));
    }

    /// Keeps a datagram back for as long as its flow's first may be waiting for a lookup. The rules
    /// in `random_nat` queue such datagrams, with no question.
    fn follow_first(&mut self, packet: Packet, context: &Context) {
        let mut peers = packet.header.iter().flat_map(|header| [header.source, header.destination]);
        let awaited = peers.find(|peer| self.waiting.contains_key(peer));
        match awaited.and_then(|peer| self.waiting.get_mut(&peer)) {
            Some(waiting) if self.waiting_packets < context.config.queue_length => {
                waiting.behind.push(packet);
                self.waiting_packets += 1;
            }
            _ => self.released.push((packet.id, Fate::Continue(packet.mark))),
        }
    }

    /// Asks what is missing about a packet's peer, and settles the packet or has it wait.
    fn consider(&mut self, mut case: Case, context: &mut Context) {
        let selection = context.cache.selection();
        let mut askable = selection.asked() - selection.silent;
        let mut cached = context.cache.recall(case.peer);
        if !context.in_contact {
            // Nothing shows that the changes of the vaults that are out of reach would be heard of.
            askable = askable - VaultSet::MAIN;
            cached.current = cached.current & askable;
        }
        case.inquiry.known = case.inquiry.known.updated(cached);
        let missing = askable - case.inquiry.known.current;
        if case.inquiry.tried.is_empty() && context.in_contact {
            *(if missing.is_empty() { &mut self.hits } else { &mut self.misses }) += 1;
        }
        let has_room = self.inquire(&mut case, missing - self.skipped, context);

        let Inquiry { known, awaited, .. } = &mut case.inquiry;
        *awaited = (*awaited & selection.asked()) - selection.failing() - self.skipped;
        // Only then will the cache hear of every change that could alter the judgement.
        let lasts = (selection.asked() - selection.failing() - cached.current).is_empty();
        match selection.judge(*known, *awaited - known.current) {
            Judgement::Pending => {
                self.waiting.entry(case.peer).or_default().cases.push(case);
                self.waiting_packets += 1;
            }
            Judgement::Blocked { by } => self.block(case, by, lasts, context),
            Judgement::Allowed { would_block } => {
                self.pass(case, case.finding(Ruling::Allowed, would_block), lasts, context);
            }
            // The failure policy. Overload must open nothing, so it spares no open flow then.
            Judgement::Unknown { would_block, last_blocked } => {
                let open = case.open && has_room;
                if open && !last_blocked.is_empty() {
                    self.block(case, last_blocked, false, context);
                } else if open || context.config.fails_open() {
                    self.pass(case, case.finding(Ruling::FailedOpen, would_block), lasts, context);
                } else {
                    let finding = case.finding(Ruling::FailedClosed, VaultSet::NONE);
                    self.settle(case, Fate::Drop, finding);
                }
            }
        }
    }

    /// Asks those of the `missing` vaults that the budget covers. False if there is no room to wait.
    fn inquire(&mut self, case: &mut Case, missing: VaultSet, context: &mut Context) -> bool {
        let wanted = missing - case.inquiry.tried;
        if wanted.is_empty() {
            return true;
        }
        case.inquiry.tried = case.inquiry.tried | wanted;
        // Open flows have room of their own, which a flood of new ones cannot take.
        if self.waiting_packets >= context.config.queue_length * if case.open { 2 } else { 1 } {
            return false;
        }
        let now = context.now;
        let pay = |slot| context.cache.pay(slot, case.claim(slot), 1, now);
        let asked = self.lookups.ask(case.peer, wanted, now, pay);
        case.inquiry.awaited = case.inquiry.awaited | asked;
        true
    }

    /// If the judgement `lasts`, the kernel may go by it for later packets.
    fn block(&mut self, case: Case, by: VaultSet, lasts: bool, context: &mut Context) {
        let config = context.config;
        if config.monitor {
            let finding = case.finding(Ruling::WouldBlock, by);
            return self.pass(Case { other: None, ..case }, finding, lasts, context);
        }
        let stamped = |stamp| Fate::Continue(config.mark_mask.stamped(case.mark, stamp));
        let fate = if lasts && context.cache.strike(case.peer) {
            self.has_flood_stamp = true;
            stamped(Stamp::Flooding(case.side))
        } else if case.open || config.action == Action::Reject {
            // The rules drop it, once they have closed its flow or answered its sender.
            stamped(Stamp::Refused)
        } else {
            Fate::Drop
        };
        self.settle(case, fate, case.finding(Ruling::Blocked, by));
    }

    /// Unless the judgement `lasts`, the flow is asked about again at its next packet.
    fn pass(&mut self, case: Case, mut finding: Finding, lasts: bool, context: &mut Context) {
        if !finding.vaults.is_empty() {
            finding.ruling = Ruling::WouldBlock;
        }
        let mut stamp = if lasts { context.cache.clear(case.peer) } else { Stamp::Provisional };
        if let Some((earlier, earlier_stamp)) = case.earlier {
            finding = if earlier.ruling > finding.ruling { earlier } else { finding };
            stamp = if earlier_stamp == stamp { stamp } else { Stamp::Provisional };
        }
        if let Some(peer) = case.other {
            let second = Case {
                peer,
                side: Side::Destination,
                inquiry: Inquiry::default(),
                other: None,
                earlier: Some((finding, stamp)),
                ..case
            };
            return self.consider(second, context);
        }
        let mark = context.config.mark_mask.stamped(case.mark, stamp);
        self.settle(case, Fate::Continue(mark), finding);
    }

    fn settle(&mut self, case: Case, fate: Fate, Finding { ruling, peer, vaults }: Finding) {
        let role = case.destination_role.filter(|_| case.side == Side::Destination);
        self.settled.push(Settled { id: case.id, fate, ruling, peer: Some(peer), vaults, role });
    }
}
