//! Keeping the shares in step with the log: by a patch, a staged deal or, failing those, a repair.

mod compute;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use blindwall_protocol::head::DealId;
use blindwall_protocol::message::Holding;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::agreed::{Chain, Decided, Event, Work};
use crate::repair;
use crate::server::{Server, blocking};
use crate::store::{Change, Disk, OpenError, Record, SUPERSEDED, Shares, Stored, heap};

/// How long a patch may wait for its peers' messages before a repair is tried beside it.
const PATIENCE: Duration = Duration::from_secs(2);

/// Doubts are acted on at most this often, since a gateway that deals bad masks can raise them.
const DOUBT_INTERVAL: Duration = Duration::from_secs(30);

const FULL_DISK: &str = "cannot write the shares; make room on the disk and start the server again";

pub struct Applier {
    server: Arc<Server>,
    chain: watch::Receiver<Chain>,
    disk: Option<Disk>,
    next_doubt: Instant,
}

/// What the shares need next.
enum Need {
    Nothing,
    /// The latest version is of a deal that we do not hold.
    Deal(Arc<Decided>),
    Update(Arc<Decided>),
    Repair,
}

impl Applier {
    /// Loads the stored shares. Damaged ones are left for a repair to replace.
    pub fn open(server: Arc<Server>) -> Result<Self> {
        let mut applier = Self {
            chain: server.chain.subscribe(),
            server,
            disk: None,
            next_doubt: Instant::now(),
        };
        match Disk::open(applier.server.folder.current(), applier.server.lanes()) {
            Ok((stored, transcripts)) => {
                applier.server.transcripts.restore(transcripts);
                applier.hold(stored);
            }
            Err(OpenError::Missing) => {}
            Err(error @ OpenError::Damaged(_)) => {
                tracing::error!(%error, "the stored shares are damaged")
            }
            Err(error) => return Err(error).context("cannot read the stored shares"),
        }
        Ok(applier)
    }

    /// Runs until the disk fails.
    pub async fn run(mut self) -> anyhow::Error {
        loop {
            if let Err(error) = self.step().await {
                return error.context(FULL_DISK);
            }
        }
    }

    async fn step(&mut self) -> Result<()> {
        if self.disk.is_some() && !self.server.egress.applies_updates() {
            std::future::pending::<()>().await;
        }
        match self.need() {
            Need::Nothing => self.rest().await,
            Need::Deal(latest) => self.deal(latest).await,
            Need::Update(decided) => self.update(decided).await,
            Need::Repair => self.repair().await,
        }
    }

    fn need(&mut self) -> Need {
        let held =
            self.server.held.read().current.as_ref().map(|shares| (shares.deal, shares.version));
        let chain = self.chain.borrow_and_update();
        let head = chain.head();
        match held {
            // A log that was lost is behind sound shares until it catches up.
            Some((_, version)) if version > head.version => Need::Nothing,
            Some((deal, version)) if deal == head.deal.id => match chain.get(version + 1) {
                _ if version == head.version => Need::Nothing,
                Some(next) if !matches!(next.work, Work::Unknown) => Need::Update(next.clone()),
                _ => Need::Repair,
            },
            _ => Need::Deal(chain.latest().clone()),
        }
    }

    async fn rest(&mut self) -> Result<()> {
        let (server, latest) = (self.server.clone(), self.chain.borrow().latest().clone());
        if self.server.applied() == Some(latest.head().version)
            && Some(latest.head().deal.id) == self.held_deal()
        {
            blocking(move || server.stages.sweep(&server.folder, latest.head())).await?;
        }
        let doubt = async {
            tokio::time::sleep_until(self.next_doubt.into()).await;
            self.server.doubt.notified().await;
        };
        tokio::select! {
            _ = self.chain.changed() => return Ok(()),
            () = self.server.stages.sealed.notified() => return Ok(()),
            () = doubt => {}
        }
        // The old shares keep serving, and stay if the peers cannot better them.
        tracing::error!("the other servers' shares disagree with ours");
        let rebuilt = repair::attempt(&self.server, self.server.applied().unwrap_or(0)).await;
        self.next_doubt = Instant::now() + DOUBT_INTERVAL;
        match rebuilt {
            Some(stored) => self.install(stored).await,
            None => Ok(()),
        }
    }

    fn held_deal(&self) -> Option<DealId> {
        self.server.held.read().current.as_ref().map(|shares| shares.deal)
    }

    async fn deal(&mut self, latest: Arc<Decided>) -> Result<()> {
        let (server, started) = (self.server.clone(), Instant::now());
        let staged = blocking(move || match latest.head() {
            head if head.deal.id == DealId::GENESIS => {
                let mut shares = Shares::blank(head.deal.id, head.deal.layout, server.lanes())?;
                shares.version = head.version;
                repair::store(&server, shares).map(Some)
            }
            head => Ok(server.stages.take(&server.folder, head, server.lanes())),
        });
        let Some(stored) = staged.await? else { return self.repair().await };
        let dealt = stored.shares.deal != DealId::GENESIS;
        self.install(stored).await?;
        if dealt {
            self.count("deal", started);
        }
        Ok(())
    }

