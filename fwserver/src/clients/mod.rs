//! Serving gateways, admins and contributors.

mod announce;
mod budgets;
mod connection;
mod lookup;
mod owners;
mod proposals;
mod quota;

use std::sync::Arc;

use blindwall_node::Node;
use tokio::sync::watch;

pub use self::budgets::Budgets;
pub use self::connection::serve;
pub use self::lookup::LookupService;
pub use self::quota::Quotas;
use crate::agreed::{Decisions, LogHandle};
use crate::egress::Egress;
use crate::metrics::Metrics;
use crate::peers::Links;
use crate::vaults::Vaults;

/// What all connections from clients share.
pub struct Clients {
    pub node: Arc<Node>,
    pub links: Arc<Links>,
    pub lookups: LookupService,
    pub quotas: Quotas,
    pub budgets: Arc<Budgets>,
    pub decisions: watch::Receiver<Decisions>,
    pub vaults: Arc<Vaults>,
    pub log: LogHandle,
    pub egress: Arc<Egress>,
    pub metrics: Arc<Metrics>,
}
