//! `enroll`, `revoke` and `renew`: who belongs to the cluster.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blindwall_mpc::Csprng;
use blindwall_node::config::read_text;
use blindwall_node::read_cluster;
use blindwall_node::tls::Credential;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Identity, Member, Name, Role};
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::{MAX_MEMBERS, Roster};
use blindwall_protocol::{Format, VaultName, Version, release_1};
use serde_json::json;

use super::init::{GATEWAY_METRICS_PORT, deployment, gateway_settings};
use super::overview::{self, joined};
use crate::cli::{GatewaySettings, Newcomer};
use crate::config::Config;
use crate::output::{Form, UnknownOutcome, note, say, warn};
use crate::session::Session;
use crate::setup::{Authority, Machine, replace_file};
use crate::update::{self, StartFrom, deal};

/// How long a command works on a vault that it may not have wanted.
const SHARED_VAULT_TIME: Duration = Duration::from_secs(60);

pub async fn enroll(
    config: &Config,
    newcomer: Newcomer,
    dir: &Path,
    gateway: &GatewaySettings,
    form: Form,
) -> Result<()> {
    let session = &Session::start(config)?.in_vault(VaultName::MAIN);
    update::ensure_admin(session)?;
    let description = &session.cluster().description;
    let authority = Authority::read(&config.authority_key(), &description.authority)?;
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
    let taken: Vec<Name> =
        known.map(|member| member.name).chain(roster.revoked.iter().copied()).collect();
    let name = choose_name(role, dir, &taken)?;

    // The keys reach the disk before the cluster relies on them.
    let machine = Machine::generate(name, &mut Csprng::from_os());
    let metrics = format!("127.0.0.1:{}", GATEWAY_METRICS_PORT.saturating_add(name.number - 1));
    let mut settings = gateway_settings(gateway, metrics).to_vec();
    let vault = config.vault.filter(|_| role == Role::Contributor);
    settings.extend(vault.map(|vault| ("vault", vault.as_str().into())));
    let cluster = read_text(&config.path(&config.node.cluster))?;
    let folder = machine.write(dir, &authority, &cluster, session.node.addresses(), &settings)?;
    let admitted = match roster.format {
        Format::First => admit_by_deal(session, &machine.member).await,
        Format::Second => admit(session, &machine.member).await,
    };
    if admitted.as_ref().err().is_none_or(anyhow::Error::is::<UnknownOutcome>) {
        folder.keep();
    }
    admitted?;
    if let Err(error) = give_keys(session, &machine.member).await {
        warn(format_args!("{name} is enrolled, but has yet to get every key: {error:#}"));
    }

    let command = deployment(dir, role, &name.to_string().to_uppercase());
    let json = json!({ "version": version(session), "enrolled": name, "folder": dir.to_string_lossy(), "deploy": command.trim() });
    form.show(&json, || {
        say(format_args!("Enrolled {name}. With its package installed, copy its folder over, then delete this copy:"));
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

/// Gives a new gateway the keys of this admin's vaults, and makes a new admin an owner of `main`.
async fn give_keys(session: &Session, newcomer: &Member) -> Result<()> {
    let rights = newcomer.name.role.rights();
    in_own_vaults(session, async |vault| match vault.vault().is_main() {
        _ if !rights.owns_vaults => update::refresh_holders(vault).await,
        true if rights.governs => update::grant(vault, newcomer).await.map(drop),
        _ => Ok(()),
    })
    .await
}

/// Does some work in each vault that this admin owns, and gives the first failure.
///
/// Any contributor can make the admin an owner of a vault that it has spoiled or keeps busy. So the
/// vaults that contributors own too come last, get a limited time, and fail with only a warning.
pub async fn in_own_vaults(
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
        "a server cannot be revoked; make a new cluster, and move with `export` and `import`"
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
    let dealt = in_own_vaults(session, async |vault| {
        let view = vault.client().view();
        let in_force = view.as_ref().map(|view| &view.head().deal);
        if in_force.is_some_and(|it| !it.is_blank() && it.members().any(|it| it.name == name)) {
            deal(vault, StartFrom::Ledger, |_| Ok(false)).await?;
        }
        Ok(())
    });
    dealt.await.with_context(|| {
        format!("{name} is shut out, but its keys are still in use; run this again")
    })
}

pub async fn renew(
    config: &Config,
    name: Name,
    output: Option<&Path>,
    days: u16,
    form: Form,
) -> Result<()> {
    let description = read_cluster(&config.path(&config.node.cluster))?.description;
    let authority = Authority::read(&config.authority_key(), &description.authority)?;
    // The servers' certificates and our own may have expired, so those are renewed offline.
    let known =
        description.servers.into_iter().chain(myself(config)).find(|member| member.name == name);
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

fn myself(config: &Config) -> Option<Member> {
    let name =
        Credential::from_pem(&read_text(&config.path(&config.node.certificate)).ok()?).ok()?.name;
    Some(Identity::from_pem(&read_text(&config.path(&config.node.key)).ok()?)?.member(name))
}
