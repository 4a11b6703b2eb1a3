//! `vault`: making vaults, and saying who owns them and whether they are enforced.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use blindwall_client::ServerState;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Member, Name};
use blindwall_protocol::message::Refusal;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::{MAX_VAULTS, Roster, Vault};
use blindwall_protocol::{Format, VaultName};
use serde_json::json;

use super::members::enrolled;
use super::overview;
use crate::cli::VaultCommand;
use crate::output::{Form, joined, note, say};
use crate::session::{Need, Objections, Session, no_such_vault};
use crate::update::{self, StartFrom};

/// How long the servers get to start a new vault, so that its first deal misses none.
const START_TIME: Duration = Duration::from_secs(2);

pub async fn run(session: &Session, command: VaultCommand, form: Form) -> Result<()> {
    let (name, changed, done) = match command {
        VaultCommand::List => return list(session, form).await,
        VaultCommand::Create { name, owner, limit } => {
            let owners = if owner.is_empty() { vec![session.node.name()] } else { owner };
            create(session, name, &owners, limit).await?;
            (name, true, format!("made, and owned by {}", joined(&owners)))
        }
        VaultCommand::Share { name, member } => {
            (name, share(session, name, member).await?, format!("owned by {member} too"))
        }
        VaultCommand::Unshare { name, member } => {
            unshare(session, name, member).await?;
            (name, true, format!("no longer owned by {member}, and has new keys"))
        }
        VaultCommand::Suspend { name } => {
            let changed =
                change(session, name, |it| (!it.suspended).then_some(Change::Suspend(name)));
            (name, changed.await?, "suspended: no gateway enforces it".into())
        }
        VaultCommand::Resume { name } => {
            let changed = change(session, name, |it| it.suspended.then_some(Change::Resume(name)));
            (name, changed.await?, "enforced".into())
        }
        VaultCommand::Limit { name, entries } => {
            let changed = change(session, name, |it| {
                (it.limit != entries).then_some(Change::Limit(name, entries))
            });
            (name, changed.await?, format!("limited to {entries} entries"))
        }
        VaultCommand::Delete { name } => {
            let changed = change(session, name, |_| Some(Change::Delete(name)));
            (name, changed.await?, "deleted, with all its lists".into())
        }
    };
    form.show(&json!({ "vault": name, "changed": changed }), || {
        say(format_args!("vault {name} {} {done}", if changed { "is" } else { "was already" }))
    });
    Ok(())
}

async fn list(session: &Session, form: Form) -> Result<()> {
    let vaults = overview::vaults(session, &*session.require_roster().await?).await;
    form.show(&json!({ "vaults": vaults }), || {
        overview::print_vaults(&vaults, session.cluster().scheme.parties())
    });
    overview::warn_of_vaults(&vaults);
    Ok(())
}

/// Carries the motion, if any, that `change` makes for a vault. False if there was none.
async fn change(
    session: &Session,
    name: VaultName,
    change: impl Fn(&Vault) -> Option<Change>,
) -> Result<bool> {
    ensure!(!name.is_main(), "{}", Flaw::Main);
    let motion = |roster: &Roster| {
        Ok(change(roster.vault(name).with_context(|| no_such_vault(roster, name))?))
    };
    Ok(update::carry(session, motion).await?.is_some())
}

async fn create(session: &Session, name: VaultName, owners: &[Name], limit: u32) -> Result<()> {
    let motion = |roster: &Roster| {
        ensure!(roster.vault(name).is_none(), "there is already a vault {name}");
        ensure!(
            !roster.deleted.contains(&name),
            "there once was a vault {name}, and its owners' feeds must not fill another; choose a new name"
        );
        ensure!(roster.vaults.len() < MAX_VAULTS, "{}; delete one", Flaw::TooManyVaults);
        owners.iter().try_for_each(|&owner| possible_owner(roster, name, owner).map(drop))?;
        Ok(Some(Change::Create { vault: name, limit, owners: owners.to_vec() }))
    };
    let lacks_overruling = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|Objections(reasons)| {
            reasons.contains(&Refusal::Flawed(Flaw::NoOverruling))
        })
    };
    let main = session.in_vault(VaultName::MAIN);
    while let Err(error) = update::carry(session, motion).await {
        // A liar can add that reason to an honest server's other one, so we look for ourselves.
        let is_ready = main.client().view().is_some_and(|view| view.head().deal.overrules);
        if !lacks_overruling(&error) || is_ready {
            return Err(error);
        }
        let dealt = update::deal(&main, StartFrom::Ledger, |contents| {
            contents.overrules = true;
            Ok(true)
        });
        dealt.await.context(
            "before a second vault, main must be dealt so that its allow rules win there too",
        )?;
    }

    let started = session.client().in_vault(name);
    let has_it = |client: &blindwall_client::Client| {
        client.health().iter().all(|it| it.state != ServerState::Behind)
    };
    started.until(Instant::now() + START_TIME, has_it).await;
    let roster = session.roster()?;
    for owner in owners.iter().filter_map(|&owner| roster.enrolled(owner)) {
        if owner.home != Some(name) {
            note(format_args!("{} reaches it with `--vault {name}`", owner.member.name));
        }
    }
    Ok(())
}

async fn share(session: &Session, name: VaultName, member: Name) -> Result<bool> {
    let session = &session.in_vault(name);
    ensure_upgraded(session).await?;
    let member = possible_owner(&*session.roster()?, name, member)?;
    update::grant(session, &member).await
}

async fn unshare(session: &Session, name: VaultName, member: Name) -> Result<()> {
    let session = &session.in_vault(name);
    ensure_upgraded(session).await?;
    ensure!(
        member != session.node.name(),
        "an owner cannot take itself out, as it would know the new keys; another owner can"
    );
    let dealt = update::deal(session, StartFrom::Ledger, |contents| {
        let owners =
            contents.holders.iter().map(|it| it.name).filter(|it| it.role.rights().owns_vaults);
        let owners: Vec<_> = owners.collect();
        ensure!(
            owners.contains(&member),
            "{member} does not own {name}; these do: {}",
            joined(&owners)
        );
        contents.holders.retain(|holder| holder.name != member);
        Ok(true)
    });
    dealt.await.map(drop)
}

/// In format 1 a holder of the keys is just a member, which `enroll` and `revoke` are for.
async fn ensure_upgraded(session: &Session) -> Result<()> {
    ensure!(
        session.require(Need::Ledger).await?.head().format() > Format::First,
        update::NOT_UPGRADED
    );
    Ok(())
}

fn possible_owner(roster: &Roster, vault: VaultName, name: Name) -> Result<Member> {
    let rights = name.role.rights();
    if !rights.owns_vaults {
        bail!("a {} cannot own a vault; name an admin or a contributor", name.role);
    }
    ensure!(
        rights.governs || !vault.is_main(),
        "only admins can own main; give {name} a vault of its own"
    );
    Ok(enrolled(roster, name)?.clone())
}
