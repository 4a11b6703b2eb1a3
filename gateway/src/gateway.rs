//! The state that the gateway's threads share.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use blindwall_client::{Client, LookupError, Verdicts};
use blindwall_daemon::http::{Page, Routes};
use prometheus::Registry;
use tokio::sync::watch;
use tokio::time::timeout_at;

use crate::cache::Cache;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::site::Site;
use crate::status::{self, Status};
use crate::survey::Survey;
use crate::vaults::{Claim, Tenancy, Vault};
use crate::{problem, readiness, vault_report};

/// How long after the client starts packets wait for its first contact, instead of failing at once.
const FIRST_CONTACT: Duration = Duration::from_secs(1);

/// How long a queue's thread may miss its turn before it counts as hung.
const WORKER_HUNG: Duration = Duration::from_secs(1);

/// The same for the threads that write the rules and survey the machine, which netlink can keep
/// waiting.
const NETLINK_HUNG: Duration = Duration::from_secs(15);

/// What the rules are written from.
#[derive(Clone)]
pub struct Settings {
    pub config: Arc<Config>,
    pub site: Site,
}

pub struct Gateway {
    pub metrics: Metrics,
    pub status: Status,
    pub settings: watch::Sender<Settings>,
    /// The latest survey of the machine.
    pub survey: watch::Sender<Survey>,
    /// Why there is no client yet.
    pub key_error: watch::Sender<String>,
    /// Whether the cache has been given a roster, and so knows which vaults there are.
    pub has_roster: watch::Sender<bool>,
    /// Whether there has been a moment at which every vault had been heard of, or given up on.
    pub has_started: AtomicBool,
    pub reload_requested: AtomicBool,
    pub stopping: watch::Sender<bool>,
    pub worker_pulses: Vec<Pulse>,
    pub rule_writer_pulse: Pulse,
    pub surveyor_pulse: Pulse,
    /// The rule writer's last turn left the right rules in the kernel.
    pub rules_in_place: AtomicBool,
    /// The client and when it started, once the keys could be used.
    client: OnceLock<(Client, Instant)>,
    had_contact: AtomicBool,
    registry: Registry,
    cache: Mutex<Cache>,
    wake_rule_writer: SyncSender<()>,
}

/// When a thread last took its turn.
pub struct Pulse {
    origin: Instant,
    millis: AtomicU64,
}

