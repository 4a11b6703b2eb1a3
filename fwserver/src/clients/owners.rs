//! What only a vault's owners may do before an order: wait for a turn, read the ledger, and stage a deal.

use std::sync::Arc;
use std::time::Duration;

use blindwall_mpc::Scheme;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::{self, MAX_READ, Refusal, Reply};
use blindwall_protocol::update::MAX_PENDING_ENTRIES;
use blindwall_protocol::{Elements, Version};
use tokio::time::timeout;

use crate::state::Work;
use crate::store::{Room, Stage};
use crate::threads::blocking;
use crate::vaults::Vault;

/// How long a read waits for its version to reach this server.
const READ_TIME: Duration = Duration::from_secs(5);

/// The longest turn. It is about what a patch takes from far away, and all that an idle owner wastes.
const TURN_TIME: Duration = Duration::from_millis(500);

/// Replies once the owners ahead have had their turns, and keeps the rest back until the next version.
pub async fn take_turn(vault: &Vault, reply: impl FnOnce(Reply)) {
    let _turn = vault.turn.lock().await;
    let mut chain = vault.chain.subscribe();
    let base = chain.borrow().head().version;
    reply(Reply::Turn(base));
    let _ = timeout(TURN_TIME, chain.wait_for(|chain| chain.head().version > base)).await;
}

/// Our shares of ledger pages at a version.
pub async fn read(vault: &Vault, version: Version, pages: &[u32]) -> Result<Reply, Refusal> {
    if pages.len() > MAX_READ {
        return Err(Refusal::Malformed);
    }
    let mut chain = vault.chain.subscribe();
    let mut share_state = vault.store.watch_state();
    let waiting = async {
        loop {
            match read_now(vault, version, pages) {
                Err(Refusal::Behind) if vault.store.version().is_some() => {}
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

/// A patch's pages need no computing, so they can be read before it is applied. That lets an owner
/// deal afresh when a lost server has left a patch that can never be finished.
fn read_now(vault: &Vault, version: Version, pages: &[u32]) -> Result<Elements, Refusal> {
    let chain = vault.chain.borrow();
    let memory = vault.store.memory.read();
    let shares = memory.current.as_ref().ok_or(Refusal::Behind)?;
    let mut patched = Vec::new();
    for version in shares.version.successors_through(version) {
        let decided = chain.get(version).ok_or(Refusal::Behind)?;
        match &decided.work {
            Work::Patch { shares, .. } => {
                patched.extend(decided.head().rewritten.iter().zip(&shares.pages))
            }
            Work::Pause | Work::Grant | Work::Lapse(_) => {}
            Work::Deal | Work::Unknown => return Err(Refusal::Behind),
        }
    }
    let mut bytes = Vec::with_capacity(pages.len() * PAGE);
    for page in pages {
        match patched.iter().rfind(|(patched, _)| *patched == page) {
            Some((_, newer)) if newer.len() == PAGE => bytes.extend_from_slice(newer.as_bytes()),
            Some(_) => return Err(Refusal::Storage),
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

/// One request of the deal that a connection is staging, in a vault with this `limit` on entries.
pub async fn stage(
    vault: &Vault,
    limit: u32,
    scheme: &dyn Scheme,
    stage: &mut Option<Arc<Stage>>,
    request: message::Stage,
) -> Result<Reply, Refusal> {
    let begun = stage.clone().ok_or(Refusal::Malformed);
    let store = vault.store.clone();
    match request {
        message::Stage::Begin { deal, layout } => {
            drop(begun);
            // Padding can double a timer's entries, and catching up can stage each timer again.
            let timed = 2 * MAX_PENDING_ENTRIES.min(2 * limit as usize);
            let room =
                Room { entries: limit, undoing_bytes: layout.filter.adjustment_len(scheme, timed) };
            let allotment = store.stages.allot().await;
            *stage = Some(store.stages.begin(deal, layout, room, allotment, stage.take())?);
        }
        message::Stage::Write(writes) => begun?.write(&writes)?,
        message::Stage::Undoings(undoings) => begun?.add_undoings(undoings)?,
        message::Stage::Persist { version, timers } => {
            let latest = vault.chain.borrow().latest().clone();
            blocking(move || {
                store.stages.sweep_abandoned(latest.head()).map_err(|_| Refusal::Storage)?;
                begun?.persist(version, &timers)
            })
            .await?;
            vault.store.stages.persisted.notify_one();
        }
    }
    // A deal arrives as fast as it is read, and lookups share this thread.
    tokio::task::yield_now().await;
    Ok(Reply::Staged)
}
