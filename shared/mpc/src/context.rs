//! What one party needs to take part in a protocol: its peers, its randomness and a step counter.

use std::pin::Pin;

use crate::opened::Basis;
use crate::{Csprng, Gf251, OpenError, Opened, Party, PartySet, ProtocolError};

/// How many steps early or late a message may be. The longest protocol has 11.
const WINDOW: u16 = 64;
/// How many bytes of early messages are kept for each peer.
const EARLY_BYTES: usize = 64 << 20;

/// A future that can be returned from a trait object and moved between threads.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// One party's private, authenticated links to its peers, for one computation.
pub trait Channel: Send {
    /// Queues a message for each party in `to`, which never includes the sender. It must not block.
    fn send(&mut self, to: PartySet, step: u16, payload: &[u8]);

    /// The next message from any peer, in any order, or `None` once the transport gives up.
    fn receive(&mut self) -> BoxFuture<'_, Option<Message>>;
}

/// What a peer sent. Only the first message of each peer and step counts.
#[derive(Clone)]
pub struct Message {
    /// The sender, as the transport authenticated it.
    pub from: Party,
    /// The step that the sender was at.
    pub step: u16,
    /// The content, not yet checked.
    pub payload: Vec<u8>,
}

/// One party's state in one computation. Every party must run the same protocols in the same order.
pub struct Context<'a> {
    me: Party,
    everyone: PartySet,
    channel: &'a mut dyn Channel,
    pub(crate) rng: Csprng,
    step: u16,
    /// Whose message for this step has been used.
    heard: PartySet,
    /// Messages for this step and later ones.
    inbox: Vec<Message>,
    unfinished: Vec<Unfinished>,
    liars: PartySet,
}

/// An opening that was accepted before everyone had spoken.
struct Unfinished {
    step: u16,
    missing: PartySet,
    basis: Basis,
}

impl<'a> Context<'a> {
    /// Starts a computation among `parties` parties, as `me`.
    pub fn new(me: Party, parties: usize, channel: &'a mut dyn Channel, rng: Csprng) -> Self {
        Self {
            me,
            everyone: PartySet::all(parties),
            channel,
            rng,
            step: 0,
            heard: PartySet::default(),
            inbox: Vec::new(),
            unfinished: Vec::new(),
            liars: PartySet::default(),
        }
    }

    /// The party that this context belongs to.
    pub fn me(&self) -> Party {
        self.me
    }

    /// The parties whose messages were provably wrong or malformed, never the merely silent.
    ///
    /// It includes this party if its own shares are damaged.
    pub fn liars(&self) -> PartySet {
        self.liars
    }

    /// Checks the messages that finished openings did not wait for, until all are in or the channel
    /// ends. Dropping the future keeps what it has found so far.
    pub async fn check_late(&mut self) {
        while !self.unfinished.is_empty() && self.pull().await {}
    }

    pub(crate) fn everyone(&self) -> PartySet {
        self.everyone
    }

    pub(crate) fn peers(&self) -> PartySet {
        self.everyone - self.me.into()
    }

    /// Refuses to run a protocol that is meant for another number of parties.
    pub(crate) fn require_parties(&self, parties: usize) -> Result<(), ProtocolError> {
        if self.everyone.len() == parties && self.everyone.contains(self.me) {
            Ok(())
        } else {
            Err(ProtocolError::Input("the context has the wrong parties for this protocol"))
        }
    }

    /// Moves to the next step, in which a party sends each peer at most one message.
    pub(crate) fn advance(&mut self) {
        let step = self.step.wrapping_add(1);
        self.step = step;
        self.heard = PartySet::default();
        self.inbox.retain(|message| message.step.wrapping_sub(step) < WINDOW);
        self.unfinished.retain(|opening| step.wrapping_sub(opening.step) < WINDOW);
    }

    pub(crate) fn send(&mut self, to: impl Into<PartySet>, payload: &[u8]) {
        self.channel.send(to.into(), self.step, payload);
    }

