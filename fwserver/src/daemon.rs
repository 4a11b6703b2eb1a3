//! Start-up, the wiring of the parts, the listener, and shutdown.

use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use blindwall_daemon::{accept_forever, http};
use blindwall_mpc::{Csprng, Party};
use blindwall_node::seeds::{self, Seeds};
use blindwall_node::{Node, config};
use blindwall_protocol::commit::Validators;
use blindwall_protocol::identity::Role;
use blindwall_protocol::lineage::Lineage;
use blindwall_protocol::message::PeerMessage;
use blindwall_protocol::rights::Membership;
use blindwall_protocol::{Format, VaultName};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::watch;

use crate::agreed::{Decisions, LogThread, Outside, Replica};
use crate::clients::{self, Budgets, Clients, LookupService, Quotas};
use crate::config::{Arguments, Command, Config};
use crate::egress::{self, Egress};
use crate::health::{Health, RETIRED};
use crate::metrics::Metrics;
use crate::peer_links::PeerLinks;
use crate::peers::Links;
use crate::repair::Donor;
use crate::state::State;
use crate::store::Folder;
use crate::supervisor::{Appliers, Supervisor};
use crate::vaults::Vaults;

/// Handshakes in progress, before anyone is known.
const MAX_HANDSHAKES: usize = 256;

/// What a server is made from.
struct Setup {
    node: Arc<Node>,
    seeds: Seeds,
    folder: Folder,
    egress: egress::Options,
    probes_per_second: NonZeroU32,
}

