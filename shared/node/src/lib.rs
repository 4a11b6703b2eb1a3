//! One machine of a cluster: the files in its folder, and its links to the others.
//!
//! A program starts by loading its [`Node`] from its [`config`]uration. It then exchanges
//! [`frames`] with the other machines over mutual [`tls`].

pub mod config;
pub mod dial;
pub mod frames;
pub mod keygen;
pub mod metrics;
pub mod seeds;
pub mod tls;

mod lineage_file;
mod node;
mod timeless;

use std::time::{SystemTime, UNIX_EPOCH};

pub use blindwall_protocol::identity::split_address;
pub use lineage_file::{LINEAGE_FILE, lineage_text};
pub use node::{Node, NodeConfig, read_cluster};

/// The wall clock, in the unit of deadlines.
pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
