//! The state that the gateway's threads share, and the health that follows from it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_client::Client;
use blindwall_daemon::http::{Page, Routes};
use prometheus::Registry;
use tokio::sync::watch;

use crate::cache::Cache;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::ruleset::Site;
use crate::status::{self, Status};

/// How long after starting packets wait for the first contact, instead of failing at once.
const FIRST_CONTACT: Duration = Duration::from_secs(1);

/// How long a queue's thread may miss its turn before it counts as hung.
const HUNG: Duration = Duration::from_secs(1);

/// The same for the thread that writes the rules, which may have a large flow table to go through.
const RULE_WRITER_HUNG: Duration = Duration::from_secs(15);

/// The configuration, and the machine as it was when that was read.
#[derive(Clone)]
pub struct Settings {
    pub config: Arc<Config>,
    pub site: Site,
}

pub struct Gateway {
    pub client: Client,
    pub metrics: Metrics,
    pub status: Status,
    pub settings: watch::Sender<Settings>,
    pub stopping: watch::Sender<bool>,
    pub worker_pulses: Vec<Pulse>,
    pub rule_writer_pulse: Pulse,
    /// The rule writer's last turn left the right rules in the kernel.
    pub rules_in_place: AtomicBool,
    registry: Registry,
    cache: Mutex<Cache>,
    rule_writer: SyncSender<()>,
    started: Instant,
    had_contact: AtomicBool,
}

/// When a thread last took its turn.
pub struct Pulse {
    origin: Instant,
    millis: AtomicU64,
}

impl Gateway {
    /// `rule_writer` wakes the thread that writes the rules.
    pub fn new(
        settings: Settings,
        client: Client,
        registry: Registry,
        rule_writer: SyncSender<()>,
    ) -> Self {
        let started = Instant::now();
        let pulse = || Pulse { origin: started, millis: AtomicU64::new(0) };
        Self {
            client,
            metrics: Metrics::new(&registry),
            status: Status::default(),
            stopping: watch::Sender::new(false),
            worker_pulses: settings.config.queue_numbers().map(|_| pulse()).collect(),
            rule_writer_pulse: pulse(),
            rules_in_place: AtomicBool::new(false),
            registry,
            cache: Mutex::new(Cache::new(settings.config.clone(), started)),
            settings: watch::Sender::new(settings),
            rule_writer,
            started,
            had_contact: AtomicBool::new(false),
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.settings.borrow().config.clone()
    }

    /// Uses the cache, and wakes the rule writer if that gives it work.
    pub fn with_cache<T>(&self, action: impl FnOnce(&mut Cache) -> T) -> T {
        let mut cache = self.cache.lock().expect("no panic holds the lock");
        let was_ahead = cache.is_ahead_of_kernel();
        let result = action(&mut cache);
        if !was_ahead && cache.is_ahead_of_kernel() {
            // A full channel means that the rule writer is about to look anyway.
            let _ = self.rule_writer.try_send(());
        }
        result
    }

    /// Whether a lookup is worth trying.
    pub fn in_contact(&self, now: Instant) -> bool {
        if self.client.in_contact() {
            self.had_contact.store(true, Relaxed);
            return true;
        }
        !self.had_contact.load(Relaxed) && now.duration_since(self.started) < FIRST_CONTACT
    }

    pub fn workers_run(&self) -> bool {
        self.worker_pulses.iter().all(|pulse| pulse.age() < HUNG)
    }
}

impl Routes for Gateway {
    fn registry(&self) -> &Registry {
        &self.registry
    }

    fn healthy(&self) -> Result<(), String> {
        require(self.workers_run(), "a queue is not being read")?;
        require(
            self.rule_writer_pulse.age() < RULE_WRITER_HUNG,
            "the rules are not being kept up",
        )?;
        require(self.rules_in_place.load(Relaxed), "the rules are not in the kernel")
    }

    fn ready(&self) -> Result<(), String> {
        self.healthy()?;
        require(self.client.in_contact(), "too few servers answer, so the failure policy applies")?;
        let enrolled = self.client.view().is_some_and(|view| view.keys().is_some());
        require(enrolled, "this gateway is not enrolled, so the failure policy applies")
    }

    fn page(&self, path: &str) -> Option<Page> {
        (path == "/").then(|| status::show(self))
    }
}

impl Pulse {
    pub fn beat(&self) {
        self.millis.store(self.origin.elapsed().as_millis() as u64, Relaxed);
    }

    fn age(&self) -> Duration {
        self.origin.elapsed().saturating_sub(Duration::from_millis(self.millis.load(Relaxed)))
    }
}

fn require(condition: bool, otherwise: &str) -> Result<(), String> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}
