//! The client that gateways and admins share: links to every server, the latest certified version,
//! and lookups.

pub mod audit;

mod call;
mod health;
mod link;
mod lookup;
mod metrics;
mod tally;
mod verdict;
mod view;
mod witness;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use blindwall_mpc::{Csprng, Party, PartySet};
use prometheus::Registry;
use rand::RngExt;
use tokio::sync::{broadcast, watch};
use tokio::task::JoinSet;

use self::audit::AuditLog;
pub use self::call::{Call, Failure};
pub use self::health::{ServerHealth, ServerState};
pub use self::lookup::{LookupError, Verdicts};
pub use self::view::{VersionChange, VersionChanges, View};
use self::{call::Waiter, health::Link, metrics::Metrics, witness::Witnessed};
use blindwall_node::Node;
use blindwall_protocol::head::CertifiedHead;

/// How long a quorum may go unheard before what the client knows counts as out of date.
const CONTACT: Duration = Duration::from_secs(1);

/// The versions that a reader of [`VersionChanges`] may fall behind before it must assume that all changed.
const BACKLOG: usize = 256;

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

/// A handle to the links. They close when the last clone is dropped.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    _tasks: Arc<JoinSet<()>>,
}

struct Shared {
    node: Arc<Node>,
    stream: u64,
    metrics: Metrics,
    audit: Option<AuditLog>,
    state: Mutex<State>,
    views: broadcast::Sender<Arc<View>>,
    /// Fires whenever a link or the version changes.
    news: watch::Sender<()>,
}

struct State {
    links: Vec<Link>,
    view: Option<Arc<View>>,
    witnessed: Witnessed,
    waiters: HashMap<u64, Waiter>,
    next_id: u64,
    rng: Csprng,
}

impl Client {
    /// Starts connecting to every server, on the current runtime.
    pub fn start(node: Arc<Node>, options: ClientOptions) -> (Self, VersionChanges) {
        let mut rng = Csprng::from_os();
        let (views, changes) = broadcast::channel(BACKLOG);
        let links = node.cluster.parties().map(|_| Link::default()).collect();
        let shared = Arc::new(Shared {
            stream: rng.random(),
            metrics: Metrics::new(&options.metrics.unwrap_or_default(), &node.cluster),
            audit: options.audit,
            state: Mutex::new(State {
                links,
                view: None,
                witnessed: Witnessed::default(),
                waiters: HashMap::new(),
                next_id: 0,
                rng,
            }),
            views,
            news: watch::Sender::new(()),
            node,
        });
        let mut tasks = JoinSet::new();
        for server in shared.node.cluster.parties() {
            tasks.spawn(link::maintain(shared.clone(), server));
        }
        tasks.spawn(link::tick(shared.clone()));
        (Self { shared, _tasks: Arc::new(tasks) }, VersionChanges::new(changes))
    }

    /// The machine that this client speaks for.
    pub fn node(&self) -> &Arc<Node> {
        &self.shared.node
    }

    /// The latest certified version, once there is one.
    pub fn view(&self) -> Option<Arc<View>> {
        self.shared.state().view.clone()
    }

    /// False while some server has announced a later version than the view, unless a quorum has not.
    /// That version may be the result of an update that was already reported as done.
    pub fn is_view_settled(&self) -> bool {
        let state = self.shared.state();
        let ahead = state.witnessed.ahead();
        let links = self.shared.node.cluster.parties().zip(&state.links);
        let level = links.filter(|(server, link)| link.heard.is_some() && !ahead.contains(*server));
        ahead.is_empty() || level.count() >= self.shared.node.cluster.validators.quorum()
    }

    /// Whether enough servers for a verdict were heard from within the last second.
    pub fn in_contact(&self) -> bool {
        let (state, now) = (self.shared.state(), Instant::now());
        state.view.is_some()
            && state.serving(now, CONTACT).len() >= self.shared.node.cluster.lookup_quorum()
    }

    /// The time by the servers' clocks, in Unix milliseconds, which is the time that ends a timed
    /// rule. This machine's own clock stands in for servers that have not told theirs.
    pub fn cluster_time(&self) -> u64 {
        let cluster = &self.shared.node.cluster;
        let own = blindwall_node::unix_millis();
        let mut clocks: Vec<_> = self.shared.state().links.iter().filter_map(Link::clock).collect();
        // Among this many, the median cannot be a faulty server's choice.
        let enough = 2 * (cluster.scheme.parties() - cluster.validators.quorum()) + 1;
        clocks.resize(clocks.len().max(enough), own);
        clocks.sort_unstable();
        let median = clocks[(clocks.len() - 1) / 2];
        if median.abs_diff(own) < CLOCK_NOISE.as_millis() as u64 { own } else { median }
    }

    /// What is known of each server.
    pub fn health(&self) -> Vec<ServerHealth> {
        self.shared.health()
    }

    /// Waits until `done` holds, asking again whenever a link or the version changes. False if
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

    /// Takes a server's word for a head, and moves forward to it once enough have given theirs.
    /// False if its certificate is bad.
    pub fn learn(&self, server: Party, certified: &Arc<CertifiedHead>) -> bool {
        self.shared.learn(server, certified)
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no panic holds the lock")
    }

    fn learn(&self, server: Party, certified: &Arc<CertifiedHead>) -> bool {
        let checked = {
            let state = self.state();
            if state.view.as_ref().is_some_and(|view| view.head() == &certified.head) {
                return true;
            }
            state.witnessed.knows(&certified.head)
        };
        if !checked && !certified.is_genuine(&self.node.cluster) {
            self.name_liars(server.into());
            return false;
        }
        let mut state = self.state();
        if state.view.as_ref().is_none_or(|view| view.head().version < certified.head.version)
            && let Some(certified) =
                state.witnessed.note(server, certified, self.node.cluster.witnesses())
        {
            let view = Arc::new(View::new(&self.node, certified, state.view.as_deref()));
            self.metrics.moved_to(view.head());
            // Only a gateway listens, so there may be no receiver.
            let _ = self.views.send(view.clone());
            state.view = Some(view);
            self.news.send_replace(());
        }
        true
    }
}

impl State {
    /// The servers that have sound shares, and were heard from `within` that long.
    fn serving(&self, now: Instant, within: Duration) -> PartySet {
        let links = Party::all(self.links.len()).zip(&self.links);
        links
            .filter(|(_, link)| {
                link.shares(now, within).is_some_and(|shares| shares.version().is_some())
            })
            .map(|(party, _)| party)
            .collect()
    }
}
