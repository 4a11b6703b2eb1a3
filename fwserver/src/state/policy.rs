//! The choices that depend on the time and on the servers' progress: when an update may go ahead, and
//! how much of the log to keep.

use std::time::Duration;

use blindwall_protocol::Version;
use blindwall_protocol::head::Head;
use blindwall_protocol::update::{Command, Order, PAUSE, Update};

use super::Chain;

/// Servers see a pause start at slightly different times, so voters end it a little early.
pub const PAUSE_SLACK: Duration = Duration::from_millis(100);

/// Pruning rewrites a snapshot, so it waits for this many versions.
const PRUNE_INTERVAL: usize = 32;

/// What is kept for a peer that is down. Past that it must rebuild its shares.
const KEPT_VERSIONS: usize = 256;
const KEPT_BYTES: usize = 128 << 20;

/// Whether an update is timely, at `now` in Unix milliseconds and `age` after `head` was decided.
pub fn is_timely(update: &Update, head: &Head, now: u64, age: Duration) -> bool {
    let paused_for = head.paused_for.filter(|_| age < PAUSE);
    match update {
        Update::Lapse { through } => paused_for.is_none() && through.deadline <= now,
        Update::Signed { order: Order { command: Command::Deal { deal, .. }, .. }, .. } => {
            paused_for.is_none_or(|paused_for| paused_for == deal.id)
        }
        Update::Signed { .. } => paused_for.is_none(),
    }
}

/// The version to prune up to, if it is time, given the oldest shares that any server holds.
pub fn prune_point(chain: &Chain, oldest_applied: Version) -> Option<Version> {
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
    let due = head.dealt > chain.first() || unneeded.since(chain.first()) >= Some(PRUNE_INTERVAL);
    due.then(|| unneeded.max(head.dealt))
}
