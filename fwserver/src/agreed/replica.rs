//! What the consensus engine asks of us: proposals, votes, and taking in its decisions.
//!
//! It reads no clock and no share. Its owner tells it the [`Circumstances`] before each event.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use blindwall_log::{Application, Item};
use blindwall_mpc::Party;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::Commit;
use blindwall_protocol::head::CertifiedHead;
use blindwall_protocol::identity::Identity;
use blindwall_protocol::update::{Command, Order, PAUSE, PatchShares, Timer, Update};
use blindwall_protocol::{Digest, Version, encode};
use tokio::sync::watch;

use crate::state::policy::{self, PAUSE_SLACK};
use crate::state::{Chain, Decided, Invalid, State, Timers, Work};

/// How far the log may run ahead of this server's shares before it stops proposing patches. When
/// no server can apply them, they then stay few enough to be kept until one can.
const LEAD: u64 = 8;

/// What the replica's choices depend on, beside the log itself.
#[derive(Clone, Copy)]
pub struct Circumstances {
    pub now: Instant,
    pub unix_millis: u64,
    /// The version of this server's shares, if they are sound.
    pub applied: Option<Version>,
}

/// Why an item of the log cannot come next.
#[derive(Debug, thiserror::Error)]
enum Misfit {
    #[error("it is no update that this release knows")]
    Unreadable,
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("it leads to another state here")]
    OtherState,
}

pub struct Replica {
    cluster: Arc<Cluster>,
    identity: Arc<Identity>,
    me: Party,
    /// Where decisions are published.
    chain: watch::Sender<Chain>,
    send: Box<dyn Fn(Party, Vec<u8>) + Send>,
    state: State,
    circumstances: Circumstances,
    decided_at: Instant,
    offered: Vec<Weak<Update>>,
}

impl Replica {
    pub fn new(
        cluster: Arc<Cluster>,
        identity: Arc<Identity>,
        me: Party,
        chain: watch::Sender<Chain>,
        send: impl Fn(Party, Vec<u8>) + Send + 'static,
        now: Instant,
    ) -> Self {
        let state = chain.borrow().latest().state();
        Self {
            cluster,
            identity,
            me,
            chain,
            send: Box::new(send),
            state,
            circumstances: Circumstances { now, unix_millis: 0, applied: None },
            decided_at: now,
            offered: Vec::new(),
        }
    }

    pub fn brief(&mut self, circumstances: Circumstances) {
        self.circumstances = circumstances;
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn offer(&mut self, update: Weak<Update>) {
        self.offered.push(update);
    }

    /// When a pause ends or a timer comes due.
    pub fn next_wake(&self) -> Option<Instant> {
        let Circumstances { now, unix_millis, .. } = self.circumstances;
        let resume = self.state.head.paused_for.map(|_| self.decided_at + PAUSE);
        let wait =
            self.state.timers.first().map(|timer| timer.id.deadline.saturating_sub(unix_millis));
        let lapse = wait.and_then(|wait| now.checked_add(Duration::from_millis(wait)));
        resume.into_iter().chain(lapse).filter(|&wake| wake > now).min()
    }

    /// A version to prune up to, and its snapshot, given the oldest shares that any server has.
    pub fn prunable(&self, oldest: Version) -> Option<(Version, Vec<u8>)> {
        let chain = self.chain.borrow();
        let version = policy::prune_point(&chain, oldest)?;
        chain.get(version).map(|decided| (version, encode(&(&decided.certified, &decided.timers))))
    }

    pub fn forget_before(&mut self, version: Version) {
        self.chain.send_modify(|chain| chain.prune(version));
    }

    /// How long ago the latest version was decided.
    fn age(&self) -> Duration {
        self.circumstances.now.duration_since(self.decided_at)
    }

    /// The update that should go next: a lapse, then a pause, then the longest waiting.
    fn candidate(&mut self) -> Option<Arc<Update>> {
        let head = &self.state.head;
        let age = self.age();
        let Circumstances { unix_millis: now, applied, .. } = self.circumstances;
        self.offered.retain(|update| {
            update
                .upgrade()
                .is_some_and(|update| order(&update).is_some_and(|order| !order.is_outdated(head)))
        });
        let keeping_up = applied.is_some_and(|applied| applied.0 + LEAD > head.version.0);
        let lapse = self.state.due(now).map(Arc::new);
        let waiting = lapse.into_iter().chain(self.offered.iter().filter_map(Weak::upgrade));
        let ranked = waiting.filter(|update| policy::is_timely(update, head, now, age)).filter_map(
            |update| {
                let rank = match order(&update) {
                    Some(order) if order.base > head.version => None,
                    Some(Order { command: Command::Pause(_), .. }) => Some(1),
                    Some(Order { command: Command::Deal { .. }, .. }) => Some(2),
                    Some(Order { command: Command::Patch(_), .. }) => keeping_up.then_some(2),
                    None => keeping_up.then_some(0),
                };
                Some((rank?, update))
            },
        );
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, update)| update)
    }

    /// The update in an item and the state that it makes after `state`, which must be the item's summary.
    fn follow(&self, state: &State, item: &Item) -> Result<(Update, State), Misfit> {
        let update = borsh::from_slice(&item.body).map_err(|_| Misfit::Unreadable)?;
        let next = state.next(self.cluster.domain(), &update, Digest::of(&item.body))?;
        if encode(&next.head) != item.summary {
            return Err(Misfit::OtherState);
        }
        Ok((update, next))
    }

    fn work(&self, update: Update) -> Work {
        let (base, patch) = match update {
            Update::Lapse { through } => {
                return Work::Lapse(
                    self.state
                        .timers
                        .iter()
                        .take_while(|timer| timer.id <= through)
                        .cloned()
                        .collect(),
                );
            }
            Update::Signed { order: Order { base, command }, .. } => match command {
                Command::Pause(_) => return Work::Pause,
                Command::Deal { .. } => return Work::Deal,
                Command::Patch(patch) => (base, patch),
            },
        };
        let sealed = patch.shares.get(self.me.index());
        let Some(shares) =
            sealed.and_then(|sealed| PatchShares::open(sealed, base, &self.identity))
        else {
            return Work::Unknown;
        };
        let timers = patch.timers.iter().map(|timer| timer.id).collect();
        Work::Patch { timers, cancelled: patch.cancelled, shares }
    }

    fn move_to(&mut self, state: State) {
        self.state = state;
        self.decided_at = self.circumstances.now;
    }
}

