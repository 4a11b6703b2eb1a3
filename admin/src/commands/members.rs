//! `enroll`, `revoke` and `renew`: who belongs to the cluster.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blindwall_mpc::Csprng;
use blindwall_node::config::read_text;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Member, Name, PublicKey, Role};
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::{MAX_MEMBERS, Roster};
use blindwall_protocol::{Format, VaultName, Version, release_1};
use serde_json::json;

use super::init::{GATEWAY_METRICS_PORT, deployment, gateway_settings};
use super::{keys, overview};
use crate::cli::{GatewaySettings, Newcomer};
use crate::config::Config;
use crate::output::{Awaiting, Form, UnknownOutcome, joined, note, say};
use crate::session::Session;
use crate::setup::{Authority, Folder, Machine, replace_file};
use crate::update::{self, StartFrom, deal};

/// `vault` is the command line's. This admin's own default must not become a contributor's.
pub async fn enroll(
    config: &Config,
    newcomer: Newcomer,
    vault: Option<VaultName>,
    dir: &Path,
    key: Option<PublicKey>,
    gateway: &GatewaySettings,
    form: Form,
) -> Result<()> {
    let session = &Session::start(config)?.in_vault(VaultName::MAIN);
    update::ensure_admin(session)?;
    let description = &session.cluster().description;
    let role = match newcomer {
        Newcomer::Gateway => Role::Gateway,
        Newcomer::Admin => Role::Admin,
        Newcomer::Contributor => Role::Contributor,
    };
    let roster = session.require_roster().await?;
    let founders = description.founders.iter().map(|founder| &founder.member);
    let noted = session.note.noted()?;
    let known =
        roster.members.iter().map(|enrolled| &enrolled.member).chain(founders).chain(&noted);
    let taken: Vec<Name> = known
        .chain(awaited(&roster))
        .map(|member| member.name)
        .chain(roster.revoked.iter().copied())
        .collect();
    let name = choose_name(role, dir, &taken)?;

    let machine = newcomer_with(&roster, name, key)?;
    let metrics = format!("127.0.0.1:{}", GATEWAY_METRICS_PORT.saturating_add(name.number - 1));
    let mut settings = gateway_settings(gateway, metrics).to_vec();
    let vault = vault.filter(|_| role == Role::Contributor);
    settings.extend(vault.map(|vault| ("vault", vault.as_str().into())));
    let folder = write_folder(config, session, &machine, dir, &settings)?;
    let admitted = match roster.format {
        Format::First => admit_by_deal(session, &machine.member).await,
        Format::Second => admit(session, &machine.member).await,
    };
    keep_unless_refused(folder, session, dir, admitted)?;
    keys::follow(session, &Change::Enroll(vec![machine.member.clone()])).await?;

    let command = deployment(dir, role, &name.to_string().to_uppercase());
    let json = json!({ "version": version(session), "enrolled": name, "folder": dir.to_string_lossy(), "deploy": command.trim() });
    form.show(&json, || {
        say(format_args!("Enrolled {name}. {}", handing_over(&machine)));
        say(&command);
    });
    if role == Role::Contributor {
        let exists = vault.is_some_and(|vault| roster.vault(vault).is_some());
        let vault = vault.map_or("NAME".into(), String::from);
        note(match exists {
            true => format!("have an owner of {vault} run `blindwall vault share {vault} {name}`"),
            false => {
                format!("give it a vault with `blindwall vault create {vault} --owner {name}`")
            }
        });
    }
    overview::warn_of_vaults(&overview::vaults(session, &*session.roster()?).await);
    Ok(())
}

/// A machine that is to join. If other admins must approve it, they must know that it alone has its key.
pub fn newcomer_with(roster: &Roster, name: Name, key: Option<PublicKey>) -> Result<Machine> {
    ensure!(
        key.is_some() || roster.charter.approvals_needed() <= 1,
        "several admins approve each machine here, so it must bring its own key; run `keygen` on it, and pass --key"
    );
    Ok(Machine::new(name, key, &mut Csprng::from_os()))
}

