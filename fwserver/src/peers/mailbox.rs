//! Routing peers' messages to the computation that they belong to, which may not have begun here yet.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use blindwall_mpc::{Message, Party};
use blindwall_protocol::message::{BATCH_TIME, Computation, Step};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::threads::lock;

/// A message, with the part of its sender's quota that it takes up until it is read.
type Letter = (Message, OwnedSemaphorePermit);

pub type Letters = mpsc::UnboundedReceiver<Letter>;

#[derive(Default)]
pub struct Mailbox(Mutex<HashMap<Computation, Pigeonhole>>);

enum Pigeonhole {
    Early(Instant, Vec<Letter>),
    Open(mpsc::UnboundedSender<Letter>),
}

impl Mailbox {
    pub fn deliver(
        &self,
        from: Party,
        Step { computation, step, payload }: Step,
        permit: OwnedSemaphorePermit,
    ) {
        let letter = (Message { from, step, payload }, permit);
        let mut holes = lock(&self.0);
        match holes.get_mut(&computation) {
            Some(Pigeonhole::Open(reader)) => drop(reader.send(letter)),
            Some(Pigeonhole::Early(_, letters)) => letters.push(letter),
            // We ask for these, so one that nobody awaits is late, not early.
            None if matches!(computation, Computation::Repair(_)) => {}
            None => {
                drop(holes.insert(computation, Pigeonhole::Early(Instant::now(), vec![letter])))
            }
        }
    }

    /// The messages of a computation, with those that came early. None if it is already open.
    pub(super) fn open(&self, computation: Computation) -> Option<Letters> {
        let (sender, letters) = mpsc::unbounded_channel();
        let mut holes = lock(&self.0);
        match holes.get_mut(&computation) {
            Some(Pigeonhole::Open(_)) => return None,
            Some(Pigeonhole::Early(_, early)) => {
                early.drain(..).for_each(|letter| drop(sender.send(letter)))
            }
            None => {}
        }
        holes.insert(computation, Pigeonhole::Open(sender));
        Some(letters)
    }

    pub(super) fn close(&self, computation: Computation) {
        lock(&self.0).remove(&computation);
    }

    /// Drops early messages whose computation never began here.
    pub fn sweep(&self) {
        let mut holes = lock(&self.0);
        holes.retain(
            |_, slot| !matches!(slot, Pigeonhole::Early(since, _) if since.elapsed() > BATCH_TIME),
        );
        holes.shrink_to(1024);
    }
}
