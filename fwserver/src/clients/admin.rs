//! The requests that only an admin may make.

use std::sync::Arc;
use std::time::Duration;

use blindwall_protocol::head::Notice;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::{self, MAX_READ, Refusal, Reply};
use blindwall_protocol::update::{Order, Update};
use tokio::time::timeout;

use crate::agreed::{Chain, Event, Work};
use crate::server::{Server, blocking};
use crate::store::Stage;

/// How long a read waits for its version to reach this server.
const READ_TIME: Duration = Duration::from_secs(5);

/// How long an update stays on offer. The admin gives up sooner.
const PROPOSAL_TIME: Duration = Duration::from_secs(120);

/// Our shares of ledger pages at a version.
pub async fn read(server: &Server, version: u64, pages: &[u32]) -> Result<Reply, Refusal> {
    if pages.len() > MAX_READ {
        return Err(Refusal::Malformed);
    }
    let (mut chain, mut holding) = (server.chain.subscribe(), server.holding.subscribe());
    let waiting = async {
        loop {
            match read_now(server, version, pages) {
                Err(Refusal::Behind) if server.applied().is_some() => {}
                result => return result,
            }
            tokio::select! {
                _ = chain.changed() => {}
                _ = holding.changed() => {}
            }
        }
    };
    timeout(READ_TIME, waiting).await.unwrap_or(Err(Refusal::Behind)).map(Reply::Pages)
}

/// A patch's pages need no computing, so they can be read before it is applied. That lets an admin
/// deal afresh when a lost server has left a patch that can never be finished.
fn read_now(server: &Server, version: u64, pages: &[u32]) -> Result<Vec<u8>, Refusal> {
    let (chain, held) = (server.chain.borrow(), server.held.read());
    let shares = held.current.as_ref().ok_or(Refusal::Behind)?;
    let mut patched = Vec::new();
    for version in shares.version + 1..=version {
        let decided = chain.get(version).ok_or(Refusal::Behind)?;
        match &decided.work {
            Work::Patch { shares, .. } => {
                patched.extend(decided.head().rewritten.iter().zip(&shares.pages))
            }
            Work::Hold | Work::Lapse(_) => {}
            Work::Deal | Work::Unknown => return Err(Refusal::Behind),
        }
    }
    let mut bytes = Vec::with_capacity(pages.len() * PAGE);
    for page in pages {
        match patched.iter().rfind(|(patched, _)| *patched == page) {
            Some((_, newer)) => bytes.extend_from_slice(newer),
            None => {
                // A page that the ledger lacks may be one of the last deal's.
                let stored = shares
                    .offsets()
                    .page(*page)
                    .and_then(|place| shares.read(version.min(shares.version), place));
                bytes.extend(stored.ok_or(Refusal::Superseded)?);
            }
        }
    }
    Ok(bytes)
}

/// One step of the deal that this connection is staging.
pub async fn stage(
    server: &Server,
    staging: &mut Option<Arc<Stage>>,
    step: message::Stage,
) -> Result<Reply, Refusal> {
    let begun = staging.clone().ok_or(Refusal::Malformed);
    match step {
        message::Stage::Begin { deal, layout } => {
            drop((begun, staging.take()));
            *staging = Some(server.stages.begin(&server.folder, deal, layout, server.lanes())?);
        }
        message::Stage::Write(writes) => begun?.write(&writes)?,
        message::Stage::Undoings(undoings) => begun?.add_undoings(undoings)?,
        message::Stage::Seal { version, bans } => {
            blocking(move || begun?.seal(version, &bans)).await?;
            server.stages.sealed.notify_one();
        }
    }
    // A deal arrives as fast as it is read, and lookups share this thread.
    tokio::task::yield_now().await;
    Ok(Reply::Staged)
}

/// Offers an update to the log, and waits to see how it ends.
pub async fn propose(server: &Server, update: Arc<Update>) -> Result<Reply, Refusal> {
    let Update::Signed { order, .. } = &*update else { return Err(Refusal::Forbidden) };
    let (digest, mut chain, mut holding) =
        (update.digest(), server.chain.subscribe(), server.holding.subscribe());
    let settling = async {
        let _ = chain.wait_for(|chain| chain.head().version >= order.base).await;
        let state = chain.borrow().latest().state();
        if !order.is_outdated(&state.head) {
            state.next(server.node.cluster.id(), &update, digest).map_err(|_| Refusal::Invalid)?;
            server.log.send(Event::Proposal(Arc::downgrade(&update)));
        }
        let notice = match chain.wait_for(|chain| order.is_outdated(chain.head())).await {
            Ok(chain) => outcome(&chain, order, digest),
            Err(_) => return Err(Refusal::Busy),
        };
        if notice.head.update == digest {
            let _ =
                holding.wait_for(|holding| holding.version() >= Some(notice.head.version)).await;
        }
        Ok(Reply::Settled(notice))
    };
    timeout(PROPOSAL_TIME, settling).await.unwrap_or(Err(Refusal::Peers))
}

/// The version that an outdated order made, or else the best proof that it made none.
fn outcome(chain: &Chain, order: &Order, digest: [u8; 32]) -> Arc<Notice> {
    let made = chain.notices().rfind(|notice| notice.head.update == digest);
    let rival = || chain.notices().find(|notice| notice.head.version == order.base + 1);
    made.or_else(rival).unwrap_or(&chain.latest().notice).clone()
}