    /// Waits for one party's message, and names it a liar if `parse` refuses the payload.
    pub(crate) async fn receive<T>(
        &mut self,
        from: Party,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T, ProtocolError> {
        let message = self.next(from.into()).await.ok_or(ProtocolError::Silent(from.into()))?;
        parse(&message.payload).ok_or_else(|| {
            self.liars.insert(from);
            ProtocolError::Malformed(from)
        })
    }

    pub(crate) async fn receive_elements(
        &mut self,
        from: Party,
        len: usize,
    ) -> Result<Vec<Gf251>, ProtocolError> {
        self.receive(from, |payload| elements(payload, len).map(<[_]>::to_vec)).await
    }

    /// Waits for a seed, and returns the generator that the sender also holds.
    pub(crate) async fn receive_seed(&mut self, from: Party) -> Result<Csprng, ProtocolError> {
        self.receive(from, |payload| payload.try_into().ok().map(Csprng::from_seed)).await
    }

    /// Sends a fresh seed, and returns the generator that the receiver will also hold.
    pub(crate) fn send_seed(&mut self, to: Party) -> Csprng {
        let seed = self.rng.draw_seed();
        self.send(to, &*seed);
        Csprng::from_seed(*seed)
    }

    /// One step in which everyone sends everyone a vector, and all are awaited.
    pub(crate) async fn exchange(
        &mut self,
        mine: &[Gf251],
    ) -> Result<Vec<Vec<Gf251>>, ProtocolError> {
        self.advance();
        self.send(self.peers(), Gf251::as_bytes(mine));
        let mut rows = vec![Vec::new(); self.everyone.len()];
        rows[self.me.index()] = mine.to_vec();
        for peer in self.peers().iter() {
            rows[peer.index()] = self.receive_elements(peer, mine.len()).await?;
        }
        Ok(rows)
    }

    /// One step in which everyone sends everyone its shares, awaited only until `reconstruct` accepts.
    pub(crate) async fn open(
        &mut self,
        mine: &[Gf251],
        reconstruct: impl Fn(&[Option<&[Gf251]>]) -> Result<Opened, OpenError>,
    ) -> Result<Opened, ProtocolError> {
        self.advance();
        self.send(self.peers(), Gf251::as_bytes(mine));
        let mut received = Vec::with_capacity(self.everyone.len());
        let mut failure = None;
        while let Some(message) = self.next(self.peers()).await {
            if elements(&message.payload, mine.len()).is_none() {
                self.liars.insert(message.from);
                failure = Some(ProtocolError::Malformed(message.from));
                continue;
            }
            received.push(message);
            let mut shares = [None; Party::MAX];
            shares[self.me.index()] = Some(mine);
            for message in &received {
                shares[message.from.index()] = Some(crate::machine::as_elements(&message.payload));
            }
            match reconstruct(&shares) {
                Ok(opened) => return Ok(self.accept(opened)),
                Err(OpenError::Inconsistent) => failure = Some(ProtocolError::Inconsistent),
                Err(OpenError::TooFew) => {}
            }
        }
        Err(failure.unwrap_or(ProtocolError::Silent(self.peers() - self.heard)))
    }

    /// Notes an opening's liars, and keeps it for the parties that it did not wait for.
    fn accept(&mut self, opened: Opened) -> Opened {
        self.liars |= opened.wrong;
        let (step, missing) = (self.step, self.peers() - self.heard);
        if opened.verified && !missing.is_empty() {
            self.unfinished.push(Unfinished { step, missing, basis: opened.basis.clone() });
            let unread: Vec<_> = self.inbox.extract_if(.., |held| held.step == step).collect();
            unread.into_iter().for_each(|message| self.file(message));
        }
        opened
    }

    /// The next unused message of this step from one of `senders`.
    async fn next(&mut self, senders: PartySet) -> Option<Message> {
        let (step, awaited) = (self.step, senders - self.heard);
        while !awaited.is_empty() {
            let wanted = |held: &Message| held.step == step && awaited.contains(held.from);
            if let Some(position) = self.inbox.iter().position(wanted) {
                let message = self.inbox.remove(position);
                self.heard.insert(message.from);
                return Some(message);
            }
            if !self.pull().await {
                break;
            }
        }
        None
    }

    /// Takes one message from the channel, and tells whether there was one.
    async fn pull(&mut self) -> bool {
        self.channel.receive().await.map(|message| self.file(message)).is_some()
    }

    /// Checks a late message, keeps a current or early one, and drops the rest.
    fn file(&mut self, message: Message) {
        let Message { from, step, .. } = message;
        if !self.peers().contains(from) {
            return;
        }
        if let Some(opening) = self.unfinished.iter_mut().find(|opening| opening.step == step) {
            if opening.missing.contains(from)
                && Gf251::as_bytes(&opening.basis.shares_of(from)) != message.payload
            {
                self.liars.insert(from);
            }
            opening.missing = opening.missing - from.into();
            self.unfinished.retain(|opening| !opening.missing.is_empty());
            return;
        }
        let held = self.inbox.iter().filter(|held| held.from == from);
        let bytes: usize = held.clone().map(|held| held.payload.len()).sum();
        let wanted = match step.wrapping_sub(self.step) {
            0 => !self.heard.contains(from),
            1..WINDOW => bytes + message.payload.len() <= EARLY_BYTES,
            _ => false,
        };
        if wanted && held.clone().all(|held| held.step != step) {
            self.inbox.push(message);
        }
    }
}

fn elements(payload: &[u8], len: usize) -> Option<&[Gf251]> {
    Gf251::from_bytes(payload).filter(|elements| elements.len() == len)
}
