//! `list`, `export`, `why` and `audit`: commands that only read.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blindwall_client::audit;
use blindwall_filter::DEFAULT_EXEMPT;
use blindwall_filter::Range;
use blindwall_lists::{Action, ListName, Rule, parse_range, write_export};
use blindwall_node::read_cluster;
use blindwall_node::unix_millis;

use crate::config::Config;
use crate::ledger::Ledger;
use crate::output::{note, say, warn};
use crate::session::{Need, Session};

pub async fn list(session: &Session, only: Option<&ListName>) -> Result<()> {
    let rules = rules(session, |rule| only.is_none_or(|list| *list == rule.list)).await?;
    if let Some(list) = only.filter(|_| rules.is_empty()) {
        note(format_args!("there is no list {list}"));
    }
    let (mut out, now) = (BufWriter::new(io::stdout().lock()), unix_millis());
    rules.iter().try_for_each(|rule| writeln!(out, "{}", rule.line(now)))?;
    Ok(out.flush()?)
}

pub async fn export(session: &Session) -> Result<()> {
    let rules = rules(session, |_| true).await?;
    let mut out = BufWriter::new(io::stdout().lock());
    write_export(&mut out, &rules, unix_millis())?;
    Ok(out.flush()?)
}

pub async fn why(session: &Session, address: IpAddr) -> Result<()> {
    let rules = rules(session, |rule| rule.range.contains(address)).await?;
    say(match (rules.is_empty(), rules.iter().any(|rule| rule.action == Action::Allow)) {
        (true, _) => format!("{address} is allowed: no rule covers it"),
        (false, true) => format!("{address} is allowed, as an allow rule wins over any other:"),
        (false, false) => format!("{address} is blocked by:"),
    });
    rules.iter().for_each(|rule| say(format_args!("  {}", rule.line(unix_millis()))));
    if let Some(exemption) = exemption(address.into()) {
        say(format_args!("It is in {exemption}."));
    }
    Ok(())
}

pub fn audit(
    file: &Path,
    cluster: Option<PathBuf>,
    config: impl FnOnce() -> Result<Config>,
) -> Result<()> {
    let cluster =
        cluster.map_or_else(|| config().map(|config| config.path(&config.node.cluster)), Ok)?;
    let summary = audit::verify(file, &read_cluster(&cluster)?)
        .with_context(|| file.display().to_string())?;
    let audit::Summary { records, batches, verdicts, listed, lost, anchored } = summary;
    say(format_args!(
        "ok: {records} records, with {batches} certified batches and {verdicts} verdicts, {listed} of them listed"
    ));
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
