//! What is known of the other servers: who lags, whom to fetch from, and what they sent early.
//!
//! A peer's height is only its own claim. Every retry that a claim causes backs off and ends, so a
//! liar gets a few small messages and cannot keep this server from asking the others.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::wire::Message;

/// How long a server that is one height behind hopes to decide by itself.
const GRACE: Duration = Duration::from_millis(50);
/// The first pause before a fetch or reminder is repeated.
const RETRY: Duration = Duration::from_millis(250);
/// How often a fetch or reminder goes to a peer that does not answer.
const TRIES: u32 = 8;
/// How many early messages of votes are kept for a peer, besides one proposal.
const EARLY_VOTES: usize = 16;

pub struct Peers {
    peers: BTreeMap<u8, Peer>,
    /// No fetch goes out before this, while an answer is awaited.
    next_fetch: Instant,
}

struct Peer {
    up: bool,
    /// The highest height that it claims to have decided, and since when.
    claim: Option<(u64, Instant)>,
    /// The height of the snapshot that it last offered in place of items.
    pruned: u64,
    fetches: Backoff,
    reminders: Backoff,
    /// The height that it last fetched from us, and when.
    served: Option<(u64, Instant)>,
    /// Whether it has offered items that do not follow ours.
    stray: bool,
    early_votes: VecDeque<Message>,
    early_proposal: Option<Message>,
}

/// Counts tries without an answer, and doubles the pause after each.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Backoff {
    tries: u32,
    next: Instant,
}

impl Peers {
    pub fn new(servers: usize, me: u8, now: Instant) -> Self {
        let others = (1..=u8::MAX).take(servers).filter(|id| *id != me);
        Self { peers: others.map(|id| (id, Peer::new(false, now))).collect(), next_fetch: now }
    }

    pub fn contains(&self, id: u8) -> bool {
        self.peers.contains_key(&id)
    }

    pub fn is_up(&self, id: u8) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.up)
    }

    pub fn up(&self) -> impl Iterator<Item = u8> {
        self.peers.iter().filter(|(_, peer)| peer.up).map(|(id, _)| *id)
    }

    /// Forgets the peer, which may have restarted with less than it had.
    pub fn link(&mut self, id: u8, up: bool, now: Instant) {
        self.peers.entry(id).and_modify(|peer| *peer = Peer::new(up, now));
    }

    /// Notes that a peer claims to have decided a height.
    pub fn claim(&mut self, id: u8, decided: u64, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.claim.is_none_or(|(known, _)| known < decided) {
            peer.claim = Some((decided, now));
        }
        // It is alive, so it is worth one more try.
        peer.fetches.tries = peer.fetches.tries.min(TRIES - 1);
    }

    /// Notes that this server has moved on, and has told its peers.
    pub fn advanced(&mut self, now: Instant) {
        self.next_fetch = now;
        self.peers.values_mut().for_each(|peer| peer.reminders = Backoff::from(now + RETRY));
    }

    /// Notes that a peer's answer to a fetch was good.
    pub fn delivered(&mut self, id: u8, now: Instant) {
        self.peers.entry(id).and_modify(|peer| peer.fetches = Backoff::from(now));
    }

    /// Notes that a peer offered a snapshot, and counts the peers that have pruned as far.
    pub fn offered(&mut self, id: u8, height: u64, now: Instant) -> usize {
        self.peers.entry(id).and_modify(|peer| peer.pruned = height);
        self.next_fetch = now;
        self.peers.values().filter(|peer| peer.pruned >= height).count()
    }

    /// Notes that a peer offered items that do not follow ours. True the first time on a link.
    pub fn note_stray(&mut self, id: u8) -> bool {
        self.peers.get_mut(&id).is_some_and(|peer| !std::mem::replace(&mut peer.stray, true))
    }

    /// Whether a fetch to this peer is unanswered.
    pub fn was_asked(&self, id: u8) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.fetches.tries > 0)
    }

    /// The peer to fetch from now: the most reliable, and among equals the longest unasked.
    pub fn fetch_due(&mut self, decided: u64, now: Instant) -> Option<u8> {
        let due = |peer: &Peer| peer.fetch_at(decided).is_some_and(|at| at <= now);
        let ready = self.peers.iter_mut().filter(|(_, peer)| self.next_fetch <= now && due(peer));
        let (id, peer) = ready.min_by_key(|(_, peer)| peer.fetches)?;
        peer.fetches.tried(now);
        self.next_fetch = now + 2 * RETRY;
        Some(*id)
    }

    /// The peers to remind now of a height that they have not confirmed.
    pub fn reminders_due(&mut self, decided: u64, now: Instant) -> Vec<u8> {
        let mut due = Vec::new();
        for (id, peer) in &mut self.peers {
            if peer.remind_at(decided).is_some_and(|at| at <= now) {
                peer.reminders.tried(now);
                due.push(*id);
            }
        }
        due
    }

    /// Whether to answer a fetch. A peer that does not move on must pause between them.
    pub fn may_serve(&mut self, id: u8, height: u64, now: Instant) -> bool {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.up) else { return false };
        let allowed = peer.served.is_none_or(|(last, at)| last < height || at + RETRY <= now);
        if allowed {
            peer.served = Some((height, now));
        }
        allowed
    }

    /// Keeps a message for a later height or round, in place of the peer's oldest if need be.
    pub fn keep_early(&mut self, id: u8, message: Message) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if matches!(message, Message::Proposal(..)) {
            peer.early_proposal = Some(message);
            return;
        }
        if peer.early_votes.len() == EARLY_VOTES {
            peer.early_votes.pop_front();
        }
        peer.early_votes.push_back(message);
    }

    pub fn take_early(&mut self) -> Vec<(u8, Message)> {
        let early = self.peers.iter_mut().flat_map(|(id, peer)| {
            let messages = peer.early_proposal.take().into_iter().chain(peer.early_votes.drain(..));
            messages.map(|message| (*id, message))
        });
        early.collect()
    }

    pub fn deadline(&self, decided: u64) -> Option<Instant> {
        let times = self.peers.values().flat_map(|peer| {
            [peer.fetch_at(decided).map(|at| at.max(self.next_fetch)), peer.remind_at(decided)]
        });
        times.flatten().min()
    }
}

impl Peer {
    fn new(up: bool, now: Instant) -> Self {
        Self {
            up,
            claim: None,
            pruned: 0,
            fetches: Backoff::from(now),
            reminders: Backoff::from(now + RETRY),
            served: None,
            stray: false,
            early_votes: VecDeque::new(),
            early_proposal: None,
        }
    }

    fn fetch_at(&self, decided: u64) -> Option<Instant> {
        let (claim, since) = self.claim.filter(|(claim, _)| self.up && *claim > decided)?;
        let ready = if claim == decided + 1 { since + GRACE } else { since };
        Some(self.fetches.due()?.max(ready))
    }

    fn remind_at(&self, decided: u64) -> Option<Instant> {
        let lags = self.claim.is_none_or(|(claim, _)| claim < decided);
        self.reminders.due().filter(|_| self.up && lags)
    }
}

impl Backoff {
    fn due(&self) -> Option<Instant> {
        (self.tries < TRIES).then_some(self.next)
    }

    fn tried(&mut self, now: Instant) {
        self.tries += 1;
        self.next = now + RETRY * (1 << self.tries);
    }
}

impl From<Instant> for Backoff {
    fn from(next: Instant) -> Self {
        Self { tries: 0, next }
    }
}
