//! What the shares need next, given what the log has decided.

use std::sync::Arc;

use blindwall_protocol::Version;
use blindwall_protocol::deal::DealId;

use crate::state::{Chain, Decided, Work};

pub enum Task {
    /// They are up to date.
    Rest,
    /// Compute this version, which is the one after ours.
    Update(Arc<Decided>),
    /// Take up the deal of this version, which is the latest. Ours are of an older deal, and must go.
    Deal(Arc<Decided>),
    /// They are of the deal of this version, the latest, but no update leads there from ours. They
    /// stay until better ones arrive.
    Repair(Arc<Decided>),
}

/// `ours` is the deal and the version of the shares that we have.
pub fn next_task(ours: Option<(DealId, Version)>, chain: &Chain) -> Task {
    let head = chain.head();
    match ours {
        // A log that was lost is behind sound shares until it catches up.
        Some((_, version)) if version > head.version => Task::Rest,
        Some((deal, version)) if deal == head.deal.id => match chain.get(version.next()) {
            _ if version == head.version => Task::Rest,
            Some(next) if !matches!(next.work, Work::Unknown) => Task::Update(next.clone()),
            _ => Task::Repair(chain.latest().clone()),
        },
        _ => Task::Deal(chain.latest().clone()),
    }
}
