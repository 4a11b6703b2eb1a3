//! A patch: a few rules changed in place, from the allow rules and those rules' buckets alone.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_filter::{Deltas, MAX_ENTRIES, Range};
use blindwall_lists::{Action, Rule};
use blindwall_mpc::Csprng;
use blindwall_protocol::charter::Charter;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::Refusal;
use blindwall_protocol::update::{
    Command, MAX_PATCH_ENTRIES, MAX_PATCH_SHARES, Patch, PatchShares, Timer, TimerId,
};
use blindwall_protocol::{Version, encode};
use zeroize::Zeroizing;

use super::blueprint::Blueprint;
use super::buckets::bucket_text;
use super::expansion::{Expansion, repeats_modestly};
use super::holders;
use super::origins::{self, Origins};
use super::rules::Difference;
use super::timers::{allowed_for_now, is_entangled};
use crate::ledger::{self, Ledger, PageRules, Text};
use crate::output::warn;
use crate::session::{Ending, Need, Objections, Session};

/// How one attempt at a patch ended.
pub enum Patched {
    At(Version),
    /// The edit changed nothing.
    Unneeded,
    /// Another update took the version.
    Overtaken,
    /// It does not fit this deal or, if none is named, any deal.
    NeedsDeal(Option<DealId>),
}

/// Who removes the rules that have a deadline and no timer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Untimed {
    /// The first update after one is due, which must then be a deal.
    NextUpdate,
    /// The caller, which stays to do so.
    Caller,
}

pub async fn attempt(
    session: &Session,
    ranges: &[Range],
    remover: Untimed,
    edit: &mut impl FnMut(&mut Vec<Rule>) -> Result<()>,
) -> Result<Patched> {
    if ranges.len() > MAX_PATCH_ENTRIES {
        return Ok(Patched::NeedsDeal(None));
    }
    let ledger = Ledger::read(session, Need::Patch, |ledger| pages_for(ledger, ranges)).await?;
    // If a server is replaced after this, the deal is known to it, and the servers refuse any patch.
    let roster = session.roster()?;
    let mismatch = holders::mismatch(session, &ledger.view)?;
    if mismatch.has_excess {
        return Ok(Patched::NeedsDeal(Some(ledger.head().deal.id)));
    }
    if !mismatch.lacking.is_empty() {
        holders::try_to_grant(session, &ledger.view, mismatch.lacking).await?;
        return Ok(Patched::Overtaken);
    }
    let PageRules { rules: old, untimed } = ledger.standing()?;
    let mut rules = old.clone();
    edit(&mut rules)?;
    Origins::of(&old).apply(&mut rules, origins::stamp(session));
    origins::suit_to(ledger.layout().format, &mut rules);
    let difference = Difference::between(&old, &rules);
    if difference.is_empty() {
        return Ok(Patched::Unneeded);
    }
    let edit = Edit {
        cluster: session.cluster(),
        ledger: &ledger,
        rules,
        untimed,
        difference,
        remover,
        limit: Blueprint::of(session.cluster(), &roster, session.vault()).limit,
        now: session.now(),
    };

    // Only the servers know how many timers are pending.
    let mut with_timers = true;
    loop {
        let Some(draft) = edit.draft(with_timers) else {
            return Ok(Patched::NeedsDeal(Some(ledger.head().deal.id)));
        };
        let has_timers = !draft.undoings.is_empty();
        let patch = draft.share(session.cluster(), &roster.charter, &ledger)?;
        match session.order(ledger.head(), roster.version, Command::Patch(patch)).await {
            Ok(Ending::Applied(version)) => {
                if !with_timers && remover == Untimed::NextUpdate {
                    warn(
                        "the servers time as many rules as they can, so this one may lapse late: at the first update after its deadline",
                    );
                }
                return Ok(Patched::At(version));
            }
            Ok(Ending::Outdated) => return Ok(Patched::Overtaken),
            Err(error) if has_timers && may_lack_timers(&error) => with_timers = false,
            Err(error) => return Err(error),
        }
    }
}

