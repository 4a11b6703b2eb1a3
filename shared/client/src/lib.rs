//! The client that gateways, admins and contributors share: links to every server, the latest
//! certified state, and lookups.

pub mod audit;

mod allowance;
mod call;
mod changes;
mod health;
mod learn;
mod link;
mod lookup;
mod metrics;
mod tally;
mod verdict;
mod view;
mod witness;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use blindwall_mpc::{Csprng, Party, PartySet};
use blindwall_node::Node;
use blindwall_protocol::VaultName;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::commit::Validators;
use blindwall_protocol::head::Head;
use blindwall_protocol::roster::Roster;
use prometheus::Registry;
use rand::RngExt;
use tokio::sync::{broadcast, watch};
use tokio::task::JoinSet;

pub use self::allowance::Allowance;
use self::audit::AuditLog;
pub use self::call::{Call, Failure};
pub use self::changes::{VersionChange, VersionChanges};
pub use self::health::{ServerHealth, ServerState};
pub use self::lookup::LookupError;
pub use self::verdict::Verdicts;
pub use self::view::View;
use self::{call::Waiter, health::Link, metrics::Metrics, witness::Witnessed};

/// How long a quorum may go unheard before what the client knows counts as out of date.
const CONTACT: Duration = Duration::from_secs(1);

/// The versions that a reader of [`VersionChanges`] may fall behind before it misses some.
const BACKLOG: usize = 1024;

/// A smaller difference from the servers' clocks may be only the time that their messages took.
const CLOCK_NOISE: Duration = Duration::from_secs(2);

/// The optional parts of a client.
#[derive(Default)]
pub struct ClientOptions {
    /// Where to register latencies, faults and versions.
    pub metrics: Option<Registry>,
    /// Where to record each certified decision.
    pub audit: Option<AuditLog>,
}

/// A handle to the links, for one vault. They close when the last handle is dropped.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    vault: VaultName,
    _tasks: Arc<JoinSet<()>>,
}

struct Shared {
    node: Arc<Node>,
    stream: u64,
    metrics: Metrics,
    audit: Option<AuditLog>,
    /// Set only in a running gateway, which reports to the servers.
    monitors: OnceLock<AtomicBool>,
    state: Mutex<State>,
    roster: watch::Sender<Option<Arc<Roster>>>,
    views: broadcast::Sender<Arc<View>>,
    /// Fires whenever a link, the roster or a version changes.
    news: watch::Sender<()>,
}

struct State {
    links: Vec<Link>,
    /// The servers whose word `rosters` and `vaults` hold.
    validators: Arc<Validators>,
    has_seen_fork: bool,
    rosters: Witnessed<Roster>,
    vaults: BTreeMap<VaultName, Followed>,
    waiters: HashMap<u64, Waiter>,
    next_id: u64,
    rng: Csprng,
}

/// What is known of a vault that some server has announced.
struct Followed {
    view: Option<Arc<View>>,
    heads: Witnessed<Head>,
    /// Of this client's budget there, if it has one.
    spending: Spending,
}

impl Client {
    /// Starts connecting to every server, on the current runtime. The handle is for `main`.
    pub fn start(node: Arc<Node>, options: ClientOptions) -> (Self, VersionChanges) {
        let mut rng = Csprng::from_os();
        let (views, changes) = broadcast::channel(BACKLOG);
        let links = node.cluster.parties().map(|_| Link::default()).collect();
        let shared = Arc::new(Shared {
            stream: rng.random(),
            metrics: Metrics::new(&options.metrics.unwrap_or_default(), &node.cluster),
            audit: options.audit,
            monitors: OnceLock::new(),
            state: Mutex::new(State {
                links,
                validators: node.lineage().validators().clone(),
                has_seen_fork: false,
                rosters: Witnessed::default(),
                vaults: BTreeMap::new(),
                waiters: HashMap::new(),
                next_id: 0,
                rng,
            }),
            roster: watch::Sender::new(None),
            views,
            news: watch::Sender::new(()),
            node,
        });
        let mut tasks = JoinSet::new();
        for server in shared.node.cluster.parties() {
            tasks.spawn(link::maintain(shared.clone(), server));
        }
        tasks.spawn(link::tick(shared.clone()));
        let changes = VersionChanges::new(changes, Arc::downgrade(&shared));
        (Self { shared, vault: VaultName::MAIN, _tasks: Arc::new(tasks) }, changes)
    }

