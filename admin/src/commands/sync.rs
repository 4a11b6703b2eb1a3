//! `sync`: refreshing every feed in one deal.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blindwall_lists::{ListName, Parsed};
use blindwall_node::unix_millis;

use super::lists::{Lists, Policy, Replaced, action};
use super::{load, status};
use crate::cli::Caution;
use crate::config::{Config, Feed};
use crate::output::{Form, counted, note, warn};
use crate::session::Session;
use crate::setup::replace_file;
use crate::update::StartFrom;

const LAST_SUCCESS: &str = "blindwall_feed_last_success_timestamp_seconds";
const FILL: &str = "blindwall_filter_fill_ratio";

pub async fn run(config: &Config, caution: Caution, form: Form) -> Result<()> {
    if config.feeds.is_empty() {
        note("admin.toml names no [[feed]], so there is nothing to refresh");
        return Ok(Replaced::default().show(form, 0, drop)?);
    }
    let session = Session::start(config)?;
    let mut lists = Lists::default();
    let mut failed = BTreeMap::new();
    for feed in &config.feeds {
        match fetch(config, feed, caution) {
            Ok(parsed) => {
                lists.take_in(parsed, &feed.list, true, action(feed.allow), session.now())
            }
            Err(error) => drop(failed.insert(
                feed.list.clone(),
                error.context(format!("list {} stays as it was", feed.list)),
            )),
        }
    }
    // Several feeds may fill one list, which must not lose the part of one that failed.
    lists.0.retain(|list, _| !failed.contains_key(list));
    failed.values().for_each(|error| note(format_args!("error: {error:#}")));
    let mut replaced = Replaced::default();
    if !lists.0.is_empty() {
        let policy = Policy {
            from: StartFrom::Ledger,
            delete_others: false,
            guarded: !caution.force,
            // A feed's action is the one in admin.toml.
            new_allows: true,
            go_on: true,
            dry_run: caution.dry_run,
        };
        replaced = lists.replace(&session, policy).await?;
        replaced.refused.values().for_each(|error| note(format_args!("error: {error:#}")));
    }
    replaced.refused.append(&mut failed);
    replaced.show(form, session.now(), |version| replaced.say_sizes(version))?;
    let failed = replaced.refused;

    let all: BTreeSet<_> = config.feeds.iter().map(|feed| &feed.list).collect();
    if let Some(file) = config.metrics_file.as_ref().filter(|_| !caution.dry_run) {
        let fresh = all.iter().map(|&list| (list, !failed.contains_key(list))).collect();
        if let Err(error) = write_metrics(&config.path(file), &fresh, status::fill(&session).await)
        {
            warn(format_args!("{error:#}"));
        }
    }
    ensure!(
        failed.is_empty(),
        "{} of {} could not be refreshed",
        failed.len(),
        counted(all.len(), "list")
    );
    Ok(())
}

fn fetch(config: &Config, feed: &Feed, caution: Caution) -> Result<Parsed> {
    let source = feed.source(config).context("`source`")?;
    let parsed = load::read(&source, &feed.options(), &feed.fetch_options(config)?)?;
    ensure!(!parsed.is_empty() || caution.force, "{source} is empty; check it, or pass --force");
    Ok(parsed)
}

/// A list that is not fresh keeps the time that the file gave it before.
fn write_metrics(
    path: &Path,
    fresh: &BTreeMap<&ListName, bool>,
    fill: Option<status::Fill>,
) -> Result<()> {
    let before = std::fs::read_to_string(path).unwrap_or_default();
    let mut text = format!(
        "# HELP {LAST_SUCCESS} When each feed was last loaded, or 0.\n# TYPE {LAST_SUCCESS} gauge\n"
    );
    for (list, &is_fresh) in fresh {
        let series = format!("{LAST_SUCCESS}{{list=\"{list}\"}} ");
        let earlier = || {
            before.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok()).unwrap_or(0)
        };
        writeln!(text, "{series}{}", if is_fresh { unix_millis() / 1000 } else { earlier() })?;
    }
    if let Some(status::Fill { entries, capacity }) = fill {
        writeln!(
            text,
            "# HELP {FILL} The filter's entries over its capacity.\n# TYPE {FILL} gauge"
        )?;
        writeln!(text, "{FILL} {}", f64::from(entries) / f64::from(capacity))?;
    }
    replace_file(path, &text)
}