    async fn update(&mut self, decided: Arc<Decided>) -> Result<()> {
        let (server, started, version) =
            (self.server.clone(), Instant::now(), decided.head().version);
        let rescue = async {
            sleep(PATIENCE).await;
            repair::persist(&server, version).await
        };
        let change = tokio::select! {
            change = compute::change(&server, &decided) => change,
            stored = rescue => return self.install(stored).await,
            () = deal_after(&mut self.chain, version) => return Ok(()),
        };
        match change {
            Ok(change) => self.commit(change).await?,
            Err(error) => {
                tracing::error!(version, "cannot apply the update: {error:#}");
                // A rerun sends the same messages, so it shows nothing new.
                return match repair::attempt(&server, version).await {
                    Some(stored) => self.install(stored).await,
                    None => {
                        sleep(PATIENCE / 2).await;
                        Ok(())
                    }
                };
            }
        }
        let kind = match decided.work {
            Work::Patch { .. } => "patch",
            Work::Lapse(_) => "lapse",
            Work::Hold | Work::Deal | Work::Unknown => "hold",
        };
        self.count(kind, started);
        Ok(())
    }

    /// Gets other shares in place of ours, which can reach no current version.
    async fn repair(&mut self) -> Result<()> {
        let server = self.server.clone();
        let holding = if server.node.cluster.scheme.repair().is_some() {
            Holding::Rebuilding
        } else {
            Holding::NeedsDeal
        };
        if *server.holding.borrow() != holding {
            match holding {
                Holding::NeedsDeal => {
                    tracing::error!("this server lacks the current shares; run `blindwall reshare`")
                }
                _ => tracing::warn!(
                    "this server lacks the current shares, and will rebuild them from its peers"
                ),
            }
            self.publish(holding);
        }
        let head = self.chain.borrow().head().clone();
        // Those of this deal are kept until there are better. Those of an older one must go.
        if self.held_deal() != Some(head.deal.id) && self.disk.take().is_some() {
            self.replace(None);
            let files = server.folder.current();
            blocking(move || files.remove()).await;
        }
        let dealt = head.dealt;
        let holds_this_deal = server.stages.sealed.notified();
        tokio::select! {
            stored = repair::persist(&server, dealt) => self.install(stored).await,
            () = holds_this_deal => Ok(()),
            () = deal_after(&mut self.chain, dealt) => Ok(()),
        }
    }

    async fn commit(&mut self, change: Change) -> Result<()> {
        let server = self.server.clone();
        let (version, checksum) = {
            let mut held = server.held.write();
            let shares = held.current.as_mut().context("the shares are gone")?;
            shares.advance(&change, Instant::now()).context("an update does not fit the shares")?;
            (shares.version, shares.checksum())
        };
        let mut disk = self.disk.take().context("the journal is gone")?;
        let record =
            Record { version, checksum, change, transcripts: server.transcripts.since(version) };
        let mut disk = blocking(move || disk.append(&record).map(|()| disk)).await?;
        self.publish(Holding::Version(version));

        // Wiping replaced shares takes the write lock, and lookups would queue behind it.
        if disk.wants_checkpoint() && server.held.read().replaced.is_none() {
            let checkpoint = move || match &server.held.read().current {
                Some(shares) => disk.checkpoint(shares, server.transcripts.since(0)).map(|()| disk),
                None => Ok(disk),
            };
            disk = blocking(checkpoint).await?;
        }
        self.disk = Some(disk);
        Ok(())
    }

    /// Makes staged shares the current ones, which erases the old from the disk.
    async fn install(&mut self, mut stored: Stored) -> Result<()> {
        let current = self.server.folder.current();
        let stored = blocking(move || stored.disk.move_to(current).map(|()| stored)).await?;
        tracing::info!(version = stored.shares.version, "holding new shares");
        self.hold(stored);
        Ok(())
    }

    fn hold(&mut self, Stored { shares, disk }: Stored) {
        let version = shares.version;
        self.server.metrics.share_bytes.set(shares.bytes().len() as i64);
        self.disk = Some(disk);
        self.replace(Some(shares));
        self.publish(Holding::Version(version));
    }

    /// Swaps the shares in memory. The old ones answer for a moment longer, and are then wiped.
    fn replace(&self, shares: Option<Shares>) {
        let (server, now) = (self.server.clone(), Instant::now());
        let older = {
            let mut held = server.held.write();
            let Some(old) = std::mem::replace(&mut held.current, shares) else { return };
            held.replaced.replace((old, now))
        };
        tokio::spawn(async move {
            blocking(move || drop(older)).await;
            sleep(SUPERSEDED).await;
            blocking(move || {
                let old = server.held.write().replaced.take_if(|(_, at)| *at == now);
                drop(old);
                heap::trim();
            })
            .await;
        });
    }

    fn publish(&self, holding: Holding) {
        self.server.holding.send_replace(holding);
        self.server.metrics.applied.set(holding.version().map_or(-1, |version| version as i64));
        self.server.report_progress();
        self.server.log.send(Event::Applied);
    }

    fn count(&self, kind: &str, started: Instant) {
        self.server.metrics.updates.with_label_values(&[kind]).inc();
        self.server.metrics.update_duration.observe(started.elapsed().as_secs_f64());
    }
}

/// Waits for a deal that makes all work up to `version` pointless.
async fn deal_after(chain: &mut watch::Receiver<Chain>, version: u64) {
    // The sender lives as long as the server.
    let _ = chain.wait_for(|chain| chain.head().dealt > version).await;
}
