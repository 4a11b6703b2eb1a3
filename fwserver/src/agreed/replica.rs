//! What the consensus engine asks of us: proposals, votes, and taking in its decisions.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_log::{Application, Entry};
use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::commit::Commit;
use blindwall_protocol::head::Notice;
use blindwall_protocol::message::PeerMessage;
use blindwall_protocol::update::{Ban, Command, HOLD, Order, PatchShares, Update};
use blindwall_protocol::{encode, unix_millis};

use super::policy::{self, HOLD_SLACK};
use super::state::{Bans, State};
use super::{Chain, Decided, Work};
use crate::server::Server;

/// How far the log may run ahead of this server's shares before it stops proposing patches. When
/// no server can apply them, they then stay few enough to be kept until one can.
const LEAD: u64 = 8;

pub struct Replica {
    server: Arc<Server>,
    state: State,
    decided_at: Instant,
    offered: Vec<Weak<Update>>,
    diverged: Option<u64>,
}

impl Replica {
    pub fn new(server: Arc<Server>) -> Self {
        let state = server.chain.borrow().latest().state();
        Self { server, state, decided_at: Instant::now(), offered: Vec::new(), diverged: None }
    }

    pub fn offer(&mut self, update: Weak<Update>) {
        self.offered.push(update);
    }

    /// Fails once the log has decided something that this server cannot follow.
    pub fn check(&self) -> Result<()> {
        if let Some(version) = self.diverged {
            bail!(
                "the other servers decided version {version}, which this one finds invalid; check that all run one release"
            );
        }
        Ok(())
    }

    /// When a hold ends or a ban comes due.
    pub fn next_wake(&self, now: Instant) -> Option<Instant> {
        let release = self.state.head.holder.map(|_| self.decided_at + HOLD);
        let wait = self.state.bans.first().map(|ban| ban.id.deadline.saturating_sub(unix_millis()));
        let lapse = wait.and_then(|wait| now.checked_add(Duration::from_millis(wait)));
        release.into_iter().chain(lapse).filter(|&wake| wake > now).min()
    }

    /// A version to prune up to, and its snapshot.
    pub fn prunable(&self) -> Option<(u64, Vec<u8>)> {
        let server = &self.server;
        let oldest = server
            .others()
            .map(|peer| server.peers.applied(peer))
            .fold(server.applied(), Option::min);
        let chain = server.chain.borrow();
        let version = policy::prune_point(&chain, oldest.unwrap_or(0))?;
        chain.get(version).map(|decided| (version, encode(&(&decided.notice, &decided.bans))))
    }

    /// The update that should go next: a lapse, then a hold, then the longest waiting.
    fn candidate(&mut self) -> Option<Arc<Update>> {
        let (head, now, age) = (&self.state.head, unix_millis(), self.decided_at.elapsed());
        self.offered.retain(|update| {
            update
                .upgrade()
                .is_some_and(|update| order(&update).is_some_and(|order| !order.is_outdated(head)))
        });
        let keeping_up = self.server.applied().is_some_and(|applied| applied + LEAD > head.version);
        let lapse = self.state.due(now).map(Arc::new);
        let waiting = lapse.into_iter().chain(self.offered.iter().filter_map(Weak::upgrade));
        let ranked = waiting.filter(|update| policy::is_timely(update, head, now, age)).filter_map(
            |update| {
                let rank = match order(&update) {
                    Some(order) if order.base > head.version => None,
                    Some(Order { command: Command::Hold(_), .. }) => Some(1),
                    Some(Order { command: Command::Deal { .. }, .. }) => Some(2),
                    Some(Order { command: Command::Patch(_), .. }) => keeping_up.then_some(2),
                    None => keeping_up.then_some(0),
                };
                Some((rank?, update))
            },
        );
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, update)| update)
    }

    /// The update in an entry and the state after it, if the entry's summary is that state.
    fn follow(&self, entry: &Entry) -> Option<(Update, State)> {
        let update = borsh::from_slice(&entry.body).ok()?;
        let next = self
            .state
            .next(self.server.node.cluster.id(), &update, blake3::hash(&entry.body).into())
            .ok()?;
        (encode(&next.head) == entry.summary).then_some((update, next))
    }

    fn work(&self, update: Update) -> Work {
        let (base, patch) = match update {
            Update::Lapse { through } => {
                return Work::Lapse(
                    self.state.bans.iter().take_while(|ban| ban.id <= through).cloned().collect(),
                );
            }
            Update::Signed { order: Order { base, command }, .. } => match command {
                Command::Hold(_) => return Work::Hold,
                Command::Deal { .. } => return Work::Deal,
                Command::Patch(patch) => (base, patch),
            },
        };
        let sealed = patch.shares.get(self.server.me.index());
        let Some(shares) =
            sealed.and_then(|sealed| PatchShares::open(sealed, base, &self.server.node.identity))
        else {
            return Work::Unknown;
        };
        let bans = patch.bans.iter().map(|ban| ban.id).collect();
        Work::Patch { bans, cancelled: patch.cancelled, shares }
    }

    fn move_to(&mut self, state: State) {
        self.server.metrics.decided.set(state.head.version as i64);
        self.server.metrics.bans.set(state.bans.len() as i64);
        (self.state, self.decided_at) = (state, Instant::now());
    }
}

impl Application for Replica {
    fn has_work(&mut self) -> bool {
        self.candidate().is_some()
    }

    fn propose(&mut self, _height: u64) -> Option<Entry> {
        loop {
            let update = self.candidate()?;
            let body = encode(&update);
            match self.state.next(
                self.server.node.cluster.id(),
                &update,
                blake3::hash(&body).into(),
            ) {
                Ok(next) => return Some(Entry { summary: encode(&next.head), body }),
                Err(_) if order(&update).is_none() => return None,
                Err(_) => self.offered.retain(|offered| !std::ptr::eq(offered.as_ptr(), &*update)),
            }
        }
    }

    fn validate(&mut self, _height: u64, entry: &Entry) -> bool {
        let age = self.decided_at.elapsed() + HOLD_SLACK;
        self.follow(entry).is_some_and(|(update, _)| {
            policy::is_timely(&update, &self.state.head, unix_millis(), age)
        })
    }

    fn decide(&mut self, entry: &Entry, commit: &Commit) {
        let Some((update, next)) = self.follow(entry) else {
            self.diverged.get_or_insert(commit.height);
            return;
        };
        let notice = Arc::new(Notice { head: next.head.clone(), commit: Some(commit.clone()) });
        let decided = Decided {
            notice,
            bans: next.bans.clone(),
            work: self.work(update),
            size: entry.body.len(),
        };
        self.server.chain.send_modify(|chain| chain.push(decided));
        self.move_to(next);
    }

    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool {
        let Ok((notice, bans)) = borsh::from_slice::<(Arc<Notice>, Bans)>(snapshot) else {
            return false;
        };
        let head = &notice.head;
        let genuine = head.version == height
            && head.bans == Ban::digest_all(&bans)
            && notice.is_certified(&self.server.node.cluster);
        if genuine {
            self.move_to(State { head: head.clone(), bans: bans.clone() });
            self.server.chain.send_replace(Chain::starting_at(notice, bans));
        }
        genuine
    }

    fn send(&mut self, to: u8, message: Arc<[u8]>) {
        self.server.send(PartySet::from_iter(Party::new(to)), &PeerMessage::Log(message.to_vec()));
    }
}

fn order(update: &Update) -> Option<&Order> {
    match update {
        Update::Signed { order, .. } => Some(order),
        Update::Lapse { .. } => None,
    }
}
