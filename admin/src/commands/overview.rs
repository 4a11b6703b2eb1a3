//! The gateways and the vaults, as `status` and `vault list` show them.

use std::time::{Duration, Instant};

use blindwall_client::{Client, ServerState};
use blindwall_mpc::PartySet;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::{Member, Name, PublicKey};
use blindwall_protocol::rights::Access;
use blindwall_protocol::roster::{Roster, Vault};
use blindwall_protocol::{Format, VaultName, Version};
use serde::Serialize;

use crate::output::{joined, say, warn};
use crate::session::{Census, Session};

/// How long the heads of other vaults may take to follow the roster.
const HEADS_TIME: Duration = Duration::from_millis(500);

#[derive(Serialize)]
pub struct GatewayReport {
    name: Name,
    key: PublicKey,
    budget: Option<Budget>,
    /// These are told only to admins.
    connected: Option<bool>,
    budget_used: Option<f64>,
    /// And these only by a gateway of this release.
    release: Option<String>,
    version: Option<Version>,
    mode: Option<&'static str>,
    /// The vaults whose keys it has yet to be given, of those that this machine can see.
    missing_vaults: Vec<VaultName>,
}

#[derive(Serialize)]
pub struct VaultReport {
    name: VaultName,
    suspended: bool,
    limit: u32,
    /// A contributor is told this only of its own vaults.
    #[serde(flatten)]
    inside: Option<Inside>,
}

#[derive(Serialize)]
struct Inside {
    version: Version,
    capacity: u32,
    owners: Vec<Name>,
    /// The servers that have its latest shares.
    servers: Vec<u8>,
    /// The gateways that have yet to be given its key.
    missing_gateways: Vec<Name>,
    /// Revoked members that know its keys, until its next deal.
    revoked_holders: Vec<Name>,
    /// Whether a server that was replaced has shares of it, likewise.
    known_to_retired_server: bool,
}

impl VaultReport {
    /// Whether this member, which was revoked, still knows its keys.
    pub fn is_known_to(&self, member: Name) -> bool {
        self.inside.as_ref().is_some_and(|inside| inside.revoked_holders.contains(&member))
    }
}

/// Waits for the head of each vault that the servers show to this machine.
pub async fn await_heads(session: &Session, roster: &Roster) {
    let sees_all = session.node.name().role.rights().sees_all_vaults;
    let is_heard = |vault: &Vault| {
        let client = session.client().in_vault(vault.name);
        let shown = client.health().iter().filter(|health| health.shares.is_some()).count();
        client.view().is_some() || !sees_all && (shown == 0 || vault.name.is_main())
    };
    session
        .client()
        .until(Instant::now() + HEADS_TIME, |_| roster.vaults.iter().all(is_heard))
        .await;
}

/// For each vault that is not suspended, the servers that have its latest shares.
pub fn sound_servers(session: &Session, roster: &Roster) -> Vec<(VaultName, PartySet)> {
    let enforced = roster.vaults.iter().filter(|vault| !vault.suspended);
    let of_vault = |vault: &Vault| {
        let client = session.client().in_vault(vault.name);
        client.view()?;
        Some((vault.name, sound(&client)))
    };
    enforced.filter_map(of_vault).collect()
}

/// The servers that say that they have the latest shares of a client's vault.
pub fn sound(client: &Client) -> PartySet {
    let health = client.health().into_iter();
    health.filter(|health| health.state == ServerState::Ok).map(|health| health.server).collect()
}

/// The most servers that can be asked to be sound while one more is not.
pub fn quorum_of_the_rest(cluster: &Cluster) -> usize {
    cluster.update_quorum().min(cluster.scheme.parties() - 1)
}

pub async fn vaults(session: &Session, roster: &Roster) -> Vec<VaultReport> {
    await_heads(session, roster).await;
    let inside = |vault: VaultName| {
        let client = session.client().in_vault(vault);
        let view = client.view()?;
        let head = view.head();
        let names =
            |members: &mut dyn Iterator<Item = &Member>| members.map(|it| it.name).collect();
        let gateways = roster.gateways().map(|enrolled| &enrolled.member);
        Some(Inside {
            version: head.version,
            known_to_retired_server: head.deal.is_known_to_retired(&roster.charter),
            capacity: head.deal.layout.filter.capacity(),
            owners: names(&mut head.deal.owners().filter(|owner| roster.has(owner))),
            servers: sound(&client).iter().map(|server| server.id()).collect(),
            missing_gateways: names(
                &mut gateways.filter(|it| head.deal.access(it) == Access::None),
            ),
            revoked_holders: names(
                &mut head.deal.members().filter(|it| !roster.has(it) && !head.deal.is_blank()),
            ),
        })
    };
    let report = |&Vault { name, limit, suspended }| VaultReport {
        name,
        suspended,
        limit,
        inside: inside(name),
    };
    roster.vaults.iter().map(report).collect()
}

