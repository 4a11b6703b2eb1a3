//! What the machines of a cluster agree on, as plain data: no files, sockets or clock.
//!
//! Every machine holds the public [`cluster::Cluster`] description and its own
//! [`identity::Identity`], whose role decides its [`rights`]. It speaks [`message`]s. The servers
//! order [`update`]s in their log, and each one yields a certified [`head::Head`], which is all that
//! a gateway or an admin needs to ask about that version.

pub mod cluster;
pub mod commit;
pub mod dialect;
pub mod head;
pub mod identity;
pub mod layout;
pub mod message;
pub mod rights;
pub mod update;
pub mod vote;

mod values;

pub use values::{Digest, Elements, Version};

/// The canonical bytes of a value, as they are sent, stored, hashed and signed.
pub fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("writing to memory cannot fail")
}