impl Application for Replica {
    fn has_work(&mut self) -> bool {
        self.candidate().is_some()
    }

    fn propose(&mut self, _height: u64) -> Option<Item> {
        loop {
            let update = self.candidate()?;
            let body = encode(&update);
            match self.state.next(self.cluster.domain(), &update, Digest::of(&body)) {
                Ok(next) => return Some(Item { summary: encode(&next.head), body }),
                Err(_) if order(&update).is_none() => return None,
                Err(invalid) => {
                    tracing::warn!(%invalid, "not proposing an admin's update");
                    self.offered.retain(|offered| !std::ptr::eq(offered.as_ptr(), &*update));
                }
            }
        }
    }

    fn validate(&mut self, _height: u64, item: &Item) -> bool {
        let age = self.age() + PAUSE_SLACK;
        self.follow(&self.state, item).is_ok_and(|(update, _)| {
            policy::is_timely(&update, &self.state.head, self.circumstances.unix_millis, age)
        })
    }

    fn following(&mut self, items: &[&Item]) -> usize {
        let mut state = self.state.clone();
        for (count, item) in items.iter().enumerate() {
            match self.follow(&state, item) {
                Ok((_, next)) => state = next,
                Err(misfit) => {
                    tracing::info!(version = %state.head.version.next(), "not taking a decided update: {misfit}");
                    return count;
                }
            }
        }
        items.len()
    }

    fn decide(&mut self, item: &Item, commit: &Commit) {
        let (update, next) =
            self.follow(&self.state, item).expect("the log decides only what follows");
        let certified =
            Arc::new(CertifiedHead { head: next.head.clone(), commit: Some(commit.clone()) });
        let decided = Decided {
            certified,
            timers: next.timers.clone(),
            work: self.work(update),
            size: item.body.len(),
        };
        self.chain.send_modify(|chain| chain.push(decided));
        self.move_to(next);
    }

    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool {
        let Ok((certified, timers)) = borsh::from_slice::<(Arc<CertifiedHead>, Timers)>(snapshot)
        else {
            return false;
        };
        let head = &certified.head;
        let genuine = head.version == Version(height)
            && head.timers == Timer::digest_all(&timers)
            && certified.is_genuine(&self.cluster);
        if genuine {
            self.move_to(State { head: head.clone(), timers: timers.clone() });
            self.chain.send_replace(Chain::starting_at(certified, timers));
        }
        genuine
    }

    fn send(&mut self, to: u8, message: Arc<[u8]>) {
        if let Some(peer) = Party::new(to) {
            (self.send)(peer, message.to_vec());
        }
    }
}

fn order(update: &Update) -> Option<&Order> {
    match update {
        Update::Signed { order, .. } => Some(order),
        Update::Lapse { .. } => None,
    }
}