/// One such reason is enough, as the others may be lies. A server of release 1 gives only a bare refusal.
fn may_lack_timers(error: &anyhow::Error) -> bool {
    let fits = |reason: &Refusal| {
        matches!(reason, Refusal::Flawed(Flaw::TooManyTimers) | Refusal::Invalid)
    };
    error.downcast_ref().is_some_and(|Objections(reasons)| reasons.iter().any(fits))
}

fn pages_for(ledger: &Ledger, ranges: &[Range]) -> Vec<u32> {
    let layout = ledger.layout();
    if layout.pages() == 0 {
        return Vec::new();
    }
    let buckets = ranges.iter().map(|&range| ledger::page_of(&ledger.key, layout, range));
    let pages = BTreeSet::from_iter(
        buckets.chain(ledger::allow_pages(layout)).chain([ledger::TOTALS_PAGE]),
    );
    pages.into_iter().collect()
}

/// A change to the rules in the pages that were read.
struct Edit<'a> {
    cluster: &'a Cluster,
    ledger: &'a Ledger,
    /// After the change.
    rules: Vec<Rule>,
    /// Before the change.
    untimed: BTreeSet<TimerId>,
    difference: Difference,
    remover: Untimed,
    /// The vault's limit on entries.
    limit: u32,
    now: u64,
}

/// A patch in the clear.
struct Draft {
    deltas: Deltas,
    pages: Vec<(u32, Text)>,
    /// What takes each added timed rule out again.
    undoings: Vec<(TimerId, Deltas)>,
    cancelled: Vec<TimerId>,
}

impl Edit<'_> {
    /// None when the change needs a deal.
    fn draft(&self, with_timers: bool) -> Option<Draft> {
        let Self { ledger, difference, .. } = self;
        let layout = ledger.layout();
        let mut totals = ledger.totals()?;
        let one_is_due = totals.first_untimed.is_some_and(|deadline| deadline <= self.now);
        if !self.is_simple() || one_is_due && self.remover == Untimed::NextUpdate {
            return None;
        }

        let lengths = &self.cluster.choices().lengths;
        let placer = ledger.view.keys()?.placer(layout.format)?;
        let expansion =
            Expansion::new(lengths, placer, ledger.head().deal.overrules).under(&self.rules);
        let entries = |rule: &Rule| expansion.entries(rule.range).take(MAX_PATCH_ENTRIES + 1);
        let mut deltas = Deltas::default();
        let mut untimed = self.untimed.clone();
        let mut cancelled = Vec::new();
        for rule in &difference.removed {
            deltas.add(entries(rule), -1);
            cancelled.extend(ledger.key.timer(rule).filter(|timer| !untimed.remove(timer)));
        }
        let mut undoings = Vec::new();
        for rule in &difference.added {
            deltas.add(entries(rule), 1);
            match ledger.key.timer(rule) {
                Some(timer) if with_timers => {
                    let mut undoing = Deltas::default();
                    undoing.add(entries(rule), -1);
                    undoings.push((timer, undoing));
                }
                timer => untimed.extend(timer),
            }
        }

        // A lowered limit is for later deals, so bans go on in a vault that is already over it.
        let limit = if totals.entries() > self.limit { MAX_ENTRIES } else { self.limit };
        deltas.iter().for_each(|(entry, delta)| totals.bounds.adjust(layout.filter, entry, delta));
        let fits = deltas.iter().len() <= MAX_PATCH_ENTRIES
            && totals.fit(layout.filter, limit)
            && repeats_modestly(&totals.bounds, layout.filter, &deltas);
        if !fits {
            return None;
        }
        totals.first_untimed =
            totals.first_untimed.into_iter().chain(untimed.first().map(|id| id.deadline)).min();
        difference.rules().for_each(|rule| totals.changed.set(&rule.list, self.now));

        let page_of = |rule: &Rule| ledger::page_of(&ledger.key, layout, rule.range);
        let mut pages = vec![(ledger::TOTALS_PAGE, Zeroizing::new(encode(&totals)))];
        for page in BTreeSet::from_iter(difference.rules().map(page_of)) {
            let bucket = self
                .rules
                .iter()
                .filter(|rule| rule.action == Action::Block && page_of(rule) == page);
            pages.push((page, bucket_text(bucket, &ledger.key, &untimed)?));
        }
        Some(Draft { deltas, pages, undoings, cancelled })
            .filter(|draft| draft.is_light(self.cluster, ledger))
    }

    /// Whether only a few block rules change, all in the Bloom filter, and no other rule's entries
    /// or timer with them.
    fn is_simple(&self) -> bool {
        let allowed_for_now = allowed_for_now(&self.rules);
        let is_tabled = |rule| ledger::is_tabled(self.ledger.layout(), rule);
        self.difference.rules().count() <= 2 * MAX_PATCH_ENTRIES
            && !self.difference.rules().any(|rule| is_entangled(&allowed_for_now, rule))
            && !self.difference.removed.iter().any(is_tabled)
            && !self.difference.added.iter().any(|rule| self.ledger.has_lapsed(rule))
    }
}

