//! `sync --watch`: keeping every feed's list current.
//!
//! [`poller`]s ask the feeds. Each round compares what they said with the ledger, and hands the
//! [`changes`] to the [`updater`]. No round relies on what an earlier one did, so after any failure
//! it is enough to run another.

mod changes;
mod fed;
mod pace;
mod poller;
mod updater;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blindwall_lists::{ListName, Rule};
use blindwall_node::unix_millis;
use blindwall_protocol::Version;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use self::changes::RuleChange;
use self::fed::{FedList, Trouble};
use self::poller::{Clock, Polled, Poller};
use self::updater::{Progress, Updater, Work};
use super::metrics::MetricsFile;
use crate::commands::status::Fill;
use crate::config::Config;
use crate::feeds::Feed;
use crate::ledger::{Ledger, PageRules, TOTALS_PAGE};
use crate::output::{Form, counted, note};
use crate::session::{Need, Session};
use crate::update;

/// The longest time between rounds. Each looks for rules that are due, and writes the metrics.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// The least time between rounds that no poll calls for, so that lapses share their patches.
const REST: Duration = Duration::from_millis(500);

const RETRY: Duration = Duration::from_secs(1);

pub async fn run(config: Config, form: Form) -> Result<()> {
    ensure!(!config.feeds.is_empty(), "admin.toml names no [[feed]], so there is nothing to watch");
    let config = Arc::new(config);
    let poller = |(index, feed): (usize, &Feed)| {
        Poller::new(config.clone(), index)
            .with_context(|| format!("the feed of list {}", feed.list))
    };
    let pollers = config.feeds.iter().enumerate().map(poller).collect::<Result<_>>()?;

    // An update takes effect everywhere or nowhere, so any moment is a good one to stop.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::select! {
        result = Watcher::new(&config, form).run(pollers) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

struct Watcher<'a> {
    config: &'a Config,
    lists: BTreeMap<ListName, FedList>,
    updater: Updater,
    clock: Clock,
    /// A copy in memory, as of the last round.
    ledger: Option<Ledger>,
    inventory: Option<Inventory>,
    has_seen_update: bool,
    cluster_trouble: Trouble,
    metrics_trouble: Trouble,
}

/// What was learnt when the rules were last gone through.
struct Inventory {
    version: Version,
    /// The first deadline still to come of a rule that has no timer.
    next_due: Option<u64>,
    untimed: usize,
    sizes: BTreeMap<ListName, usize>,
}

impl<'a> Watcher<'a> {
    fn new(config: &'a Config, form: Form) -> Self {
        let fed = |list: &ListName| (list.clone(), FedList::new(config, list));
        Self {
            config,
            lists: config.feeds.iter().map(|feed| fed(&feed.list)).collect(),
            updater: Updater::new(form, config.lists_from_services()),
            clock: Clock::default(),
            ledger: None,
            inventory: None,
            has_seen_update: false,
            cluster_trouble: Trouble::default(),
            metrics_trouble: Trouble::default(),
        }
    }

    async fn run(mut self, mut pollers: Vec<Poller>) -> Result<()> {
        note(format_args!("watching {}", counted(pollers.len(), "feed")));
        let (sender, mut polls) = mpsc::channel(pollers.len());
        let mut session = Session::start(self.config)?;
        loop {
            let pause = match self.round(&session).await {
                Ok(()) => {
                    self.cluster_trouble.clear("the servers serve again");
                    // Not before, since deadlines count by the servers' clock.
                    for poller in pollers.drain(..) {
                        poller.spawn(self.clock.clone(), sender.clone());
                    }
                    self.pause(&session)
                }
                Err(error) => {
                    self.cluster_trouble.raise(format_args!("{error:#}"));
                    // The servers may come back emptied, or with other keys.
                    session = Session::start(self.config)?;
                    self.ledger = None;
                    self.inventory = None;
                    self.lists.values_mut().for_each(FedList::forget_cluster);
                    RETRY
                }
            };
            self.write_metrics();

            let mut polled = Vec::new();
            let _ = tokio::time::timeout(pause, polls.recv_many(&mut polled, usize::MAX)).await;
            for Polled { feed, rules } in polled {
                let list = self.lists.get_mut(&self.config.feeds[feed].list);
                list.expect("each feed has its list").record(feed, rules);
            }
        }
    }

    /// How long to wait if no poll comes.
    fn pause(&self, session: &Session) -> Duration {
        // An update may have brought a rule that has no timer and is soon due.
        if self.ledger.as_ref().is_none_or(|ledger| session.has_moved(&ledger.view)) {
            return REST;
        }
        let next_due = self.inventory.as_ref().and_then(|inventory| inventory.next_due);
        let until_due =
            next_due.map(|due| Duration::from_millis(due.saturating_sub(self.clock.now())));
        let soonest = until_due.into_iter().chain(self.updater.until_deal()).min();
        soonest.unwrap_or(HEARTBEAT).clamp(REST, HEARTBEAT)
    }

