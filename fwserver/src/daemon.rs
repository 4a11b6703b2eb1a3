//! Start-up, the listener, and shutdown.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use blindwall_protocol::identity::Role;
use blindwall_protocol::listener::accept_forever;
use blindwall_protocol::node::Node;
use blindwall_protocol::{config, daemon, http, seeds};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;

use crate::config::{Arguments, Config};
use crate::egress::Egress;
use crate::server::Server;
use crate::store::Folder;
use crate::{agreed, apply, clients, peers};

/// Handshakes in progress, before anyone is known.
const MAX_HANDSHAKES: usize = 256;

pub fn run(arguments: Arguments) -> Result<()> {
    let config: Config = config::read(&arguments.config)?;
    let folder = config::folder(&arguments.config);
    let node = Node::load(&config.node, folder, Role::Server)?;
    let seed_count = node.cluster.scheme.repair().map_or(0, |repair| repair.seed_count());
    let seeds = seeds::read(&folder.join(&config.seeds), seed_count)?;
    if arguments.check {
        println!("{}: ok, {}", arguments.config.display(), node.name());
        return Ok(());
    }

    daemon::init_logging();
    let data = Folder::open(arguments.data.unwrap_or_else(|| folder.join(&config.data)))?;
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
        let egress = Egress::new(&arguments.egress, &node);
        let (server, events) = Server::new(node, seeds, data, egress, config.probes_per_second)?;
        serve(server, events, listener, pages).await
    });
    // Everything is written crash-safely, so there is nothing to wait for.
    runtime.shutdown_background();
    result
}

async fn serve(
    server: Arc<Server>,
    events: agreed::Events,
    listener: TcpListener,
    pages: TcpListener,
) -> Result<()> {
    let terminated = daemon::terminated()?;
    let applier = apply::Applier::open(server.clone())?;
    let log = agreed::start(server.clone(), events).await?;
    peers::dial(&server);
    tokio::spawn(peers::heartbeat(server.clone()));
    tokio::spawn(http::serve(pages, server.clone()));
    tokio::spawn(daemon::watchdog({
        let server = server.clone();
        move || server.log.is_responsive()
    }));

    tracing::info!(name = %server.node.name(), address = %listener.local_addr()?, "serving");
    daemon::notify_ready();
    tokio::spawn(accept_forever(listener, MAX_HANDSHAKES, move |stream| {
        greet(server.clone(), stream)
    }));
    tokio::select! {
        () = terminated => tracing::info!("stopping"),
        stopped = log => return Err(stopped.unwrap_or_else(|_| anyhow!("the log's thread panicked"))),
        stopped = tokio::spawn(applier.run()) => return Err(stopped?),
    }
    Ok(())
}

/// Finds out who is calling, and hands the link to the code for that role.
async fn greet(server: Arc<Server>, tcp: TcpStream) {
    match server.node.tls.accept(tcp).await {
        Ok((stream, caller)) if caller.name.role == Role::Server => {
            drop(tokio::spawn(peers::accept(server, stream, caller)))
        }
        Ok((stream, caller)) => drop(tokio::spawn(clients::serve(server, stream, caller))),
        Err(error) => {
            server.metrics.rejected.inc();
            tracing::debug!(%error, "a handshake failed");
        }
    }
}