pub fn gateways(roster: &Roster, vaults: &[VaultReport], census: &Census) -> Vec<GatewayReport> {
    let reports = roster.gateways().map(|enrolled| {
        let name = enrolled.member.name;
        let presence = census.of(name);
        let report = presence.and_then(|presence| presence.report);
        let lacks = |vault: &&VaultReport| {
            vault.inside.as_ref().is_some_and(|it| it.missing_gateways.contains(&name))
        };
        GatewayReport {
            name,
            key: enrolled.member.key(),
            budget: enrolled.budget,
            connected: presence.map(|_| census.is_running(name)),
            release: report.map(|report| report.release.map(|part| part.to_string()).join(".")),
            version: report.map(|report| report.version),
            mode: report.map(|report| if report.monitors { "monitoring" } else { "enforcing" }),
            budget_used: presence.zip(enrolled.budget).map(|(presence, budget)| {
                f64::from(presence.spent) / f64::from(budget.burst.get())
            }),
            missing_vaults: vaults.iter().filter(lacks).map(|vault| vault.name).collect(),
        }
    });
    reports.collect()
}

pub fn print_gateways(gateways: &[GatewayReport]) {
    for GatewayReport { name, connected, budget_used, release, version, mode, .. } in gateways {
        let state = match (connected, mode, version, release) {
            (None, ..) => continue,
            (Some(false), ..) => "not connected".into(),
            (_, Some(mode), Some(version), Some(release)) => {
                format!("{mode} version {version}, on release {release}")
            }
            _ => "connected, on release 1".into(),
        };
        let used =
            budget_used.map(|used| format!(", with {:.0}% of its burst in use", 100.0 * used));
        say(format_args!("{name} is {state}{}", used.unwrap_or_default()));
    }
}

pub fn print_vaults(vaults: &[VaultReport], servers: usize) {
    let width = vaults.iter().map(|vault| vault.name.as_str().len()).max().unwrap_or(0);
    for VaultReport { name, suspended, limit, inside } in vaults {
        let state = if *suspended { "suspended" } else { "enforced" };
        let details = inside.as_ref().map(|Inside { version, capacity, owners, servers: sound, .. }| {
            let owners = if owners.is_empty() { "nobody".into() } else { joined(owners) };
            let lack = (sound.len() < servers).then(|| format!(", on only {} of {servers} servers", sound.len()));
            format!("version {version}, room for {capacity} of {limit} entries, owned by {owners}{}", lack.unwrap_or_default())
        });
        say(format!("vault {name:<width$} {state:<9}  {}", details.unwrap_or_default()).trim_end());
    }
}

/// Says what only a vault's owners can mend.
pub fn warn_of_vaults(vaults: &[VaultReport]) {
    for (name, inside) in
        vaults.iter().filter_map(|vault| Some((vault.name, vault.inside.as_ref()?)))
    {
        let (what, flag) = match vaults.len() {
            1 => ("the lists".into(), String::new()),
            _ => (format!("the vault {name}"), format!(" --vault {name}")),
        };
        if inside.owners.is_empty() {
            warn(format_args!(
                "{what} has no owner left, so nobody can change it; `blindwall vault delete {name}` ends it"
            ));
        }
        if !inside.missing_gateways.is_empty() {
            warn(format_args!(
                "{} cannot enforce {what} until an owner's next update, such as `blindwall reshare{flag}`, gives the key",
                joined(&inside.missing_gateways)
            ));
        }
        if inside.known_to_retired_server {
            warn(format_args!(
                "a replaced server's shares of {what} are good until an owner's next update, such as `blindwall reshare{flag}`"
            ));
        }
        if !inside.revoked_holders.is_empty() {
            warn(format_args!(
                "the keys that {} had to {what} are in use until an owner's next update, such as `blindwall reshare{flag}`",
                joined(&inside.revoked_holders)
            ));
        }
    }
}

pub fn warn_of_missing_budgets(roster: &Roster) {
    if roster.format == Format::First {
        return warn(
            "this cluster has the format of release 1, in which a stolen gateway gives up the list; once every machine runs this release, run `blindwall upgrade`",
        );
    }
    for gateway in roster.gateways().filter(|enrolled| enrolled.budget.is_none()) {
        let name = gateway.member.name;
        warn(format_args!(
            "{name} has no budget, so a thief with its key could ask about all of IPv4 within hours; set one with `blindwall budget {name} {}`",
            Budget::DEFAULT.rate
        ));
    }
}
