//! `load`, `unload`, `import` and `inspect`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use blindwall_feeds::{FetchOptions, Source};
use blindwall_lists::{Action, ListName, Options, Parsed};

use super::replace::{Lists, OnRefusal, action};
use crate::cli::{Load, Reading};
use crate::output::{counted, note, say};
use crate::session::Session;
use crate::update::{self, Edited, deal};

const DEFAULT_LIST: &str = "default";

pub async fn run(session: &Session, load: &Load) -> Result<()> {
    let (mut lists, list) =
        (Lists::default(), load.list.clone().map_or_else(|| DEFAULT_LIST.parse(), Ok)?);
    for source in &load.sources {
        let parsed = read(source, &options(&load.reading), &FetchOptions::default())?;
        ensure!(
            !parsed.is_empty() || load.caution.force,
            "{source} is empty; check it, or pass --force. Nothing was changed"
        );
        lists.take_in(parsed, &list, load.list.is_some(), action(load.allow));
    }
    lists.replace(session, load.caution, OnRefusal::Stop).await.map(drop)
}

pub async fn unload(session: &Session, list: &ListName) -> Result<()> {
    let mut removed = 0;
    let made = deal(session, update::StartFrom::Ledger, |contents| {
        removed = contents.rules.extract_if(.., |rule| rule.list == *list).count();
        let names = || {
            BTreeSet::from_iter(contents.rules.iter().map(|rule| rule.list.as_str()))
                .into_iter()
                .collect::<Vec<_>>()
        };
        ensure!(removed > 0, "there is no list {list}; the lists are: [{}]", names().join(", "));
        Ok(true)
    });
    if let Edited::At(version) = made.await? {
        say(format_args!(
            "list {list}: deleted, with its {} (version {version})",
            counted(removed, "rule")
        ));
    }
    Ok(())
}

pub async fn import(session: &Session, source: &Source, force: bool) -> Result<()> {
    let parsed = read(source, &Options::default(), &FetchOptions::default())?;
    ensure!(
        parsed.is_export(),
        "{source} is not the output of `blindwall export`; use `blindwall load` for other lists"
    );
    let mut lists = Lists::default();
    lists.take_in(parsed, &DEFAULT_LIST.parse()?, false, Action::Block);
    lists.tidy();
    let rules: Vec<_> = lists.0.into_values().flatten().collect();
    let from = if force { update::StartFrom::Nothing } else { update::StartFrom::Ledger };
    let made = deal(session, from, |contents| {
        contents.rules.clone_from(&rules);
        Ok(true)
    });
    if let Edited::At(version) = made.await? {
        say(format_args!("imported {} (version {version})", counted(rules.len(), "rule")));
    }
    Ok(())
}

pub fn inspect(source: &Source, reading: &Reading, json: bool) -> Result<()> {
    let parsed = blindwall_feeds::read(source, &options(reading), &FetchOptions::default())
        .with_context(|| source.to_string())?;
    ensure!(
        !parsed.is_empty() || parsed.is_export(),
        "{source} is empty, so `load` would refuse it; check the download"
    );
    let report = parsed.report();
    say(if json {
        serde_json::to_string(&report)?
    } else {
        report.to_string().trim_end().to_owned()
    });
    Ok(())
}

/// Reads a source, and reports on it.
pub fn read(source: &Source, options: &Options, fetch: &FetchOptions) -> Result<Parsed> {
    let parsed =
        blindwall_feeds::read(source, options, fetch).with_context(|| source.to_string())?;
    note(format_args!("{source}: {}", parsed.report().to_string().trim_end()));
    Ok(parsed)
}

fn options(reading: &Reading) -> Options {
    Options {
        format: reading.format,
        column: reading.column.clone(),
        strict: reading.strict,
        ..Options::default()
    }
}