/// Writes a newcomer's folder. That reaches the disk before the cluster relies on its key.
pub fn write_folder(
    config: &Config,
    session: &Session,
    machine: &Machine,
    dir: &Path,
    settings: &[(&str, toml::Value)],
) -> Result<Folder> {
    let cluster = session.cluster();
    let authority = Authority::read(&config.authority_key(), &cluster.description.authority)?;
    let description = read_text(&config.path(&config.node.cluster))?;
    let addresses: Vec<_> = cluster.parties().map(|server| session.node.address(server)).collect();
    let mut folder = machine.write(dir, &authority, &description, &addresses, settings)?;
    write_lineage(&mut folder, session)?;
    Ok(folder)
}

/// Ours is left out if it is from before the servers were emptied.
fn write_lineage(folder: &mut Folder, session: &Session) -> Result<()> {
    let lineage = session.node.lineage();
    let is_current = *lineage.charter() == session.roster()?.charter;
    if is_current || !lineage.charter().retired.is_empty() {
        folder.write_lineage(&lineage)
    } else {
        Ok(())
    }
}

/// Keeps a newcomer's folder if it has joined, or still may.
pub fn keep_unless_refused(
    mut folder: Folder,
    session: &Session,
    dir: &Path,
    joined: Result<()>,
) -> Result<()> {
    match &joined {
        Err(error) if error.is::<Awaiting>() => {
            note(format_args!("{} will work once this is approved", dir.display()))
        }
        Err(error) if !error.is::<UnknownOutcome>() => return joined,
        // The machine would hear of this last change anyway.
        _ => drop(write_lineage(&mut folder, session)),
    }
    folder.keep();
    joined
}

pub fn handing_over(machine: &Machine) -> &'static str {
    match machine.has_secret() {
        true => "With its package installed, copy its folder over, then delete this copy:",
        false => "Its folder holds no secret. Send it to that machine, to go beside its key:",
    }
}

async fn admit(session: &Session, member: &Member) -> Result<()> {
    let motion = |roster: &Roster| {
        ensure!(roster.members.len() < MAX_MEMBERS, "{}; revoke one", Flaw::TooManyMembers);
        ensure!(
            roster.enrolled(member.name).is_none(),
            "another admin just enrolled {}; try again",
            member.name
        );
        Ok(Some(Change::Enroll(vec![member.clone()])))
    };
    update::carry(session, motion).await.map(drop)
}

/// In format 1 the roster is part of the deal.
async fn admit_by_deal(session: &Session, member: &Member) -> Result<()> {
    let name = member.name;
    ensure!(name.role != Role::Contributor, update::NOT_UPGRADED);
    let dealt = deal(session, StartFrom::Ledger, |contents| {
        ensure!(
            session.roster()?.format == Format::First,
            "the cluster was upgraded meanwhile; try again"
        );
        let most = release_1::MAX_MEMBERS;
        ensure!(
            contents.holders.len() < most,
            "until `blindwall upgrade`, a cluster has at most {most} admins and gateways"
        );
        ensure!(
            contents.holders.iter().all(|it| it.name != name),
            "another admin just enrolled {name}; try again"
        );
        contents.holders.push(member.clone());
        Ok(true)
    });
    dealt.await.map(drop)
}

/// That of `main`.
fn version(session: &Session) -> Option<Version> {
    Some(session.client().view()?.head().version)
}

/// The member of that name, or an error that lists the members.
pub fn enrolled(roster: &Roster, name: Name) -> Result<&Member> {
    let found = roster.enrolled(name).map(|enrolled| &enrolled.member);
    found.with_context(|| {
        let names = Vec::from_iter(roster.members.iter().map(|enrolled| enrolled.member.name));
        format!("{name} is not enrolled; these are: {}", joined(&names))
    })
}

/// The members whose enrolment waits for approval.
fn awaited(roster: &Roster) -> impl Iterator<Item = &Member> {
    roster.pending.iter().flat_map(|pending| match &pending.change {
        Change::Enroll(members) => &members[..],
        _ => &[],
    })
}

