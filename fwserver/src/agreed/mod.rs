//! The agreed log, on a thread of its own because it waits for the disk.

mod chain;
mod policy;
mod replica;
mod state;
#[cfg(test)]
mod tests;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use blindwall_log::Log;
use blindwall_mpc::Party;
use blindwall_protocol::node::Node;
use blindwall_protocol::update::Update;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

pub use self::chain::{Chain, Decided, Work};
use self::replica::Replica;
use crate::server::{Server, lock};

/// The thread wakes at least this often, to see a stepped clock and to show that it lives.
const PULSE: Duration = Duration::from_secs(1);

/// A thread that has not woken for this long is stuck.
const STUCK: Duration = Duration::from_secs(15);

pub enum Event {
    /// From a peer. The permit counts it against that peer's quota until it is handled.
    Message(Party, Vec<u8>, OwnedSemaphorePermit),
    Link(Party, bool),
    /// An admin's update, wanted for as long as the admin waits for it.
    Proposal(Weak<Update>),
    /// The shares moved on.
    Applied,
}

pub type Events = mpsc::Receiver<Event>;

pub struct LogHandle {
    events: mpsc::Sender<Event>,
    pulse: Mutex<Instant>,
}

impl LogHandle {
    pub fn new() -> (Self, Events) {
        let (events, receiver) = mpsc::channel();
        (Self { events, pulse: Mutex::new(Instant::now()) }, receiver)
    }

    pub fn send(&self, event: Event) {
        // If the thread has stopped, the daemon is already on its way out.
        let _ = self.events.send(event);
    }

    pub fn is_responsive(&self) -> bool {
        lock(&self.pulse).elapsed() < STUCK
    }
}

pub fn log_config(node: &Node) -> blindwall_log::Config {
    let me = node.name().party().map_or(0, Party::id);
    blindwall_log::Config {
        validators: node.cluster.validators.clone(),
        me,
        key: node.identity.signing_key().clone(),
    }
}

/// Replays the stored log into the chain, then keeps it running. The receiver gets the error that stops it.
pub async fn start(
    server: Arc<Server>,
    events: Events,
) -> Result<oneshot::Receiver<anyhow::Error>> {
    let ((opened, is_open), (stopped, has_stopped)) = (oneshot::channel(), oneshot::channel());
    std::thread::Builder::new().name("log".into()).spawn(move || {
        let Err(error) = run(&server, &events, opened);
        let _ = stopped.send(error.context("the agreed log stopped"));
    })?;
    match is_open.await {
        Ok(()) => Ok(has_stopped),
        Err(_) => Err(has_stopped.await?),
    }
}

fn run(
    server: &Arc<Server>,
    events: &Events,
    opened: oneshot::Sender<()>,
) -> Result<std::convert::Infallible> {
    let replica = Replica::new(server.clone());
    let mut log =
        Log::open(&server.folder.log(), log_config(&server.node), replica, Instant::now())?;
    log.app().check()?;
    let _ = opened.send(());
    loop {
        let now = Instant::now();
        *lock(&server.log.pulse) = now;
        let wake = [log.deadline(), log.app().next_wake(now)]
            .into_iter()
            .flatten()
            .fold(now + PULSE, Instant::min);
        match events.recv_timeout(wake.saturating_duration_since(now)) {
            Ok(Event::Message(peer, bytes, _permit)) => {
                log.receive(peer.id(), &bytes, Instant::now())?
            }
            Ok(Event::Link(peer, up)) => log.link(peer.id(), up, Instant::now())?,
            Ok(Event::Proposal(update)) => log.app().offer(update),
            Ok(Event::Applied) | Err(RecvTimeoutError::Timeout) => {}
            Err(error @ RecvTimeoutError::Disconnected) => {
                return Err(error).context("the server is gone");
            }
        }
        log.tick(Instant::now())?;
        log.app().check()?;
        if let Some((version, snapshot)) = log.app().prunable() {
            log.prune(version, &snapshot)?;
            server.chain.send_modify(|chain| chain.prune(version));
            server.transcripts.forget_through(version);
        }
    }
}
