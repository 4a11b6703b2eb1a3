//! What both daemons do alike: logs, signals, systemd, and the metrics port.

pub mod http;
mod listener;

use std::io;
use std::sync::Arc;

use blindwall_node::Node;
use blindwall_node::metrics::register;
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntGauge, Registry};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

pub use self::listener::accept_forever;

/// Logs to standard error, at the level in `BLINDWALL_LOG` (default `info`).
pub fn init_logging() {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let level = std::env::var("BLINDWALL_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(Level::INFO);
    // The consensus engine reports every round, and warns of much that is routine here.
    let targets = Targets::new().with_target("blindwall", level).with_default(match level {
        Level::TRACE => Level::DEBUG,
        _ => Level::ERROR,
    });
    let format = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(format).with(targets).init();
}

/// Starts listening for SIGTERM and SIGINT, and gives a future that ends on the first of them.
pub fn terminated() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Tells systemd, if it started us, that start-up is over.
pub fn notify_ready() {
    notify(NotifyState::Ready);
}

/// Feeds systemd's watchdog, if it has one, for as long as `alive` holds and this task is polled.
pub async fn watchdog(alive: impl Fn() -> bool) {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        if alive() {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(limit / 4).await;
    }
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach systemd");
    }
}

/// A registry that holds the process's own metrics and the expiry of its certificate.
pub fn registry(node: &Arc<Node>) -> Registry {
    let registry = Registry::new();
    registry.register(Box::new(ProcessCollector::for_self())).expect("the registry is empty");
    let help = "When this machine's certificate expires. Only release 1 heeds that.";
    let expiry =
        register(&registry, IntGauge::new("blindwall_certificate_expiry_timestamp_seconds", help));
    expiry.set(node.credential.expires as i64);
    registry
}
