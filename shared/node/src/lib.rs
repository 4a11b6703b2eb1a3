//! One machine of a cluster: the files in its folder, and its links to the others.
//!
//! A program starts by loading its [`Node`] from its [`config`]uration. It then exchanges
//! [`frames`] with the other machines over mutual [`tls`].

pub mod config;
pub mod frames;
pub mod metrics;
pub mod seeds;
pub mod tls;

mod node;

use std::time::{SystemTime, UNIX_EPOCH};

pub use node::{Node, NodeConfig, expiry_warning, read_cluster, split_address};

/// The wall clock, in the unit of deadlines.
pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
