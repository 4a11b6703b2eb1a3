//! How many addresses a gateway may ask about.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

/// The addresses that each server answers one gateway about, in each vault.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    /// Addresses a second.
    pub rate: NonZeroU32,
    /// The most that can be saved up.
    pub burst: NonZeroU32,
}

impl Budget {
    /// What `init` gives each gateway.
    pub const DEFAULT: Self =
        Self { rate: NonZeroU32::new(1000).unwrap(), burst: NonZeroU32::new(1_000_000).unwrap() };

    /// How long it takes to pay for this many addresses, starting with a whole burst.
    pub fn time_for(self, addresses: u64) -> Duration {
        let unsaved = addresses.saturating_sub(self.burst.get().into());
        Duration::from_secs(unsaved / u64::from(self.rate.get()))
    }
}

/// The part of a burst that is in use. It counts what was spent and not what is left, so that a
/// larger burst can be used at once.
#[derive(Clone, Copy, Debug)]
pub struct Spending {
    spent: f64,
    at: Instant,
}

impl Spending {
    /// With this many addresses in use at this time.
    pub fn new(spent: u32, at: Instant) -> Self {
        Self { spent: spent.into(), at }
    }

    /// The addresses in use.
    pub fn spent(self, budget: Budget, now: Instant) -> u32 {
        self.exact(budget, now).ceil() as u32
    }

    /// The addresses that can be asked about now.
    pub fn left(self, budget: Budget, now: Instant) -> u32 {
        budget.burst.get() - self.spent(budget, now)
    }

    /// Counts addresses, if that many are left.
    #[must_use]
    pub fn spend(&mut self, budget: Budget, addresses: usize, now: Instant) -> bool {
        let spent = self.exact(budget, now) + addresses as f64;
        let affordable = spent <= budget.burst.get().into();
        if affordable {
            *self = Self { spent, at: now.max(self.at) };
        }
        affordable
    }

    fn exact(self, budget: Budget, now: Instant) -> f64 {
        let earned =
            now.saturating_duration_since(self.at).as_secs_f64() * f64::from(budget.rate.get());
        (self.spent.min(budget.burst.get().into()) - earned).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(rate: u32, burst: u32) -> Budget {
        Budget { rate: rate.try_into().unwrap(), burst: burst.try_into().unwrap() }
    }

    #[test]
    fn a_burst_is_spent_once_and_comes_back_at_the_rate() {
        let start = Instant::now();
        let after = |seconds| start + Duration::from_secs(seconds);
        let small = budget(10, 100);
        let mut spending = Spending::new(0, start);
        assert!(!spending.spend(small, 101, after(1000)), "no more than a burst is saved up");
        assert!(spending.spend(small, 100, after(1000)) && !spending.spend(small, 1, after(1000)));
        assert_eq!(spending.left(small, after(1003)), 30);
        assert_eq!(spending.left(small, after(5)), 0, "an earlier time earns nothing");
        assert_eq!(spending.left(budget(10, 500), after(1000)), 400);
        assert_eq!(spending.left(budget(10, 20), after(1001)), 10);
    }
}
