//! What follows a change of members, in the vaults that this admin owns: giving keys, or changing them.

use std::time::Duration;

use anyhow::{Context, Result};
use blindwall_protocol::identity::Member;
use blindwall_protocol::motion::Change;

use super::overview;
use crate::output::warn;
use crate::session::Session;
use crate::update::{self, StartFrom};

/// How long a command works on a vault that it may not have wanted.
const SHARED_VAULT_TIME: Duration = Duration::from_secs(60);

/// Does what a change that has just been made asks of this admin's vaults. It is safe to repeat.
pub async fn follow(session: &Session, change: &Change) -> Result<()> {
    match change {
        Change::Enroll(members) => {
            for member in members {
                if let Err(error) = give(session, member).await {
                    warn(format_args!(
                        "{} is enrolled, but has yet to get every key: {error:#}",
                        member.name
                    ));
                }
            }
            Ok(())
        }
        // A failure would invite a second replacement, whereas a second `revoke` only does the rest.
        Change::Replace { .. } => {
            if let Err(error) = in_own_vaults(session, renew).await {
                warn(format_args!(
                    "the server is replaced, but its shares stay good until you run `blindwall reshare`. That failed just now: {error:#}"
                ));
            }
            Ok(())
        }
        Change::Revoke(_) => in_own_vaults(session, renew).await.context(
            "the change is made, but the old keys are still in use; run `blindwall reshare`",
        ),
        _ => Ok(()),
    }
}

/// Gives a new gateway the keys of this admin's vaults, and makes a new admin an owner of `main`.
async fn give(session: &Session, newcomer: &Member) -> Result<()> {
    let rights = newcomer.name.role.rights();
    in_own_vaults(session, async |vault| match vault.vault().is_main() {
        _ if !rights.owns_vaults => update::refresh_holders(vault).await,
        true if rights.governs => update::grant(vault, newcomer).await.map(drop),
        _ => Ok(()),
    })
    .await
}

/// Deals a vault if a member or a server that has left knows its deal.
async fn renew(vault: &Session) -> Result<()> {
    let view = vault.client().view().context("no server named a version")?;
    if update::mismatch(vault, &view)?.has_excess {
        update::deal(vault, StartFrom::Ledger, |_| Ok(false)).await?;
    }
    Ok(())
}

/// Does some work in each vault that this admin owns, and gives the first failure.
///
/// Any contributor can make the admin an owner of a vault that it has spoiled or keeps busy. So the
/// vaults that contributors own too come last, get a limited time, and fail with only a warning.
async fn in_own_vaults(
    session: &Session,
    work: impl AsyncFn(&Session) -> Result<()>,
) -> Result<()> {
    let roster = session.roster()?;
    overview::await_heads(session, &roster).await;
    let owned =
        roster.vaults.iter().filter(|it| session.owns(it.name)).map(|it| session.in_vault(it.name));
    let (own, shared): (Vec<_>, Vec<_>) = owned.partition(|vault| {
        let view = vault.client().view();
        view.is_some_and(|view| view.head().deal.owners().all(|it| it.name.role.rights().governs))
    });
    let mut result = Ok(());
    for vault in own {
        result = result.and(work(&vault).await);
    }
    for vault in shared {
        let done = tokio::time::timeout(SHARED_VAULT_TIME, work(&vault)).await;
        if let Err(error) = done.context("it took too long").flatten() {
            warn(format_args!("the vault {} was left as it is: {error:#}", vault.vault()));
        }
    }
    result
}
