//! What the consensus engine asks of us: proposals, votes, and taking in its decisions.
//!
//! It reads no clock and no share. Its owner tells its [`Agenda`] the circumstances before each event.

use std::sync::Arc;
use std::time::Instant;

use blindwall_log::{Application, Item};
use blindwall_mpc::Party;
use blindwall_protocol::certified::Proof;
use blindwall_protocol::charter::Amendment;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::{Commit, Validators};
use blindwall_protocol::identity::Identity;
use blindwall_protocol::lineage::{Lineage, Ratified};
use blindwall_protocol::update::{Command, PatchShares, Update};
use blindwall_protocol::{Digest, VaultName, Version};
use tokio::sync::watch;

use super::agenda::Agenda;
use super::decisions::Decisions;
use crate::state::{History, Invalid, State, Work, snapshot};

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

/// What a replica does to the world, beside publishing its decisions.
pub trait Outside: Send {
    fn send(&self, to: Party, message: Vec<u8>);

    /// Called before any decision that rests on these amendments is published.
    fn ratify(&self, lineage: &Lineage);
}

pub struct Replica {
    pub agenda: Agenda,
    cluster: Arc<Cluster>,
    identity: Arc<Identity>,
    me: Party,
    decisions: watch::Sender<Decisions>,
    outside: Box<dyn Outside>,
    history: History,
    /// As far as this log has it. The machine may have heard of more.
    lineage: Lineage,
    /// What the machine has heard of. None while the stored log is replayed, which needs no second opinion.
    known: Option<Arc<Lineage>>,
}

impl Replica {
    /// `decisions` must be at the cluster's genesis.
    pub fn new(
        cluster: Arc<Cluster>,
        identity: Arc<Identity>,
        me: Party,
        decisions: watch::Sender<Decisions>,
        outside: impl Outside + 'static,
        now: Instant,
    ) -> Self {
        let history = History::starting_at(decisions.borrow().state.clone(), Proof::Genesis);
        Self {
            agenda: Agenda::new(now),
            lineage: Lineage::genesis(&cluster.description),
            known: None,
            cluster,
            identity,
            me,
            decisions,
            outside: Box::new(outside),
            history,
        }
    }

    pub fn state(&self) -> &State {
        self.history.latest()
    }

    /// Takes in the lineage that this machine has heard of. Gives the first amendment there that this
    /// log lacks, whose commit the log should hear.
    pub fn heed(&mut self, known: Arc<Lineage>) -> Option<Arc<Ratified>> {
        self.known.insert(known).amendments().get(self.lineage.amendments().len()).cloned()
    }

    /// False if retired servers could have forged whatever these certified.
    fn credits(&self, validators: &Validators) -> bool {
        self.known.as_ref().is_none_or(|known| !known.charter().discredits(validators))
    }

    /// Whether a lineage parts from one in which a server was replaced.
    fn is_astray(&self, lineage: &Lineage) -> bool {
        self.known.as_ref().is_some_and(|known| {
            !known.charter().retired.is_empty() && known.following(lineage.amendments()).is_err()
        })
    }

    /// When a pause ends or a timer comes due.
    pub fn next_wake(&self) -> Option<Instant> {
        self.agenda.next_wake(self.state())
    }

    /// Forgets the updates that no server needs any more, if it is time. Gives the height that the
    /// log should prune up to, and its snapshot. `oldest` is as for [`History::prune`].
    pub fn prune(&mut self, oldest: impl Fn(VaultName) -> Version) -> Option<(u64, Vec<u8>)> {
        // Peers take nothing on the word of discredited servers, so the snapshot must be past those.
        let lineage = &self.lineage;
        let first = self
            .history
            .prune(oldest, |height| lineage.charter().discredits(lineage.validators_at(height)))?;
        for (name, chain) in &self.decisions.borrow().chains {
            let Some(head) = first.state.head(*name) else { continue };
            let applied = self.agenda.circumstances.applied.get(name).copied();
            chain.send_modify(|chain| chain.prune(head.version, applied));
        }
        Some((first.proof.height(), snapshot::write(&first.state, &first.proof, &self.lineage)))
    }

    /// The update in an item and the state that it makes after `state`, which must be the item's summary.
    fn follow(&self, state: &State, item: &Item) -> Result<(Update, Digest, State), Misfit> {
        let update = Update::from_body(&item.body).ok_or(Misfit::Unreadable)?;
        let digest = Digest::of(&item.body);
        let next = state.next(&self.cluster, &update, digest)?;
        if next.summary(digest) != item.summary {
            return Err(Misfit::OtherState);
        }
        Ok((update, digest, next))
    }

