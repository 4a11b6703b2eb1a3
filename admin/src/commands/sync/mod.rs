//! `sync`: refreshing every feed in one deal, or handing over to the watcher.

mod metrics;
mod watch;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use blindwall_feeds::Kind;
use blindwall_lists::Parsed;
use blindwall_node::unix_millis;

use self::metrics::MetricsFile;
use super::lists::{Lists, Policy, Replaced, Terms};
use super::{load, status};
use crate::cli::{Caution, SyncFeeds};
use crate::config::Config;
use crate::feeds::{Feed, Wait};
use crate::output::{Form, counted, note, warn};
use crate::session::Session;
use crate::update::StartFrom;

pub async fn run(config: Config, sync: &SyncFeeds, form: Form) -> Result<()> {
    if sync.watch {
        watch::run(config, form).await
    } else {
        once(&config, sync.caution, form).await
    }
}

async fn once(config: &Config, caution: Caution, form: Form) -> Result<()> {
    if config.feeds.is_empty() {
        note("admin.toml names no [[feed]], so there is nothing to refresh");
        return Ok(Replaced::default().show(form, 0, drop)?);
    }
    let session = Session::start(config)?;
    let mut lists = Lists::default();
    let mut failed = BTreeMap::new();
    for feed in &config.feeds {
        let terms = Terms { action: feed.action(), deadlines: feed.takes_deadlines() };
        match fetch(config, feed, caution, session.hear_time().await) {
            Ok(parsed) => {
                load::note_unused_deadlines(&parsed, terms, "set `deadlines = true`");
                lists.take_in(parsed, &feed.list, true, terms, session.now());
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
            from_services: &config.lists_from_services(),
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
        let success = |list| (!failed.contains_key(list)).then(|| unix_millis() / 1000);
        let successes = all.iter().map(|&list| (list, success(list))).collect();
        let fill = status::fill(&session).await;
        if let Err(error) = MetricsFile::new(&config.path(file), &successes, fill).write() {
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

fn fetch(config: &Config, feed: &Feed, caution: Caution, now: u64) -> Result<Parsed> {
    let mut reader = feed.reader(config)?;
    reader.options.now = Some(now);
    let source = &reader.source;
    let mut parsed = Wait::of(config, &feed.list, source).respect(|| reader.read())?;
    load::report(source, &mut parsed);
    if parsed.is_empty() {
        ensure!(
            feed.kind.is_service() || caution.force,
            "{source} is empty; check it, or pass --force"
        );
        if feed.kind == Kind::Misp && !reader.options.ignore_to_ids {
            note(
                "  note: only attributes with to_ids were asked for; `ignore_to_ids = true` takes the others too",
            );
        }
    }
    Ok(parsed)
}
