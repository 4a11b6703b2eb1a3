//! One command's contact with the cluster: waiting for a quorum, and putting orders to the log.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use blindwall_client::{Client, ClientOptions, Failure, ServerHealth, ServerState, View};
use blindwall_mpc::{Party, PartySet};
use blindwall_node::Node;
use blindwall_protocol::Version;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::Head;
use blindwall_protocol::message::{Refusal, Reply, Request, ShareState};
use blindwall_protocol::update::{Command, Order};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;

use crate::output::{UnknownOutcome, warn};

/// How long a quorum may take to appear, and how long when the rest refuse connections outright.
const CONNECT_TIME: Duration = Duration::from_secs(6);
const REFUSED_TIME: Duration = Duration::from_secs(2);

/// How long an order may take to be decided and applied.
const ORDER_TIME: Duration = Duration::from_secs(30);

/// The most versions whose rewritten pages are remembered.
const REMEMBERED: usize = 1 << 16;

pub struct Session {
    pub client: Client,
    pub node: Arc<Node>,
    /// The ledger pages that each version rewrote, for those that this session saw go by.
    rewrites: watch::Receiver<BTreeMap<Version, Vec<u32>>>,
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
}

/// How an order ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Settled {
    /// It made this version.
    Applied(Version),
    /// Another update came first, so this one never will.
    Outdated,
}

impl Session {
    pub fn start(node: Arc<Node>) -> Self {
        if let Some(warning) = node.expiry_warning() {
            warn(warning);
        }
        let (client, mut changes) = Client::start(node.clone(), ClientOptions::default());
        let (record, rewrites) = watch::channel(BTreeMap::new());
        tokio::spawn(async move {
            loop {
                let change = changes.next().await;
                record.send_modify(|rewrites| {
                    rewrites.insert(change.version, change.head().rewritten.clone());
                    if rewrites.len() > REMEMBERED {
                        rewrites.pop_first();
                    }
                });
            }
        });
        Self { client, node, rewrites }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.node.cluster
    }

    /// Waits for enough servers, and gives the latest version that any of them has proved.
    pub async fn require(&self, need: Need) -> Result<Arc<View>> {
        let (cluster, started) = (self.cluster(), Instant::now());
        let (needed, grace) = match need {
            Need::Verdicts => (cluster.lookup_quorum(), 20),
            Need::Ledger => (cluster.ledger_scheme.quorum(), 100),
            // The leader may be the one still connecting, and a deal should miss nobody.
            Need::Patch => (cluster.update_quorum(), 100),
            Need::Deal => (cluster.update_quorum(), 500),
        };
        let fit = |health: &ServerHealth| match need {
            Need::Deal => health.shares.is_some(),
            _ => health.shares.and_then(ShareState::version).is_some(),
        };
        let count = |test: &dyn Fn(&ServerHealth) -> bool| {
            self.client.health().iter().filter(|it| test(it)).count()
        };
        let enough = |client: &Client| count(&fit) >= needed && client.view().is_some();

        let hopeful = |health: &ServerHealth| {
            health.problem.is_none() && health.shares != Some(ShareState::NeedsDeal)
        };
        let found = self.client.until(started + REFUSED_TIME, enough).await
            || (count(&hopeful) >= needed
                && self.client.until(started + CONNECT_TIME, enough).await);
        if !found {
            bail!(
                "this needs {needed} servers, and {} can serve; nothing was changed{}",
                count(&fit),
                self.troubles()
            );
        }
        self.hear_everyone(Duration::from_millis(grace)).await;
        let view = self.client.view().context("no server named a version")?;
        view.keys().context(Refusal::NotEnrolled)?;
        Ok(view)
    }

    /// Waits until each server has answered or failed to, for at most `limit`.
    pub async fn hear_everyone(&self, limit: Duration) {
        let settled = |health: &ServerHealth| health.shares.is_some() || health.problem.is_some();
        self.client
            .until(Instant::now() + limit, |client| client.health().iter().all(settled))
            .await;
    }

    /// The servers that are answering.
    pub fn reachable(&self) -> PartySet {
        self.client
            .health()
            .iter()
            .filter(|health| health.shares.is_some())
            .map(|health| health.server)
            .collect()
    }

    /// Whether the log has gone past this view.
    pub fn has_moved(&self, view: &View) -> bool {
        self.client.view().is_some_and(|latest| latest.head().version > view.head().version)
    }

    /// The pages rewritten after one version and up to another, unless a version was missed.
    pub async fn rewritten(&self, after: Version, through: Version) -> Option<BTreeSet<u32>> {
        let mut rewrites = self.rewrites.clone();
        let rewrites = rewrites
            .wait_for(|seen| seen.last_key_value().is_some_and(|(&last, _)| last >= through))
            .await
            .ok()?;
        let pages: Option<Vec<_>> =
            after.successors_through(through).map(|version| rewrites.get(&version)).collect();
        Some(pages?.into_iter().flatten().copied().collect())
    }

