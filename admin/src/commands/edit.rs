//! `add`, `remove` and `reshare`.
//!
//! None of them asks the servers about an address: a lookup would show what the update hid.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use blindwall_filter::{Range, RangeSet};
use blindwall_lists::{Action, Origin, Rule, WrittenRange};
use serde_json::json;

use super::lists::action;
use super::load::warn_if_fed;
use super::show::exemption;
use super::{guards, json};
use crate::cli::{Add, Remove};
use crate::config::Config;
use crate::ledger::Ledger;
use crate::output::{Form, confirm, note, say, warn};
use crate::session::{Need, Session};
use crate::update::{self, Edited, Means, StartFrom};

/// The largest ledger that is read whole after a patch, to see what else covers its ranges.
const SMALL_LEDGER_PAGES: u32 = 520;

pub async fn add(config: &Config, add: &Add, form: Form) -> Result<()> {
    let session = Session::start(config)?;
    let ranges = ranges(&add.entries);
    let action = action(add.allow);
    if !add.force {
        guards::check_breadth(ranges.iter().copied())?;
    }
    let mut deadline = None;
    let mut added = BTreeMap::new();
    let mut allowed = Vec::new();
    let edited = update::edit(&session, &ranges, means(add.reshare, add.allow), |rules| {
        // By now the servers have told their time.
        deadline =
            deadline.or(add.lifetime.map(|lifetime| session.now() + lifetime.as_millis() as u64));
        let is_ours = |rule: &mut Rule| {
            (rule.action, &rule.list) == (action, &add.list)
                && ranges.binary_search(&rule.range).is_ok()
        };
        let old: BTreeMap<Range, Rule> =
            rules.extract_if(.., is_ours).map(|rule| (rule.range, rule)).collect();
        added.clear();
        for &range in &ranges {
            let mut rule = Rule {
                range,
                list: add.list.clone(),
                action,
                deadline,
                comment: add.comment.clone(),
                origin: Origin::UNKNOWN,
            };
            if let Some(old) = old.get(&range) {
                rule = update::renewed(old, rule);
            }
            added.extend((old.get(&range) != Some(&rule)).then(|| (range, rule.clone())));
            rules.push(rule);
        }
        allowed = rules
            .iter()
            .filter(|rule| rule.action == Action::Allow)
            .map(|rule| rule.range)
            .collect();
        Ok(())
    });
    let edited = edited.await?;
    if let Edited::Patched(_) = edited {
        // A removal reads it, so an addition must too, or a server could tell the two apart.
        small_ledger(&session).await;
    }

    form.show(
        &json!({ "version": edited.version(), "added": json::rules(added.values()) }),
        || added.values().for_each(|rule| say(format_args!("added {}", rule.line(session.now())))),
    );
    for range in &ranges {
        if !added.contains_key(range) {
            note(format_args!("{range} is already in list {}, for at least as long", add.list));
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
    if add.lifetime.is_some() && (add.reshare || add.allow) {
        note(
            "the servers see which pseudonyms a timed rule changes, even in a deal, as they must end it by themselves",
        );
    }
    warn_if_fed(config, &add.list);
    Ok(())
}

/// `remove` found both kinds of rule for this range, and the operator has yet to say which are meant.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} has both a block rule and an allow rule; pass --block or --allow to remove only one kind. Nothing was changed"
)]
struct BothKinds(Range);

pub async fn remove(config: &Config, remove: &Remove, form: Form) -> Result<()> {
    let session = Session::start(config)?;
    let ranges = ranges(&remove.entries);
    let removal = match take_out(&session, remove, &ranges, false).await {
        Err(error) => {
            let Some(&BothKinds(range)) = error.downcast_ref() else { return Err(error) };
            let question = format!(
                "{range} has both a block rule and an allow rule. Without the allow rule, other rules may block it. Remove both?"
            );
            match confirm(question) {
                Some(false) => return Err(error),
                Some(true) => {}
                None => warn(format_args!(
                    "{range} has both a block rule and an allow rule, and both go; --block or --allow removes one kind"
                )),
            }
            take_out(&session, remove, &ranges, true).await?
        }
        Ok(removal) => removal,
    };
    let Removal { edited, removed, mut still_blocked } = removal;
    if !matches!(edited, Edited::Dealt(_)) {
        still_blocked = small_ledger(&session).await.map(|rules| blocked_among(&ranges, &rules));
    }

    let blocked =
        still_blocked.as_ref().map(|ranges| Vec::from_iter(ranges.iter().map(Range::to_string)));
    form.show(&json!({ "version": edited.version(), "removed": json::rules(&removed), "still_blocked": blocked }), || {
        removed.iter().for_each(|rule| say(format_args!("removed {}", rule.line(session.now()))))
    });
    let found: BTreeSet<Range> = removed.iter().map(|rule| rule.range).collect();
    for range in ranges.iter().filter(|range| !found.contains(range)) {
        note(format_args!("there was no such rule for {range}"));
    }
    match still_blocked {
        Some(blocked) => blocked.iter().map(|range| range.first()).for_each(|address| {
            warn(format_args!("{address} is still blocked: another rule covers it; `blindwall why {address}` names it"))
        }),
        None => note("other rules may still cover this; `blindwall why ADDRESS` tells"),
    }
    BTreeSet::from_iter(removed.iter().map(|rule| &rule.list))
        .into_iter()
        .for_each(|list| warn_if_fed(config, list));
    Ok(())
}

