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
    /// They are of the deal that made version `dealt`, the latest, but no update leads on from them.
    /// They stay until the peers can give us `wanted` or later.
    Repair { dealt: Version, wanted: Version },
}

/// `ours` is the deal and the version of the shares that we have.
pub fn next_task(ours: Option<(DealId, Version)>, chain: &Chain) -> Task {
    let head = chain.head();
    match ours {
        // A log that was lost is behind sound shares until it catches up.
        Some((_, version)) if version > head.version => Task::Rest,
        // An owner chooses its deals' ids, and may use one again.
        Some((deal, version)) if deal == head.deal.id && version >= head.dealt => {
            match chain.get(version.next()) {
                _ if version == head.version => Task::Rest,
                Some(next) if !matches!(next.work, Work::Unknown) => Task::Update(next.clone()),
                _ => Task::Repair { dealt: head.dealt, wanted: version.next() },
            }
        }
        _ => Task::Deal(chain.latest().clone()),
    }
}