    /// Signs an order, and waits until a quorum has applied it or another has taken its place.
    pub async fn order(&self, base: Version, command: Command) -> Result<Settled> {
        let (cluster, deadline) = (self.cluster(), Instant::now() + ORDER_TIME);
        let is_pause = matches!(command, Command::Pause(_));
        // Only the very next version proves that an order lost. A pause that won can just be repeated.
        let is_displaced = |head: &Head| match is_pause {
            true => head.paused.max(head.dealt) > base,
            false => head.version == base.next(),
        };
        let (order, node) = (Order { base, command }, &self.node);
        let update = Arc::new(order.sign(cluster.id(), node.name(), &node.identity));
        let offer = |server: Party| self.offer(server, Request::Propose(update.clone()));
        let mut offers: FuturesUnordered<_> = cluster.parties().map(offer).collect();

        let digest = update.digest();
        let mut applied = 0;
        let mut objections = Vec::new();
        let mut cut_off = None;
        while Instant::now() < deadline
            && cut_off.is_none_or(|since: Instant| since.elapsed() < REFUSED_TIME)
        {
            match tokio::time::timeout(Duration::from_millis(100), offers.next()).await {
                Ok(Some((server, Ok(Reply::Settled(certified)))))
                    if self.client.learn(server, &certified) =>
                {
                    let head = &certified.head;
                    if head.update == digest {
                        applied += 1;
                        // A pause changes no share, and its time is already running.
                        if is_pause || applied >= cluster.update_quorum() {
                            return Ok(Settled::Applied(head.version));
                        }
                    } else if is_displaced(head) {
                        return Ok(Settled::Outdated);
                    }
                }
                Ok(Some((_, Err(refusal @ (Refusal::Invalid | Refusal::Flawed(_)))))) => {
                    objections.push(refusal)
                }
                Ok(None) => break,
                Ok(Some(_)) | Err(_) => {}
            }
            if objections.len() >= cluster.ledger_scheme.threshold()
                && let Some(reason) = objections.last()
            {
                bail!("the servers refuse the update: {reason}; nothing was changed");
            }
            cut_off = (self.reachable().len() < cluster.update_quorum())
                .then(|| cut_off.unwrap_or_else(Instant::now));
        }
        if is_pause {
            bail!("the servers did not agree in time; nothing was changed{}", self.troubles());
        }
        bail!(UnknownOutcome(match applied {
            0 => "contact with the servers was lost after the update was proposed",
            _ => "the update was agreed, but too few servers confirmed that they applied it",
        }))
    }

    /// Puts a request to one server, and again whenever its link comes back.
    async fn offer(&self, server: Party, request: Request) -> (Party, Result<Reply, Refusal>) {
        loop {
            let far = Instant::now() + ORDER_TIME;
            match self.client.call([(server, request.clone())]).next(far).await {
                Some((_, Ok(reply))) => return (server, Ok(reply)),
                Some((_, Err(Failure::Refused(refusal)))) if refusal != Refusal::Busy => {
                    return (server, Err(refusal));
                }
                _ => tokio::time::sleep(Duration::from_millis(20)).await,
            }
            self.client.until(far, |_| self.reachable().contains(server)).await;
        }
    }

    /// A line for each server that is in trouble, to follow an error.
    pub fn troubles(&self) -> String {
        let mut lines = String::new();
        for health in self.client.health() {
            if let Some(trouble) = trouble(&health) {
                let _ = write!(
                    lines,
                    "\n  server {} ({}): {trouble}",
                    health.server,
                    self.node.addresses()[health.server.index()]
                );
            }
        }
        lines
    }

    pub fn warn_of_liars(&self) {
        for health in
            self.client.health().iter().filter(|health| health.state == ServerState::Lying)
        {
            warn(format_args!("server {} is lying; its answers were left out", health.server));
        }
    }
}

/// What is wrong with a server, and what to do about it.
pub fn trouble(health: &ServerHealth) -> Option<String> {
    Some(match (health.state, health.shares) {
        (ServerState::Ok, _) => return None,
        (ServerState::Lying, _) => "it sent wrong shares; take it down and find out why".into(),
        (_, None) => health.problem.clone().unwrap_or_else(|| "it does not answer".into()),
        (_, Some(ShareState::Sound(version))) => format!("it is still at version {version}"),
        (_, Some(ShareState::Rebuilding)) => "it is rebuilding its shares from its peers".into(),
        (_, Some(ShareState::NeedsDeal)) => {
            "its shares are lost, and its peers cannot rebuild them; run `blindwall reshare`".into()
        }
    })
}
