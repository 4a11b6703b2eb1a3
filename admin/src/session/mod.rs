//! One command's contact with the cluster: waiting for a quorum, and putting orders to the log.

mod census;
mod note;
mod order;
mod scope;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use blindwall_client::{Client, ClientOptions, ServerHealth, ServerState, View};
use blindwall_mpc::PartySet;
use blindwall_node::Node;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::PublicKey;
use blindwall_protocol::message::{Refusal, ShareState};
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{VaultName, Version};
use tokio::sync::watch;

pub use self::census::Census;
use self::note::RosterNote;
pub use self::order::{Ending, Objections};
pub use self::scope::no_such_vault;
use crate::config::Config;
use crate::output::warn;

/// How long a quorum may take to appear, and how long when the rest refuse connections outright.
const CONNECT_TIME: Duration = Duration::from_secs(6);
const REFUSED_TIME: Duration = Duration::from_secs(2);

/// How long to wait for a place when this machine's other commands have taken all its connections.
const CROWDED_TIME: Duration = Duration::from_secs(300);

/// How long after the start a deal waits for a server that has neither answered nor failed. A
/// distant one takes several round trips to connect, and a deal should miss nobody.
const DISTANT_TIME: Duration = Duration::from_secs(2);

/// The most versions whose rewritten pages are remembered.
const REMEMBERED: usize = 1 << 16;

/// The ledger pages that each version of each vault rewrote, for those that this session saw go by.
type Rewrites = BTreeMap<VaultName, BTreeMap<Version, Vec<u32>>>;

#[derive(Clone)]
pub struct Session {
    pub node: Arc<Node>,
    pub note: RosterNote,
    /// See [`Config::trusted_gateways`].
    pub trusted_gateways: Option<Vec<PublicKey>>,
    /// The handle for `main`.
    links: Client,
    /// The handle for this command's vault, once it is known which that is.
    scoped: OnceLock<Client>,
    started: Instant,
    rewrites: watch::Receiver<Rewrites>,
}

/// What a command needs of the servers.
#[derive(Clone, Copy)]
pub enum Need {
    /// Enough with sound shares to give verdicts.
    Verdicts,
    /// Enough to read the ledger.
    Ledger,
    /// Enough with sound shares to agree on a patch and compute it.
    Patch,
    /// As many, whatever shares they have.
    Deal,
    /// Enough to agree on a motion.
    Motion,
}

impl Session {
    pub fn start(config: &Config) -> Result<Self> {
        let node = config.load_node()?;
        let (links, mut changes) = Client::start(node.clone(), ClientOptions::default());
        let (record, rewrites) = watch::channel(Rewrites::new());
        tokio::spawn(async move {
            loop {
                let change = tokio::select! {
                    change = changes.next() => change,
                    () = record.closed() => return,
                };
                record.send_modify(|rewrites| {
                    let head = change.head();
                    let rewrites = rewrites.entry(head.vault).or_default();
                    rewrites.insert(head.version, head.rewritten.clone());
                    if rewrites.len() > REMEMBERED {
                        rewrites.pop_first();
                    }
                });
            }
        });
        Ok(Self {
            note: RosterNote::new(config.path("roster.json".as_ref()), node.clone()),
            trusted_gateways: config.trusted_gateways.clone(),
            scoped: config.vault.map_or_else(OnceLock::new, |vault| links.in_vault(vault).into()),
            links,
            node,
            started: Instant::now(),
            rewrites,
        })
    }

    /// The time in Unix milliseconds, by the servers' clocks once [`Self::require`] has heard from them.
    pub fn now(&self) -> u64 {
        self.client().cluster_time()
    }

    /// The same, after a short wait for the servers to tell theirs.
    pub async fn hear_time(&self) -> u64 {
        self.hear_everyone(DISTANT_TIME.saturating_sub(self.started.elapsed())).await;
        self.now()
    }

    pub fn cluster(&self) -> &Cluster {
        &self.node.cluster
    }

    /// Waits for enough servers, and gives the latest version of the vault that they have proved.
    pub async fn require(&self, need: Need) -> Result<Arc<View>> {
        self.await_quorum(need).await?;
        if let Some(obstacle) = self.obstacle() {
            bail!(obstacle);
        }
        let view = self.client().view().context("no server named a version")?;
        view.keys().with_context(|| format!("the keys that were sealed to {} do not open; another owner's `blindwall reshare` gives new ones", self.node.name()))?;
        Ok(view)
    }

    /// Waits for enough servers to change the roster, and gives the latest that they have proved.
    pub async fn require_roster(&self) -> Result<Arc<Roster>> {
        self.in_vault(VaultName::MAIN).await_quorum(Need::Motion).await?;
        self.roster()
    }

    /// The latest roster.
    pub fn roster(&self) -> Result<Arc<Roster>> {
        self.links.roster().context("no server named the members")
    }