impl Draft {
    /// Whether each server's part will be within [`MAX_PATCH_SHARES`]. A page more covers the framing.
    fn is_light(&self, cluster: &Cluster, ledger: &Ledger) -> bool {
        let all = self.undoings.iter().map(|(_, undoing)| undoing).chain([&self.deltas]);
        let entries = all.map(|deltas| deltas.iter().len().next_power_of_two()).sum();
        let adjustments = ledger.layout().filter.adjustment_len(&*cluster.scheme, entries);
        adjustments + (self.pages.len() + 1) * PAGE <= MAX_PATCH_SHARES
    }

    /// Shares the draft with fresh masks and triples, and seals each server's part to it.
    fn share(self, cluster: &Cluster, charter: &Charter, ledger: &Ledger) -> Result<Patch> {
        let filter = ledger.layout().filter;
        let rng = &mut Csprng::from_os();
        let deltas = ledger.key.pad(self.deltas);
        let blank =
            |adjustment| PatchShares { adjustment, pages: Vec::new(), undoings: Vec::new() };
        let mut shares: Vec<_> =
            filter.deal_adjustment(&*cluster.scheme, &deltas, rng).into_iter().map(blank).collect();

        for (page, text) in &self.pages {
            let page = cluster.ledger_scheme.share(&ledger.key.encrypt(*page, text, rng), rng);
            shares.iter_mut().zip(page).for_each(|(shares, page)| shares.pages.push(page.into()));
        }
        let mut timers = Vec::new();
        for (id, undoing) in self.undoings {
            let undoing = ledger.key.pad(undoing);
            let adjustments = filter.deal_adjustment(&*cluster.scheme, &undoing, rng);
            shares
                .iter_mut()
                .zip(adjustments)
                .for_each(|(shares, adjustment)| shares.undoings.push(adjustment));
            timers.push(Arc::new(Timer { id, entries: undoing.entries() }));
        }

        let servers = charter.seats.iter().map(|seat| &seat.member);
        let sealed = shares.iter().zip(servers).map(|(shares, server)| {
            shares.seal(ledger.head().vault, ledger.head().version, server)
        });
        Ok(Patch {
            entries: deltas.entries(),
            pages: self.pages.iter().map(|(page, _)| *page).collect(),
            timers,
            cancelled: self.cancelled,
            shares: sealed.collect::<Option<_>>().context("a server's key is damaged")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_liars_reason_does_not_hide_that_the_timers_ran_out() {
        let lacks = |flaws: [Flaw; 2]| {
            may_lack_timers(&Objections(flaws.map(Refusal::Flawed).into()).into())
        };
        assert!(
            lacks([Flaw::TooManyTimers, Flaw::NoSuchPage])
                && lacks([Flaw::NoSuchPage, Flaw::TooManyTimers])
        );
        assert!(!lacks([Flaw::NoSuchPage; 2]));
    }
}
