//! The old list under a deal, which patches go on changing while the deal is staged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_client::View;
use blindwall_lists::{Action, Rule};

use super::rules::Difference;
use crate::ledger::{Ledger, PageRules, bucket_pages};
use crate::session::Session;

/// Where a deal's rules start from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StartFrom {
    Ledger,
    /// From none, for when the ledger is lost.
    Nothing,
}

/// The old list, as far as the deal has taken it in.
pub struct Base {
    from: StartFrom,
    /// As first read.
    pub ledger: Ledger,
    /// The version taken in so far.
    pub view: Arc<View>,
    /// The rules that have timers at that version.
    timed: BTreeSet<Rule>,
    /// The buckets that changed since the first read, as they are at that version.
    taken_in: BTreeMap<u32, Vec<Rule>>,
}

impl Base {
    /// `standing` is what the ledger holds.
    pub fn new(from: StartFrom, ledger: Ledger, standing: &PageRules) -> Self {
        let timed = with_timers(&ledger, standing).collect();
        Self { from, view: ledger.view.clone(), ledger, timed, taken_in: BTreeMap::new() }
    }

    /// Moves to the latest version, and gives what changed. None when the deal must start over.
    pub async fn advance(&mut self, session: &Session) -> Result<Option<Difference>> {
        let mut latest = Ledger::at(session.client().view().context("no server named a version")?)?;
        let rewritten = session.rewritten(self.view.head().version, latest.head().version).await;
        let Some(mut pages) = rewritten.filter(|_| latest.head().deal == self.ledger.head().deal)
        else {
            return Ok(None);
        };
        // With no old pages to compare, all of a patched bucket would pass for new.
        let buckets = bucket_pages(latest.layout());
        pages.retain(|page| self.from == StartFrom::Ledger && buckets.contains(page));
        let pages: Vec<u32> = pages.into_iter().collect();
        if let Err(error) = latest.fetch(session, &pages).await {
            return if session.has_moved(&latest.view) { Ok(None) } else { Err(error) };
        }

        let mut old = BTreeSet::new();
        let mut new = BTreeSet::new();
        let mut newly_timed = Vec::new();
        for &page in &pages {
            let standing = latest.bucket(page)?;
            newly_timed.extend(with_timers(&latest, &standing));
            new.extend(standing.rules.iter().cloned());
            match self.taken_in.insert(page, standing.rules) {
                Some(rules) => old.extend(rules),
                None => old.extend(self.ledger.bucket(page)?.rules),
            }
        }
        old.extend(self.timed.iter().filter(|rule| latest.has_lapsed(rule)).cloned());
        self.timed.retain(|rule| !old.contains(rule));
        self.timed.extend(newly_timed);
        self.view = latest.view.clone();

        // The lapse of an allow rule changes the entries of other rules.
        let difference = Difference::between(&old, &new);
        Ok(Some(difference)
            .filter(|difference| difference.rules().all(|rule| rule.action == Action::Block)))
    }
}

fn with_timers(ledger: &Ledger, standing: &PageRules) -> impl Iterator<Item = Rule> {
    let has_timer =
        |rule: &&Rule| rule.deadline.is_some() && !ledger.key.is_among(rule, &standing.untimed);
    standing.rules.iter().filter(has_timer).cloned()
}