    async fn await_quorum(&self, need: Need) -> Result<()> {
        let cluster = self.cluster();
        let started = Instant::now();
        // Once there are enough, the others get a moment longer. The leader may be among them.
        let (needed, grace) = match need {
            Need::Verdicts => (cluster.lookup_quorum(), Duration::from_millis(20)),
            Need::Ledger => (cluster.ledger_scheme.quorum(), Duration::from_millis(100)),
            Need::Patch => (cluster.update_quorum(), Duration::from_millis(100)),
            Need::Motion => (cluster.log_quorum(), Duration::from_millis(100)),
            Need::Deal => {
                let left = DISTANT_TIME.saturating_sub(self.started.elapsed());
                (cluster.update_quorum(), left.max(Duration::from_millis(500)))
            }
        };
        let fit = |health: &ServerHealth| match need {
            Need::Deal | Need::Motion => health.shares.is_some(),
            _ => health.shares.and_then(ShareState::version).is_some(),
        };
        let count = |test: &dyn Fn(&ServerHealth) -> bool| {
            self.client().health().iter().filter(|it| test(it)).count()
        };
        let is_known = || match need {
            Need::Motion if !self.node.name().role.rights().sees_all_vaults => {
                self.roster().is_ok()
            }
            _ => self.has_state(),
        };
        let enough = |_: &Client| is_known() && count(&fit) >= needed;

        let hopeful = |health: &ServerHealth| {
            health.problem.is_none() && health.shares != Some(ShareState::NeedsDeal)
        };
        let crowded = |health: &ServerHealth| health.refusal == Some(Refusal::Busy);
        let is_barred =
            || !matches!(need, Need::Motion) && self.has_heard_all() && self.obstacle().is_some();
        self.links.until(started + REFUSED_TIME, |links| enough(links) || is_barred()).await;
        let mut found = enough(&self.links);
        if let Some(obstacle) = self.obstacle().filter(|_| !found && !matches!(need, Need::Motion))
        {
            bail!(obstacle);
        }
        while !found
            && (started.elapsed() < CONNECT_TIME && count(&hopeful) >= needed
                || started.elapsed() < CROWDED_TIME
                    && count(&|it| hopeful(it) || crowded(it)) >= needed
                    && count(&crowded) >= cluster.witnesses())
        {
            found = self.links.until(Instant::now() + REFUSED_TIME, enough).await;
        }
        if !found {
            bail!(
                "this needs {needed} servers, and {} can serve; nothing was changed{}",
                count(&fit),
                self.troubles()
            );
        }
        self.hear_everyone(grace).await;
        if !self.client().until(Instant::now() + CONNECT_TIME, Client::is_view_settled).await {
            bail!(
                "one server has a later version than the others that answer, and too few answer to tell who is right; nothing was changed{}",
                self.troubles()
            );
        }
        self.note.observe(&*self.roster()?);
        Ok(())
    }

    /// Whether every server has said what this machine may see, so that waiting would show no more.
    fn has_heard_all(&self) -> bool {
        self.links.health().iter().all(|health| health.shares.is_some())
            && self.client().is_view_settled()
    }

    /// Waits until each server has answered or failed to, for at most `limit`.
    pub async fn hear_everyone(&self, limit: Duration) {
        let settled = |health: &ServerHealth| health.shares.is_some() || health.problem.is_some();
        self.links
            .until(Instant::now() + limit, |_| self.client().health().iter().all(settled))
            .await;
    }

    /// The servers that are answering.
    pub fn reachable(&self) -> PartySet {
        self.client()
            .health()
            .iter()
            .filter(|health| health.shares.is_some())
            .map(|health| health.server)
            .collect()
    }

    /// Whether the log has gone past this view.
    pub fn has_moved(&self, view: &View) -> bool {
        self.client().view().is_some_and(|latest| latest.head().version > view.head().version)
    }

    /// The pages rewritten after one version and up to another, unless a version was missed.
    pub async fn rewritten(&self, after: Version, through: Version) -> Option<BTreeSet<u32>> {
        let vault = self.vault();
        let mut rewrites = self.rewrites.clone();
        let has_come = |all: &Rewrites| {
            all.get(&vault)
                .and_then(BTreeMap::last_key_value)
                .is_some_and(|(&last, _)| last >= through)
        };
        let rewrites = &rewrites.wait_for(has_come).await.ok()?[&vault];
        let pages: Option<Vec<_>> =
            after.successors_through(through).map(|version| rewrites.get(&version)).collect();
        Some(pages?.into_iter().flatten().copied().collect())
    }

    /// A line for each server that is in trouble, to follow an error.
    pub fn troubles(&self) -> String {
        let mut lines = String::new();
        for health in self.client().health() {
            if let Some(trouble) = trouble(&health) {
                let _ = write!(
                    lines,
                    "\n  server {} ({}): {trouble}",
                    health.server,
                    self.node.address(health.server)
                );
            }
        }
        lines
    }

    pub fn warn_of_liars(&self) {
        for health in
            self.client().health().iter().filter(|health| health.state == ServerState::Lying)
        {
            warn(format_args!("server {} is lying; its answers were left out", health.server));
        }
    }
}

/// What is wrong with a server, and what to do about it.
pub fn trouble(health: &ServerHealth) -> Option<String> {
    Some(match (health.state, health.shares) {
        (ServerState::Ok, _) => return None,
        (ServerState::Lying, _) => format!(
            "it sent wrong shares; give its seat to a new machine with `blindwall replace server-{} DIR`",
            health.server
        ),
        (ServerState::Behind, None) => "it does not have the vault yet".into(),
        (_, None) => health.problem.clone().unwrap_or_else(|| "it does not answer".into()),
        (_, Some(ShareState::Sound(version))) => format!("it is still at version {version}"),
        (_, Some(ShareState::Rebuilding)) => "it is rebuilding its shares from its peers".into(),
        (_, Some(ShareState::NeedsDeal)) => {
            "its shares are lost, and its peers cannot rebuild them; run `blindwall reshare`".into()
        }
    })
}
