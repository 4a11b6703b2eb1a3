//! What the three programs share: identities, messages, configuration and the client.
//!
//! A machine starts from its [`node::Node`]: the public [`cluster::Cluster`] description and its own
//! [`identity::Identity`]. It speaks [`message`]s in [`wire`] frames over mutual [`tls`]. The servers
//! order [`update`]s in their log, and each one yields a certified [`head::Head`], which is all that
//! a gateway or an admin needs to ask about that version through a [`client::Client`].

pub mod audit;
pub mod client;
pub mod cluster;
pub mod commit;
pub mod config;
pub mod daemon;
pub mod exempt;
pub mod head;
pub mod http;
pub mod identity;
pub mod layout;
pub mod listener;
pub mod message;
pub mod node;
pub mod seeds;
pub mod tls;
pub mod update;
pub mod vote;
pub mod wire;

use std::time::{SystemTime, UNIX_EPOCH};

/// The wall clock, in the unit of deadlines.
pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// The canonical bytes of a value, as they are sent, stored, hashed and signed.
pub fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("writing to memory cannot fail")
}
