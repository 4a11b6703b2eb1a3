//! `list`, `export`, `why` and `audit`: commands that only read.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blindwall_client::audit;
use blindwall_filter::DEFAULT_EXEMPT;
use blindwall_filter::Range;
use blindwall_lists::{Action, ListName, Rule, parse_range, write_export};
use blindwall_node::read_cluster;

use serde_json::json;

use super::json;
use crate::config::Config;
use crate::ledger::Ledger;
use crate::output::{Form, note, say, warn};
use crate::session::{Need, Session};

pub async fn list(session: &Session, only: Option<&ListName>, form: Form) -> Result<()> {
    let rules = rules(session, |rule| only.is_none_or(|list| *list == rule.list)).await?;
    if let Some(list) = only.filter(|_| rules.is_empty()) {
        note(format_args!("there is no list {list}"));
    }
    if form == Form::Json {
        form.show(&BTreeMap::from([("rules", json::rules(&rules))]), || {});
        return Ok(());
    }
    let mut out = BufWriter::new(io::stdout().lock());
    let now = session.now();
    rules.iter().try_for_each(|rule| writeln!(out, "{}", rule.line(now)))?;
    Ok(out.flush()?)
}

pub async fn export(session: &Session, form: Form) -> Result<()> {
    let rules = rules(session, |_| true).await?;
    let mut out = BufWriter::new(io::stdout().lock());
    match form {
        Form::Text => write_export(&mut out, &rules, session.now())?,
        Form::Json => {
            let mut text = Vec::new();
            write_export(&mut text, &rules, session.now())?;
            writeln!(
                out,
                "{}",
                json!({ "rules": rules.len(), "export": String::from_utf8(text)? })
            )?;
        }
    }
    Ok(out.flush()?)
}

pub async fn why(session: &Session, address: IpAddr, form: Form) -> Result<()> {
    let rules = rules(session, |rule| rule.range.contains(address)).await?;
    let has_allow = rules.iter().any(|rule| rule.action == Action::Allow);
    let exemption = exemption(address.into());
    let json = json!({
        "address": address,
        "blocked": !rules.is_empty() && !has_allow,
        "rules": json::traced_rules(&rules),
        "exempt": exemption.is_some(),
    });
    form.show(&json, || {
        say(match (rules.is_empty(), has_allow) {
            (true, _) => format!("{address} is allowed: no rule covers it"),
            (false, true) => format!("{address} is allowed, as an allow rule wins over any other:"),
            (false, false) => format!("{address} is blocked by:"),
        });
        for rule in &rules {
            say(format_args!("  {}", rule.line(session.now())));
            if let Some((author, time)) = json::origin(rule) {
                say(format_args!("    added by {author} at {time}"));
            }
        }
        if let Some(exemption) = &exemption {
            say(format_args!("It is in {exemption}."));
        }
    });
    let vault = session.vault();
    let is_settled = if has_allow { vault.is_main() } else { !rules.is_empty() };
    if !is_settled && session.roster().is_ok_and(|roster| roster.vaults.len() > 1) {
        note(format_args!(
            "that is only the vault {vault}; on a gateway, `blindwall-gateway why {address}` asks them all"
        ));
    }
    Ok(())
}

pub fn audit(
    file: &Path,
    cluster: Option<PathBuf>,
    config: impl FnOnce() -> Result<Config>,
    form: Form,
) -> Result<()> {
    let cluster =
        cluster.map_or_else(|| config().map(|config| config.path(&config.node.cluster)), Ok)?;
    let summary = audit::verify(file, &read_cluster(&cluster)?)
        .with_context(|| file.display().to_string())?;
    let audit::Summary { records, batches, verdicts, listed, lost, anchored } = summary;
    form.show(&summary, || say(format_args!( "ok: {records} records, with {batches} certified batches and {verdicts} verdicts, {listed} of them listed" )));
    if lost > 0 {
        warn(format_args!("the gateway noted {lost} batches that it could not write down in time"));
    }
    if !anchored {
        warn("the log's .head file is missing, so records cut from its end would not show");
    }
    Ok(())
}

/// The network in which gateways check nothing by default, if the range overlaps one.
pub fn exemption(range: Range) -> Option<String> {
    let overlaps = |(_, network): &&(&str, &str)| {
        parse_range(network).is_ok_and(|written| written.range.overlaps(range))
    };
    let (kind, network) = DEFAULT_EXEMPT.iter().find(overlaps)?;
    Some(format!("the {kind} range {network}, which gateways exempt by default"))
}

async fn rules(session: &Session, wanted: impl Fn(&Rule) -> bool) -> Result<Vec<Rule>> {
    let mut rules = Ledger::read_all(session, Need::Ledger).await?.rules()?;
    rules.retain(wanted);
    rules.sort_unstable();
    Ok(rules)
}
