//! `list --summary`: a line for each list.

use std::collections::BTreeMap;

use anyhow::Result;
use blindwall_lists::{Action, ListName};
use serde::Serialize;

use super::json::timestamp;
use crate::config::Config;
use crate::ledger::Ledger;
use crate::output::{Form, say};
use crate::session::{Need, Session};

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    rules: usize,
    /// `block`, `allow` or `mixed`. None for a feed that has no rules yet.
    action: Option<&'static str>,
    /// Without the parts of a URL that may be secret.
    feeds: Vec<String>,
    /// By a command; a lapse does not count. None if it is not on record.
    changed: Option<String>,
}

pub async fn run(config: &Config, only: Option<&ListName>, form: Form) -> Result<()> {
    let ledger = Ledger::read_all(&Session::start(config)?, Need::Ledger).await?;
    let rules = ledger.rules()?;
    let times = ledger.totals().map(|totals| totals.changed).unwrap_or_default();

    // The block rules and the allow rules of each list.
    let mut sizes: BTreeMap<&ListName, (usize, usize)> =
        config.feeds.iter().map(|feed| (&feed.list, (0, 0))).collect();
    for rule in &rules {
        let (blocks, allows) = sizes.entry(&rule.list).or_default();
        *(if rule.action == Action::Block { blocks } else { allows }) += 1;
    }
    sizes.retain(|&list, _| only.is_none_or(|only| only == list));
    let summaries: Vec<_> = sizes
        .into_iter()
        .map(|(list, (blocks, allows))| Summary {
            name: list.as_str(),
            rules: blocks + allows,
            action: match (blocks, allows) {
                (0, 0) => None,
                (_, 0) => Some("block"),
                (0, _) => Some("allow"),
                _ => Some("mixed"),
            },
            feeds: config
                .feeds_of(list)
                .map(|feed| {
                    feed.source(config).map_or("(invalid)".into(), |source| source.to_string())
                })
                .collect(),
            changed: times.get(list).map(timestamp),
        })
        .collect();
    form.show(&serde_json::json!({ "lists": summaries }), || print(&summaries));
    Ok(())
}

fn print(summaries: &[Summary]) {
    let width = summaries.iter().map(|summary| summary.name.len()).fold("LIST".len(), usize::max);
    let row = |name: &str, rules: &str, action: &str, changed: &str, feed: &str| {
        say(format_args!("{name:<width$}  {rules:>8}  {action:<6}  {changed:<20}  {feed}"))
    };
    row("LIST", "RULES", "ACTION", "CHANGED", "FEED");
    for Summary { name, rules, action, feeds, changed } in summaries {
        let feeds = if feeds.is_empty() { "-".into() } else { feeds.join(", ") };
        row(
            name,
            &rules.to_string(),
            action.unwrap_or("-"),
            changed.as_deref().unwrap_or("-"),
            &feeds,
        );
    }
}
