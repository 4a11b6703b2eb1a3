//! One server's log: events in, and writes, messages and decisions out.

use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_protocol::Digest;
use blindwall_protocol::commit::Commit;
use tracing::{debug, error, info, warn};

use crate::agreement::{Agreement, Input, Phase};
use crate::context::Id;
use crate::pace::Pace;
use crate::peers::Peers;
use crate::store::{Journal, Store};
use crate::wire::{Message, Proposal, Signed, Vote};
use crate::{Application, Config, Error, Item, MAX_SNAPSHOT};

/// The first pause before a refused item is judged again.
const REJUDGE: Duration = Duration::from_millis(4);

/// One server's copy of the log, and its part in extending it.
pub struct Log<A: Application> {
    app: A,
    config: Arc<Config>,
    store: Store,
    journal: Journal,
    peers: Peers,
    agreement: Agreement,
    pace: Pace,
    refused: Option<Refused>,
    /// Whether the others decided, at the height in progress, an item that we cannot follow.
    stranded: bool,
    /// The height and round for which early messages were last looked through.
    position: (u64, u32),
}

/// This round's proposal, which the application has refused so far.
struct Refused {
    proposal: Signed<Proposal>,
    item: Arc<Item>,
    pause: Duration,
    next: Instant,
}

impl<A: Application> Log<A> {
    /// Opens or creates the log in `dir`, and plays what it holds to the application.
    pub fn open(dir: &Path, config: Config, mut app: A, now: Instant) -> Result<Self, Error> {
        let (servers, cluster) = (config.validators.keys.len(), config.validators.cluster);
        if app.validators().is_none() && !config.is_seated() {
            return Err(Error::Identity(config.me));
        }
        let store = Store::open(dir, cluster, &mut app)?;
        let config = Arc::new(Config {
            validators: app.validators().unwrap_or(config.validators),
            ..config
        });
        let (mut journal, mut height, mut inputs) = Journal::open(dir, cluster)?;
        if height <= store.decided() {
            (height, inputs) = (store.decided() + 1, Vec::new());
            journal.finish()?;
        } else if height > store.decided() + 1 {
            warn!(height, "decided items are missing; not voting until peers supply them");
        }
        let mut log = Self {
            app,
            store,
            journal,
            peers: Peers::new(servers, config.me, now),
            agreement: Agreement::new(config.clone(), height, inputs),
            pace: Pace::new(servers),
            refused: None,
            stranded: false,
            position: (0, 0),
            config,
        };
        log.tick(now)?;
        Ok(log)
    }

    /// The application. Call [`tick`](Self::tick) after giving it work.
    pub fn app(&mut self) -> &mut A {
        &mut self.app
    }

    /// Handles a message from the authenticated server `from`. A bad one is dropped.
    pub fn receive(&mut self, from: u8, message: &[u8], now: Instant) -> Result<(), Error> {
        match Message::decode(message).filter(|_| self.peers.contains(from)) {
            Some(message) => self.handle(from, message, now)?,
            None => debug!(from, "dropping a malformed log message"),
        }
        self.tick(now)
    }

    /// Takes a commit that was learned some other way, as the votes that it consists of. Those of a
    /// server that the item replaces may never come from itself. Call [`tick`](Self::tick) next.
    pub fn hear_commit(&mut self, commit: &Commit, item: Digest) {
        if self.is_current() && commit.height == self.agreement.height() {
            self.agreement.receive_votes(&Vote::all_in(commit, Id(item)));
        }
    }

    /// Notes that the link to a peer is up, or down. All links start down.
    pub fn link(&mut self, peer: u8, up: bool, now: Instant) -> Result<(), Error> {
        self.peers.link(peer, up, now);
        self.send(peer, &self.status(true));
        for message in self.agreement.recap().into_iter().chain(self.agreement.own_proposal()) {
            self.send(peer, &message);
        }
        self.tick(now)
    }

