//! Making the changes: by patches where they will do, and otherwise by a deal in its turn.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use blindwall_lists::{ListName, Rule};
use blindwall_protocol::Version;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::update::MAX_PATCH_ENTRIES;
use serde_json::json;

use super::changes::{self, RuleChange};
use super::pace::{Pace, Urgency};
use crate::commands::lists::{Lists, Policy};
use crate::ledger::is_tabled;
use crate::output::{Form, counted, say};
use crate::session::Session;
use crate::update::{self, StartFrom};

/// After this many patches that did not fit, the rest of a list's changes are left for a deal.
const MAX_MISFITS: usize = 24;

/// The changes to one list.
#[derive(Default)]
pub struct Work {
    pub changes: Vec<RuleChange>,
    /// The whole list afterwards. None if the changes only remove rules that are due.
    pub goal: Option<Vec<Rule>>,
}

/// What became of a list's [`Work`].
pub enum Progress {
    Done,
    /// This many changes wait for a deal.
    Waiting(usize),
    Refused(anyhow::Error),
}

pub struct Updater {
    form: Form,
    /// See [`Policy::from_services`].
    from_services: BTreeSet<ListName>,
    pace: Pace,
    /// How much the changes that wait need their deal, if any wait.
    waiting: Option<Urgency>,
    pub patches: u64,
    pub deals: u64,
}

impl Updater {
    pub fn new(form: Form, from_services: BTreeSet<ListName>) -> Self {
        Self {
            form,
            from_services,
            pace: Pace::new(Instant::now()),
            waiting: None,
            patches: 0,
            deals: 0,
        }
    }

    /// How long until the changes that wait may be dealt.
    pub fn until_deal(&self) -> Option<Duration> {
        self.waiting.map(|urgency| self.pace.wait(urgency, Instant::now()))
    }

    pub async fn apply(
        &mut self,
        session: &Session,
        layout: Layout,
        work: BTreeMap<ListName, Work>,
    ) -> Result<BTreeMap<ListName, Progress>> {
        let mut progress = BTreeMap::new();
        let mut left = BTreeMap::new();
        for (list, Work { changes, goal }) in work {
            let (small, mut changes) = changes::split(changes, |rule| is_tabled(layout, rule));
            let urgency = changes.iter().map(RuleChange::urgency).max();
            if urgency.is_some_and(|urgency| self.pace.wait(urgency, Instant::now()).is_zero()) {
                // A deal follows anyway, and shows the servers less.
                changes.extend(small);
            } else {
                changes.extend(self.patch(session, &list, &small).await?);
            }
            if changes.is_empty() {
                progress.insert(list, Progress::Done);
            } else {
                progress.insert(list.clone(), Progress::Waiting(changes.len()));
                left.insert(list, Work { changes, goal });
            }
        }
        self.waiting = left.values().flat_map(|work| &work.changes).map(RuleChange::urgency).max();
        if self.until_deal() == Some(Duration::ZERO) {
            self.waiting = None;
            progress.extend(self.deal(session, left).await?);
        }
        Ok(progress)
    }

    /// Gives back the changes that no patch can make. A batch that does not fit is halved, since a
    /// network takes several entries.
    async fn patch(
        &mut self,
        session: &Session,
        list: &ListName,
        changes: &[RuleChange],
    ) -> Result<Vec<RuleChange>> {
        let mut batches: Vec<&[RuleChange]> = changes.chunks(MAX_PATCH_ENTRIES).rev().collect();
        let mut misfits = 0;
        let mut left = Vec::new();
        while let Some(batch) = batches.pop() {
            let ranges = Vec::from_iter(batch.iter().map(|change| change.rule().range));
            let edit = |rules: &mut Vec<Rule>| {
                batch.iter().for_each(|change| change.apply(rules));
                Ok(())
            };
            if let Some(edited) = update::patch(session, &ranges, edit).await? {
                misfits = 0;
                if let Some(version) = edited.version() {
                    self.patches += 1;
                    self.report(list, batch, "patch", version);
                }
                continue;
            }
            misfits += 1;
            match batch.split_at(batch.len() / 2) {
                _ if misfits == MAX_MISFITS => {
                    left.extend(batches.drain(..).chain([batch]).flatten())
                }
                ([], single) => left.extend(single),
                (first, second) => batches.extend([second, first]),
            }
        }
        Ok(left.into_iter().cloned().collect())
    }

    /// Any deal drops the rules that are due, so a list with no goal need not be named.
    async fn deal(
        &mut self,
        session: &Session,
        mut work: BTreeMap<ListName, Work>,
    ) -> Result<BTreeMap<ListName, Progress>> {
        let goals =
            work.iter_mut().filter_map(|(list, work)| Some((list.clone(), work.goal.take()?)));
        let policy = Policy {
            from: StartFrom::Ledger,
            delete_others: false,
            // The goals have passed the guards.
            guarded: false,
            from_services: &self.from_services,
            new_allows: true,
            go_on: true,
            dry_run: false,
        };
        let mut replaced = Lists(goals.collect()).replace(session, policy).await?;
        if replaced.version.is_some() {
            self.pace.dealt(Instant::now());
            self.deals += 1;
        }
        let outcome = |(list, work): (ListName, Work)| match replaced.refused.remove(&list) {
            Some(error) => (list, Progress::Refused(error)),
            None => {
                replaced
                    .version
                    .inspect(|&version| self.report(&list, &work.changes, "deal", version));
                (list, Progress::Done)
            }
        };
        Ok(work.into_iter().map(outcome).collect())
    }

    /// It names no address, as the log is kept on disk.
    fn report(&self, list: &ListName, changes: &[RuleChange], means: &str, version: Version) {
        let added = changes.iter().filter(|change| matches!(change, RuleChange::Add(_))).count();
        let removed =
            changes.iter().filter(|change| matches!(change, RuleChange::Remove(_))).count();
        let altered = changes.len() - added - removed;
        let json = json!({
            "list": list.as_str(), "added": added, "removed": removed, "altered": altered,
            "means": means, "version": version,
        });
        self.form.show(&json, || {
            let added = counted(added, "rule");
            say(format_args!(
                "list {list}: added {added}, removed {removed} and altered {altered} ({means}, version {version})"
            ))
        });
    }
}
