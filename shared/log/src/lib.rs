//! A Byzantine-fault-tolerant log on the Malachite Tendermint core.
//!
//! A [`Log`] has no sockets, threads or clock. Its owner feeds it messages, link changes and
//! ticks, and it calls back into an [`Application`]. While fewer than a third of the servers are
//! faulty, all others decide the same item at each height. A server that has lost its files has
//! also forgotten its votes, so it counts as faulty until the height then in progress is decided.
//!
//! Malachite's driver makes every voting decision. Around it:
//!
//! | Module | Job |
//! |---|---|
//! | `node` | turns events into inputs, writes and messages, in a safe order |
//! | `agreement` | one height: checks and signs votes, and feeds the driver |
//! | `pace` | when to stop waiting, and when to stay silent |
//! | `peers` | who is behind, whom to fetch from, and messages that came early |
//! | `store`, `records` | the files |
//! | `wire`, `context` | the messages, and their shape for Malachite |

mod agreement;
mod context;
#[cfg(any(test, feature = "faults"))]
mod faults;
mod node;
mod pace;
mod peers;
mod records;
mod store;
#[cfg(test)]
mod tests;
mod wire;

use std::{io, path::PathBuf, sync::Arc};

use blindwall_protocol::commit::{Commit, Validators};
use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::SigningKey;

#[cfg(feature = "faults")]
pub use faults::equivocate;
pub use node::Log;

/// The most bytes in an item's body.
pub const MAX_ITEM: usize = 24 << 20;
/// The most bytes in an item's summary.
pub const MAX_SUMMARY: usize = 1 << 20;
/// The most bytes in a snapshot.
pub const MAX_SNAPSHOT: usize = 24 << 20;
/// The most bytes in a message, which a link must be able to carry.
pub const MAX_MESSAGE: usize = MAX_ITEM + MAX_SUMMARY + (4 << 10);

/// What the servers agree on at one height.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Item {
    /// The part that can be checked against a commit without the body.
    pub summary: Vec<u8>,
    /// The rest.
    pub body: Vec<u8>,
}

/// A server's place in its cluster.
#[derive(Clone)]
pub struct Config {
    /// Every server's public key, unless the [`Application`] names others.
    pub validators: Validators,
    /// This server's id, from 1.
    pub me: u8,
    /// This server's signing key.
    pub key: SigningKey,
}

impl Config {
    fn is_seated(&self) -> bool {
        self.validators.keys.get(usize::from(self.me).wrapping_sub(1))
            == Some(&self.key.verifying_key())
    }
}

/// The source and consumer of items, and the way to the other servers.
pub trait Application {
    /// Whether something waits to be proposed. While no server has work, the log falls silent.
    fn has_work(&mut self) -> bool;

    /// The item to propose. While this server leads and has work, it is asked on every event
    /// until it gives one. The item is not passed to [`validate`](Self::validate) here.
    fn propose(&mut self, height: u64) -> Option<Item>;

    /// Whether to vote for another server's item. A refused item is offered again while its
    /// round lasts, and is decided regardless if a quorum accepts it.
    fn validate(&mut self, height: u64, item: &Item) -> bool;

    /// How many of these items, from the first, can follow the last decided one. No other is stored
    /// or decided, whatever its certificate: a peer with an old disk has genuine certificates for a
    /// history that this server has left. The answer must not depend on the time.
    fn following(&mut self, items: &[&Item]) -> usize;

    /// Called once for each height, in order, after the item is durable here. Also called during
    /// [`Log::open`], for each kept item after the snapshot.
    fn decide(&mut self, item: &Item, commit: &Commit);

    /// Jumps to a snapshot that [`Log::prune`] was given, here or at an untrusted peer. The
    /// application must verify it, and that it is for `height`; false refuses it. A peer's
    /// snapshot becomes durable only after it is accepted.
    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool;

    /// Who decides the next height, if that can change. Otherwise it is those of the [`Config`].
    /// While this server's key is not among them, it only follows.
    fn validators(&self) -> Option<Validators> {
        None
    }

    /// Whether [`validators`](Self::validators) may differ after this item.
    fn may_change_validators(&self, _item: &Item) -> bool {
        false
    }

    /// Sends a message, which may be lost.
    fn send(&mut self, to: u8, message: Arc<[u8]>);
}

/// A reason why the server must stop. The [`Log`] must not be used afterwards.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be read or written.
    #[error("cannot use {path}: {cause}; check the disk's free space and permissions, and restart")]
    Disk {
        /// The file or directory.
        path: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
    /// A file comes from a later release.
    #[error("{path} has format {version}, which is newer than this program; upgrade the server")]
    Newer {
        /// The file.
        path: PathBuf,
        /// Its format version.
        version: u32,
    },
    /// A file comes from another cluster.
    #[error("{0} belongs to another cluster; move it away, or choose another data directory")]
    Foreign(PathBuf),
    /// The signing key is not the one that the cluster lists for this server.
    #[error("the signing key is not that of server {0}; install that server's own configuration")]
    Identity(u8),
    /// [`Log::prune`] was given an undecided height or an oversized snapshot.
    #[error(
        "cannot prune to height {height} with a snapshot of {bytes} bytes: the height must be \
         decided and the snapshot at most {MAX_SNAPSHOT} bytes; report this as a bug"
    )]
    Prune {
        /// The height asked for.
        height: u64,
        /// The snapshot's size.
        bytes: usize,
    },
}
