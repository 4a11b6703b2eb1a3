//! The choices that depend on this server's clock and progress: when an update may go ahead, and
//! how much of the log to keep.

use std::time::Duration;

use blindwall_protocol::head::Head;
use blindwall_protocol::update::{Command, HOLD, Order, Update};

use super::Chain;

/// Servers see a hold start at slightly different times, so voters release it a little early.
pub const HOLD_SLACK: Duration = Duration::from_millis(100);

/// Pruning rewrites a snapshot, so it waits for this many versions.
const PRUNE_STEP: u64 = 32;

/// What is kept for a peer that is down. Past that it must rebuild its shares.
const KEPT_VERSIONS: usize = 256;
const KEPT_BYTES: usize = 128 << 20;

/// Whether an update is timely, at `now` in Unix milliseconds and `age` after `head` was decided.
pub fn is_timely(update: &Update, head: &Head, now: u64, age: Duration) -> bool {
    let holder = head.holder.filter(|_| age < HOLD);
    match update {
        Update::Lapse { through } => holder.is_none() && through.deadline <= now,
        Update::Signed { order: Order { command: Command::Deal { deal, .. }, .. }, .. } => {
            holder.is_none_or(|holder| holder == deal.id)
        }
        Update::Signed { .. } => holder.is_none(),
    }
}

/// The version to prune up to, if it is time, given the oldest shares that any server holds.
pub fn prune_point(chain: &Chain, oldest_applied: u64) -> Option<u64> {
    let mut bytes = 0;
    let kept = chain.iter().rev().take(KEPT_VERSIONS).take_while(|decided| {
        bytes += decided.size;
        bytes <= KEPT_BYTES
    });
    let head = chain.head();
    let unneeded = kept
        .last()
        .map_or(head.version, |decided| decided.head().version)
        .max(oldest_applied.min(head.version));
    // A deal depends on nothing before it.
    let due = head.dealt > chain.first() || unneeded >= chain.first() + PRUNE_STEP;
    due.then(|| unneeded.max(head.dealt))
}
