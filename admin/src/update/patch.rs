//! A patch: a few rules changed in place, from the allow rules and those rules' buckets alone.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use blindwall_filter::{Deltas, Range, RangeSet};
use blindwall_lists::{Action, Rule};
use blindwall_mpc::Csprng;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::encode;
use blindwall_protocol::update::{Command, MAX_PATCH_ENTRIES, Patch, PatchShares, Timer};
use zeroize::Zeroizing;

use super::expansion::Expansion;
use super::plan::bucket_text;
use super::{Contention, Difference, Edited, StartFrom, deal};
use crate::ledger::{self, Ledger, Text};
use crate::session::{Need, Session, Settled};

/// Applies an edit of the rules for some ranges, as a patch if one will do. The edit sees at least
/// every rule for those ranges, and is called again whenever it must be redone on a newer version.
pub async fn edit(
    session: &Session,
    ranges: &[Range],
    reshare: bool,
    mut edit: impl FnMut(&mut Vec<Rule>),
) -> Result<Edited> {
    let mut contention = Contention::new();
    while !reshare && ranges.len() <= MAX_PATCH_ENTRIES {
        let ledger = Ledger::read(session, Need::Patch, |ledger| pages_for(ledger, ranges)).await?;
        let old = ledger.rules()?;
        let mut new = old.clone();
        edit(&mut new);
        let difference = Difference::between(&old, &new);
        if difference.is_empty() {
            return Ok(Edited::Nothing);
        }
        let Some(draft) = Draft::new(session.cluster(), &ledger, &new, &difference) else { break };
        let patch = draft.share(session.cluster(), &ledger, &difference)?;
        match session.order(ledger.head().version, Command::Patch(patch)).await? {
            Settled::Applied(version) => return Ok(Edited::At(version)),
            Settled::Outdated => contention.lost().await?,
        }
    }
    let ranges = BTreeSet::from_iter(ranges);
    let concerned = |rules: &[Rule]| {
        rules.iter().filter(|rule| ranges.contains(&rule.range)).cloned().collect::<BTreeSet<_>>()
    };
    deal(session, StartFrom::Ledger, |contents| {
        let before = concerned(&contents.rules);
        edit(&mut contents.rules);
        Ok(reshare || before != concerned(&contents.rules))
    })
    .await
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

/// A patch in the clear.
struct Draft {
    deltas: Deltas,
    pages: Vec<(u32, Text)>,
    /// What takes each added timed rule out again.
    undoings: Vec<(Rule, Deltas)>,
}

impl Draft {
    /// None when the change needs a deal.
    fn new(
        cluster: &Cluster,
        ledger: &Ledger,
        rules: &[Rule],
        difference: &Difference,
    ) -> Option<Self> {
        let (layout, mut totals) = (ledger.layout(), ledger.totals()?);
        // The undoing of a timed allow rule was worked out from the block rules under it.
        let allowed_for_now: RangeSet = rules
            .iter()
            .filter(|rule| rule.action == Action::Allow && rule.deadline.is_some())
            .map(|rule| rule.range)
            .collect();
        let simple = |rule: &Rule| {
            rule.action == Action::Block
                && !allowed_for_now.overlaps(rule.range)
                && !ledger.has_lapsed(rule)
        };
        if !difference.rules().all(simple) || difference.rules().count() > 2 * MAX_PATCH_ENTRIES {
            return None;
        }

        let expansion =
            Expansion::new(&cluster.choices().lengths, ledger.view.keys()?.pseudonyms(), rules);
        let entries = |rule: &Rule| expansion.entries(rule.range).take(MAX_PATCH_ENTRIES + 1);
        let (mut deltas, mut undoings) = (Deltas::default(), Vec::new());
        difference.removed.iter().for_each(|rule| deltas.add(entries(rule), -1));
        for rule in &difference.added {
            deltas.add(entries(rule), 1);
            if rule.deadline.is_some() {
                let mut undoing = Deltas::default();
                undoing.add(entries(rule), -1);
                undoings.push((rule.clone(), undoing));
            }
        }
        deltas.iter().for_each(|(entry, delta)| totals.adjust(layout.filter, entry, delta));
        if deltas.iter().len() > MAX_PATCH_ENTRIES || !totals.fit(layout.filter) {
            return None;
        }

        let page_of = |rule: &Rule| ledger::page_of(&ledger.key, layout, rule.range);
        let mut pages = vec![(ledger::TOTALS_PAGE, Zeroizing::new(encode(&totals)))];
        for page in BTreeSet::from_iter(difference.rules().map(page_of)) {
            let bucket =
                rules.iter().filter(|rule| rule.action == Action::Block && page_of(rule) == page);
            pages.push((page, bucket_text(&mut bucket.cloned().collect::<Vec<_>>())?));
        }
        Some(Self { deltas, pages, undoings })
    }

    /// Shares the draft with fresh masks and triples, and seals each server's part to it.
    fn share(self, cluster: &Cluster, ledger: &Ledger, difference: &Difference) -> Result<Patch> {
        let filter = ledger.layout().filter;
        let rng = &mut Csprng::from_os();
        let deltas = self.deltas.padded(rng);
        let blank =
            |adjustment| PatchShares { adjustment, pages: Vec::new(), undoings: Vec::new() };
        let mut shares: Vec<_> =
            filter.deal_adjustment(&*cluster.scheme, &deltas, rng).into_iter().map(blank).collect();

        for (page, text) in &self.pages {
            let page = cluster.ledger_scheme.share(&ledger.key.encrypt(*page, text, rng), rng);
            shares.iter_mut().zip(page).for_each(|(shares, page)| shares.pages.push(page.into()));
        }
        let mut timers = Vec::new();
        for (rule, undoing) in self.undoings {
            let Some(id) = ledger.key.timer(&rule) else {
                bail!("a rule with no deadline cannot lapse")
            };
            let undoing = undoing.padded(rng);
            let adjustments = filter.deal_adjustment(&*cluster.scheme, &undoing, rng);
            shares
                .iter_mut()
                .zip(adjustments)
                .for_each(|(shares, adjustment)| shares.undoings.push(adjustment));
            timers.push(Arc::new(Timer { id, entries: undoing.entries() }));
        }

        let sealed = shares
            .iter()
            .zip(&cluster.description.servers)
            .map(|(shares, server)| shares.seal(ledger.head().version, server));
        Ok(Patch {
            entries: deltas.entries(),
            pages: self.pages.iter().map(|(page, _)| *page).collect(),
            timers,
            cancelled: difference
                .removed
                .iter()
                .filter_map(|rule| ledger.key.timer(rule))
                .collect(),
            shares: sealed
                .collect::<Option<_>>()
                .context("a server's key in cluster.json is damaged")?,
        })
    }
}