pub fn run(arguments: Arguments) -> Result<()> {
    if let Some(Command::Keygen { dir }) = &arguments.command {
        println!("{}", blindwall_node::keygen::keygen(dir)?);
        return Ok(());
    }
    let config: Config = config::read(&arguments.config)?;
    let folder = config::folder(&arguments.config);
    let node = Node::load(&config.node, folder, Role::Server)?;
    let seeds = first_seeds(&node, &folder.join(&config.seeds))?;
    if arguments.check {
        println!("{}: ok, {}", arguments.config.display(), node.name());
        return Ok(());
    }

    blindwall_daemon::init_logging();
    let setup = Setup {
        node,
        seeds,
        folder: Folder::open(arguments.data.unwrap_or_else(|| folder.join(&config.data)))?,
        egress: arguments.egress,
        probes_per_second: config.probes_per_second,
    };
    // One thread answers fastest, as nothing hops between cores; more help with many gateways.
    let mut runtime = match config.threads.get() {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = runtime.worker_threads(config.threads.get().into()).enable_all().build()?;
    let result = runtime.block_on(async {
        let metrics = arguments.metrics.as_ref().unwrap_or(&config.metrics);
        let listener = TcpListener::bind(config.listen).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {}; change `listen`", config.listen))?;
        let pages = TcpListener::bind(metrics).await;
        let pages = pages
            .with_context(|| format!("cannot serve metrics on {metrics}; change `metrics`"))?;
        serve(setup, listener, pages).await
    });
    // Everything is written crash-safely, so there is nothing to wait for.
    runtime.shutdown_background();
    result
}

async fn serve(setup: Setup, listener: TcpListener, pages: TcpListener) -> Result<()> {
    let terminated = blindwall_daemon::terminated()?;
    let Setup { node, seeds, folder, egress, probes_per_second } = setup;
    let Node { cluster, identity, .. } = &*node;
    let scheme = &cluster.scheme;
    let me = node.name().party().filter(|me| me.index() < scheme.parties());
    let me = me.context("this certificate is not of one of the cluster's servers")?;
    let log_config = blindwall_log::Config {
        validators: Validators::clone(node.lineage().validators()),
        me: me.id(),
        key: identity.signing_key().clone(),
    };

    // What the parts share.
    let metrics = Arc::new(Metrics::new(&node));
    let egress = Arc::new(Egress::new(&egress, &log_config));
    let links = Arc::new(Links::new(me, scheme.parties(), egress.clone()));
    let vaults = Arc::new(Vaults::default());
    let (decided, decisions) = watch::channel(Decisions::new(State::genesis(cluster)));
    let (log_thread, log) =
        LogThread::new(node.clone(), folder.log(), vaults.clone(), metrics.clone());

    // The stored log, and then the stored shares of the vaults that it names.
    let mut supervisor = Supervisor {
        cluster: cluster.clone(),
        identity: identity.clone(),
        folder: folder.into(),
        decisions: decisions.clone(),
        vaults: vaults.clone(),
        links: links.clone(),
        log: log.clone(),
        metrics: metrics.clone(),
        follows_log: egress.applies_updates(),
    };
    let outside = World { node: node.clone(), links: links.clone() };
    let replica =
        Replica::new(cluster.clone(), identity.clone(), me, decided, outside, Instant::now());
    let log_stopped = log_thread.start(log_config, replica).await?;
    let mut appliers = Appliers::default();
    supervisor.catch_up(&mut appliers).await?;

    // The ways in.
    let donor = Donor { me, scheme: scheme.clone(), seeds };
    let peer_links = PeerLinks::start(
        node.clone(),
        links.clone(),
        vaults.clone(),
        log.clone(),
        donor,
        metrics.clone(),
    );
    let budgets = Arc::new(Budgets::new(&metrics.registry));
    tokio::spawn(budgets.clone().report(decisions.clone()));
    let clients = Arc::new(Clients {
        node: node.clone(),
        links,
        lookups: LookupService {
            cluster: cluster.clone(),
            identity: identity.clone(),
            me,
            durations: metrics.evaluation.clone(),
            rng: Csprng::from_os().into(),
        },
        quotas: Quotas::new(probes_per_second),
        budgets,
        decisions,
        vaults: vaults.clone(),
        log: log.clone(),
        egress,
        metrics: metrics.clone(),
    });
    let store = vaults.get(VaultName::MAIN).context("the log has no main vault")?.store.clone();
    let health =
        Health { node: node.clone(), registry: metrics.registry.clone(), log: log.clone(), store };
    tokio::spawn(http::serve(pages, Arc::new(health)));
    tokio::spawn(blindwall_daemon::watchdog(move || log.is_responsive()));

    tracing::info!(name = %node.name(), address = %listener.local_addr()?, "serving");
    tokio::spawn(announce_retirement(node.clone()));
    blindwall_daemon::notify_ready();
    tokio::spawn(accept_forever(listener, MAX_HANDSHAKES, move |tcp| {
        greet(node.clone(), peer_links.clone(), clients.clone(), tcp)
    }));
    tokio::select! {
        () = terminated => tracing::info!("stopping"),
        stopped = log_stopped => return Err(stopped.unwrap_or_else(|_| anyhow!("the log's thread panicked"))),
        stopped = tokio::spawn(supervisor.run(appliers)) => match stopped?? {},
    }
    Ok(())
}

/// The seeds that release 1's `init` wrote. Only its own servers have them, and need them.
fn first_seeds(node: &Node, path: &Path) -> Result<Seeds> {
    let description = &node.cluster.description;
    let has_them =
        description.format == Format::First.number() && description.servers.contains(node.member());
    let count = node.cluster.scheme.repair().map_or(0, |repair| repair.seed_count());
    Ok(if has_them { seeds::read(path, count)? } else { Seeds::default() })
}

async fn announce_retirement(node: Arc<Node>) {
    if node
        .watch_lineage()
        .wait_for(|it| it.charter().retired.contains(&node.credential.key))
        .await
        .is_ok()
    {
        tracing::warn!("{RETIRED}");
    }
}

/// The log's way to the peers, and to this machine's own record of them.
struct World {
    node: Arc<Node>,
    links: Arc<Links>,
}

impl Outside for World {
    fn send(&self, to: Party, message: Vec<u8>) {
        self.links.send(to.into(), &PeerMessage::Log(message));
    }

    fn ratify(&self, lineage: &Lineage) {
        if self.node.learn(lineage.amendments()).is_err() {
            self.node.start_over(lineage.clone());
        }
    }
}

/// Finds out who is calling, and hands the link to the part that serves that role.
async fn greet(node: Arc<Node>, peer_links: Arc<PeerLinks>, clients: Arc<Clients>, tcp: TcpStream) {
    match node.tls.accept(tcp).await {
        Ok((stream, caller)) => drop(match caller.name.role.rights().membership {
            Membership::Peer => tokio::spawn(peer_links.accept(stream, caller)),
            Membership::Client => tokio::spawn(clients::serve(clients, stream, caller)),
        }),
        Err(error) => {
            clients.metrics.rejected.inc();
            tracing::debug!(%error, "a handshake failed");
        }
    }
}
