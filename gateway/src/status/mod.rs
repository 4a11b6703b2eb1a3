//! The status page at `/` of the metrics port, for those who have no Grafana.
//!
//! The `history` keeps a few minutes of the metrics, `charts` draws them, and `page` sets them
//! beside the health of each server.

mod charts;
mod history;
mod page;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use blindwall_daemon::http::{Page, Routes};

use self::history::{History, INTERVAL, Reading};
use crate::gateway::Gateway;

#[derive(Default)]
pub struct Status(Mutex<State>);

#[derive(Default)]
struct State {
    history: History,
    /// Pages are served on a thread that also reads packets. So the charts are drawn only when
    /// asked for, and once a reading, however many ask.
    charts: Option<String>,
}

/// Adds a reading to the history at each interval.
pub async fn record(gateway: Arc<Gateway>) -> ! {
    let servers = gateway.client.node().addresses().len();
    loop {
        // Gathering reads `/proc`, which no packet should wait for.
        let registry = gateway.registry().clone();
        let read = move || Reading::new(&registry.gather(), servers, Instant::now());
        if let Ok(reading) = tokio::task::spawn_blocking(read).await {
            let mut state = gateway.status.state();
            state.history.push(reading);
            state.charts = None;
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

pub fn show(gateway: &Gateway) -> Page {
    let node = gateway.client.node();
    let facts = page::Facts {
        name: node.name().to_string(),
        ready: gateway.ready(),
        monitor: gateway.config().monitor,
        version: gateway.client.view().map(|view| view.head().version),
        quorum: node.cluster.lookup_quorum(),
        servers: gateway.client.health(),
    };
    let State { history, charts } = &mut *gateway.status.state();
    let charts = charts.get_or_insert_with(|| charts::draw(history));
    let body = page::render(&facts, &history.total(), charts);
    Page { content_type: "text/html; charset=utf-8", body }
}

impl Status {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no panic holds the lock")
    }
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
