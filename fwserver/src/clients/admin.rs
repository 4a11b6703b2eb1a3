//! The requests that only an admin may make.

use std::sync::Arc;
use std::time::Duration;

use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::CertifiedHead;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::{self, MAX_READ, Refusal, Reply};
use blindwall_protocol::update::{Order, Update};
use blindwall_protocol::{Digest, Elements, Version};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::agreed::{Event, LogHandle};
use crate::state::{Chain, Invalid, Work};
use crate::store::{Stage, Store};
use crate::threads::blocking;

/// How long a read waits for its version to reach this server.
const READ_TIME: Duration = Duration::from_secs(5);

/// How long an update stays on offer. The admin gives up sooner.
const PROPOSAL_TIME: Duration = Duration::from_secs(120);

pub struct AdminService {
    pub cluster: Arc<Cluster>,
    pub chain: watch::Receiver<Chain>,
    pub store: Arc<Store>,
    pub log: LogHandle,
}

impl AdminService {
    /// Our shares of ledger pages at a version.
    pub async fn read(&self, version: Version, pages: &[u32]) -> Result<Reply, Refusal> {
        if pages.len() > MAX_READ {
            return Err(Refusal::Malformed);
        }
        let mut chain = self.chain.clone();
        let mut share_state = self.store.watch_state();
        let waiting = async {
            loop {
                match self.read_now(version, pages) {
                    Err(Refusal::Behind) if self.store.version().is_some() => {}
                    result => return result,
                }
                tokio::select! {
                    Ok(()) = chain.changed() => {}
                    _ = share_state.changed() => {}
                }
            }
        };
        timeout(READ_TIME, waiting).await.unwrap_or(Err(Refusal::Behind)).map(Reply::Pages)
    }

    /// A patch's pages need no computing, so they can be read before it is applied. That lets an admin
    /// deal afresh when a lost server has left a patch that can never be finished.
    fn read_now(&self, version: Version, pages: &[u32]) -> Result<Elements, Refusal> {
        let chain = self.chain.borrow();
        let memory = self.store.memory.read();
        let shares = memory.current.as_ref().ok_or(Refusal::Behind)?;
        let mut patched = Vec::new();
        for version in shares.version.successors_through(version) {
            let decided = chain.get(version).ok_or(Refusal::Behind)?;
            match &decided.work {
                Work::Patch { shares, .. } => {
                    patched.extend(decided.head().rewritten.iter().zip(&shares.pages))
                }
                Work::Pause | Work::Lapse(_) => {}
                Work::Deal | Work::Unknown => return Err(Refusal::Behind),
            }
        }
        let mut bytes = Vec::with_capacity(pages.len() * PAGE);
        for page in pages {
            match patched.iter().rfind(|(patched, _)| *patched == page) {
                Some((_, newer)) => bytes.extend_from_slice(newer.as_bytes()),
                None => {
                    // A page that this ledger lacks may have been in the one before, hence the refusal.
                    let place = shares.offsets().page(*page);
                    let stored =
                        place.and_then(|place| shares.read(version.min(shares.version), place));
                    bytes.extend(stored.ok_or(Refusal::Superseded)?);
                }
            }
        }
        Elements::from_bytes(&bytes).ok_or(Refusal::Storage)
    }

    /// One request of the deal that a connection is staging.
    pub async fn stage(
        &self,
        stage: &mut Option<Arc<Stage>>,
        request: message::Stage,
    ) -> Result<Reply, Refusal> {
        let begun = stage.clone().ok_or(Refusal::Malformed);
        match request {
            message::Stage::Begin { deal, layout } => {
                drop(begun);
                *stage = Some(self.store.stages.begin(deal, layout, stage.take())?);
            }
            message::Stage::Write(writes) => begun?.write(&writes)?,
            message::Stage::Undoings(undoings) => begun?.add_undoings(undoings)?,
            message::Stage::Persist { version, timers } => {
                blocking(move || begun?.persist(version, &timers)).await?;
                self.store.stages.persisted.notify_one();
            }
        }
        // A deal arrives as fast as it is read, and lookups share this thread.
        tokio::task::yield_now().await;
        Ok(Reply::Staged)
    }

    /// Offers an update to the log, and waits to see how it ends.
    pub async fn propose(&self, update: Arc<Update>) -> Result<Reply, Refusal> {
        let Update::Signed { order, .. } = &*update else { return Err(Refusal::Forbidden) };
        let digest = update.digest();
        let mut chain = self.chain.clone();
        let settling = async {
            let _ = chain.wait_for(|chain| chain.head().version >= order.base).await;
            let state = chain.borrow().latest().state();
            if !order.is_outdated(&state.head) {
                state.next(self.cluster.domain(), &update, digest).map_err(refusal)?;
                self.log.send(Event::Proposal(Arc::downgrade(&update)));
            }
            let certified = match chain.wait_for(|chain| order.is_outdated(chain.head())).await {
                Ok(chain) => settlement(&chain, order, digest),
                Err(_) => return Err(Refusal::Busy),
            };
            if certified.head.update == digest {
                let version = Some(certified.head.version);
                let _ =
                    self.store.watch_state().wait_for(|shares| shares.version() >= version).await;
            }
            Ok(Reply::Settled(certified))
        };
        timeout(PROPOSAL_TIME, settling).await.unwrap_or(Err(Refusal::Peers))
    }
}

fn refusal(invalid: Invalid) -> Refusal {
    match invalid {
        Invalid::Unsigned | Invalid::WrongBase => Refusal::Invalid,
        Invalid::Malformed(flaw) => Refusal::Flawed(flaw),
    }
}

/// The head that tells an admin what became of its order, once that can no longer be decided: the one
/// that the order made, if it did; else the one that took its place; else, if that is gone, the latest.
fn settlement(chain: &Chain, order: &Order, digest: Digest) -> Arc<CertifiedHead> {
    let made = chain.heads().rfind(|certified| certified.head.update == digest);
    let rival = || chain.heads().find(|certified| certified.head.version == order.base.next());
    made.or_else(rival).unwrap_or(&chain.latest().certified).clone()
}