/// The folder's name if that is a free one of the role, and otherwise the next in turn.
fn choose_name(role: Role, dir: &Path, taken: &[Name]) -> Result<Name> {
    let text = dir.file_name().and_then(|name| name.to_str());
    let wished =
        text.and_then(|text| text.parse::<Name>().ok().filter(|name| name.to_string() == text));
    if let Some(name) =
        wished.filter(|name| name.role == role && name.number > 0 && !taken.contains(name))
    {
        return Ok(name);
    }
    let last =
        taken.iter().filter(|name| name.role == role).map(|name| name.number).max().unwrap_or(0);
    let name = Name {
        role,
        number: last
            .checked_add(1)
            .context("no number is left for this role; name the folder after a free one")?,
    };
    if let Some(wished) = wished {
        note(format_args!("{wished} is not a free name for a {role}, so this one will be {name}"));
    }
    Ok(name)
}

pub async fn revoke(session: &Session, name: Name, form: Form) -> Result<()> {
    ensure!(
        name.role != Role::Server,
        "a server is not revoked but replaced; run `blindwall replace {name} DIR`"
    );
    ensure!(
        name != session.node.name(),
        "an admin cannot revoke itself, as it would know the new keys; use another admin"
    );
    let session = &session.in_vault(VaultName::MAIN);
    update::ensure_admin(session)?;
    let roster = session.require_roster().await?;
    if roster.format == Format::First {
        enrolled(&roster, name)?;
        let dealt = deal(session, StartFrom::Ledger, |contents| {
            contents.holders.retain(|member| member.name != name);
            Ok(true)
        });
        dealt.await?;
    }
    // If an upgrade came first, that deal took away only the keys.
    if roster.format > Format::First || session.roster()?.enrolled(name).is_some() {
        shut_out(session, name).await?;
    }
    let vaults = overview::vaults(session, &*session.roster()?).await;
    form.show(&json!({ "version": version(session), "revoked": name }), || {
        say(match vaults.iter().any(|vault| vault.is_known_to(name)) {
            true => format!("Revoked {name}."),
            false => format!("Revoked {name}, and changed every key that it knew."),
        })
    });
    overview::warn_of_vaults(&vaults);
    Ok(())
}

/// Revokes a member, and then deals each vault of ours whose keys it had. If that was cut short, a
/// second run does the rest.
async fn shut_out(session: &Session, name: Name) -> Result<()> {
    let motion = |roster: &Roster| match roster.revoked.contains(&name) {
        true => Ok(None),
        false => enrolled(roster, name).map(|_| Some(Change::Revoke(vec![name]))),
    };
    update::carry(session, motion).await?;
    keys::follow(session, &Change::Revoke(vec![name])).await
}

pub async fn renew(
    config: &Config,
    name: Name,
    output: Option<&Path>,
    days: u16,
    form: Form,
) -> Result<()> {
    let node = config.load_node()?;
    let authority = Authority::read(&config.authority_key(), &node.cluster.description.authority)?;
    // Release 1 does not start with an expired certificate, so the servers' are renewed offline.
    let servers = node.lineage().charter().seats.clone().into_iter().map(|seat| seat.member);
    let known = servers.chain([node.member().clone()]).find(|member| member.name == name);
    let member = match known {
        Some(member) => member,
        None => {
            let roster = Session::start(config)?.require_roster().await?;
            let member =
                roster.enrolled(name).with_context(|| format!("{name} is not in this cluster"))?;
            member.member.clone()
        }
    };
    let certificate = authority.issue(&member, days)?;
    match output {
        Some(path) => replace_file(path, &certificate)?,
        None if form == Form::Text => {
            std::io::Write::write_all(&mut std::io::stdout(), certificate.as_bytes())?
        }
        None => {}
    }
    form.show(&json!({ "name": name, "certificate": certificate, "file": output.map(Path::to_string_lossy) }), || {});
    note(format_args!(
        "This replaces identity.crt in the folder of {name}. A daemon reads it when it restarts."
    ));
    Ok(())
}
