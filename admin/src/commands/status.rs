//! `status`: probing every server, and showing the gateways and vaults.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use blindwall_client::{LookupError, ServerHealth, ServerState};
use blindwall_mpc::PartySet;
use blindwall_protocol::identity::Name;
use blindwall_protocol::lineage::Astray;
use blindwall_protocol::message::ShareState;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{Format, VaultName, Version};
use serde::Serialize;

use super::approvals::warn_of_few_admins;
use super::overview::{self, GatewayReport, VaultReport};
use crate::ledger::{Ledger, TOTALS_PAGE};
use crate::output::{Awaiting, Form, counted, joined, say, warn};
use crate::session::{Census, Session, trouble};

const PATIENCE: Duration = Duration::from_secs(2);

const REDIAL_TIME: Duration = Duration::from_millis(750);

/// How long before a certificate expires the warnings start.
const WARNING_DAYS: u64 = 60;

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
    /// How many more servers can fail or lie with verdicts and updates going on.
    spare_servers: usize,
    pending: Vec<Awaiting>,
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
    /// The part of that which is the table's.
    pub table_capacity: u32,
}

impl Fill {
    /// None unless the ledger's totals have been read.
    pub fn of(ledger: &Ledger) -> Option<Self> {
        let filter = ledger.layout().filter;
        Some(Self {
            entries: ledger.totals()?.entries(),
            capacity: filter.capacity(),
            table_capacity: filter.table_capacity(),
        })
    }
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
        false => (overview::sound(session.client()), Ok(())),
    };

    let (census, mut unused) = await_use(session, roster.as_deref(), answered).await;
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
        let unused = (health.state == ServerState::Ok)
            .then(|| unused[health.server.index()].take())
            .flatten();
        if unused.is_some() {
            health.state = ServerState::Behind;
        }
        let address = session.node.address(health.server);
        ServerReport {
            id: health.server.id(),
            state: health.state.as_str(),
            address,
            version: reached,
            detail: if astray { Some(ASTRAY.into()) } else { unused.or_else(|| trouble(&health)) },
        }
    });
    let servers: Vec<ServerReport> = servers.collect();
    let sound = servers.iter().filter(|server| server.detail.is_none()).count();
    let (mut gateways, mut vaults) = (Vec::new(), Vec::new());
    if let Some(roster) = &roster {
        vaults = overview::vaults(session, roster).await;
        gateways = overview::gateways(roster, &vaults, &census);
    }
    let report = Report {
        version,
        consistent: verdict != Err(LookupError::Inconsistent),
        servers,
        fill: fill(session).await,
        enrolled: roster.iter().flat_map(|it| &it.members).map(|it| it.member.name).collect(),
        spare_servers: sound.saturating_sub(session.cluster().update_quorum()),
        pending: roster.iter().flat_map(|roster| Awaiting::all(roster)).collect(),
        gateways,
        vaults,
    };
    form.show(&report, || print(&report));
    obstacle.into_iter().for_each(warn);
    overview::warn_of_vaults(&report.vaults);
    if let Some(roster) = &roster {
        overview::warn_of_missing_budgets(roster);
        warn_of_few_admins(roster);
        if !session.node.lineage().has(&roster.charter) {
            warn(format_args!("the cluster disagrees with this machine: {}", Astray::Forked));
        }
        if roster.format == Format::First {
            warn_of_expiry(session);
        }
    }

    let troubled = report.servers.iter().filter(|server| server.detail.is_some()).count();
    ensure!(troubled == 0, "{troubled} of {} servers are not ok", report.servers.len());
    if let Err(error) = verdict {
        bail!("a probing lookup failed: {error}");
    }
    Ok(())
}

/// For each server, who has yet to use it again, or which vault it lacks. Stopping another server
/// would then cost verdicts. They dial within half a second, so that long is waited.
async fn await_use(
    session: &Session,
    roster: Option<&Roster>,
    answering: PartySet,
) -> (Census, Vec<Option<String>>) {
    let gateways: Vec<_> =
        roster.iter().flat_map(|it| it.gateways()).map(|it| it.member.name).collect();
    let deadline = Instant::now() + REDIAL_TIME;
    loop {
        let census = session.census().await;
        let vaults =
            roster.map(|roster| overview::sound_servers(session, roster)).unwrap_or_default();
        // If most servers lack a vault, that is its owner's doing.
        let most = overview::quorum_of_the_rest(session.cluster());
        let is_rebuilding =
            |server, sound: PartySet| !sound.contains(server) && sound.len() >= most;
        let unused = |health: ServerHealth| {
            answering.contains(health.server).then_some(())?;
            let mut others = vaults.iter().filter(|(vault, _)| *vault != session.vault());
            if let Some((vault, _)) = others.find(|(_, sound)| is_rebuilding(health.server, *sound))
            {
                return Some(format!("it lacks the latest shares of the vault {vault}"));
            }
            let peers = (health.unlinked & answering).iter().map(Name::server);
            let gateways = gateways.iter().copied().filter(|&it| census.shuns(it, health.server));
            let absent: Vec<_> = peers.chain(gateways).collect();
            (!absent.is_empty()).then(|| format!("it is not yet in use by {}", joined(&absent)))
        };
        let unused: Vec<_> = session.client().health().into_iter().map(unused).collect();
        if unused.iter().all(Option::is_none) || Instant::now() >= deadline {
            return (census, unused);
        }
        tokio::time::sleep(REDIAL_TIME / 10).await;
    }
}

/// A machine that still runs release 1 refuses a certificate that has expired.
fn warn_of_expiry(session: &Session) {
    let servers = session.client().health().into_iter();
    let servers = servers.filter_map(|health| Some((Name::server(health.server), health.expires?)));
    for (name, expires) in servers.chain([(session.node.name(), session.node.credential.expires)]) {
        let days = expires.saturating_sub(session.now() / 1000) / (24 * 60 * 60);
        if days < WARNING_DAYS {
            warn(format_args!(
                "the certificate of {name} expires in {days} days, and release 1 will then refuse it; upgrade every machine, or run `blindwall renew {name}`"
            ));
        }
    }
}

/// How full the filter is, if the ledger's first page can be read now.
pub async fn fill(session: &Session) -> Option<Fill> {
    let mut ledger =
        Ledger::at(session.client().view()?).ok().filter(|ledger| ledger.layout().pages() > 0)?;
    tokio::time::timeout(PATIENCE, ledger.fetch(session, &[TOTALS_PAGE])).await.ok()?.ok()?;
    Fill::of(&ledger)
}

fn print(report: &Report) {
    match (report.version, &report.fill) {
        (Some(version), Some(Fill { entries, capacity, .. })) => {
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
    say(match report.spare_servers {
        0 => "no further server can fail".into(),
        spare => format!("{} can fail or lie", counted(spare, "more server")),
    });
    overview::print_gateways(&report.gateways);
    if report.vaults.len() > 1 {
        overview::print_vaults(&report.vaults, report.servers.len());
    }
    if !report.enrolled.is_empty() {
        say(format_args!("enrolled: {}", joined(&report.enrolled)));
    }
    report.pending.iter().for_each(|awaiting| say(format_args!("waiting: {awaiting}")));
}
