//! What the machines of a cluster agree on, as plain data: no files, sockets or clock.
//!
//! Every machine holds the public [`cluster::Cluster`] description and its own
//! [`identity::Identity`], whose role decides its [`rights`]. It speaks [`message`]s. The servers
//! order [`update`]s in their log. Each one changes the [`roster::Roster`] or one vault's
//! [`head::Head`], and those two, [`certified`], are all that a client needs.
//!
//! Only [`release_1`] knows the bytes of format 1.

pub mod budget;
pub mod certified;
pub mod charter;
pub mod chronicle;
pub mod cluster;
pub mod commit;
pub mod deal;
pub mod dialect;
pub mod flaw;
pub mod head;
pub mod identity;
pub mod layout;
pub mod lineage;
pub mod message;
pub mod motion;
pub mod release_1;
pub mod rights;
pub mod roster;
pub mod seeds;
pub mod update;
pub mod vote;

mod values;
mod vault_name;

pub use values::{Digest, Elements, Format, Version};
pub use vault_name::{VaultName, VaultNameError};

/// The canonical bytes of a value, as they are sent, stored, hashed and signed.
pub fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("writing to memory cannot fail")
}
