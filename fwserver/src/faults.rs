//! `egress.rs` for tests and the demo: a server that misbehaves by altering what it sends.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use blindwall_mpc::{Gf251, Party};
use blindwall_node::frames::Outbox;
use blindwall_protocol::Elements;
use blindwall_protocol::dialect::Wire;
use blindwall_protocol::message::{
    Computation, PeerMessage, Refusal, Reply, ServerMessage, Step, VaultMessage,
};
use rand::RngExt;
use tokio::sync::mpsc;

use crate::threads::lock;

const DELAY: Duration = Duration::from_millis(300);

#[derive(Default, clap::Args)]
pub struct Options {
    /// Misbehave, for a test
    #[arg(long)]
    fault: Option<Fault>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Fault {
    /// Send wrong shares and votes to everyone
    Lie,
    /// Accept connections and say nothing
    Silent,
    /// Send everything 300 ms late
    Slow,
    /// Stay on the version that it starts with
    Stale,
    /// Tell half of the peers the truth and the rest something else, in the log too
    Equivocate,
    /// Vote for updates, then take no part in computing them
    Shirk,
    /// Give each deal its turn, then confirm nothing more of it
    Stall,
    /// Confirm one request to stage every 300 ms
    Drag,
    /// Claim that every lookup is over the budget
    Stint,
}

type Delayed = (Instant, Box<dyn FnOnce() + Send>);

pub struct Egress {
    fault: Option<Fault>,
    log: blindwall_log::Config,
    delayed: mpsc::UnboundedSender<Delayed>,
    /// When the last confirmation that it drags goes out.
    dragged_until: Mutex<Instant>,
}

impl Egress {
    pub fn new(options: &Options, log: &blindwall_log::Config) -> Self {
        let (delayed, mut queue) = mpsc::unbounded_channel::<Delayed>();
        tokio::spawn(async move {
            while let Some((due, send)) = queue.recv().await {
                tokio::time::sleep_until(due.into()).await;
                send();
            }
        });
        Self {
            fault: options.fault,
            log: log.clone(),
            delayed,
            dragged_until: Instant::now().into(),
        }
    }

    pub fn to_client(&self, link: &Outbox, mut message: ServerMessage) {
        if let (
            Some(Fault::Lie | Fault::Equivocate),
            ServerMessage::Reply { result: Ok(reply), .. },
        ) = (self.fault, &mut message)
        {
            match reply {
                Reply::Answer(answer) => {
                    falsify(&mut answer.shares);
                    answer.vote.iter_mut().for_each(|vote| falsify(&mut vote.masked));
                }
                Reply::Pages(pages) => falsify(pages),
                _ => {}
            }
        }
        match (self.fault, &message) {
            (Some(Fault::Stall), ServerMessage::Reply { id: 3.., result: Ok(Reply::Staged) }) => {}
            (Some(Fault::Stint), &ServerMessage::Reply { id, result: Ok(Reply::Answer(_)) }) => {
                self.send(link, ServerMessage::Reply { id, result: Err(Refusal::OverBudget) });
            }
            (Some(Fault::Drag), ServerMessage::Reply { result: Ok(Reply::Staged), .. }) => {
                let mut due = lock(&self.dragged_until);
                *due = Instant::now().max(*due) + DELAY;
                self.send_at(*due, link, message);
            }
            _ => self.send(link, message),
        }
    }

    pub fn to_peer(&self, link: &Outbox, peer: Party, message: &PeerMessage) {
        let Some(fault) = self.fault else {
            link.send(message);
            return;
        };
        let deceived = fault == Fault::Lie || (fault == Fault::Equivocate && peer.id() % 2 == 1);
        let mut message = message.clone();
        match &mut message {
            PeerMessage::Vault(
                _,
                VaultMessage::Step(Step { computation: Computation::Update(_), .. }),
            ) if fault == Fault::Shirk => {
                return;
            }
            PeerMessage::Vault(_, VaultMessage::Step(step)) if deceived => shift(&mut step.payload),
            PeerMessage::Log(bytes) if deceived && fault == Fault::Equivocate => {
                if let Some(conflicting) = blindwall_log::equivocate(&self.log, bytes) {
                    *bytes = conflicting;
                }
            }
            _ => {}
        }
        self.send(link, message);
    }

    pub fn applies_updates(&self) -> bool {
        self.fault != Some(Fault::Stale)
    }

    fn send(&self, link: &Outbox, message: impl Wire + Send + 'static) {
        match self.fault {
            Some(Fault::Silent) => {}
            Some(Fault::Slow) => self.send_at(Instant::now() + DELAY, link, message),
            _ => {
                link.send(&message);
            }
        }
    }

    fn send_at(&self, due: Instant, link: &Outbox, message: impl Wire + Send + 'static) {
        let link = link.clone();
        // Fails only while the runtime shuts down.
        let _ = self.delayed.send((due, Box::new(move || _ = link.send(&message))));
    }
}

fn falsify(elements: &mut Elements) {
    let mut bytes = elements.as_bytes().to_vec();
    shift(&mut bytes);
    *elements = bytes.into_iter().map(|byte| Gf251::new(byte.into())).collect::<Vec<_>>().into();
}

/// Shifts every element, and leaves each a valid one.
fn shift(elements: &mut [u8]) {
    let shift: u16 = rand::rng().random_range(1..251);
    elements.iter_mut().for_each(|element| *element = ((u16::from(*element) + shift) % 251) as u8);
}
