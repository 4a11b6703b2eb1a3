//! `replace` and `move`: changing a server's key or address, with no edit on any other machine.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use blindwall_mpc::Party;
use blindwall_node::split_address;
use blindwall_protocol::VaultName;
use blindwall_protocol::identity::{Name, Role};
use blindwall_protocol::motion::Change;
use serde_json::json;

use super::init::{SERVER_METRICS_PORT, deployment, server_settings};
use super::members::{handing_over, keep_unless_refused, newcomer_with, write_folder};
use super::{keys, overview};
use crate::cli::Replace;
use crate::config::Config;
use crate::output::{Form, note, say, warn};
use crate::session::Session;
use crate::update;

/// How long the servers get to report on every vault.
const SETTLE_TIME: Duration = Duration::from_secs(2);

pub async fn replace(config: &Config, replace: &Replace, form: Form) -> Result<()> {
    let Replace { server: name, dir, address, key, force } = replace;
    let session = &Session::start(config)?.in_vault(VaultName::MAIN);
    let seat = seat(session, *name)?;
    update::ensure_admin(session)?;
    let roster = session.require_roster().await?;
    let place = address.clone().unwrap_or_else(|| session.node.address(seat));
    check_free(session, seat, &place)?;
    if !force {
        ensure_dispensable(session, *name).await?;
    }

    let machine = newcomer_with(&roster, *name, *key)?;
    let metrics = format!("127.0.0.1:{}", SERVER_METRICS_PORT + seat.index() as u16);
    let folder = write_folder(config, session, &machine, dir, &server_settings(&place, metrics)?)?;
    let change = Change::Replace { server: machine.member.clone(), address: address.clone() };
    let carried = update::carry(session, |roster| {
        Ok((!roster.charter.seats(&machine.member)).then(|| change.clone()))
    });
    keep_unless_refused(folder, session, dir, carried.await.map(drop))?;

    let host = split_address(&place).map_or("", |(host, _)| host);
    let command = deployment(dir, Role::Server, host);
    let json = json!({ "replaced": name, "address": place, "folder": dir.to_string_lossy(), "deploy": command.trim() });
    form.show(&json, || {
        say(format_args!(
            "Replaced {name}; its old key counts no more. {}",
            handing_over(&machine)
        ));
        say(&command);
    });
    after_replacing(session, &change).await
}

/// Fails unless the other servers can answer for every vault without this one. If too few can, nobody
/// could rebuild the newcomer's shares.
pub async fn ensure_dispensable(session: &Session, server: Name) -> Result<()> {
    let seat = seat(session, server)?;
    let needed = overview::quorum_of_the_rest(session.cluster());
    let roster = session.require_roster().await?;
    overview::await_heads(session, &roster).await;
    let short = || {
        let mut vaults = overview::sound_servers(session, &roster).into_iter();
        vaults.find(|(_, sound)| sound.iter().filter(|&other| other != seat).count() < needed)
    };
    session.client().until(Instant::now() + SETTLE_TIME, |_| short().is_none()).await;
    let Some((vault, _)) = short() else { return Ok(()) };
    let what =
        if roster.vaults.len() > 1 { format!("the vault {vault}") } else { "the lists".into() };
    bail!(
        "without {server}, fewer than {needed} servers would have {what}; wait until `blindwall status` shows the others ok, or pass --force. Nothing was changed"
    )
}

/// Makes the retired server's shares worthless, if the others can take a deal without the newcomer.
pub async fn after_replacing(session: &Session, change: &Change) -> Result<()> {
    let cluster = session.cluster();
    if cluster.update_quorum() == cluster.scheme.parties() {
        warn(
            "this cluster needs every server, so there are no verdicts until you start the new one and run `blindwall reshare`",
        );
        return Ok(());
    }
    keys::follow(session, change).await?;
    overview::warn_of_vaults(&overview::vaults(session, &*session.roster()?).await);
    Ok(())
}

pub async fn relocate(session: &Session, name: Name, address: &str, form: Form) -> Result<()> {
    let seat = seat(session, name)?;
    update::carry(session, |roster| {
        check_free(session, seat, address)?;
        let is_there = roster.charter.seats[seat.index()].address.as_deref() == Some(address);
        Ok((!is_there).then(|| Change::Move(name, address.into())))
    })
    .await?;
    form.show(&json!({ "moved": name, "address": address }), || {
        say(format_args!("Every machine now looks for {name} at {address}."))
    });
    note(
        "start it there with its folder, and its data if you can; if the port differs, change `listen` in its server.toml",
    );
    Ok(())
}

fn seat(session: &Session, name: Name) -> Result<Party> {
    let servers = session.cluster().scheme.parties();
    let seat = name.party().filter(|seat| seat.index() < servers);
    seat.with_context(|| {
        format!("{name} is no server of this cluster; they are server-1 to server-{servers}")
    })
}

fn check_free(session: &Session, seat: Party, address: &str) -> Result<()> {
    for other in session.cluster().parties().filter(|&other| other != seat) {
        ensure!(
            session.node.address(other) != address,
            "server-{other} is at {address}; each server needs an address of its own"
        );
    }
    Ok(())
}
