//! Routing peers' messages to the computation that they belong to, which may not have begun here yet.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use blindwall_mpc::{BoxFuture, Channel, Message, Party, PartySet};
use blindwall_protocol::message::{BATCH_TIME, PeerMessage, Session, Step};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::server::{Server, lock};

/// A message, with the part of its sender's quota that it holds until it is read.
type Letter = (Message, OwnedSemaphorePermit);

#[derive(Default)]
pub struct Mailbox(Mutex<HashMap<Session, Slot>>);

enum Slot {
    Early(Instant, Vec<Letter>),
    Open(mpsc::UnboundedSender<Letter>),
}

impl Mailbox {
    pub fn deliver(
        &self,
        from: Party,
        Step { session, step, payload }: Step,
        permit: OwnedSemaphorePermit,
    ) {
        let letter = (Message { from, step, payload }, permit);
        let mut slots = lock(&self.0);
        match slots.get_mut(&session) {
            Some(Slot::Open(reader)) => drop(reader.send(letter)),
            Some(Slot::Early(_, letters)) => letters.push(letter),
            // We ask for these, so one that nobody awaits is late, not early.
            None if matches!(session, Session::Repair(_)) => {}
            None => drop(slots.insert(session, Slot::Early(Instant::now(), vec![letter]))),
        }
    }

    pub fn sweep(&self) {
        let mut slots = lock(&self.0);
        slots.retain(
            |_, slot| !matches!(slot, Slot::Early(since, _) if since.elapsed() > BATCH_TIME),
        );
        slots.shrink_to(1024);
    }
}

/// This server's end of one joint computation.
pub struct Exchange<'a> {
    server: &'a Server,
    session: Session,
    letters: mpsc::UnboundedReceiver<Letter>,
    deadline: Option<Instant>,
    /// The bytes that each peer may still send.
    allowances: Vec<usize>,
}

impl<'a> Exchange<'a> {
    /// None if the session is already open.
    pub fn open(server: &'a Server, session: Session, deadline: Option<Instant>) -> Option<Self> {
        let (sender, letters) = mpsc::unbounded_channel();
        let mut slots = lock(&server.mailbox.0);
        match slots.get_mut(&session) {
            Some(Slot::Open(_)) => return None,
            Some(Slot::Early(_, early)) => {
                early.drain(..).for_each(|letter| drop(sender.send(letter)))
            }
            None => {}
        }
        slots.insert(session, Slot::Open(sender));
        let allowances = vec![usize::MAX; server.node.cluster.scheme.parties()];
        Some(Self { server, session, letters, deadline, allowances })
    }

    /// Ignores whatever a peer sends past this many bytes. Many batches run at once, and each would
    /// otherwise keep all that a liar sent ahead of its turn.
    pub fn allow(&mut self, bytes: usize) {
        self.allowances.fill(bytes);
    }
}

impl Channel for Exchange<'_> {
    fn send(&mut self, to: PartySet, step: u16, payload: &[u8]) {
        if let Session::Update(version) = self.session {
            self.server.transcripts.record(version, to, step, payload);
        }
        self.server.send(
            to,
            &PeerMessage::Step(Step { session: self.session, step, payload: payload.to_vec() }),
        );
    }

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        Box::pin(async {
            loop {
                let (message, _permit) = match self.deadline {
                    Some(deadline) => tokio::time::timeout_at(deadline.into(), self.letters.recv())
                        .await
                        .ok()??,
                    None => self.letters.recv().await?,
                };
                let allowance = &mut self.allowances[message.from.index()];
                if let Some(left) = allowance.checked_sub(message.payload.len()) {
                    *allowance = left;
                    return Some(message);
                }
            }
        })
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        lock(&self.server.mailbox.0).remove(&self.session);
    }
}