struct Removal {
    edited: Edited,
    removed: Vec<Rule>,
    /// By the rules that the edit saw, which only for a deal are all.
    still_blocked: Option<Vec<Range>>,
}

async fn take_out(
    session: &Session,
    remove: &Remove,
    ranges: &[Range],
    both_kinds: bool,
) -> Result<Removal> {
    let is_meant = |rule: &mut Rule| {
        ranges.binary_search(&rule.range).is_ok()
            && remove.list.as_ref().is_none_or(|list| *list == rule.list)
            && match rule.action {
                Action::Block => !remove.allow,
                Action::Allow => !remove.block,
            }
    };
    let mut removed = Vec::new();
    let mut still_blocked = None;
    let edited = update::edit(session, ranges, means(remove.reshare, remove.allow), |rules| {
        removed = rules.extract_if(.., is_meant).collect();
        let of = |action| {
            BTreeSet::from_iter(
                removed.iter().filter(|rule| rule.action == action).map(|rule| rule.range),
            )
        };
        if !both_kinds
            && let Some(&range) = of(Action::Block).intersection(&of(Action::Allow)).next()
        {
            bail!(BothKinds(range));
        }
        still_blocked = Some(blocked_among(ranges, rules));
        Ok(())
    });
    Ok(Removal { edited: edited.await?, removed, still_blocked })
}

pub async fn reshare(session: &Session, form: Form) -> Result<()> {
    let edited = update::deal(session, StartFrom::Ledger, |_| Ok(true)).await?;
    let version = edited.version().context("nothing was dealt")?;
    form.show(&json!({ "version": version }), || {
        say(format_args!("dealt fresh shares (version {version})"))
    });
    Ok(())
}

/// A change of allow rules is always a deal, so no patch is tried for one.
fn means(reshare: bool, allow: bool) -> Means {
    match (reshare, allow) {
        (true, _) => Means::AlwaysDeal,
        (false, true) => Means::Deal,
        (false, false) => Means::PatchOrDeal,
    }
}

/// The distinct ranges, in order.
fn ranges(written: &[WrittenRange]) -> Vec<Range> {
    for written in written.iter().filter(|written| written.host_bits) {
        warn(format_args!(
            "an address with host bits set is taken as its network, {}",
            written.range
        ));
    }
    BTreeSet::from_iter(written.iter().map(|written| written.range)).into_iter().collect()
}

/// Every rule, if reading them all is quick. That shows the servers nothing about any one of them.
async fn small_ledger(session: &Session) -> Option<Vec<Rule>> {
    let pages = session.client().view()?.head().deal.layout.pages();
    if pages > SMALL_LEDGER_PAGES {
        return None;
    }
    Ledger::read_all(session, Need::Ledger).await.and_then(|ledger| ledger.rules()).ok()
}

/// For each range of which the rules block an end, that end.
fn blocked_among(ranges: &[Range], rules: &[Rule]) -> Vec<Range> {
    let wanted: RangeSet = ranges.iter().copied().collect();
    let covered = |action| -> RangeSet {
        rules
            .iter()
            .filter(|rule| rule.action == action && wanted.overlaps(rule.range))
            .map(|rule| rule.range)
            .collect()
    };
    let blocked = covered(Action::Block);
    let allowed = covered(Action::Allow);
    let is_blocked = |&address: &_| blocked.contains(address) && !allowed.contains(address);
    ranges
        .iter()
        .filter_map(|range| [range.first(), range.last()].into_iter().find(is_blocked))
        .map(Range::from)
        .collect()
}