impl Gateway {
    pub fn new(
        config: Arc<Config>,
        survey: Survey,
        status: Status,
        wake_rule_writer: SyncSender<()>,
    ) -> Self {
        let registry = Registry::new();
        let pulse = || Pulse { origin: Instant::now(), millis: AtomicU64::new(0) };
        Self {
            metrics: Metrics::new(&registry),
            status,
            key_error: watch::Sender::new(String::new()),
            has_roster: watch::Sender::new(false),
            has_started: AtomicBool::new(false),
            reload_requested: AtomicBool::new(false),
            stopping: watch::Sender::new(false),
            worker_pulses: config.queue_numbers().map(|_| pulse()).collect(),
            rule_writer_pulse: pulse(),
            surveyor_pulse: pulse(),
            rules_in_place: AtomicBool::new(false),
            client: OnceLock::new(),
            had_contact: AtomicBool::new(false),
            registry,
            cache: Mutex::new(Cache::new(config.clone())),
            settings: watch::Sender::new(Settings { config, site: survey.site.clone() }),
            survey: watch::Sender::new(survey),
            wake_rule_writer,
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.settings.borrow().config.clone()
    }

    /// Has the rules written again, if the configuration was reloaded or the site has changed.
    pub fn adopt(&self, next: Settings) {
        let config = next.config.clone();
        let changed = self.settings.send_if_modified(|current| {
            let changed = !Arc::ptr_eq(&current.config, &next.config) || current.site != next.site;
            *current = next;
            changed
        });
        if changed {
            self.with_cache(|cache| cache.reconfigure(config));
        }
    }

    pub fn client(&self) -> Option<&Client> {
        self.client.get().map(|(client, _)| client)
    }

    /// Keeps the first client that it is given.
    pub fn connect(&self, client: Client) {
        self.client.get_or_init(|| (client, Instant::now()));
    }

    /// Takes so many addresses from the budget in a vault, if it covers them.
    pub fn pay(&self, vault: Tenancy, claim: Claim, addresses: usize) -> bool {
        self.with_cache(|cache| cache.pay(vault.slot, claim, addresses, Instant::now()))
            == Some(vault)
    }

    /// A vault's verdicts on peers that have been paid for. A failure counts against the vault.
    pub async fn lookup(
        &self,
        vault: Tenancy,
        peers: &[IpAddr],
        deadline: Instant,
    ) -> Result<Verdicts, LookupError> {
        // Before the roster, a verdict of `main` would pass for that of all the vaults.
        if !*self.has_roster.borrow() {
            let mut has_roster = self.has_roster.subscribe();
            let arrival = async { has_roster.wait_for(|&has| has).await.is_ok() };
            timeout_at(deadline.into(), arrival).await.map_err(|_| LookupError::Timeout)?;
        }
        let client = self.client().expect("the roster came from it").in_vault(vault.name);
        // Retries, or another process with this key, may have spent more than was paid for.
        let verdicts = match client.allowance() {
            Some(allowance) if (allowance.left as usize) < peers.len() => {
                Err(LookupError::OverBudget)
            }
            _ => client.lookup(peers, deadline).await,
        };
        verdicts.inspect_err(|&error| {
            tracing::debug!(list = %vault.name, %error, "a lookup failed");
            self.change_vault(vault, |vault| vault.note_failure(error, peers, Instant::now()));
        })
    }

    /// Changes what is known of a vault, unless the gateway no longer asks it.
    pub fn change_vault(&self, vault: Tenancy, change: impl FnOnce(&mut Vault)) {
        self.with_cache(|cache| cache.change_vaults(|vaults| vaults.get(vault).map(change)));
    }

    /// Uses the cache, and wakes the rule writer if that gives it work.
    pub fn with_cache<T>(&self, action: impl FnOnce(&mut Cache) -> T) -> T {
        let mut cache = self.cache.lock().expect("no thread panics with the lock");
        let was_ahead = cache.is_ahead_of_kernel();
        let result = action(&mut cache);
        if !was_ahead && cache.is_ahead_of_kernel() {
            // A full channel means that the rule writer is about to look anyway.
            let _ = self.wake_rule_writer.try_send(());
        }
        result
    }

    /// Whether a lookup in `main` is worth trying.
    pub fn in_contact(&self, now: Instant) -> bool {
        let Some((client, started)) = self.client.get() else { return false };
        if client.in_contact() {
            self.had_contact.store(true, Relaxed);
            return true;
        }
        !self.had_contact.load(Relaxed) && now.duration_since(*started) < FIRST_CONTACT
    }

    pub fn workers_run(&self) -> bool {
        self.worker_pulses.iter().all(|pulse| pulse.age() < WORKER_HUNG)
    }

    /// What is wrong with the process itself, which a restart may cure.
    pub fn health(&self) -> Result<(), &'static str> {
        let require = |condition, otherwise| if condition { Ok(()) } else { Err(otherwise) };
        require(self.workers_run(), "a queue is not being read")?;
        require(self.rule_writer_pulse.age() < NETLINK_HUNG, "the rules are not being kept up")?;
        require(self.surveyor_pulse.age() < NETLINK_HUNG, "the interfaces are not being followed")?;
        require(self.rules_in_place.load(Relaxed), "the rules are not in the kernel")
    }
}

impl Routes for Gateway {
    fn registry(&self) -> &Registry {
        &self.registry
    }

    fn healthy(&self) -> Result<(), String> {
        Ok(self.health()?)
    }

    fn ready(&self) -> Result<(), String> {
        problem::readiness(&readiness::problems(self, &vault_report::gather(self)))
    }

    fn page(&self, path: &str) -> Option<Page> {
        match path {
            "/" => Some(status::show(self)),
            "/would-block" => Some(status::show_would_block(self)),
            _ => None,
        }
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
