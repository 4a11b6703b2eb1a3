//! Agreement on one height: Malachite's driver, with the checks and signatures that it leaves to us.
//!
//! Everything that reaches the driver is an [`Input`]. The driver and Ed25519 are deterministic, so
//! replaying the journalled inputs restores the round, the lock and the very same votes. A driver
//! that votes differently on the same inputs would therefore need a new file format version.
//!
//! A *polka* is a quorum of prevotes for one item in one round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arc_malachitebft_core_driver::{Driver, Input as DriverInput, Output};
use arc_malachitebft_core_types::{
    NilOrVal, PolkaCertificate, Round, SignedMessage, SignedVote, Timeout, TimeoutKind, Validity,
    VoteType,
};
use blindwall_protocol::commit::Commit;
use borsh::{BorshDeserialize, BorshSerialize};
use tracing::{debug, error};

use crate::context::{Cluster, Height, Id, Server, number};
use crate::wire::{Claim, Message, Proposal, Signed, Vote};
use crate::{Config, Item};

/// How many rounds from ours a vote may be, unless an honest server vouches for its round.
const WINDOW: u32 = 8;
/// How many rounds without a polka may pile up in memory and in the journal.
const BARREN_ROUNDS: u32 = 32;

pub struct Agreement {
    config: Arc<Config>,
    driver: Driver<Cluster>,
    first_round: u32,
    /// The items of the proposals that the driver has been given.
    items: BTreeMap<Id, Arc<Item>>,
    /// The timeouts that the driver has asked for in this round.
    timeouts: Vec<TimeoutKind>,
    /// Inputs that are not in the journal yet.
    pub unsaved: Vec<Input>,
    /// Messages for all peers, to be sent only once `unsaved` is durable.
    pub outbox: Vec<Message>,
}

/// A verified input.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub enum Input {
    /// Stands first in a journal that has dropped the rounds before this one.
    Start(u32),
    /// The item that a later input names.
    Item(Id, Arc<Item>),
    /// This server leads, and chose this item.
    Propose(Id),
    /// A proposal that was found valid. To the driver, an invalid one never came.
    Proposal(Signed<Proposal>),
    Vote(Signed<Vote>),
    /// A polka, which counts even if one of its voters told us otherwise.
    Polka(u32, Id, Vec<Signed<Vote>>),
    Timeout(Phase),
}

/// The parts of a round that can time out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    Propose,
    Prevote,
    Precommit,
}

impl Agreement {
    /// Begins a height, or resumes it from its journal.
    pub fn new(config: Arc<Config>, height: u64, journal: Vec<Input>) -> Self {
        let cluster = Cluster::new(config.validators.keys.len());
        let (at, me) = (Height(height), Server(config.me));
        let first_round = if let Some(Input::Start(round)) = journal.first() { *round } else { 0 };
        let mut agreement = Self {
            driver: Driver::new(cluster.clone(), at, cluster, me, Default::default()),
            config,
            first_round,
            items: BTreeMap::new(),
            timeouts: Vec::new(),
            unsaved: Vec::new(),
            outbox: Vec::new(),
        };
        agreement.enter(first_round.into());
        journal.into_iter().for_each(|input| agreement.apply(input));
        agreement.outbox.clear();
        agreement
    }

