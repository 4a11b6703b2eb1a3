//! Offering a member's update to the log, and telling the member how it ended.

use std::sync::Arc;
use std::time::Duration;

use blindwall_protocol::certified::{Certified, Part};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::{Refusal, Reply};
use blindwall_protocol::update::Update;
use blindwall_protocol::{Digest, Version};
use tokio::time::timeout;

use super::Clients;
use crate::agreed::Event;
use crate::state::Invalid;
use crate::vaults::Vault;

/// How long an update stays on offer. The member gives up sooner.
const PROPOSAL_TIME: Duration = Duration::from_secs(120);

/// `vault` is the one for which the caller's rights were checked.
pub async fn propose(
    clients: &Clients,
    caller: Name,
    vault: &Vault,
    update: Arc<Update>,
) -> Result<Reply, Refusal> {
    // It may wait long for its base, and nothing in it is checked until then.
    let _room =
        clients.quotas.proposal(caller, borsh::object_length(&update).unwrap_or(usize::MAX))?;
    let digest = Digest::of(&update.body().ok_or(Refusal::Flawed(Flaw::WrongFormat))?);
    let settling = async {
        match &*update {
            Update::Order { order, .. } if order.vault == vault.name => {
                offer(clients, &update, digest).await?;
                let certified =
                    settlement(vault.chain.borrow().heads(), order.base, |it| it.update == digest);
                if certified.update == digest {
                    let version = Some(certified.version);
                    let _ = vault.store.watch_state().wait_for(|it| it.version() >= version).await;
                }
                Ok(Reply::Settled(certified))
            }
            Update::Motion { motion, .. } => {
                offer(clients, &update, digest).await?;
                let rosters = &clients.decisions.borrow().rosters;
                Ok(Reply::Resolved(settlement(rosters.iter(), motion.base, |it| {
                    it.update == digest
                })))
            }
            Update::Order { .. } | Update::Lapse { .. } => Err(Refusal::Forbidden),
        }
    };
    timeout(PROPOSAL_TIME, settling).await.unwrap_or(Err(Refusal::Peers))
}

/// Waits until the update, or another in its place, has been decided.
async fn offer(clients: &Clients, update: &Arc<Update>, digest: Digest) -> Result<(), Refusal> {
    let mut decisions = clients.decisions.clone();
    let mut judged_at = None;
    loop {
        // A motion can make an order invalid while it waits, so each new roster judges it again.
        let changed = decisions.wait_for(|decisions| {
            let state = &decisions.state;
            state.has_passed(update)
                || state.has_reached(update) && judged_at != Some(state.roster().version)
        });
        let state = changed.await.map_err(|_| Refusal::Busy)?.state.clone();
        if state.has_passed(update) {
            return Ok(());
        }
        state.next(&clients.node.cluster, update, digest).map_err(refusal)?;
        if judged_at.replace(state.roster().version).is_none() {
            clients.log.send(Event::Proposal(Arc::downgrade(update)));
        }
    }
}

fn refusal(invalid: Invalid) -> Refusal {
    match invalid {
        Invalid::Unsigned | Invalid::WrongBase => Refusal::Invalid,
        Invalid::Malformed(flaw) => Refusal::Flawed(flaw),
    }
}

/// What tells a member the end of an update that it built on `base`, among the recent versions: the
/// one that the update made, if it did; else the one that took its place; else, if that is gone, the latest.
fn settlement<'a, T: Part + 'a>(
    recent: impl Iterator<Item = &'a Arc<Certified<T>>>,
    base: Version,
    is_its_own: impl Fn(&T) -> bool,
) -> Arc<Certified<T>> {
    let merit =
        |it: &&Arc<Certified<T>>| (is_its_own(it), it.version() == base.next(), it.version());
    recent.max_by_key(merit).expect("the latest version is always kept").clone()
}