    /// Has the servers told from now on that this is a running gateway, and whether it only monitors.
    pub fn report_as_gateway(&self, monitors: bool) {
        self.shared.monitors.get_or_init(|| monitors.into()).store(monitors, Relaxed);
    }

    /// A handle to the same links, for another vault.
    pub fn in_vault(&self, vault: VaultName) -> Self {
        Self { vault, ..self.clone() }
    }

    /// The vault that this handle is for.
    pub fn vault(&self) -> VaultName {
        self.vault
    }

    /// The machine that this client speaks for.
    pub fn node(&self) -> &Arc<Node> {
        &self.shared.node
    }

    /// The latest certified roster, once there is one.
    pub fn roster(&self) -> Option<Arc<Roster>> {
        self.shared.roster.borrow().clone()
    }

    /// The same, and each later one.
    pub fn watch_roster(&self) -> watch::Receiver<Option<Arc<Roster>>> {
        self.shared.roster.subscribe()
    }

    /// The vault's latest certified version, once there is one.
    pub fn view(&self) -> Option<Arc<View>> {
        self.shared.state().view(self.vault).cloned()
    }

    /// False while some server has announced a later version or roster, unless a quorum has not.
    /// That may be the result of an update that was already reported as done.
    pub fn is_view_settled(&self) -> bool {
        let state = self.shared.state();
        let heads = state.vaults.get(&self.vault).map(|vault| vault.heads.ahead());
        let ahead = heads.unwrap_or_default() | state.rosters.ahead();
        let links = self.shared.node.cluster.parties().zip(&state.links);
        let level = links.filter(|(server, link)| link.heard.is_some() && !ahead.contains(*server));
        ahead.is_empty() || level.count() >= self.shared.node.cluster.log_quorum()
    }

    /// Whether enough servers for a verdict in this vault were heard from within the last second.
    pub fn in_contact(&self) -> bool {
        let state = self.shared.state();
        let serving = state.serving(self.vault, Instant::now(), CONTACT);
        state.view(self.vault).is_some()
            && serving.len() >= self.shared.node.cluster.lookup_quorum()
    }

    /// The time by the servers' clocks, in Unix milliseconds, which is the time that ends a timed
    /// rule. This machine's own clock stands in for servers that have not told theirs.
    pub fn cluster_time(&self) -> u64 {
        let cluster = &self.shared.node.cluster;
        let own = blindwall_node::unix_millis();
        let mut clocks: Vec<_> = self.shared.state().links.iter().filter_map(Link::clock).collect();
        // Among this many, the median cannot be a faulty server's choice.
        let enough = 2 * (cluster.scheme.parties() - cluster.log_quorum()) + 1;
        clocks.resize(clocks.len().max(enough), own);
        clocks.sort_unstable();
        let median = clocks[(clocks.len() - 1) / 2];
        if median.abs_diff(own) < CLOCK_NOISE.as_millis() as u64 { own } else { median }
    }

    /// What is known of each server, and of its shares of this vault.
    pub fn health(&self) -> Vec<ServerHealth> {
        self.shared.health(self.vault)
    }

    /// Waits until `done` holds, asking again whenever a link, the roster or a version changes. False if
    /// the deadline comes first.
    pub async fn until(&self, deadline: Instant, done: impl Fn(&Self) -> bool) -> bool {
        let mut news = self.shared.news.subscribe();
        while !done(self) {
            if tokio::time::timeout_at(deadline.into(), news.changed()).await.is_err() {
                return false;
            }
        }
        true
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no panic holds the lock")
    }
}

impl State {
    fn view(&self, vault: VaultName) -> Option<&Arc<View>> {
        self.vaults.get(&vault)?.view.as_ref()
    }

    /// The servers that have sound shares of a vault, and were heard from `within` that long.
    fn serving(&self, vault: VaultName, now: Instant, within: Duration) -> PartySet {
        let is_sound =
            |link: &Link| link.shares(vault, now, within).is_some_and(|it| it.version().is_some());
        let links = Party::all(self.links.len()).zip(&self.links);
        links.filter(|(_, link)| is_sound(link)).map(|(party, _)| party).collect()
    }
}
