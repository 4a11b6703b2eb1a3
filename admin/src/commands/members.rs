//! `enroll`, `revoke` and `renew`: who belongs to the cluster.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blindwall_mpc::Csprng;
use blindwall_node::config::read_text;
use blindwall_node::read_cluster;
use blindwall_node::tls::Credential;
use blindwall_protocol::head::MAX_ROSTER;
use blindwall_protocol::identity::{Identity, Member, Name, Role};

use serde_json::json;

use super::init::{GATEWAY_METRICS_PORT, deployment, gateway_settings};
use crate::cli::{GatewaySettings, Newcomer};
use crate::config::Config;
use crate::output::{Form, UnknownOutcome, note, say};
use crate::session::{Need, Session};
use crate::setup::{Authority, Machine, replace_file};
use crate::update::{StartFrom, deal};

pub async fn enroll(
    config: &Config,
    newcomer: Newcomer,
    dir: &Path,
    gateway: &GatewaySettings,
    form: Form,
) -> Result<()> {
    let session = Session::start(config)?;
    let description = &session.cluster().description;
    let authority = Authority::read(&config.authority_key(), &description.authority)?;
    let role = match newcomer {
        Newcomer::Gateway => Role::Gateway,
        Newcomer::Admin => Role::Admin,
    };
    let view = session.require(Need::Deal).await?;
    let enrolled = view
        .head()
        .deal
        .roster
        .iter()
        .chain(&description.founders)
        .map(|enrolled| enrolled.member.name);
    let taken: Vec<Name> =
        enrolled.chain(session.roster.noted()?.iter().map(|member| member.name)).collect();
    let name = choose_name(role, dir, &taken)?;

    // The keys reach the disk before the cluster relies on them.
    let machine = Machine::generate(name, &mut Csprng::from_os());
    let settings = gateway_settings(
        gateway,
        format!("127.0.0.1:{}", GATEWAY_METRICS_PORT.saturating_add(name.number - 1)),
    );
    let cluster = read_text(&config.path(&config.node.cluster))?;
    let folder = machine.write(dir, &authority, &cluster, session.node.addresses(), &settings)?;
    let enrolled = deal(&session, StartFrom::Ledger, |contents| {
        ensure!(
            contents.roster.len() < MAX_ROSTER,
            "a cluster has at most {MAX_ROSTER} admins and gateways; revoke one"
        );
        ensure!(
            contents.roster.iter().all(|member| member.name != name),
            "another admin just enrolled {name}; try again"
        );
        contents.roster.push(machine.member.clone());
        Ok(true)
    })
    .await;
    if enrolled.as_ref().err().is_none_or(anyhow::Error::is::<UnknownOutcome>) {
        folder.keep();
    }
    let version = enrolled?.version();
    let command = deployment(dir, role, &name.to_string().to_uppercase());
    let json = json!({ "version": version, "enrolled": name, "folder": dir.to_string_lossy(), "deploy": command.trim() });
    form.show(&json, || {
        say(format_args!("Enrolled {name}. With its package installed, copy its folder over, then delete this copy:"));
        say(&command);
    });
    Ok(())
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
    let revoked = deal(session, StartFrom::Ledger, |contents| {
        let names: Vec<_> = contents.roster.iter().map(|member| member.name.to_string()).collect();
        ensure!(
            names.contains(&name.to_string()),
            "{name} is not enrolled; these are: {}",
            names.join(", ")
        );
        contents.roster.retain(|member| member.name != name);
        Ok(true)
    })
    .await?;
    form.show(&json!({ "version": revoked.version(), "revoked": name }), || {
        say(format_args!("Revoked {name}, and changed every key that it knew."))
    });
    Ok(())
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
            let view = Session::start(config)?.require(Need::Ledger).await?;
            view.head()
                .deal
                .enrolled(name)
                .with_context(|| format!("{name} is not in this cluster"))?
                .member
                .clone()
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
