//! The one rule of the log that depends on the time: when an update may go ahead.

use std::time::Duration;

use blindwall_protocol::head::Head;
use blindwall_protocol::update::{Command, Order, PAUSE, Update};

/// Servers see a pause start at slightly different times, so voters end it a little early.
pub const PAUSE_SLACK: Duration = Duration::from_millis(100);

/// Whether an update of a vault is timely, at `now` in Unix milliseconds and `age` after the
/// vault's `head` was decided.
pub fn is_timely(update: &Update, head: &Head, now: u64, age: Duration) -> bool {
    let paused_for = head.paused_for.filter(|_| age < PAUSE);
    match update {
        Update::Lapse { through, .. } => paused_for.is_none() && through.deadline <= now,
        Update::Order { order: Order { command: Command::Deal { deal, .. }, .. }, .. } => {
            paused_for.is_none_or(|paused_for| paused_for == deal.id)
        }
        Update::Order { .. } => paused_for.is_none(),
        Update::Motion { .. } => true,
    }
}
