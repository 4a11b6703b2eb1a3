//! Spacing deals out. Each one makes the gateways ask again about every peer that they know.

use std::time::{Duration, Instant};

/// The time between deals, in the long run.
const GAP: Duration = Duration::from_secs(180);

/// How many deals may be made early, at the cost of a longer wait afterwards.
const MAX_BORROWED: u32 = 3;

/// How much a deal is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Only deadlines and comments are out of date.
    CanWait,
    /// Some verdict is wrong until it is made.
    Urgent,
}

pub struct Pace {
    /// When the deals so far are paid for.
    settled: Instant,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { settled: now }
    }

    /// How long until the next deal may be made.
    pub fn wait(&self, urgency: Urgency, now: Instant) -> Duration {
        let owed = self.settled.saturating_duration_since(now);
        match urgency {
            Urgency::CanWait => owed,
            Urgency::Urgent => owed.saturating_sub(MAX_BORROWED * GAP),
        }
    }

    pub fn dealt(&mut self, now: Instant) {
        self.settled = self.settled.max(now) + GAP;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_always_needs_a_deal_gets_one_every_few_minutes() {
        for (urgency, deals_in_an_hour) in [(Urgency::CanWait, 20), (Urgency::Urgent, 23)] {
            let start = Instant::now();
            let mut pace = Pace::new(start);
            // A quiet day earns nothing.
            let seconds = (86_400..90_000).map(|second| start + Duration::from_secs(second));
            let mut deals = 0;
            for now in seconds {
                if pace.wait(urgency, now).is_zero() {
                    pace.dealt(now);
                    deals += 1;
                }
            }
            assert_eq!(deals, deals_in_an_hour, "{urgency:?}");
        }
    }
}