    /// Checks later signatures against other keys, for as many servers.
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.config = config;
    }

    /// Takes an input, and notes it for the journal.
    pub fn take(&mut self, input: Input) {
        self.unsaved.push(input.clone());
        self.apply(input);
    }

    /// Takes an input that needs an item.
    pub fn take_with(&mut self, id: Id, item: Arc<Item>, input: Input) {
        if !self.items.contains_key(&id) {
            self.take(Input::Item(id, item));
        }
        self.take(input);
    }

    /// Takes a peer's votes, as far as they are new, genuine and within the quota.
    pub fn receive_votes(&mut self, votes: &[Signed<Vote>]) {
        let Some(Vote { round, .. }) = votes.first().map(|vote| vote.claim) else { return };
        let config = self.config.clone();
        let genuine = |vote: &Signed<Vote>| vote.is_genuine(&config.validators);
        let place = |vote: &Signed<Vote>| (vote.claim.voter, vote.claim.kind);
        if !votes.is_sorted_by(|a, b| place(a) < place(b))
            || votes.iter().any(|v| (v.claim.height, v.claim.round) != (self.height(), round))
        {
            return;
        }
        if round.abs_diff(self.round()) > WINDOW {
            let voters = votes.chunk_by(|a, b| a.claim.voter == b.claim.voter).count();
            if voters <= self.faulty() || !votes.iter().all(genuine) {
                return;
            }
        }
        if let Some((id, polka)) = self.new_polka(round, votes) {
            if !polka.iter().all(genuine) {
                return;
            }
            self.take(Input::Polka(round, id, polka));
        }
        for vote in votes {
            if self.vote_of(vote.claim.voter, round, vote.claim.kind).is_none() {
                if !genuine(vote) {
                    return;
                }
                self.take(Input::Vote(*vote));
            }
        }
    }

    /// Whether a proposal is genuine and of use. A leader gets one in a round, besides any that a
    /// quorum has backed.
    pub fn admits(&self, proposal: &Signed<Proposal>, item: &Item) -> bool {
        let Proposal { height, round, id, polka, leader } = proposal.claim;
        let known = self.driver.proposals_and_validities_for_round(round.into());
        height == self.height()
            && (self.first_round..=self.round()).contains(&round)
            && leader == self.leader_of(round)
            && polka.is_none_or(|polka| polka < round)
            && known.iter().all(|(other, _)| other.id != id)
            && (known.is_empty() || self.is_backed(round, id))
            && proposal.is_genuine(&self.config.validators)
            && item.id() == Some(id)
    }

    /// Whether a quorum has voted for the item, so that honest servers found it valid.
    pub fn is_backed(&self, round: u32, id: Id) -> bool {
        self.driver.polka_certificates().iter().any(|polka| polka.value_id == id)
            || self.count(round, VoteType::Precommit, NilOrVal::Val(id)) >= self.quorum()
    }

    /// Hands over the decision, once there is one. That ends this agreement.
    pub fn take_decision(&mut self) -> Option<(Commit, Item)> {
        let (round, id) = self.driver.decided_value()?;
        let precommits = self.driver.restore_precommits(round, &id);
        let mut signatures: Vec<_> = precommits.iter().map(|v| (v.voter.0, v.signature)).collect();
        signatures.sort_unstable();
        self.unsaved.clear();
        let item = Arc::unwrap_or_clone(self.items.remove(&id)?);
        Some((Commit { height: self.height(), round: number(round), signatures }, item))
    }

    /// A shorter journal to go on from, after many rounds without a polka. This server has no
    /// lock then, and has not voted in this round, so the earlier rounds do not bind it.
    pub fn shortened(&self) -> Option<Vec<Input>> {
        let round = self.round();
        let unbound = !self.has_polka() && self.waits(Phase::Propose) && !self.has_proposal();
        if !unbound || round - self.first_round < BARREN_ROUNDS {
            return None;
        }
        // Another server may yet show a polka for an item of those rounds.
        let rounds = self.driver.proposals().all_rounds().values();
        let proposals = rounds.flat_map(|round| round.get_proposals_and_validities());
        let ids: BTreeSet<_> = proposals.map(|(proposal, _)| proposal.id).collect();
        let items = self.items.iter().filter(|(id, _)| ids.contains(id));
        let items = items.map(|(id, item)| Input::Item(*id, item.clone()));
        let votes = self.driver.votes().all_rounds().range(Round::new(round - 1)..);
        let votes = votes.flat_map(|(_, round)| round.received_votes());
        let votes = votes.map(|vote| Input::Vote(signed(vote)));
        Some([Input::Start(round)].into_iter().chain(items).chain(votes).collect())
    }

    /// What a peer needs to join this round: the votes that led here, and the latest polka.
    pub fn recap(&self) -> Vec<Message> {
        let rounds = self.round().saturating_sub(1)..=self.round();
        let votes = rounds.map(|round| self.votes(round)).filter(|votes| !votes.is_empty());
        let votes = votes.map(|votes| bundle(votes.iter().map(signed)));
        self.latest_polka().map(polka_message).into_iter().chain(votes).collect()
    }

    /// This server's proposal in this round.
    pub fn own_proposal(&self) -> Option<Message> {
        let (proposal, _) =
            self.driver.proposals_and_validities_for_round(self.driver.round()).first()?;
        let item = self.items.get(&proposal.id).filter(|_| self.leads())?;
        let proposal = Signed { claim: proposal.message, signature: proposal.signature };
        Some(Message::Proposal(proposal, item.clone()))
    }

    /// The item of the latest polka, if this server has it.
    pub fn unfinished(&self) -> Option<Id> {
        self.latest_polka().map(|polka| polka.value_id).filter(|id| self.items.contains_key(id))
    }

    /// Whether some server may be locked on an item, or have decided it.
    pub fn has_polka(&self) -> bool {
        self.latest_polka().is_some() || self.driver.valid_value().is_some()
    }

    pub fn has_proposal(&self) -> bool {
        !self.driver.proposals_and_validities_for_round(self.driver.round()).is_empty()
    }

    /// Whether a timeout of this phase would move the driver on.
    pub fn waits(&self, phase: Phase) -> bool {
        match phase {
            Phase::Propose => self.driver.step_is_propose(),
            Phase::Prevote => {
                self.driver.step_is_prevote() && self.timeouts.contains(&TimeoutKind::Prevote)
            }
            Phase::Precommit => self.timeouts.contains(&TimeoutKind::Precommit),
        }
    }

    /// The servers that have prevoted in this round.
    pub fn prevoters(&self) -> impl Iterator<Item = Server> {
        let votes = self.votes(self.round()).iter();
        votes.filter(|vote| vote.kind == VoteType::Prevote).map(|vote| vote.voter)
    }

    /// How many votes of this round are nil.
    pub fn nils(&self, kind: VoteType) -> usize {
        self.count(self.round(), kind, NilOrVal::Nil)
    }

    /// Whether the leader has prevoted nil, and so has nothing to propose.
    pub fn leader_passed(&self) -> bool {
        self.vote_of(self.leader(), self.round(), VoteType::Prevote) == Some(NilOrVal::Nil)
    }

    pub fn height(&self) -> u64 {
        self.driver.height().0
    }

    pub fn round(&self) -> u32 {
        number(self.driver.round())
    }

    pub fn leader(&self) -> Server {
        self.leader_of(self.round())
    }

    pub fn leads(&self) -> bool {
        self.leader().0 == self.config.me
    }

    pub fn quorum(&self) -> usize {
        self.config.validators.quorum()
    }

    /// The most servers that may be faulty.
    pub fn faulty(&self) -> usize {
        self.config.validators.keys.len() - self.quorum()
    }

    fn apply(&mut self, input: Input) {
        let round = self.driver.round();
        match input {
            Input::Start(_) => {}
            Input::Item(id, item) => drop(self.items.insert(id, item)),
            Input::Propose(id) => self.drive(DriverInput::ProposeValue(round, id)),
            Input::Proposal(Signed { claim, signature }) => {
                self.drive(DriverInput::Proposal(
                    SignedMessage::new(claim, signature),
                    Validity::Valid,
                ));
            }
            Input::Vote(vote) => self.drive(DriverInput::Vote(native(&vote))),
            Input::Polka(round, id, votes) => {
                let votes = votes.iter().map(native).collect();
                let polka = PolkaCertificate::new(self.driver.height(), round.into(), id, votes);
                self.drive(DriverInput::PolkaCertificate(polka));
            }
            Input::Timeout(phase) => self.drive(DriverInput::TimeoutElapsed(match phase {
                Phase::Propose => Timeout::propose(round),
                Phase::Prevote => Timeout::prevote(round),
                Phase::Precommit => Timeout::precommit(round),
            })),
        }
    }

    fn drive(&mut self, input: DriverInput<Cluster>) {
        let outputs = self.driver.process(input).unwrap_or_else(|cause| {
            error!(%cause, "the consensus driver refused a checked input");
            Vec::new()
        });
        for output in outputs {
            match output {
                Output::NewRound(_, round) => self.enter(round),
                Output::Propose(proposal) => self.propose(proposal),
                Output::Vote(vote) => self.vote(vote),
                Output::ScheduleTimeout(timeout) if timeout.round == self.driver.round() => {
                    self.timeouts.push(timeout.kind);
                }
                // The node reads these from the driver's state.
                Output::ScheduleTimeout(_) | Output::GetValue(..) | Output::Decide(..) => {}
            }
        }
    }

    fn enter(&mut self, round: Round) {
        debug!(height = self.height(), %round, "entering a round");
        self.timeouts.clear();
        self.drive(DriverInput::NewRound(
            self.driver.height(),
            round,
            self.leader_of(number(round)),
        ));
    }

    fn propose(&mut self, proposal: Proposal) {
        let Some(item) = self.items.get(&proposal.id).cloned() else { return };
        self.publish_polka(proposal.polka.into(), proposal.id);
        let proposal = proposal.sign(&self.config);
        self.outbox.push(Message::Proposal(proposal, item));
        self.apply(Input::Proposal(proposal));
    }

    fn vote(&mut self, vote: Vote) {
        // A server that lost its journal may have heard its own earlier vote from a peer.
        if self.vote_of(vote.voter, vote.round, vote.kind).is_some() {
            return;
        }
        // Otherwise a faulty server could lock one honest server after another, unseen by the rest.
        if let (VoteType::Precommit, NilOrVal::Val(id), 1..) = (vote.kind, vote.value, vote.round) {
            self.publish_polka(vote.round.into(), id);
        }
        let vote = vote.sign(&self.config);
        self.outbox.push(Message::Votes(vec![vote]));
        self.apply(Input::Vote(vote));
    }

    fn publish_polka(&mut self, round: Round, id: Id) {
        self.outbox.extend(self.driver.polka_certificate(round, &id).map(polka_message));
    }

    fn new_polka(&self, round: u32, votes: &[Signed<Vote>]) -> Option<(Id, Vec<Signed<Vote>>)> {
        let prevotes = votes.iter().filter(|vote| vote.claim.kind == VoteType::Prevote);
        prevotes.clone().take(self.faulty() + 1).find_map(|vote| {
            let NilOrVal::Val(id) = vote.claim.value else { return None };
            let alike = prevotes.clone().filter(|other| other.claim.value == vote.claim.value);
            let polka: Vec<_> = alike.copied().collect();
            let new = self.driver.polka_certificate(round.into(), &id).is_none();
            (new && polka.len() >= self.quorum()).then_some((id, polka))
        })
    }

    fn latest_polka(&self) -> Option<&PolkaCertificate<Cluster>> {
        self.driver.polka_certificates().iter().max_by_key(|polka| polka.round)
    }

    fn leader_of(&self, round: u32) -> Server {
        *self.driver.validator_set().leader(self.height(), round)
    }

    fn votes(&self, round: u32) -> &[SignedVote<Cluster>] {
        self.driver.votes().per_round(round.into()).map_or(&[], |round| round.received_votes())
    }

    fn vote_of(&self, voter: Server, round: u32, kind: VoteType) -> Option<NilOrVal<Id>> {
        let vote = self.votes(round).iter().find(|vote| (vote.voter, vote.kind) == (voter, kind));
        vote.map(|vote| vote.value)
    }

    fn count(&self, round: u32, kind: VoteType, value: NilOrVal<Id>) -> usize {
        self.votes(round).iter().filter(|vote| (vote.kind, vote.value) == (kind, value)).count()
    }
}

fn polka_message(polka: &PolkaCertificate<Cluster>) -> Message {
    let (height, round) = (polka.height.0, number(polka.round));
    let (kind, value) = (VoteType::Prevote, NilOrVal::Val(polka.value_id));
    bundle(polka.polka_signatures.iter().map(|by| Signed {
        claim: Vote { height, round, kind, value, voter: by.address },
        signature: by.signature,
    }))
}

/// Votes travel sorted, so that the receiver sees at once that none is repeated.
fn bundle(votes: impl Iterator<Item = Signed<Vote>>) -> Message {
    let mut votes: Vec<_> = votes.collect();
    votes.sort_unstable_by_key(|vote| (vote.claim.voter, vote.claim.kind));
    Message::Votes(votes)
}

fn signed(vote: &SignedVote<Cluster>) -> Signed<Vote> {
    Signed { claim: vote.message, signature: vote.signature }
}

fn native(vote: &Signed<Vote>) -> SignedVote<Cluster> {
    SignedMessage::new(vote.claim, vote.signature)
}
