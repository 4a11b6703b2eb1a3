//! Starts the gateway's parts, reloads its settings, and stops it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use blindwall_client::audit::AuditLog;
use blindwall_client::{Client, ClientOptions};
use blindwall_daemon as service;
use blindwall_daemon::http::{self, Routes};
use blindwall_node::Node;
use blindwall_node::config::folder;
use blindwall_protocol::identity::Role;
use futures_util::future::{BoxFuture, try_join_all};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::gateway::{Gateway, Settings};
use crate::kernel::links;
use crate::kernel::queue::Queue;
use crate::kernel::table::Table;
use crate::rule_writer::RuleWriter;
use crate::{list_changes, status, worker};

/// Reads the configuration and the keys that it names.
pub fn load(path: &Path) -> Result<(Config, Arc<Node>)> {
    let config = Config::load(path)?;
    let node = Node::load(&config.node, folder(path), Role::Gateway)?;
    if config.audit_log.is_some() && !node.cluster.choices().agreement {
        bail!("{}: this cluster has agreement off, so remove `audit_log`", path.display());
    }
    Ok((config, node))
}

/// Filters packets until SIGTERM or SIGINT.
pub fn run(path: &Path, metrics: Option<SocketAddr>) -> Result<()> {
    runtime()?.block_on(serve(path, metrics))
}

async fn serve(path: &Path, metrics: Option<SocketAddr>) -> Result<()> {
    let (terminated, hangups) = (service::terminated()?, signal(SignalKind::hangup())?);

    // Whatever can be refused is refused before the rules change.
    let (config, node) = load(path)?;
    let table = Table::open()?;
    let site = links::survey(&config.wan)?;
    let bind = |number| Queue::bind(number, config.queue_length, config.fails_open());
    let mut queues = config.queue_numbers().map(bind).collect::<Result<Vec<_>>>()?;
    let address = metrics.unwrap_or(config.metrics);
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve metrics on {address}, so change `metrics`"))?;
    let audit = config.audit_log.as_ref().map(|log| {
        let log = folder(path).join(log);
        AuditLog::open(&log, node.clone(), config.audit_addresses)
            .with_context(|| format!("cannot open the audit log {}", log.display()))
    });

    let registry = service::registry(&node);
    let options = ClientOptions { metrics: Some(registry.clone()), audit: audit.transpose()? };
    let (client, changes) = Client::start(node, options);
    let (wake, woken) = mpsc::sync_channel(1);
    let settings = Settings { config: Arc::new(config), site };
    tracing::info!(wan = ?settings.site.interfaces, metrics = %address, "starting");
    let gateway = Arc::new(Gateway::new(settings, client, registry, wake));
    let rule_writer = RuleWriter::start(table, &gateway)?;

    // The first queue shares this thread with the links to the servers.
    let first = queues.remove(0);
    let mut threads = vec![spawn("rules", &gateway, move |gateway| {
        rule_writer.run(gateway, &woken);
        Ok(())
    })?];
    for (index, queue) in (1..).zip(queues) {
        threads.push(spawn(&format!("queue-{index}"), &gateway, move |gateway| {
            runtime()?.block_on(worker::run(gateway, index, queue))
        })?);
    }
    let work = async {
        let first = async { worker::run(&gateway, 0, first).await.context("a queue failed") };
        tokio::try_join!(first, try_join_all(threads)).map(drop)
    };

    // As tasks, these are polled only when they have something to do, and not with each packet.
    tokio::spawn(http::serve(listener, gateway.clone()));
    tokio::spawn(status::record(gateway.clone()));
    tokio::spawn(announce_readiness(gateway.clone()));
    let list_changes = tokio::spawn({
        let gateway = gateway.clone();
        async move { list_changes::run(&gateway, changes).await }
    });
    tokio::spawn(obey(gateway.clone(), path.to_owned(), hangups, terminated));
    service::notify_ready();

    tokio::select! {
        result = work => result?,
        Err(error) = list_changes => bail!("stopped following the list: {error}"),
    }
    tracing::info!("stopped; the rules stay until `blindwall-gateway cleanup` removes them");
    Ok(())
}

/// Obeys signals, and feeds systemd's watchdog.
async fn obey(gateway: Arc<Gateway>, path: PathBuf, mut hangups: Signal, terminated: impl Future) {
    let reloads = async {
        while hangups.recv().await.is_some() {
            match reload(&gateway, &path) {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(error) => tracing::error!("kept the old configuration: {error:#}"),
            }
        }
    };
    let watchdog = service::watchdog(|| gateway.healthy().is_ok());
    tokio::select! {
        _ = terminated => {}
        _ = async { tokio::join!(reloads, watchdog) } => {}
    }
    gateway.stopping.send_replace(true);
}

/// Applies the whole of a changed configuration, or none of it.
fn reload(gateway: &Gateway, path: &Path) -> Result<()> {
    let config = Arc::new(Config::load(path)?);
    if let Some(setting) = gateway.config().needs_restart_for(&config) {
        bail!("changing `{setting}` takes a restart");
    }
    let site = links::survey(&config.wan)?;
    gateway.settings.send_replace(Settings { config: config.clone(), site });
    gateway.with_cache(|cache| cache.reconfigure(config));
    Ok(())
}

/// Logs each change of readiness, with its reason.
async fn announce_readiness(gateway: Arc<Gateway>) {
    let mut last = None;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let state = gateway.ready();
        match &state {
            _ if last.as_ref() == Some(&state) => {}
            Ok(()) => tracing::info!("ready"),
            Err(reason) => tracing::warn!("not ready: {reason}"),
        }
        last = Some(state);
    }
}

/// Runs `work` on a new thread, and gives a future of its result.
fn spawn(
    name: &str,
    gateway: &Arc<Gateway>,
    work: impl FnOnce(&Gateway) -> io::Result<()> + Send + 'static,
) -> io::Result<BoxFuture<'static, Result<()>>> {
    let (gateway, (done, result)) = (gateway.clone(), oneshot::channel());
    thread::Builder::new().name(name.into()).spawn(move || {
        let result = work(&gateway);
        // The last handle closes the audit log, which must happen before the process ends.
        drop(gateway);
        done.send(result)
    })?;
    let failed = format!("the thread {name} failed");
    Ok(Box::pin(async move { result.await.context(failed.clone())?.context(failed) }))
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}
