//! Starts the gateway's parts, and stops them.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use anyhow::{Context, Result, bail};
use blindwall_daemon::http;
use futures_util::future::{BoxFuture, try_join_all};
use rustix::net::sockopt::set_ip_freebind;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::gateway::Gateway;
use crate::kernel::queue::Queue;
use crate::kernel::table::Table;
use crate::rule_writer::RuleWriter;
use crate::ruleset::Ruleset;
use crate::status::{self, Status};
use crate::survey::Surveyor;
use crate::{keys, list_changes, readiness, vault_watch, worker};

/// Filters packets until SIGTERM or SIGINT.
pub fn run(path: &Path, metrics: Option<SocketAddr>) -> Result<()> {
    let result = runtime()?.block_on(serve(path, metrics));
    if result.is_err() {
        match leave_failure_policy(path) {
            Ok(true) => tracing::warn!(
                "new flows are dropped until it starts, or you run `blindwall-gateway cleanup`"
            ),
            Ok(false) => {}
            Err(error) => tracing::debug!("cannot apply the failure policy: {error:#}"),
        }
    }
    result
}

/// Puts `drop` in force for a gateway that cannot run, unless earlier rules are in place. Tells
/// whether it did.
fn leave_failure_policy(path: &Path) -> Result<bool> {
    let Some(config) = Config::salvage(path).filter(|config| !config.fails_open()) else {
        return Ok(false);
    };
    let site = Surveyor::new()?.survey(&config).site;
    Table::open()?.stand_in(&Ruleset::policy_only(&config, &site))
}

async fn serve(path: &Path, metrics: Option<SocketAddr>) -> Result<()> {
    let terminated = blindwall_daemon::terminated()?;
    let hangups = signal(SignalKind::hangup())?;

    // A second gateway must be refused before it touches the rules of the first.
    let config = Arc::new(Config::load(path)?);
    let table = Table::open()?;
    let bind = |number| Queue::bind(number, config.queue_length, config.fails_open());
    let mut queues = config.queue_numbers().map(bind).collect::<Result<Vec<_>>>()?;
    let address = metrics.unwrap_or(config.metrics);
    let listener = listen(address)
        .await
        .with_context(|| format!("cannot serve metrics on {address}, so change `metrics`"))?;

    let mut surveyor = Surveyor::new()?;
    let survey = surveyor.survey(&config);
    tracing::info!(wan = ?survey.filtered, metrics = %address, "starting");
    let (wake, woken) = mpsc::sync_channel(1);
    let gateway = Arc::new(Gateway::new(config, survey, Status::new(address), wake));
    let changes = keys::connect(&gateway, path);
    let rule_writer = RuleWriter::start(table, &gateway)?;

    // The first queue shares this thread with the links to the servers.
    let first = queues.remove(0);
    let file = path.to_owned();
    let mut threads = vec![
        spawn("rules", &gateway, move |gateway| {
            rule_writer.run(gateway, &woken);
            Ok(())
        })?,
        spawn("survey", &gateway, move |gateway| surveyor.run(gateway, &file))?,
    ];
    for (index, queue) in (1..).zip(queues) {
        threads.push(spawn(&format!("queue-{index}"), &gateway, move |gateway| {
            Ok(runtime()?.block_on(worker::run(gateway, index, queue))?)
        })?);
    }
    let work = async {
        let first = async { worker::run(&gateway, 0, first).await.context("a queue failed") };
        tokio::try_join!(first, try_join_all(threads)).map(drop)
    };

    // As tasks, these are polled only when they have something to do, and not with each packet.
    tokio::spawn(http::serve(listener, gateway.clone()));
    tokio::spawn(status::record(gateway.clone()));
    tokio::spawn(readiness::announce(gateway.clone()));
    let following = tokio::spawn({
        let gateway = gateway.clone();
        let path = path.to_owned();
        async move {
            let changes = match changes {
                Some(changes) => changes,
                None => keys::keep_connecting(&gateway, &path).await,
            };
            let client = gateway.client().expect("it has just started");
            tokio::join!(
                vault_watch::run(&gateway, client),
                list_changes::follow(&gateway, changes)
            )
        }
    });
    tokio::spawn(obey(gateway.clone(), hangups, terminated));
    blindwall_daemon::notify_ready();

    tokio::select! {
        result = work => result?,
        Err(error) = following => bail!("stopped following the list: {error}"),
    }
    tracing::info!("stopped; the rules stay until `blindwall-gateway cleanup` removes them");
    Ok(())
}

/// The gateway starts before the network, so the address may be one that the machine lacks as yet.
async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            tracing::warn!("metrics will be served once this machine has the address {address}");
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            set_ip_freebind(&socket, true)?;
            socket.bind(address)?;
            socket.listen(128)
        }
        result => result,
    }
}

/// Obeys signals, and feeds systemd's watchdog.
async fn obey(gateway: Arc<Gateway>, mut hangups: Signal, terminated: impl Future) {
    let reloads = async {
        while hangups.recv().await.is_some() {
            gateway.reload_requested.store(true, Relaxed);
        }
    };
    let watchdog = blindwall_daemon::watchdog(|| gateway.health().is_ok());
    tokio::select! {
        _ = terminated => {}
        _ = async { tokio::join!(reloads, watchdog) } => {}
    }
    gateway.stopping.send_replace(true);
}

/// Runs `work` on a new thread, and gives a future of its result.
fn spawn(
    name: &str,
    gateway: &Arc<Gateway>,
    work: impl FnOnce(&Gateway) -> Result<()> + Send + 'static,
) -> io::Result<BoxFuture<'static, Result<()>>> {
    let gateway = gateway.clone();
    let (done, result) = oneshot::channel();
    thread::Builder::new().name(name.into()).spawn(move || {
        let result = work(&gateway);
        // The last handle closes the audit log, which must happen before the process ends.
        drop(gateway);
        done.send(result)
    })?;
    let failed = format!("the thread {name} failed");
    Ok(Box::pin(async move { result.await.context(failed.clone())?.context(failed) }))
}

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}
