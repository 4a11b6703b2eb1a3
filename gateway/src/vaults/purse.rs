//! Shares out the gateway's budget in one vault, so that a flood of new sources cannot take it all.
//!
//! An address is paid for when it is gathered. So what waits to be sent, by any queue, counts.

use std::time::{Duration, Instant};

use blindwall_client::Allowance;
use blindwall_protocol::budget::{Budget, Spending};

/// How long the budget counts as short after it last failed to cover an address.
const SHORTAGE: Duration = Duration::from_secs(10);

/// Who wants a lookup, from the weakest claim to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// A source that is new to the vault, with a new flow.
    Stranger,
    /// An open flow whose peer is new to the vault. Under `accept` a flood can make many of these.
    OpenFlow,
    /// A flow that the inside opens, or a peer that the vault has answered about before.
    Reserved,
}

#[derive(Default)]
pub struct Purse {
    /// None is no limit.
    budget: Option<Budget>,
    spending: Option<Spending>,
    last_denial: Option<Instant>,
    denied: u64,
}

impl Claim {
    /// The part of the burst that this claim must leave for stronger ones.
    fn reserve(self, budget: Budget) -> usize {
        let burst = budget.burst.get() as usize;
        match self {
            Self::Stranger => burst / 4,
            Self::OpenFlow => burst / 8,
            Self::Reserved => 0,
        }
    }
}

impl Purse {
    pub fn set_budget(&mut self, budget: Option<Budget>) {
        if self.budget != budget {
            self.budget = budget;
            self.last_denial = None;
        }
    }

    /// Pays for all of these addresses, or for none.
    #[must_use]
    pub fn spend(&mut self, claim: Claim, addresses: usize, now: Instant) -> bool {
        let Some(budget) = self.budget else { return true };
        let spending = self.spending.get_or_insert(Spending::new(0, now));
        let is_covered = spending.left(budget, now) as usize >= addresses + claim.reserve(budget);
        let is_paid = is_covered && spending.spend(budget, addresses, now);
        if !is_paid {
            self.deny(addresses, now);
        }
        is_paid
    }

    /// Lowers what is left to the client's count, which includes retries and other processes.
    pub fn heed(&mut self, Allowance { budget, left }: Allowance, now: Instant) {
        // The client hears of a new budget first, and what is left of that says nothing of ours.
        if self.budget == Some(budget)
            && self.spending.is_none_or(|spending| spending.left(budget, now) > left)
        {
            self.spending = Some(Spending::new(budget.burst.get().saturating_sub(left), now));
        }
    }

    /// Notes that these addresses went without a verdict for want of budget.
    pub fn deny(&mut self, addresses: usize, now: Instant) {
        self.last_denial = Some(now);
        self.denied += addresses as u64;
    }

    pub fn is_short(&self, now: Instant) -> bool {
        self.last_denial.is_some_and(|at| now.duration_since(at) < SHORTAGE)
    }

    /// The addresses that were denied since the last call.
    pub fn take_denied(&mut self) -> u64 {
        std::mem::take(&mut self.denied)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_budget_that_the_client_sees_first_does_not_empty_the_purse() {
        let now = Instant::now();
        let lower = Budget { burst: 200.try_into().unwrap(), ..Budget::DEFAULT };
        let mut purse = Purse::default();
        purse.set_budget(Some(Budget::DEFAULT));
        purse.heed(Allowance { budget: lower, left: 199 }, now);
        purse.set_budget(Some(lower));
        assert!(purse.spend(Claim::Stranger, 100, now));

        purse.heed(Allowance { budget: lower, left: 50 }, now);
        assert!(!purse.spend(Claim::Stranger, 1, now));
    }
}
