//! `load`, `unload`, `import` and `inspect`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use blindwall_feeds::{FetchOptions, Source};
use blindwall_lists::{Action, Annotations, ListName, Options, Parsed};
use rayon::prelude::*;
use serde_json::json;

use super::guards;
use super::lists::{Lists, Policy, Terms, action};
use crate::cli::{Import, Inspect, Load, Reading};
use crate::config::Config;
use crate::feeds::{Feed, Wait};
use crate::ledger::Ledger;
use crate::output::{Form, counted, note, say, warn};
use crate::session::{Need, Session};
use crate::update::{self, StartFrom};

const DEFAULT_LIST: &str = "default";

pub async fn run(config: &Config, load: &Load, form: Form) -> Result<()> {
    let session = Session::start(config)?;
    let list = load.list.clone().map_or_else(|| DEFAULT_LIST.parse(), Ok)?;
    let mut lists = Lists::default();
    let terms = Terms { action: action(load.allow), deadlines: load.deadlines };
    for source in &load.sources {
        let defaults = Options {
            comments: load.comments,
            action: terms.action,
            now: Some(session.hear_time().await),
            ..Options::default()
        };
        let parsed = read(source, &options(&load.reading, source, defaults))?;
        note_unused_deadlines(&parsed, terms, "pass --deadlines");
        if !load.caution.force {
            ensure!(
                !parsed.is_empty(),
                "{source} is empty; check it, or pass --force. Nothing was changed"
            );
            guards::check_unmixed(&parsed).with_context(|| format!("{source} was not loaded"))?;
        }
        let now = time_for(&session, &parsed).await?;
        lists.take_in(parsed, &list, load.list.is_some(), terms, now);
    }
    let policy = Policy {
        from: StartFrom::Ledger,
        delete_others: false,
        guarded: !load.caution.force,
        from_services: &BTreeSet::new(),
        new_allows: load.allow,
        go_on: false,
        dry_run: load.caution.dry_run,
    };
    let replaced = lists.replace(&session, policy).await?;
    replaced.show(form, session.now(), |version| replaced.say_sizes(version))?;
    replaced.lists.keys().for_each(|list| warn_if_fed(config, list));
    Ok(())
}

pub async fn unload(config: &Config, list: &ListName, form: Form) -> Result<()> {
    let session = Session::start(config)?;
    let mut removed = 0;
    let edited = update::deal(&session, StartFrom::Ledger, |contents| {
        removed = contents.rules.extract_if(.., |rule| rule.list == *list).count();
        if removed == 0 {
            let names = BTreeSet::from_iter(contents.rules.iter().map(|rule| rule.list.as_str()));
            bail!("there is no list {list}; the lists are: [{}]", Vec::from_iter(names).join(", "));
        }
        Ok(true)
    });
    let version = edited.await?.version().context("nothing was dealt")?;
    form.show(&json!({ "version": version, "list": list.as_str(), "removed": removed }), || {
        say(format_args!(
            "list {list}: deleted, with its {} (version {version})",
            counted(removed, "rule")
        ))
    });
    warn_if_fed(config, list);
    Ok(())
}

pub async fn import(session: &Session, import: &Import, form: Form) -> Result<()> {
    let source = &import.source;
    let parsed = read(source, &Options::default())?;
    ensure!(
        parsed.is_export(),
        "{source} is not the output of `blindwall export`; use `blindwall load` for other lists"
    );
    let now = time_for(session, &parsed).await?;
    let mut lists = Lists::default();
    let terms = Terms { action: Action::Block, deadlines: false };
    lists.take_in(parsed, &DEFAULT_LIST.parse()?, false, terms, now);
    lists.0.retain(|_, rules| !rules.is_empty());
    if lists.0.is_empty() && !import.force && !import.dry_run {
        let present = Ledger::read_all(session, Need::Ledger).await?.rules()?.len();
        ensure!(
            present == 0,
            "{source} has no rule that still stands, so importing it would erase all {present}; check it, or pass --force. Nothing was changed"
        );
    }

    // Even a forced import reads the present rules if it can, to say what it takes away.
    let readable = !import.force
        || Ledger::read_all(session, Need::Ledger).await.and_then(|ledger| ledger.rules()).is_ok();
    if !readable {
        warn("the present rules cannot be read, so what this takes away is not known");
    }
    let policy = Policy {
        from: if readable { StartFrom::Ledger } else { StartFrom::Nothing },
        delete_others: true,
        guarded: false,
        from_services: &BTreeSet::new(),
        new_allows: true,
        go_on: false,
        dry_run: import.dry_run,
    };
    let was_empty = !import.dry_run && session.require(Need::Deal).await?.head().deal.is_blank();
    let replaced = lists.replace(session, policy).await?;
    if was_empty && session.vault().is_main() {
        let names =
            Vec::from_iter(session.roster()?.members.iter().map(|it| it.member.name.to_string()));
        note(format_args!(
            "enrolled: {}; `blindwall revoke` any that should not be",
            names.join(", ")
        ));
    }
    let rules = replaced.lists.values().map(|counts| counts.rules).sum();
    Ok(replaced.show(form, session.now(), |version| {
        say(format_args!("imported {} (version {version})", counted(rules, "rule")))
    })?)
}

