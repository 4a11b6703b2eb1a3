//! `status`: probing every server.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use blindwall_client::{LookupError, ServerState};
use blindwall_node::expiry_warning;
use blindwall_protocol::Version;
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::ShareState;
use serde::Serialize;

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
        .client
        .until(Instant::now() + PATIENCE / 8, |_| session.reachable().len() == everyone)
        .await;
    let view = session.client.view();
    view.iter().for_each(|view| session.roster.observe(view.head()));
    let version = view.as_ref().map(|view| view.head().version);
    // A random address, so that a server cannot tell the probe from other lookups by its pseudonyms.
    let address = IpAddr::from(Ipv6Addr::from_bits(rand::random()));
    let (answered, verdict) = session.client.probe(&[address], Instant::now() + PATIENCE).await;

    let servers = session.client.health().into_iter().map(|mut health| {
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
    let report = Report {
        version,
        consistent: verdict != Err(LookupError::Inconsistent),
        servers: servers.collect(),
        fill: fill(session).await,
        enrolled: view
            .iter()
            .flat_map(|view| &view.head().deal.roster)
            .map(|enrolled| enrolled.member.name)
            .collect(),
    };
    form.show(&report, || print(&report));

    let troubled = report.servers.iter().filter(|server| server.detail.is_some()).count();
    ensure!(troubled == 0, "{troubled} of {} servers are not ok", report.servers.len());
    if let Err(error) = verdict {
        bail!("a probing lookup failed: {error}");
    }
    Ok(())
}

/// How full the filter is, if the ledger's first page can be read now.
pub async fn fill(session: &Session) -> Option<Fill> {
    let mut ledger =
        Ledger::at(session.client.view()?).ok().filter(|ledger| ledger.layout().pages() > 0)?;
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
    if !report.enrolled.is_empty() {
        say(format_args!(
            "enrolled: {}",
            report.enrolled.iter().map(Name::to_string).collect::<Vec<_>>().join(", ")
        ));
    }
}
