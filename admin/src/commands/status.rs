//! `status`: probing every server, and showing the gateways and vaults.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use blindwall_client::{LookupError, ServerState};
use blindwall_mpc::PartySet;
use blindwall_node::expiry_warning;
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::ShareState;
use blindwall_protocol::{VaultName, Version};
use serde::Serialize;

use super::overview::{self, GatewayReport, VaultReport};
use crate::ledger::{Ledger, TOTALS_PAGE};
use crate::output::{Form, say, warn};
use crate::session::{Session, trouble};

const PATIENCE: Duration = Duration::from_secs(2);

const ASTRAY: &str = "it is at a version that the others never decided, so its data is from before they were emptied; stop it, empty its data folder and start it again";

#[derive(Serialize)]
struct Report {
    /// None when no server answers.
    version: Option<Version>,
    #[serde(flatten)]
    fill: Option<Fill>,
    /// False when the answers disagree in a way that shows no culprit.
    consistent: bool,
    servers: Vec<ServerReport>,
    enrolled: Vec<Name>,
    gateways: Vec<GatewayReport>,
    vaults: Vec<VaultReport>,
}

#[derive(Serialize)]
struct ServerReport {
    id: u8,
    state: &'static str,
    address: String,
    version: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
}

#[derive(Serialize)]
pub struct Fill {
    /// Timed rules that lapsed since the last deal still count.
    pub entries: u32,
    pub capacity: u32,
}

pub async fn run(session: &Session, form: Form) -> Result<()> {
    session.hear_everyone(PATIENCE).await;
    // A server that refused the first connection may be only just starting.
    let everyone = session.cluster().scheme.parties();
    session
        .client()
        .until(Instant::now() + PATIENCE / 8, |_| session.reachable().len() == everyone)
        .await;
    // The exit status is about the servers, which a machine with no vault of its own sees through `main`.
    let obstacle = session.obstacle();
    let session =
        &if obstacle.is_some() { session.in_vault(VaultName::MAIN) } else { session.clone() };
    let roster = session.roster().ok();
    roster.iter().for_each(|roster| session.note.observe(roster));
    let view = session.client().view();
    let version = view.as_ref().map(|view| view.head().version);
    // A random address, so that a server cannot tell the probe from other lookups by its pseudonyms.
    let address = IpAddr::from(Ipv6Addr::from_bits(rand::random()));
    let (answered, verdict) = match obstacle.is_none() || session.owns(VaultName::MAIN) {
        true => session.client().probe(&[address], Instant::now() + PATIENCE).await,
        false => (sound(session), Ok(())),
    };

    let servers = session.client().health().into_iter().map(|mut health| {
        let reached = health.shares.and_then(ShareState::version);
        // One that is merely ahead would still have answered at our version.
        let astray = verdict.is_ok() && reached > version && !answered.contains(health.server);
        if let ServerState::Ok | ServerState::Behind = health.state {
            health.state = match (answered.contains(health.server), reached >= version) {
                (true, _) => ServerState::Ok,
                _ if astray => ServerState::Behind,
                (false, false) => ServerState::Behind,
                // Without a quorum no server can answer, through no fault of its own.
                (false, true) if verdict.is_err() => ServerState::Ok,
                (false, true) => {
                    health.shares = None;
                    ServerState::Unreachable
                }
            };
        }
        health
            .expires
            .and_then(|expires| expiry_warning(Name::server(health.server), expires))
            .into_iter()
            .for_each(warn);
        let address = session.node.addresses()[health.server.index()].clone();
        ServerReport {
            id: health.server.id(),
            state: health.state.as_str(),
            address,
            version: reached,
            detail: if astray { Some(ASTRAY.into()) } else { trouble(&health) },
        }
    });
    let servers = servers.collect();
    let (mut gateways, mut vaults) = (Vec::new(), Vec::new());
    if let Some(roster) = &roster {
        vaults = overview::vaults(session, roster).await;
        gateways = overview::gateways(session, roster, &vaults).await;
    }
    let report = Report {
        version,
        consistent: verdict != Err(LookupError::Inconsistent),
        servers,
        fill: fill(session).await,
        enrolled: roster.iter().flat_map(|it| &it.members).map(|it| it.member.name).collect(),
        gateways,
        vaults,
    };
    form.show(&report, || print(&report));
    obstacle.into_iter().for_each(warn);
    overview::warn_of_vaults(&report.vaults);
    roster.iter().for_each(|roster| overview::warn_of_missing_budgets(roster));

    let troubled = report.servers.iter().filter(|server| server.detail.is_some()).count();
    ensure!(troubled == 0, "{troubled} of {} servers are not ok", report.servers.len());
    if let Err(error) = verdict {
        bail!("a probing lookup failed: {error}");
    }
    Ok(())
}

/// The servers that say that they have the latest shares.
fn sound(session: &Session) -> PartySet {
    let health = session.client().health().into_iter();
    health.filter(|health| health.state == ServerState::Ok).map(|health| health.server).collect()
}

/// How full the filter is, if the ledger's first page can be read now.
pub async fn fill(session: &Session) -> Option<Fill> {
    let mut ledger =
        Ledger::at(session.client().view()?).ok().filter(|ledger| ledger.layout().pages() > 0)?;
    tokio::time::timeout(PATIENCE, ledger.fetch(session, &[TOTALS_PAGE])).await.ok()?.ok()?;
    Some(Fill {
        entries: ledger.totals()?.bounds.entries(),
        capacity: ledger.layout().filter.capacity(),
    })
}

fn print(report: &Report) {
    match (report.version, &report.fill) {
        (Some(version), Some(Fill { entries, capacity })) => {
            say(format_args!("version {version}, at most {entries} of {capacity} entries"))
        }
        (Some(version), None) => say(format_args!("version {version}")),
        (None, _) => say("version unknown"),
    }
    for ServerReport { id, state, address, detail, .. } in &report.servers {
        say(format!(
            "server {id:<2} {state:<11} {address}  {}",
            detail.as_deref().unwrap_or_default()
        )
        .trim_end());
    }
    overview::print_gateways(&report.gateways);
    if report.vaults.len() > 1 {
        overview::print_vaults(&report.vaults, report.servers.len());
    }
    if !report.enrolled.is_empty() {
        say(format_args!("enrolled: {}", overview::joined(&report.enrolled)));
    }
}