    /// Does what is due. Call it at the [`deadline`](Self::deadline), and whenever
    /// [`Application::has_work`] or [`Application::propose`] may have a new answer.
    pub fn tick(&mut self, now: Instant) -> Result<(), Error> {
        while self.is_current() && self.progress(now)? {}
        if !self.agreement.outbox.is_empty() {
            let inputs = mem::take(&mut self.agreement.unsaved);
            self.journal.append(self.agreement.height(), &inputs)?;
            self.send_outbox();
        }

        if self.pace.recap_due(now) {
            self.broadcast(&self.status(true));
            self.agreement.recap().iter().for_each(|message| self.broadcast(message));
        }
        let decided = self.store.decided();
        for peer in self.peers.reminders_due(decided, now) {
            self.send(peer, &self.status(true));
        }
        if let Some(peer) = self.peers.fetch_due(decided, now) {
            self.send(peer, &Message::Fetch(decided + 1));
        }
        Ok(())
    }

    /// When to call [`tick`](Self::tick) next. An idle log has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let rejudge = self.refused.as_ref().filter(|_| self.pace.is_awake()).map(|r| r.next);
        let times = [self.pace.deadline(), self.peers.deadline(self.store.decided()), rejudge];
        times.into_iter().flatten().min()
    }

    /// Durably replaces the items up to `height`, which must be decided, by a snapshot of at
    /// most [`MAX_SNAPSHOT`] bytes. Does nothing if the log already has a later snapshot.
    pub fn prune(&mut self, height: u64, snapshot: &[u8]) -> Result<(), Error> {
        if height > self.store.decided() || snapshot.len() > MAX_SNAPSHOT {
            return Err(Error::Prune { height, bytes: snapshot.len() });
        }
        self.store.rebase(height, snapshot)?;
        self.journal.trim()
    }

    fn handle(&mut self, from: u8, message: Message, now: Instant) -> Result<(), Error> {
        match message {
            Message::Status { decided, ask } => {
                self.peers.claim(from, decided, now);
                if ask {
                    self.send(from, &self.status(false));
                }
                if ask && decided == self.store.decided() {
                    self.agreement.recap().iter().for_each(|message| self.send(from, message));
                }
            }
            Message::Proposal(..) | Message::Votes(_) => self.consider(from, message, now),
            Message::Fetch(height) => {
                if self.peers.may_serve(from, height, now)
                    && let Some(answer) = self.store.fetch(height)?
                {
                    self.send(from, &answer);
                }
            }
            Message::Decided(batch) => self.catch_up(from, batch, now)?,
            Message::Snapshot(height, snapshot) => self.jump(from, height, &snapshot, now)?,
        }
        Ok(())
    }

    /// Takes a proposal or votes, or keeps them until their time comes.
    fn consider(&mut self, from: u8, message: Message, now: Instant) {
        let Some(height @ 1..) = message.height() else { return };
        self.peers.claim(from, height - 1, now);
        if height < self.agreement.height()
            || self.stranded
            || !self.config.is_seated() && height == self.store.decided() + 1
        {
            return;
        }
        let early = height > self.store.decided() + 1;
        match message {
            Message::Votes(votes) if votes.len() > 2 * self.config.validators.keys.len() => {}
            Message::Votes(votes) if !early => self.agreement.receive_votes(&votes),
            Message::Proposal(proposal, item)
                if !early && proposal.claim.round <= self.agreement.round() =>
            {
                if self.agreement.admits(&proposal, &item) {
                    self.judge(proposal, item, REJUDGE, now);
                }
            }
            message => self.peers.keep_early(from, message),
        }
    }

    /// Accepts a genuine proposal if a quorum or the application does. Validity may be a matter of
    /// milliseconds on the local clock, so a refusal is not final while the round lasts.
    fn judge(
        &mut self,
        proposal: Signed<Proposal>,
        item: Arc<Item>,
        pause: Duration,
        now: Instant,
    ) {
        let Proposal { height, round, id, .. } = proposal.claim;
        if self.agreement.is_backed(round, id) || self.app.validate(height, &item) {
            self.refused.take_if(|refused| refused.proposal.claim.round == round);
            if round < self.agreement.round() || !self.agreement.waits(Phase::Propose) {
                self.pace.came_late();
            }
            self.agreement.take_with(id, item, Input::Proposal(proposal));
        } else if round == self.agreement.round() {
            self.refused = Some(Refused { proposal, item, pause, next: now + pause });
        }
    }

    /// Does one thing that the agreement is ready for, and says whether there was any.
    fn progress(&mut self, now: Instant) -> Result<bool, Error> {
        if let Some(decision) = self.agreement.take_decision() {
            if self.app.following(&[&decision.1]) == 0 {
                self.strand(decision.0.height);
                return Ok(false);
            }
            self.commit(&[decision], false, now)?;
            return Ok(true);
        }
        let position = (self.agreement.height(), self.agreement.round());
        if mem::replace(&mut self.position, position) != position {
            self.begin_round(now)?;
            return Ok(true);
        }
        let ripe = |Refused { proposal, next, .. }: &mut Refused| {
            *next <= now || self.agreement.is_backed(proposal.claim.round, proposal.claim.id)
        };
        if let Some(Refused { proposal, item, pause, .. }) = self.refused.take_if(ripe) {
            self.judge(proposal, item, pause * 3 / 2, now);
            return Ok(true);
        }
        let has_work = self.app.has_work();
        if self.agreement.leads() && self.agreement.waits(Phase::Propose) && self.lead(has_work) {
            return Ok(true);
        }
        let expired = self.pace.expired(&self.agreement, &self.peers, has_work, now);
        Ok(expired.map(|phase| self.agreement.take(Input::Timeout(phase))).is_some())
    }

    fn begin_round(&mut self, now: Instant) -> Result<(), Error> {
        self.refused.take_if(|refused| refused.proposal.claim.round != self.agreement.round());
        if let Some(inputs) = self.agreement.shortened() {
            let height = self.agreement.height();
            self.journal.replace(height, &inputs)?;
            self.send_outbox();
            self.agreement = Agreement::new(self.config.clone(), height, inputs);
        }
        for (from, message) in self.peers.take_early() {
            self.consider(from, message, now);
        }
        Ok(())
    }

    /// Proposes an item, if there is one. One that had a polka comes first: some server may be
    /// locked on it.
    fn lead(&mut self, has_work: bool) -> bool {
        if self.agreement.has_proposal() {
            return false;
        }
        if let Some(id) = self.agreement.unfinished() {
            self.agreement.take(Input::Propose(id));
            return true;
        }
        let height = self.agreement.height();
        let Some(item) = has_work.then(|| self.app.propose(height)).flatten() else {
            return false;
        };
        let Some(id) = item.id() else {
            warn!(height, bytes = item.body.len(), "not proposing an oversized item");
            return false;
        };
        self.agreement.take_with(id, Arc::new(item), Input::Propose(id));
        true
    }

    /// Commits as much of a peer's batch as is new, consecutive, proven and of our own history.
    fn catch_up(
        &mut self,
        from: u8,
        batch: Vec<(Commit, Item)>,
        now: Instant,
    ) -> Result<(), Error> {
        let next = self.store.decided() + 1;
        let new = batch.into_iter().skip_while(|(commit, _)| commit.height < next).zip(next..);
        let proven = new.map_while(|((commit, item), height)| {
            let proven = commit.height == height
                && item.id().is_some_and(|id| commit.proves(&self.config.validators, &id.0));
            proven.then_some((commit, item))
        });
        let mut proven: Vec<_> = proven.collect();
        // What comes after such an item must be proven again, by those who then decide.
        if let Some(last) = proven.iter().position(|(_, item)| self.app.may_change_validators(item))
        {
            proven.truncate(last + 1);
        }
        let following = self.app.following(&Vec::from_iter(proven.iter().map(|(_, item)| item)));
        if following < proven.len() && self.peers.note_stray(from) {
            warn!(
                server = from,
                version = next + following as u64,
                "the peer offers an update that does not follow ours; if its data is from before the other servers were emptied, empty it too"
            );
        }
        proven.truncate(following);
        if proven.is_empty() {
            return Ok(());
        }
        self.peers.delivered(from, now);
        self.commit(&proven, true, now)
    }

    fn jump(&mut self, from: u8, height: u64, snapshot: &[u8], now: Instant) -> Result<(), Error> {
        let wanted = self.peers.was_asked(from)
            && (self.store.decided() + 1..u64::MAX).contains(&height)
            && snapshot.len() <= MAX_SNAPSHOT;
        // A snapshot skips items, which the application pays for. One peer's word would let it
        // make every server skip an item that it alone saw decided, so an honest one must agree.
        let witnesses = self.agreement.faulty().max(1) + 1;
        if !wanted
            || self.peers.offered(from, height, now) < witnesses
            || !self.app.restore(height, snapshot)
        {
            return Ok(());
        }
        info!(from, height, "caught up from a peer's snapshot");
        self.store.rebase(height, snapshot)?;
        self.peers.delivered(from, now);
        self.advance(true, now)
    }

    fn commit(
        &mut self,
        decided: &[(Commit, Item)],
        fetched: bool,
        now: Instant,
    ) -> Result<(), Error> {
        self.store.append(decided)?;
        self.send_outbox();
        decided.iter().for_each(|(commit, item)| self.app.decide(item, commit));
        self.advance(fetched, now)
    }

    /// Moves on to the height after the store's. Having `fetched`, it may have missed its votes.
    fn advance(&mut self, fetched: bool, now: Instant) -> Result<(), Error> {
        let next = self.store.decided() + 1;
        if let Some(validators) = self.app.validators().filter(|it| *it != self.config.validators) {
            self.config = Arc::new(Config { validators, ..Config::clone(&self.config) });
            // If the journal outlived a damaged store, its height is still to come.
            self.agreement.reconfigure(self.config.clone());
        }
        if next > self.agreement.height() {
            // These need no journal: this server will never vote at their height again.
            self.send_outbox();
            self.journal.finish()?;
            self.agreement = Agreement::new(self.config.clone(), next, Vec::new());
            self.pace = Pace::new(self.config.validators.keys.len());
            self.refused = None;
            self.stranded = false;
        }
        self.peers.advanced(now);
        self.broadcast(&self.status(fetched));
        Ok(())
    }

    /// Takes no more part until a snapshot carries this server past the height, without storing its item.
    fn strand(&mut self, height: u64) {
        error!(
            version = height,
            "the other servers decided an update that does not follow ours; check that all run one release, and if this server's data is from before they were emptied, empty it too"
        );
        self.stranded = true;
        self.pace = Pace::new(self.config.validators.keys.len());
        self.refused = None;
    }

    /// False while stranded or without a seat, or while a damaged store lacks items from before the
    /// journal's height.
    fn is_current(&self) -> bool {
        !self.stranded
            && self.config.is_seated()
            && self.agreement.height() == self.store.decided() + 1
    }

    fn status(&self, ask: bool) -> Message {
        Message::Status { decided: self.store.decided(), ask }
    }

    fn send_outbox(&mut self) {
        mem::take(&mut self.agreement.outbox).iter().for_each(|message| self.broadcast(message));
    }

    fn broadcast(&mut self, message: &Message) {
        let bytes = message.encode();
        self.peers.up().for_each(|peer| self.app.send(peer, bytes.clone()));
    }

    fn send(&mut self, peer: u8, message: &Message) {
        if self.peers.is_up(peer) {
            self.app.send(peer, message.encode());
        }
    }
}
