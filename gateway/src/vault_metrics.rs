//! The metrics that the gateway keeps for each vault.

use blindwall_node::metrics::register;
use blindwall_protocol::VaultName;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry};

use crate::vault_report::{VaultReport, WORDS};

pub struct VaultMetrics {
    pub blocked: IntCounterVec,
    pub would_block: IntCounterVec,
    pub denied: IntCounterVec,
    state: IntGaugeVec,
    version: IntGaugeVec,
    budget_left: IntGaugeVec,
    budget_burst: IntGaugeVec,
}

impl VaultMetrics {
    pub fn new(registry: &Registry) -> Self {
        let counters =
            |name, help| register(registry, IntCounterVec::new(Opts::new(name, help), &["vault"]));
        let gauges =
            |name, help| register(registry, IntGaugeVec::new(Opts::new(name, help), &["vault"]));
        let state = Opts::new("blindwall_vault_state", "1 for the state that the vault is in.");
        Self {
            blocked: counters(
                "blindwall_vault_blocked_packets_total",
                "Queued packets that the vault blocked.",
            ),
            would_block: counters(
                "blindwall_vault_would_block_packets_total",
                "Packets that passed, and that the vault would block if it were enforced.",
            ),
            denied: counters(
                "blindwall_budget_denied_total",
                "Addresses that were not asked about, for want of budget.",
            ),
            state: register(registry, IntGaugeVec::new(state, &["vault", "state"])),
            version: gauges("blindwall_vault_list_version", "The latest certified version."),
            budget_left: gauges(
                "blindwall_budget_left_addresses",
                "Addresses that the gateway could ask about now.",
            ),
            budget_burst: gauges(
                "blindwall_budget_burst_addresses",
                "The most addresses that the gateway can save up.",
            ),
        }
    }

    pub fn show(&self, report: &VaultReport) {
        let name = report.name.as_str();
        // A series that starts at its first event shows no increase for it.
        for counters in self.counters() {
            counters.with_label_values(&[name]);
        }
        for word in WORDS {
            self.state.with_label_values(&[name, word]).set((word == report.word()).into());
        }
        let values = [
            report.version.map(|version| version.0 as i64),
            report.allowance.map(|allowance| allowance.left.into()),
            report.allowance.map(|allowance| allowance.budget.burst.get().into()),
        ];
        for (gauges, value) in self.gauges().into_iter().zip(values) {
            if let Some(value) = value {
                gauges.with_label_values(&[name]).set(value);
            }
        }
    }

    /// Ends the series of a vault that was deleted. It may not have had them all.
    pub fn remove(&self, name: VaultName) {
        let name = name.as_str();
        self.counters().iter().for_each(|counters| drop(counters.remove_label_values(&[name])));
        self.gauges().iter().for_each(|gauges| drop(gauges.remove_label_values(&[name])));
        WORDS.iter().for_each(|word| drop(self.state.remove_label_values(&[name, word])));
    }

    fn counters(&self) -> [&IntCounterVec; 3] {
        [&self.blocked, &self.would_block, &self.denied]
    }

    fn gauges(&self) -> [&IntGaugeVec; 3] {
        [&self.version, &self.budget_left, &self.budget_burst]
    }
}
