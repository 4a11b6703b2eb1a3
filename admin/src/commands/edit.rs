//! `add`, `remove` and `reshare`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use blindwall_client::LookupError;
use blindwall_filter::Range;
use blindwall_lists::{Action, Rule, WrittenRange};
use blindwall_node::unix_millis;

use super::replace::{action, guard_breadth};
use super::show::exemption;
use crate::cli::{Add, Remove};
use crate::output::{note, say, warn};
use crate::session::Session;
use crate::update::{self, Edited, StartFrom};

pub async fn add(session: &Session, add: &Add) -> Result<()> {
    let (ranges, action) = (ranges(&add.entries), action(add.allow));
    if !add.force {
        guard_breadth(ranges.iter().copied())?;
    }
    let deadline = add.lifetime.map(|lifetime| unix_millis() + lifetime.as_millis() as u64);
    let (mut changed, mut allowed) = (BTreeMap::new(), Vec::new());
    let made = update::edit(session, &ranges, add.reshare, |rules| {
        let is_ours = |rule: &mut Rule| {
            (rule.action, &rule.list) == (action, &add.list)
                && ranges.binary_search(&rule.range).is_ok()
        };
        let old: BTreeMap<Range, Rule> =
            rules.extract_if(.., is_ours).map(|rule| (rule.range, rule)).collect();
        changed.clear();
        for &range in &ranges {
            let mut rule = Rule {
                range,
                list: add.list.clone(),
                action,
                deadline,
                comment: add.comment.clone(),
            };
            if let Some(old) = old.get(&range) {
                rule = update::renewed(old, rule);
            }
            changed.extend((old.get(&range) != Some(&rule)).then(|| (range, rule.clone())));
            rules.push(rule);
        }
        allowed = rules
            .iter()
            .filter(|rule| rule.action == Action::Allow)
            .map(|rule| rule.range)
            .collect();
    });
    made.await?;

    // Asked after an addition too, or the lookup would tell a server which of the two it saw.
    let _ = blocked_ends(session, &ranges).await;

    for range in &ranges {
        match changed.get(range) {
            Some(rule) => say(format_args!("added {}", rule.line(unix_millis()))),
            None => {
                note(format_args!("{range} is already in list {}, for at least as long", add.list))
            }
        }
        if action == Action::Block {
            if let Some(allow) = allowed.iter().find(|allow| allow.overlaps(*range)) {
                warn(format_args!(
                    "the allow rule for {allow} wins over {range} where they overlap"
                ));
            }
            if let Some(exemption) = exemption(*range) {
                warn(format_args!("{range} overlaps {exemption}"));
            }
        }
    }
    Ok(())
}

pub async fn remove(session: &Session, remove: &Remove) -> Result<()> {
    let (ranges, mut removed) = (ranges(&remove.entries), Vec::new());
    let is_meant = |rule: &mut Rule| {
        ranges.binary_search(&rule.range).is_ok()
            && remove.list.as_ref().is_none_or(|list| *list == rule.list)
            && (!remove.allow || rule.action == Action::Allow)
    };
    update::edit(session, &ranges, remove.reshare, |rules| {
        removed = rules.extract_if(.., is_meant).collect()
    })
    .await?;

    removed.iter().for_each(|rule| say(format_args!("removed {}", rule.line(unix_millis()))));
    let found: BTreeSet<Range> = removed.iter().map(|rule| rule.range).collect();
    ranges
        .iter()
        .filter(|range| !found.contains(range))
        .for_each(|range| note(format_args!("there was no such rule for {range}")));
    match blocked_ends(session, &ranges).await {
        Ok(blocked) => blocked.iter().for_each(|address| {
            warn(format_args!("{address} is still blocked: another rule covers it; `blindwall why {address}` names it"));
        }),
        Err(_) => warn("could not check whether other rules still cover these; `blindwall why` tells"),
    }
    Ok(())
}

pub async fn reshare(session: &Session) -> Result<()> {
    if let Edited::At(version) = update::deal(session, StartFrom::Ledger, |_| Ok(true)).await? {
        say(format_args!("dealt fresh shares (version {version})"));
    }
    Ok(())
}

/// The distinct ranges, in order.
fn ranges(entries: &[WrittenRange]) -> Vec<Range> {
    for entry in entries.iter().filter(|entry| entry.host_bits) {
        warn(format_args!(
            "an address with host bits set is taken as its network, {}",
            entry.range
        ));
    }
    BTreeSet::from_iter(entries.iter().map(|entry| entry.range)).into_iter().collect()
}

/// An end of each range that is blocked now. That finds any rule that covers a range, without
/// reading the whole ledger.
async fn blocked_ends(session: &Session, ranges: &[Range]) -> Result<Vec<IpAddr>, LookupError> {
    let ends: Vec<_> = ranges.iter().flat_map(|range| [range.first(), range.last()]).collect();
    let verdicts = session.client.lookup(&ends, Instant::now() + Duration::from_secs(3)).await?;
    let pairs = ends.chunks(2).zip(verdicts.listed.chunks(2));
    Ok(pairs
        .filter_map(|(ends, listed)| Some(ends[listed.iter().position(|&listed| listed)?]))
        .collect())
}