pub fn inspect(
    inspect: &Inspect,
    config: impl FnOnce() -> Result<Config>,
    form: Form,
) -> Result<()> {
    // A URL that is a feed's is read as that feed, if there is a configuration to say so.
    let config = match (&inspect.feed, &inspect.source) {
        (Some(_), _) => Some(config()?),
        (None, Some(source)) if source.is_remote() => config().ok(),
        (None, _) => None,
    };
    let mut readings = Vec::new();
    if let Some(config) = &config {
        let is_meant = |feed: &&Feed| {
            inspect.feed.as_ref().is_none_or(|list| *list == feed.list)
                && inspect
                    .source
                    .as_ref()
                    .is_none_or(|source| feed.source(config).is_ok_and(|own| own == *source))
        };
        for feed in config.feeds.iter().filter(is_meant).take(if inspect.source.is_some() {
            1
        } else {
            usize::MAX
        }) {
            let reader = feed.reader(config)?;
            readings.push((Some(Wait::of(config, &feed.list, &reader.source)), reader));
        }
    }
    match (&inspect.feed, &inspect.source) {
        _ if !readings.is_empty() => {}
        (Some(list), None) => bail!("admin.toml has no [[feed]] for the list {list}"),
        (Some(list), Some(source)) => bail!(
            "admin.toml has no [[feed]] for the list {list} with the source {source}; leave one of the two out"
        ),
        (None, source) => readings
            .extend(source.clone().map(|source| (None, blindwall_feeds::Feed::list(source)))),
    }

    for (wait, mut reader) in readings {
        reader.options = options(&inspect.reading, &reader.source, reader.options);
        if inspect.allow {
            reader.options.action = Action::Allow;
        }
        let source = &reader.source;
        let mut parsed = match wait {
            Some(wait) => wait.respect(|| reader.read())?,
            None => reader.read().with_context(|| source.to_string())?,
        };
        if parsed.is_empty() && !parsed.is_export() && !reader.kind.is_service() {
            // The report says what was left out, and which option would take it in.
            report(source, &mut parsed);
            bail!("{source} is empty, so `load` would refuse it; check the download");
        }
        let report = parsed.report();
        form.show(&report, || say(report.to_string().trim_end()));
    }
    Ok(())
}

/// Reads a source, and reports on it.
fn read(source: &Source, options: &Options) -> Result<Parsed> {
    let parsed = blindwall_feeds::read(source, options, &FetchOptions::default());
    let mut parsed = parsed.with_context(|| source.to_string())?;
    report(source, &mut parsed);
    Ok(parsed)
}

/// It sorts the ranges on every core, which spares both the report and the load a slower sort.
pub fn report(source: &Source, parsed: &mut Parsed) {
    parsed.ranges.par_sort_unstable();
    note(format_args!("{source}: {}", parsed.report().to_string().trim_end()));
}

/// Says if a source gives deadlines that will not count, and the `remedy`.
pub fn note_unused_deadlines(parsed: &Parsed, terms: Terms, remedy: &str) {
    if !terms.deadlines && parsed.ranges.iter().any(|&range| parsed.deadline(range).is_some()) {
        note(format_args!(
            "  note: the source gives deadlines, but the rules will last until they are replaced; to end them on time, {remedy}"
        ));
    }
}

/// Warns that a change to a list will not last, if a feed fills it.
pub fn warn_if_fed(config: &Config, list: &ListName) {
    if config.feeds_of(list).next().is_some() {
        warn(format_args!(
            "a feed fills the list {list}, so the next `blindwall sync` undoes this; to keep an address open use \
             `blindwall add ADDRESS --allow`, and to keep one blocked add it to another list"
        ));
    }
}

/// The time against which to judge a source's deadlines: the servers', if it has any.
async fn time_for(session: &Session, parsed: &Parsed) -> Result<u64> {
    if parsed.rules.iter().any(|rule| rule.deadline.is_some()) {
        session.require(Need::Deal).await?;
    }
    Ok(session.now())
}

/// The command line's choices over some defaults. What comes from a URL is never more than addresses.
fn options(reading: &Reading, source: &Source, defaults: Options) -> Options {
    Options {
        format: reading.format.or(defaults.format),
        column: reading.column.clone().or_else(|| defaults.column.clone()),
        country: reading.country.clone().or_else(|| defaults.country.clone()),
        ignore_to_ids: reading.ignore_to_ids || defaults.ignore_to_ids,
        strict: reading.strict || defaults.strict,
        annotations: if source.is_remote() { Annotations::Ignore } else { defaults.annotations },
        ..defaults
    }
}
