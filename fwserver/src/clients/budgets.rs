//! What each gateway has spent of its budget, in each vault.
//!
//! The counts are this server's own, and are not stored: a restart gives each gateway a whole burst here.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_node::metrics::register;
use blindwall_protocol::VaultName;
use blindwall_protocol::budget::{Budget, Spending};
use blindwall_protocol::identity::Name;
use blindwall_protocol::roster::Roster;
use prometheus::{GaugeVec, IntCounter, IntCounterVec, Opts, Registry};
use tokio::sync::watch;

use crate::agreed::Decisions;
use crate::threads::lock;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Budgets {
    accounts: Mutex<HashMap<(Name, VaultName), Account>>,
    answered: IntCounterVec,
    refused: IntCounterVec,
    used: GaugeVec,
    rates: GaugeVec,
}

struct Account {
    spending: Spending,
    answered: IntCounter,
    refused: IntCounter,
}

impl Budgets {
    pub fn new(registry: &Registry) -> Self {
        let labels = ["client", "vault"];
        let counters =
            |name, help| register(registry, IntCounterVec::new(Opts::new(name, help), &labels));
        let gauges = |name, help| register(registry, GaugeVec::new(Opts::new(name, help), &labels));
        Self {
            accounts: Mutex::default(),
            answered: counters(
                "blindwall_budget_spent_addresses_total",
                "Addresses that each gateway was answered about.",
            ),
            refused: counters(
                "blindwall_budget_refused_addresses_total",
                "Addresses refused because a gateway's budget was used up.",
            ),
            used: gauges(
                "blindwall_budget_used_ratio",
                "The part of a gateway's burst that is in use.",
            ),
            rates: gauges(
                "blindwall_budget_addresses_per_second",
                "The rate of a gateway's budget.",
            ),
        }
    }

    /// Counts a batch's addresses. False if they are more than the budget, if there is one, has left.
    pub fn spend(
        &self,
        gateway: Name,
        vault: VaultName,
        budget: Option<Budget>,
        addresses: usize,
    ) -> bool {
        let mut accounts = lock(&self.accounts);
        let account = accounts.entry((gateway, vault)).or_insert_with(|| self.open(gateway, vault));
        let affordable =
            budget.is_none_or(|budget| account.spending.spend(budget, addresses, Instant::now()));
        let counter = if affordable { &account.answered } else { &account.refused };
        counter.inc_by(addresses as u64);
        affordable
    }

    /// The addresses of a gateway's burst that are in use.
    pub fn spent(&self, gateway: Name, vault: VaultName, budget: Option<Budget>) -> u32 {
        let Some(budget) = budget else { return 0 };
        let accounts = lock(&self.accounts);
        accounts.get(&(gateway, vault)).map_or(0, |it| it.spending.spent(budget, Instant::now()))
    }

    /// Keeps the metrics current.
    pub async fn report(self: Arc<Self>, decisions: watch::Receiver<Decisions>) {
        loop {
            let roster = decisions.borrow().state.roster().clone();
            self.show(&roster);
            tokio::time::sleep(REPORT_INTERVAL).await;
        }
    }

    /// Gives each gateway an account in each vault, since a series that starts at its first event
    /// shows no increase for it, and closes those that are left over.
    fn show(&self, roster: &Roster) {
        let now = Instant::now();
        let mut accounts = lock(&self.accounts);
        for gateway in roster.gateways().map(|enrolled| enrolled.member.name) {
            for vault in &roster.vaults {
                accounts
                    .entry((gateway, vault.name))
                    .or_insert_with(|| self.open(gateway, vault.name));
            }
        }
        accounts.retain(|&(gateway, vault), account| {
            let labels = [&*gateway.to_string(), vault.as_str()];
            let enrolled = roster.enrolled(gateway).filter(|_| roster.vault(vault).is_some());
            if let Some(budget) = enrolled.and_then(|enrolled| enrolled.budget) {
                let used =
                    f64::from(account.spending.spent(budget, now)) / f64::from(budget.burst.get());
                self.used.with_label_values(&labels).set(used);
                self.rates.with_label_values(&labels).set(budget.rate.get().into());
            } else {
                let _ = (
                    self.used.remove_label_values(&labels),
                    self.rates.remove_label_values(&labels),
                );
            }
            // The roster may be a moment old, and closing a new gateway's account would refill it.
            !roster.revoked.contains(&gateway) && !roster.deleted.contains(&vault)
        });
    }

    fn open(&self, gateway: Name, vault: VaultName) -> Account {
        let labels = [&*gateway.to_string(), vault.as_str()];
        Account {
            spending: Spending::new(0, Instant::now()),
            answered: self.answered.with_label_values(&labels),
            refused: self.refused.with_label_values(&labels),
        }
    }
}
