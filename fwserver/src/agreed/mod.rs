//! The agreed log, on a thread of its own because it waits for the disk.

mod agenda;
mod decisions;
mod replica;
#[cfg(test)]
mod simulation;

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use blindwall_log::Log;
use blindwall_mpc::Party;
use blindwall_node::{Node, unix_millis};
use blindwall_protocol::update::Update;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use self::agenda::Circumstances;
pub use self::decisions::Decisions;
pub use self::replica::{Outside, Replica};
use crate::metrics::Metrics;
use crate::threads::lock;
use crate::vaults::Vaults;

/// The thread wakes at least this often, to see a stepped clock and to show that it lives.
const PULSE: Duration = Duration::from_secs(1);

/// A thread that has not woken for this long is stuck.
const STUCK: Duration = Duration::from_secs(15);

pub enum Event {
    /// From a peer. The permit counts it against that peer's quota until it is handled.
    Message(Party, Vec<u8>, OwnedSemaphorePermit),
    Link(Party, bool),
    /// A member's update, wanted for as long as the member waits for it.
    Proposal(Weak<Update>),
    /// The shares moved on.
    Applied,
}

/// The other parts' way to the log's thread.
#[derive(Clone)]
pub struct LogHandle {
    events: mpsc::Sender<Event>,
    pulse: Arc<Mutex<Instant>>,
}

impl LogHandle {
    pub fn send(&self, event: Event) {
        // If the thread has stopped, the daemon is already on its way out.
        let _ = self.events.send(event);
    }

    pub fn is_responsive(&self) -> bool {
        lock(&self.pulse).elapsed() < STUCK
    }
}

/// What the log's thread works with.
pub struct LogThread {
    node: Arc<Node>,
    folder: PathBuf,
    vaults: Arc<Vaults>,
    metrics: Arc<Metrics>,
    events: mpsc::Receiver<Event>,
    pulse: Arc<Mutex<Instant>>,
}

impl LogThread {
    /// Events that are sent before [`Self::start`] wait for it.
    pub fn new(
        node: Arc<Node>,
        folder: PathBuf,
        vaults: Arc<Vaults>,
        metrics: Arc<Metrics>,
    ) -> (Self, LogHandle) {
        let (sender, events) = mpsc::channel();
        let pulse = Arc::new(Mutex::new(Instant::now()));
        let handle = LogHandle { events: sender, pulse: pulse.clone() };
        (Self { node, folder, vaults, metrics, events, pulse }, handle)
    }

    /// Replays the stored log into the replica, then keeps it running. The receiver gets the error
    /// that stops it.
    pub async fn start(
        self,
        config: blindwall_log::Config,
        replica: Replica,
    ) -> Result<oneshot::Receiver<anyhow::Error>> {
        let (opened, is_open) = oneshot::channel();
        let (stopped, has_stopped) = oneshot::channel();
        std::thread::Builder::new().name("log".into()).spawn(move || {
            let Err(error) = self.run(config, replica, opened);
            let _ = stopped.send(error.context("the agreed log stopped"));
        })?;
        match is_open.await {
            Ok(()) => Ok(has_stopped),
            Err(_) => Err(has_stopped.await?),
        }
    }

    fn run(
        &self,
        config: blindwall_log::Config,
        mut replica: Replica,
        opened: oneshot::Sender<()>,
    ) -> Result<Infallible> {
        let now = self.brief(&mut replica);
        let mut log = Log::open(&self.folder, config, replica, now)?;
        self.measure(log.app());
        let _ = opened.send(());
        loop {
            let now = Instant::now();
            *lock(&self.pulse) = now;
            let wakes = [log.deadline(), log.app().next_wake()];
            let wake = wakes.into_iter().flatten().fold(now + PULSE, Instant::min);
            let event = self.events.recv_timeout(wake.saturating_duration_since(now));

            let now = self.brief(log.app());
            if let Some(next) = log.app().heed(self.node.lineage()) {
                log.hear_commit(&next.commit, next.item());
            }
            match event {
                Ok(Event::Message(peer, bytes, _permit)) => log.receive(peer.id(), &bytes, now)?,
                Ok(Event::Link(peer, up)) => log.link(peer.id(), up, now)?,
                Ok(Event::Proposal(update)) => log.app().agenda.offer(update),
                Ok(Event::Applied) | Err(RecvTimeoutError::Timeout) => {}
                Err(error @ RecvTimeoutError::Disconnected) => {
                    return Err(error).context("the server is gone");
                }
            }
            let now = self.brief(log.app());
            log.tick(now)?;
            self.measure(log.app());
            self.prune(&mut log)?;
        }
    }

    /// Tells the replica the time, which it also returns, and how far the shares are.
    fn brief(&self, replica: &mut Replica) -> Instant {
        let now = Instant::now();
        let vaults = self.vaults.all();
        let applied =
            vaults.iter().filter_map(|(&name, vault)| Some((name, vault.store.version()?)));
        replica.agenda.circumstances =
            Circumstances { now, unix_millis: unix_millis(), applied: applied.collect() };
        now
    }

    fn measure(&self, replica: &Replica) {
        let state = replica.state();
        self.metrics.decided.set(state.main().head.version.0 as i64);
        self.metrics
            .timers
            .set(state.vaults().values().map(|vault| vault.timers.len() as i64).sum());
    }

    /// Drops the updates that no server needs any more.
    fn prune(&self, log: &mut Log<Replica>) -> Result<()> {
        let vaults = self.vaults.all();
        let oldest =
            |name| vaults.get(&name).map(|vault| vault.oldest_shares()).unwrap_or_default();
        if let Some((height, snapshot)) = log.app().prune(oldest) {
            log.prune(height, &snapshot)?;
            for vault in vaults.values() {
                let first = vault.chain.borrow().first();
                vault.store.transcripts.forget_through(first);
            }
        }
        Ok(())
    }
}
