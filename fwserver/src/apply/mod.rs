//! Keeping one vault's shares in step with the log: by a patch, a staged deal or, failing those, a repair.
//!
//! [`next`] chooses what to do and [`compute`] works an update out, neither with any I/O of its own.
//! [`current`] writes the result. This file does the waiting in between.

mod compute;
mod current;
mod next;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_mpc::{Context, Scheme};
use blindwall_protocol::identity::Identity;
use blindwall_protocol::message::{Computation, ShareState, VaultMessage};
use blindwall_protocol::{Version, encode};
use tokio::sync::watch;
use tokio::time::sleep;

use self::compute::Unappliable;
pub use self::current::Current;
pub use self::current::StoreError;
use self::next::{Task, next_task};
use crate::agreed::{Event, LogHandle};
use crate::liars::Liars;
use crate::metrics::VaultMetrics;
use crate::peers::{Exchange, Peers};
use crate::repair::Repairer;
use crate::state::{Chain, Decided, Work};
use crate::store::{Diff, Shares, Store, Stored};
use crate::threads::blocking;
use crate::vaults::Vaults;

/// How long a patch may wait for its peers' messages before a repair is tried beside it.
const PATIENCE: Duration = Duration::from_secs(2);

/// How often we ask our peers to repeat what we may have missed.
const ASK_AGAIN: Duration = Duration::from_millis(300);

/// Doubts are acted on at most this often, since a gateway that deals bad masks can raise them.
const DOUBT_INTERVAL: Duration = Duration::from_secs(30);

pub struct Applier {
    pub scheme: Arc<dyn Scheme>,
    pub identity: Arc<Identity>,
    pub chain: watch::Receiver<Chain>,
    pub store: Arc<Store>,
    pub current: Current,
    pub peers: Arc<Peers>,
    pub repairer: Repairer,
    pub liars: Arc<Liars>,
    pub vaults: Arc<Vaults>,
    pub log: LogHandle,
    pub metrics: Arc<VaultMetrics>,
    /// False only in a test's server that is told to stay on its first version.
    pub follows_log: bool,
}

impl Applier {
    /// Runs until the disk fails.
    pub async fn run(mut self) -> Result<Infallible, StoreError> {
        let mut next_doubt = Instant::now();
        while self.follows_log || self.current.position().is_none() {
            let task = next_task(self.current.position(), &self.chain.borrow_and_update());
            match task {
                Task::Rest => self.rest(&mut next_doubt).await?,
                Task::Update(decided) => self.update(&decided).await?,
                Task::Deal(latest) => self.deal(latest).await?,
                Task::Repair { dealt, wanted } => {
                    self.announce_loss();
                    self.repair(dealt, wanted).await?;
                }
            }
        }
        std::future::pending().await
    }

    /// Tells the rest of the server, and the peers, the version of the shares that we have.
    pub fn announce_shares(&self) {
        let facts =
            self.store.memory.with_current(|shares| Some((shares.version, shares.bytes().len())));
        if let Some((version, size)) = facts {
            self.metrics.share_bytes.set(size as i64);
            self.announce(ShareState::Sound(version));
        }
    }

    /// Clears away stale stages, and waits for news or for a reason to doubt our shares.
    async fn rest(&mut self, next_doubt: &mut Instant) -> Result<(), StoreError> {
        let latest = self.chain.borrow().latest().clone();
        if self.current.position() == Some((latest.head().deal.id, latest.head().version)) {
            let store = self.store.clone();
            blocking(move || store.stages.sweep(latest.head())).await.map_err(StoreError::Disk)?;
        }
        let doubt = async {
            tokio::time::sleep_until((*next_doubt).into()).await;
            self.liars.includes_me().await;
        };
        tokio::select! {
            _ = self.chain.changed() => return Ok(()),
            () = self.store.stages.persisted.notified() => return Ok(()),
            () = doubt => {}
        }
        // The old shares keep serving, and stay if the peers cannot better them.
        tracing::error!("the other servers' shares disagree with ours");
        let rebuilt = self.repairer.try_once(self.store.version().unwrap_or_default()).await;
        *next_doubt = Instant::now() + DOUBT_INTERVAL;
        match rebuilt {
            Some(stored) => self.install(stored).await,
            None => Ok(()),
        }
    }

    /// Takes up the latest deal: from its stage if we have that, and otherwise by a repair.
    async fn deal(&mut self, latest: Arc<Decided>) -> Result<(), StoreError> {
        let started = Instant::now();
        let store = self.store.clone();
        let head = latest.head();
        if head.deal.is_blank() {
            let shares = Shares::blank(head.deal.id, head.deal.layout, self.scheme.lanes());
            let mut shares = shares.map_err(StoreError::Disk)?;
            shares.version = head.version;
            let stored = blocking(move || store.write_aside(shares)).await;
            return self.install(stored.map_err(StoreError::Disk)?).await;
        }
        let dealt = head.dealt;
        let Some(stored) = blocking(move || store.stages.take(latest.head())).await else {
            self.announce_loss();
            self.current.discard().await;
            return self.repair(dealt, dealt).await;
        };
        self.install(stored).await?;
        self.count("deal", started);
        Ok(())
    }

