//! The status page at `/` of the metrics port, for those who have no Grafana.
//!
//! The `history` keeps a few minutes of the metrics, `charts` draws them, and `page` sets them
//! beside the gateway's settings and problems, and the health of each server.

mod charts;
mod history;
mod page;
mod would_block;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use blindwall_client::Client;
use blindwall_daemon::http::{Page, Routes};
use prometheus::IntCounterVec;

use self::history::{History, INTERVAL, Reading};
use self::would_block::{Sighting, WouldBlock};
use crate::gateway::Gateway;
use crate::vault_report::VaultReport;
use crate::{readiness, vault_report};

pub struct Status {
    state: Mutex<State>,
    /// These peers are part of the list, so they are kept only if the port is closed to the
    /// network.
    would_block: Option<Mutex<WouldBlock>>,
}

#[derive(Default)]
struct State {
    history: History,
    /// Pages are served on a thread that also reads packets. So the charts are drawn only when
    /// asked for, and once a reading, however many ask.
    charts: Option<String>,
}

impl Status {
    /// For pages that are served at `address`.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            state: Mutex::default(),
            would_block: address.ip().is_loopback().then(Mutex::default),
        }
    }

    pub fn note_would_block(&self, peer: IpAddr, vaults: Option<String>, now: Instant) {
        if let Some(would_block) = &self.would_block {
            lock(would_block).note(peer, vaults, now);
        }
    }
}

/// Adds a reading to the history at each interval.
pub async fn record(gateway: Arc<Gateway>) -> ! {
    let servers = gateway.config().node.servers.len();
    loop {
        // Gathering reads `/proc`, which no packet should wait for.
        let registry = gateway.registry().clone();
        let read = move || Reading::new(&registry.gather(), servers, Instant::now());
        if let Ok(reading) = tokio::task::spawn_blocking(read).await {
            let mut state = lock(&gateway.status.state);
            state.history.push(reading);
            state.charts = None;
        }
        if let Some(would_block) = &gateway.status.would_block
            && !gateway.config().monitors_any()
        {
            *lock(would_block) = WouldBlock::default();
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

pub fn show(gateway: &Gateway) -> Page {
    let client = gateway.client();
    let node = client.map(Client::node);
    let filtered = gateway.survey.borrow().filtered.clone();
    let vaults = vault_report::gather(gateway);
    let count = |counters: &IntCounterVec, vault: &VaultReport| {
        counters.with_label_values(&[vault.name.as_str()]).get()
    };
    let row = |&report| page::VaultRow {
        report,
        blocked: count(&gateway.metrics.vaults.blocked, &report),
        would_block: count(&gateway.metrics.vaults.would_block, &report),
    };
    let facts = page::Facts {
        vaults: vaults.iter().map(row).collect(),
        name: node.map(|node| node.name().to_string()).unwrap_or_default(),
        problems: readiness::problems(gateway, &vaults),
        config: gateway.config(),
        filtered,
        version: client.and_then(Client::view).map(|view| view.head().version),
        quorum: node.map(|node| node.cluster.lookup_quorum()),
        servers: client.map(Client::health).unwrap_or_default(),
        addresses: node
            .map(|node| node.cluster.parties().map(|it| node.address(it)).collect())
            .unwrap_or_default(),
        would_block: sightings(gateway),
    };
    let State { history, charts } = &mut *lock(&gateway.status.state);
    let charts = charts.get_or_insert_with(|| charts::draw(history));
    let body = page::render(&facts, &history.total(), charts);
    Page { content_type: "text/html; charset=utf-8", body }
}

/// The peers that would be blocked, one a line, in a form that `blindwall why -` reads.
pub fn show_would_block(gateway: &Gateway) -> Page {
    let line = |Sighting { peer, flows, age, vaults }| {
        let vaults = vaults.map(|vaults| format!(" vault={vaults}")).unwrap_or_default();
        format!("{peer} # flows={flows} last={}s{vaults}\n", age.as_secs())
    };
    let body = match sightings(gateway) {
        Ok(sightings) => sightings.into_iter().map(line).collect(),
        Err(reason) => format!("# {reason}\n"),
    };
    Page { content_type: "text/plain; charset=utf-8", body }
}

/// The peers that would be blocked, or why they are not shown.
fn sightings(gateway: &Gateway) -> Result<Vec<Sighting>, &'static str> {
    match &gateway.status.would_block {
        _ if !gateway.config().monitors_any() => Err("This gateway is not in monitor mode."),
        Some(would_block) => Ok(lock(would_block).sightings(Instant::now())),
        None => Err("Peers are shown only when `metrics` is a loopback address. \
                     Set `log_blocked` to have them in the log."),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread panics with the lock")
}

/// Such as `340 µs` or `2.5 ms`.
fn duration(seconds: f64) -> String {
    let (value, unit) = match seconds {
        ..0.000_999_5 => (seconds * 1e6, "µs"),
        ..0.999_5 => (seconds * 1e3, "ms"),
        _ => (seconds, "s"),
    };
    let tenths = if value < 10.0 { 10.0 } else { 1.0 };
    format!("{} {unit}", (value * tenths).round() / tenths)
}

/// Such as `0.5`, `870` or `12.5k`.
fn amount(value: f64) -> String {
    let (value, unit) = match value {
        ..1e4 => (value, ""),
        ..1e6 => (value / 1e3, "k"),
        _ => (value / 1e6, "M"),
    };
    format!("{}{unit}", (value * 10.0).round() / 10.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_short_and_in_the_nearest_unit() {
        let durations = [5e-6, 3.404e-4, 9.999e-4, 2.54e-3, 0.1, 1.0].map(duration);
        assert_eq!(durations, ["5 µs", "340 µs", "1 ms", "2.5 ms", "100 ms", "1 s"]);
        assert_eq!(
            [0.0, 0.5, 870.0, 12_540.0, 3e6].map(amount),
            ["0", "0.5", "870", "12.5k", "3M"]
        );
    }
}
