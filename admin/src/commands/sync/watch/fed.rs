//! A list that feeds fill: what they last said, and how far the cluster has followed.

use std::collections::BTreeMap;
use std::fmt::Display;

use anyhow::Result;
use blindwall_lists::{ListName, Rule};
use blindwall_node::unix_millis;
use blindwall_protocol::Version;

use super::changes;
use crate::commands::guards;
use crate::config::Config;
use crate::output::{counted, note};

/// A lasting trouble, which is logged when it starts, changes and ends.
#[derive(Default)]
pub struct Trouble(Option<String>);

impl Trouble {
    /// Tells whether it is news.
    pub fn raise(&mut self, message: impl Display) -> bool {
        let message = message.to_string();
        let is_news = self.0.as_ref() != Some(&message);
        if is_news {
            note(format_args!("error: {message}"));
            self.0 = Some(message);
        }
        is_news
    }

    pub fn clear(&mut self, relief: impl Display) {
        if self.0.take().is_some() {
            note(relief);
        }
    }
}

pub struct FedList {
    name: ListName,
    /// By their places in `admin.toml`.
    feeds: BTreeMap<usize, FeedState>,
    /// Whether a sudden shrinking is believed.
    may_shrink: bool,
    /// Whether a poll has worked that the cluster may not yet agree with. Only then is the list
    /// changed, so that old news never undoes what an admin has done since.
    polled: bool,
    /// The version at which the feeds' present rules were found in force, or were refused.
    judged: Option<Version>,
    refusal: Trouble,

    /// In Unix seconds.
    pub last_success: Option<u64>,
    pub failures: u64,
    /// The changes that wait for a deal.
    pub waiting: usize,
}

#[derive(Default)]
struct FeedState {
    /// As of its last poll that worked.
    rules: Option<Vec<Rule>>,
    failure: Trouble,
}

impl FedList {
    pub fn new(config: &Config, name: &ListName) -> Self {
        let places = config.feeds.iter().enumerate().filter(|(_, feed)| feed.list == *name);
        Self {
            name: name.clone(),
            feeds: places.map(|(place, _)| (place, FeedState::default())).collect(),
            may_shrink: config.is_from_services(name),
            polled: false,
            judged: None,
            refusal: Trouble::default(),
            last_success: None,
            failures: 0,
            waiting: 0,
        }
    }

    pub fn record(&mut self, feed: usize, rules: Result<Option<Vec<Rule>>>) {
        let name = &self.name;
        let feed = self.feeds.entry(feed).or_default();
        match rules {
            Ok(rules) => {
                feed.failure.clear(format_args!("list {name}: its feed works again"));
                if rules.is_some() && rules != feed.rules {
                    feed.rules = rules;
                    self.judged = None;
                }
                self.polled = self.feeds.values().all(|feed| feed.rules.is_some());
            }
            Err(error) => {
                feed.failure.raise(format_args!("list {name} keeps this feed's rules: {error:#}"));
                self.failures += 1;
            }
        }
    }

    /// Whether it must be compared with the cluster's rules at this version. If it was already, the
    /// latest poll is thereby done with.
    pub fn needs_comparing(&mut self, version: Version) -> bool {
        if self.polled && self.judged == Some(version) {
            self.finish_poll();
        }
        self.polled
    }

    /// What the list should hold, unless a guard refuses that.
    pub fn goal(&mut self, present: &[Rule], version: Version, now: u64) -> Option<Vec<Rule>> {
        let listed = self.feeds.values().flat_map(|feed| feed.rules.iter().flatten());
        let goal = changes::goal(listed, now);
        let size = if self.may_shrink { Ok(()) } else { guards::check_size(present, &goal) };
        // A list that `sync --force` put in force is no news.
        let is_in_force = present.iter().map(changes::key).eq(goal.iter().map(changes::key));
        match size.and_then(|()| guards::check_meaning(present, &goal)) {
            Err(error) if !is_in_force => {
                let name = &self.name;
                let advice = "to force it, run `blindwall sync --force` once";
                self.refuse(format!("list {name} stays as it was: {error:#} ({advice})"), version);
                None
            }
            _ => Some(goal),
        }
    }

    pub fn refuse(&mut self, why: String, version: Version) {
        self.failures += u64::from(self.refusal.raise(why));
        self.judged = Some(version);
        self.finish_poll();
    }

    /// The list is as its feeds say. `seen_at` is the version, if it was so without an update.
    pub fn succeed(&mut self, seen_at: Option<Version>) {
        self.refusal.clear(format_args!("list {} is accepted again", self.name));
        self.judged = seen_at;
        self.finish_poll();
    }

    pub fn wait(&mut self, changes: usize) {
        if self.waiting == 0 {
            let changes = counted(changes, "change");
            note(format_args!("list {}: the next deal will make {changes}", self.name));
        }
        self.waiting = changes;
    }

    /// For when the cluster's versions may have started over.
    pub fn forget_cluster(&mut self) {
        self.judged = None;
    }

    fn finish_poll(&mut self) {
        self.polled = false;
        self.waiting = 0;
        if self.refusal.0.is_none() && self.feeds.values().all(|feed| feed.failure.0.is_none()) {
            self.last_success = Some(unix_millis() / 1000);
        }
    }
}