    async fn update(&mut self, decided: &Decided) -> Result<(), StoreError> {
        let started = Instant::now();
        let version = decided.head().version;
        let rescue = async {
            sleep(PATIENCE).await;
            self.repairer.keep_trying(version).await
        };
        let computed = tokio::select! {
            computed = self.compute(decided) => computed,
            stored = rescue => return self.install(stored).await,
            () = deal_after(self.chain.clone(), version) => return Ok(()),
        };
        match computed {
            Ok(diff) => self.current.advance(diff).await?,
            Err(error) => {
                tracing::error!(%version, "cannot apply the update: {error}");
                if let Some(stored) = self.repairer.try_once(version).await {
                    return self.install(stored).await;
                }
                // Trying again is safe: a rerun sends the same messages, so it shows nothing new.
                sleep(PATIENCE / 2).await;
                return Ok(());
            }
        }
        self.announce_shares();
        self.current.tidy().await?;
        let kind = match decided.work {
            Work::Patch { .. } => "patch",
            Work::Lapse(_) => "lapse",
            Work::Grant => "grant",
            Work::Pause | Work::Deal | Work::Unknown => "hold",
        };
        self.count(kind, started);
        Ok(())
    }

    /// Computes an update with the peers, and waits for them without limit.
    async fn compute(&self, decided: &Decided) -> Result<Diff, Unappliable> {
        let head = decided.head();
        let exchange = Exchange::open(&self.peers, Computation::Update(head.version), None);
        let mut exchange = exchange.expect("only the applier computes updates, one at a time");
        exchange.record_in(&self.store.transcripts);
        // Other randomness after a crash would open the same masked counts a second way.
        let rng = self.identity.replayable_rng(&encode(&(head.version, head.update)));
        let mut context = Context::new(self.peers.me, self.scheme.parties(), &mut exchange, rng);
        let computed = tokio::select! {
            biased;
            computed = compute::diff(&*self.scheme, &mut context, &self.store.memory, decided) => computed,
            never = self.ask_again(head.version) => never,
        };
        self.liars.note(context.liars());
        computed
    }

    async fn ask_again(&self, version: Version) -> ! {
        // A peer that has finished will send nothing unasked, so then there is no point in waiting.
        if self.peers.others().iter().all(|peer| self.peers.version(peer) < Some(version)) {
            sleep(ASK_AGAIN).await;
        }
        loop {
            self.peers.broadcast(VaultMessage::Resend(version));
            sleep(ASK_AGAIN).await;
        }
    }

    /// Waits for shares of the deal that made version `dealt`, at `wanted` or later, or for a
    /// reason to choose afresh.
    async fn repair(&mut self, dealt: Version, wanted: Version) -> Result<(), StoreError> {
        // Whether the peers can help changes as they come and go.
        let report = async {
            loop {
                sleep(ASK_AGAIN).await;
                self.announce_loss();
            }
        };
        let stored = tokio::select! {
            stored = self.repairer.keep_trying(wanted) => stored,
            never = report => never,
            () = self.store.stages.persisted.notified() => return Ok(()),
            () = deal_after(self.chain.clone(), dealt) => return Ok(()),
        };
        self.install(stored).await
    }

    async fn install(&mut self, stored: Stored) -> Result<(), StoreError> {
        let version = stored.shares.version;
        self.current.install(stored).await?;
        tracing::info!(%version, "holding new shares");
        self.announce_shares();
        Ok(())
    }

    /// Says that our shares can reach no current version.
    fn announce_loss(&self) {
        let state = if self.repairer.is_impossible() {
            ShareState::NeedsDeal
        } else {
            ShareState::Rebuilding
        };
        if self.store.state() == state {
            return;
        }
        match state {
            ShareState::NeedsDeal => {
                tracing::error!("this server lacks the current shares; run `blindwall reshare`")
            }
            _ => tracing::warn!(
                "this server lacks the current shares, and will rebuild them from its peers"
            ),
        }
        self.announce(state);
    }

    fn announce(&self, state: ShareState) {
        self.store.set_state(state);
        self.metrics.applied.set(state.version().map_or(-1, |version| version.0 as i64));
        self.peers.broadcast(VaultMessage::Progress(state));
        self.vaults.note_change();
        self.log.send(Event::Applied);
    }

    fn count(&self, kind: &str, started: Instant) {
        self.metrics.updates.with_label_values(&[kind]).inc();
        self.metrics.update_duration.observe(started.elapsed().as_secs_f64());
    }
}

/// Waits for a deal that makes all work up to `version` pointless.
async fn deal_after(mut chain: watch::Receiver<Chain>, version: Version) {
    if chain.wait_for(|chain| chain.head().dealt > version).await.is_err() {
        // The log has stopped, and the daemon with it.
        std::future::pending().await
    }
}