    /// What an update that is about to be decided asks of its vault's shares.
    fn work(&self, update: Update) -> Option<Work> {
        let order = match update {
            Update::Motion { .. } => return None,
            Update::Lapse { vault, through, .. } => {
                let timers = self.state().vaults().get(&vault)?.timers.iter();
                return Some(Work::Lapse(
                    timers.take_while(|timer| timer.id <= through).cloned().collect(),
                ));
            }
            Update::Order { order, .. } => order,
        };
        Some(match order.command {
            Command::Pause(_) => Work::Pause,
            Command::Grant(_) => Work::Grant,
            Command::Deal { .. } => Work::Deal,
            Command::Patch(patch) => {
                let sealed = patch.shares.get(self.me.index());
                let open =
                    |sealed| PatchShares::open(sealed, order.vault, order.base, &self.identity);
                match sealed.and_then(open) {
                    Some(shares) => Work::Patch {
                        entries: patch.entries,
                        timers: patch.timers,
                        cancelled: patch.cancelled,
                        shares,
                    },
                    None => Work::Unknown,
                }
            }
        })
    }
}

impl Application for Replica {
    fn has_work(&mut self) -> bool {
        self.agenda.next(self.history.latest()).is_some()
    }

    fn propose(&mut self, _height: u64) -> Option<Item> {
        let state = self.history.latest();
        loop {
            let update = self.agenda.next(state)?;
            let body = update.body().unwrap_or_default();
            let digest = Digest::of(&body);
            match state.next(&self.cluster, &update, digest) {
                Ok(next) => return Some(Item { summary: next.summary(digest), body }),
                Err(_) if matches!(*update, Update::Lapse { .. }) => return None,
                Err(invalid) => {
                    tracing::warn!(%invalid, "not proposing a member's update");
                    self.agenda.withdraw(&update);
                }
            }
        }
    }

    fn validate(&mut self, _height: u64, item: &Item) -> bool {
        let state = self.state();
        self.follow(state, item).is_ok_and(|(update, ..)| self.agenda.accepts(state, &update))
    }

    fn following(&mut self, items: &[&Item]) -> usize {
        if !self.credits(self.lineage.validators()) {
            return 0;
        }
        let mut state = self.state().clone();
        for (count, item) in items.iter().enumerate() {
            match self.follow(&state, item) {
                Ok((.., next)) => state = next,
                Err(misfit) => {
                    tracing::info!("not taking a decided update: {misfit}");
                    return count;
                }
            }
        }
        items.len()
    }

    fn decide(&mut self, item: &Item, commit: &Commit) {
        let (update, digest, next) =
            self.follow(self.state(), item).expect("the log decides only what follows");
        let vault = update.vault();
        let work = self.work(update);
        let proof = next.proof(digest, commit.clone());
        if let (Some(amendment), Proof::Within(root, commit)) = (&next.amendment, &proof) {
            let ratified = Ratified {
                amendment: Amendment::clone(amendment),
                root: root.clone(),
                commit: commit.clone(),
            };
            self.lineage
                .push(ratified.into())
                .expect("the state machine and the log have checked it");
            self.outside.ratify(&self.lineage);
        }
        self.decisions.send_modify(|decisions| decisions.move_to(next.clone(), &proof, work));
        self.history.push(next, proof, vault, item.body.len());
        vault.into_iter().for_each(|vault| self.agenda.note_decided(vault));
    }

    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool {
        let Some((state, proof, lineage)) = snapshot::read(snapshot, height, &self.cluster) else {
            return false;
        };
        if !self.credits(lineage.validators_at(height)) || self.is_astray(&lineage) {
            return false;
        }
        self.outside.ratify(&lineage);
        self.lineage = lineage;
        self.decisions.send_modify(|decisions| decisions.move_to(state.clone(), &proof, None));
        state.vaults().keys().for_each(|&vault| self.agenda.note_decided(vault));
        self.history = History::starting_at(state, proof);
        true
    }

    fn validators(&self) -> Option<Validators> {
        Some(Validators::clone(self.lineage.validators()))
    }

    fn may_change_validators(&self, item: &Item) -> bool {
        let update = Update::from_body(&item.body);
        matches!(update, Some(Update::Motion { motion, .. }) if motion.change.amends_charter())
    }

    fn send(&mut self, to: u8, message: Arc<[u8]>) {
        if let Some(peer) = Party::new(to) {
            self.outside.send(peer, message.to_vec());
        }
    }
}