    async fn round(&mut self, session: &Session) -> Result<()> {
        update::refresh_holders(session).await?;
        let ledger = latest_ledger(session, self.ledger.take()).await?;
        let ledger = &*self.ledger.insert(ledger);
        let version = ledger.head().version;
        // A deal now would settle who is enrolled, and pass off the feeds as all the lists there are.
        let is_blank = ledger.head().deal.is_blank();
        self.has_seen_update |= !is_blank;
        ensure!(
            !is_blank || !self.has_seen_update,
            "the servers were emptied; the watcher goes on once `blindwall import` or `blindwall sync` has filled them"
        );
        let now = session.now();
        self.clock.set(now);

        let mut to_compare = BTreeMap::new();
        for (name, list) in &mut self.lists {
            if list.needs_comparing(version) {
                to_compare.insert(name.clone(), Vec::new());
            }
        }
        let is_up_to_date = self.inventory.as_ref().is_some_and(|inventory| {
            inventory.version == version && inventory.next_due.is_none_or(|due| due > now)
        });
        if is_up_to_date && to_compare.is_empty() && self.updater.until_deal().is_none() {
            return Ok(());
        }

        let standing = ledger.standing()?;
        self.inventory = Some(Inventory::of(&standing, self.lists.keys(), version, now));
        let has_timer = |rule: &Rule| !ledger.key.is_among(rule, &standing.untimed);
        let mut work = BTreeMap::<ListName, Work>::new();
        for rule in &standing.rules {
            // In every list: it is a feed's many rules that leave the others without timers.
            if rule.deadline.is_some_and(|deadline| deadline <= now) && !has_timer(rule) {
                work.entry(rule.list.clone())
                    .or_default()
                    .changes
                    .push(RuleChange::Remove(rule.clone()));
            }
            if let Some(present) = to_compare.get_mut(&rule.list) {
                present.push(rule.clone());
            }
        }

        let mut behind = BTreeSet::new();
        for (name, mut present) in to_compare {
            let list = self.lists.get_mut(&name).expect("it was found there");
            present.sort_unstable_by_key(changes::key);
            let Some(goal) = list.goal(&present, version, now) else { continue };
            let changes = changes::between(&present, &goal, has_timer, now);
            if changes.is_empty() {
                list.succeed(Some(version));
            } else {
                work.insert(name.clone(), Work { changes, goal: Some(goal) });
                behind.insert(name);
            }
        }

        for (name, progress) in self.updater.apply(session, ledger.layout(), work).await? {
            let Some(list) = self.lists.get_mut(&name).filter(|_| behind.contains(&name)) else {
                continue;
            };
            match progress {
                Progress::Done => list.succeed(None),
                Progress::Waiting(changes) => list.wait(changes),
                Progress::Refused(error) => list.refuse(format!("{error:#}"), version),
            }
        }
        Ok(())
    }

    fn write_metrics(&mut self) {
        let Some(file) = &self.config.metrics_file else { return };
        let lists = &self.lists;
        let successes = lists.iter().map(|(name, list)| (name, list.last_success)).collect();
        let fill = self.ledger.as_ref().and_then(Fill::of);
        let mut file = MetricsFile::new(&self.config.path(file), &successes, fill);
        file.single(
            "blindwall_watch_last_round_timestamp_seconds",
            "When the watcher was last at work.",
            unix_millis() / 1000,
        );
        file.labelled(
            "blindwall_watch_updates_total",
            "The updates that the watcher has made.",
            "means",
            [("patch", self.updater.patches), ("deal", self.updater.deals)],
        );
        file.labelled(
            "blindwall_feed_failures_total",
            "Polls that failed, and refusals of the list.",
            "list",
            lists.iter().map(|(name, list)| (name, list.failures)),
        );
        file.labelled(
            "blindwall_feed_waiting_changes",
            "Changes that wait for the next deal.",
            "list",
            lists.iter().map(|(name, list)| (name, list.waiting)),
        );
        if let Some(inventory) = &self.inventory {
            file.labelled("blindwall_feed_rules", "The rules in force.", "list", &inventory.sizes);
            let help = "Rules with a deadline that the servers have no timer for.";
            file.single("blindwall_untimed_rules", help, inventory.untimed);
        }
        match file.write() {
            Ok(()) => self.metrics_trouble.clear("the metrics are written again"),
            Err(error) => drop(self.metrics_trouble.raise(format_args!("{error:#}"))),
        }
    }
}

impl Inventory {
    fn of<'a>(
        standing: &PageRules,
        lists: impl Iterator<Item = &'a ListName>,
        version: Version,
        now: u64,
    ) -> Self {
        let size =
            |list: &ListName| standing.rules.iter().filter(|rule| rule.list == *list).count();
        Self {
            version,
            next_due: standing.untimed.iter().map(|id| id.deadline).find(|&due| due > now),
            untimed: standing.untimed.len(),
            sizes: lists.map(|list| (list.clone(), size(list))).collect(),
        }
    }
}

/// Brings a copy of the ledger up to date, by the pages that patches rewrote if those are known.
async fn latest_ledger(session: &Session, copy: Option<Ledger>) -> Result<Ledger> {
    let latest = session.require(Need::Ledger).await?;
    if let Some(mut ledger) = copy.filter(|copy| copy.head().deal.id == latest.head().deal.id)
        && let Some(mut pages) =
            session.rewritten(ledger.head().version, latest.head().version).await
    {
        ledger.view = latest;
        // Servers that were emptied announce no newer version, so only a failed read gives them away.
        pages.extend((ledger.layout().pages() > 0).then_some(TOTALS_PAGE));
        if ledger.fetch(session, &Vec::from_iter(pages)).await.is_ok() {
            return Ok(ledger);
        }
    }
    Ledger::read_all(session, Need::Ledger).await
}
