//! A thread for each feed, so that a slow one delays no other.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blindwall_feeds::{Follower, Listing, Reading};
use blindwall_lists::{Origin, Rule};
use blindwall_node::unix_millis;
use tokio::sync::mpsc;

use crate::config::Config;
use crate::feeds::{Feed, Wait};
use crate::output::note;

/// The servers' clock, as far as it is known.
#[derive(Clone, Default)]
pub struct Clock {
    ahead: Arc<AtomicI64>,
}

impl Clock {
    pub fn set(&self, now: u64) {
        self.ahead.store(now.wrapping_sub(unix_millis()) as i64, Ordering::Relaxed);
    }

    pub fn now(&self) -> u64 {
        unix_millis().saturating_add_signed(self.ahead.load(Ordering::Relaxed))
    }
}

/// What came of one poll.
pub struct Polled {
    /// The feed's place in `admin.toml`.
    pub feed: usize,
    /// Its rules, or None if they are as before.
    pub rules: Result<Option<Vec<Rule>>>,
}

pub struct Poller {
    config: Arc<Config>,
    index: usize,
    interval: Duration,
    wait: Wait,
    /// None after a failure, so that a key or a certificate that was mended is read again.
    follower: Option<Follower>,
    last_report: String,
}

impl Poller {
    /// Checks a feed's settings.
    pub fn new(config: Arc<Config>, index: usize) -> Result<Self> {
        let feed = &config.feeds[index];
        let reader = feed.reader(&config)?;
        Ok(Self {
            index,
            interval: feed.interval()?,
            wait: Wait::of(&config, &feed.list, &reader.source),
            follower: Some(Follower::new(reader)?),
            last_report: String::new(),
            config,
        })
    }

    /// Polls until nobody listens.
    pub fn spawn(mut self, clock: Clock, results: mpsc::Sender<Polled>) {
        thread::spawn(move || {
            loop {
                let rules = self.poll(&clock);
                let polled = Instant::now();
                let error = rules.as_ref().err().and_then(|error| error.downcast_ref());
                let asked = error.and_then(blindwall_feeds::Error::retry_after).unwrap_or_default();
                let pause = self.interval.max(asked).max(self.wait.left());
                if results.blocking_send(Polled { feed: self.index, rules }).is_err() {
                    return;
                }
                thread::sleep(pause.saturating_sub(polled.elapsed()));
            }
        });
    }

    fn poll(&mut self, clock: &Clock) -> Result<Option<Vec<Rule>>> {
        let feed = &self.config.feeds[self.index];
        let mut follower = match self.follower.take() {
            Some(follower) => follower,
            None => Follower::new(feed.reader(&self.config)?)?,
        };
        let source = feed.source(&self.config)?;
        let reading = self.wait.respect(|| follower.poll(|| clock.now()))?;
        self.follower = Some(follower);

        let Some(Reading { listings, report }) = reading else { return Ok(None) };
        ensure!(feed.kind.is_service() || !listings.is_empty(), "{source} is empty; check it");
        if let Some(report) = report.filter(|report| *report != self.last_report) {
            note(format_args!("{source}: {}", report.trim_end()));
            self.last_report = report;
        }
        Ok(Some(listings.into_iter().map(|listing| rule(feed, listing)).collect()))
    }
}

fn rule(feed: &Feed, Listing { range, deadline, comment }: Listing) -> Rule {
    let deadline = deadline.filter(|_| feed.takes_deadlines());
    Rule {
        range,
        list: feed.list.clone(),
        action: feed.action(),
        deadline,
        comment,
        origin: Origin::UNKNOWN,
    }
}
