//! How much of its budget a gateway has left, so that it can choose what to spend that on.
//!
//! The client counts what it asks. The servers' own counts come with each heartbeat, and raise that
//! count if another process uses the same key.

use std::time::Instant;

use blindwall_protocol::VaultName;
use blindwall_protocol::budget::{Budget, Spending};

use crate::{Client, Shared, State};

/// A gateway's budget in one vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    /// As the roster has it.
    pub budget: Budget,
    /// The addresses that the servers would answer about now.
    pub left: u32,
}

impl Client {
    /// None if this machine has no budget to keep to.
    pub fn allowance(&self) -> Option<Allowance> {
        let budget = self.shared.budget()?;
        let spending = self.shared.state().vaults.get(&self.vault).map(|vault| vault.spending);
        let left = spending.map_or(budget.burst.get(), |it| it.left(budget, Instant::now()));
        Some(Allowance { budget, left })
    }
}

impl Shared {
    fn budget(&self) -> Option<Budget> {
        self.roster.borrow().as_ref()?.enrolled(self.node.name())?.budget
    }

    /// Counts addresses that are being asked about. If they are too many, the servers will refuse
    /// them, and count nothing either.
    pub(crate) fn note_asked(&self, state: &mut State, vault: VaultName, addresses: usize) {
        if let (Some(budget), Some(vault)) = (self.budget(), state.vaults.get_mut(&vault)) {
            let _ = vault.spending.spend(budget, addresses, Instant::now());
        }
    }

    /// Raises each count to what a quorum of servers will go by. A liar alone cannot move that.
    pub(crate) fn heed_spending(&self, state: &mut State, now: Instant) {
        let Some(budget) = self.budget() else { return };
        for (name, vault) in &mut state.vaults {
            let counts = state.links.iter().filter_map(|link| link.spending(*name));
            let mut counts: Vec<_> = counts.map(|spending| spending.spent(budget, now)).collect();
            counts.sort_unstable();
            if let Some(&spent) = counts.get(self.node.cluster.lookup_quorum() - 1)
                && spent > vault.spending.spent(budget, now)
            {
                vault.spending = Spending::new(spent, now);
            }
        }
    }
}
