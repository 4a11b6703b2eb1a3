//! All the parties in one thread, for tests, examples and benchmarks.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{self, Poll, Waker};

use rand::RngExt;

use crate::{BoxFuture, Channel, Context, Csprng, Message, Party, PartySet};

/// An in-memory network, in which a seed fixes all randomness and the order of delivery.
///
/// That makes a run repeatable, and so not secret. When no party can go on, the channels end, as a
/// deadline would end real ones.
pub struct World<'a> {
    parties: usize,
    seed: u64,
    order: u64,
    down: PartySet,
    tamper: Box<Tamper<'a>>,
}

type Tamper<'a> = dyn FnMut(&mut Envelope) + Send + 'a;

/// A message on its way to one party.
#[derive(Clone, PartialEq, Eq)]
pub struct Envelope {
    /// The sender.
    pub from: Party,
    /// The receiver.
    pub to: Party,
    /// The sender's step, counted from 1.
    pub step: u16,
    /// The content.
    pub payload: Vec<u8>,
}

/// What happened in a [`World`].
pub struct Run<T> {
    /// Each party's result, in order, leaving out those that were down.
    pub outputs: Vec<T>,
    /// Every message, as it was after tampering.
    pub transcript: Vec<Envelope>,
}

impl<'a> World<'a> {
    /// A world of honest parties, all up.
    pub fn new(parties: usize, seed: u64) -> Self {
        Self { parties, seed, order: seed, down: PartySet::default(), tamper: Box::new(|_| ()) }
    }

    /// Changes the order of delivery, and leaves the parties' randomness as it is.
    pub fn reorder(self, order: u64) -> Self {
        Self { order, ..self }
    }

    /// Keeps some parties from running at all.
    pub fn without(self, down: PartySet) -> Self {
        Self { down, ..self }
    }

    /// Alters messages in transit, which is how a party is made to lie.
    pub fn tamper(self, tamper: impl FnMut(&mut Envelope) + Send + 'a) -> Self {
        Self { tamper: Box::new(tamper), ..self }
    }

    /// Runs `part` as every party that is up. It may wait only on its context.
    pub fn run<T>(self, part: impl AsyncFn(&mut Context<'_>) -> T) -> Run<T> {
        let network = Mutex::new(Network {
            inboxes: vec![Vec::new(); Party::MAX],
            transcript: Vec::new(),
            order: seeded(self.order, 0),
            tamper: self.tamper,
            ended: false,
        });
        let start = |me: Party| {
            let (network, part) = (&network, &part);
            let rng = seeded(self.seed, me.id());
            Box::pin(async move {
                part(&mut Context::new(me, self.parties, &mut Link { me, network }, rng)).await
            })
        };
        let up = PartySet::all(self.parties) - self.down;
        let mut running: Vec<_> = up.iter().map(|me| (me, start(me))).collect();
        let mut outputs = Vec::new();
        let mut unstarted = up;
        while !running.is_empty() {
            let waiting = running.iter().map(|(party, _)| *party);
            let chosen = lock(&network).choose(waiting, unstarted);
            let (party, future) = &mut running[chosen];
            unstarted = unstarted - (*party).into();
            if let Poll::Ready(output) =
                future.as_mut().poll(&mut task::Context::from_waker(Waker::noop()))
            {
                outputs.push((running.swap_remove(chosen).0, output));
            }
        }
        outputs.sort_by_key(|&(party, _)| party);
        Run {
            outputs: outputs.into_iter().map(|(_, output)| output).collect(),
            transcript: std::mem::take(&mut lock(&network).transcript),
        }
    }
}

struct Network<'a> {
    inboxes: Vec<Vec<Message>>,
    transcript: Vec<Envelope>,
    order: Csprng,
    tamper: Box<Tamper<'a>>,
    ended: bool,
}

impl Network<'_> {
    /// The position of a random party that can go on. If there is none, the channels end.
    fn choose(&mut self, waiting: impl Iterator<Item = Party>, unstarted: PartySet) -> usize {
        let can_run =
            |party: Party| unstarted.contains(party) || !self.inboxes[party.index()].is_empty();
        let ready: Vec<_> = waiting.enumerate().filter(|&(_, party)| can_run(party)).collect();
        if ready.is_empty() {
            self.ended = true;
            return 0;
        }
        ready[self.order.random_range(0..ready.len())].0
    }

    fn deliver(&mut self, to: Party) -> Poll<Option<Message>> {
        let inbox = &mut self.inboxes[to.index()];
        match inbox.len() {
            0 if self.ended => Poll::Ready(None),
            0 => Poll::Pending,
            len => Poll::Ready(Some(inbox.swap_remove(self.order.random_range(0..len)))),
        }
    }
}

struct Link<'a, 'b> {
    me: Party,
    network: &'a Mutex<Network<'b>>,
}

impl Channel for Link<'_, '_> {
    fn send(&mut self, to: PartySet, step: u16, payload: &[u8]) {
        let mut network = lock(self.network);
        for to in to.iter() {
            let mut envelope = Envelope { from: self.me, to, step, payload: payload.to_vec() };
            (network.tamper)(&mut envelope);
            network.transcript.push(envelope.clone());
            let Envelope { from, to, step, payload } = envelope;
            network.inboxes[to.index()].push(Message { from, step, payload });
        }
    }

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        Box::pin(std::future::poll_fn(|_| lock(self.network).deliver(self.me)))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn seeded(seed: u64, stream: u8) -> Csprng {
    let mut bytes = [stream; 32];
    bytes[..8].copy_from_slice(&seed.to_le_bytes());
    Csprng::from_seed(bytes)
}
