//! The entries of the agreed log.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::Pseudonym;
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::commit::Digest;
use crate::encode;
use crate::head::{Deal, DealId, Head};
use crate::identity::{Identity, Member, Name, Sealed};

/// The most entries in a patch. Anything larger is dealt.
pub const MAX_PATCH_ENTRIES: usize = 32;

/// The most timed bans that may be pending.
pub const MAX_BANS: usize = 4096;

/// The most entries that one timed ban may undo.
pub const MAX_BAN_ENTRIES: usize = 256;

/// The most entries that all pending bans together may undo. Each costs a server about 12 KB.
pub const MAX_PENDING_ENTRIES: usize = 32_768;

/// The longest that a hold keeps other updates back.
pub const HOLD: Duration = Duration::from_secs(2);

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Update {
    /// An admin's order.
    Signed {
        /// The signer.
        admin: Name,
        /// What to do.
        order: Order,
        /// On [`Order::to_sign`].
        signature: [u8; 64],
    },
    /// The servers' own finding that the earliest bans are due.
    Lapse {
        /// The last ban to lapse.
        through: BanId,
    },
}

impl Update {
    /// The name of this update in a [`Head`].
    pub fn digest(&self) -> Digest {
        blake3::hash(&encode(self)).into()
    }
}

/// What an admin may order.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Order {
    /// The version that the order was built on, which keeps it from applying twice.
    pub base: u64,
    /// The order itself.
    pub command: Command,
}

impl Order {
    /// Signs the order.
    pub fn sign(self, cluster: &Digest, admin: Name, identity: &Identity) -> Update {
        Update::Signed { admin, signature: identity.sign(&self.to_sign(cluster)), order: self }
    }

    /// Whether the order can never again be valid.
    pub fn is_outdated(&self, head: &Head) -> bool {
        match self.command {
            Command::Hold(_) => self.base < head.held.max(head.dealt),
            Command::Deal { .. } | Command::Patch(_) => self.base < head.version,
        }
    }

    /// The bytes that the admin signs.
    pub fn to_sign(&self, cluster: &Digest) -> Vec<u8> {
        encode(&("blindwall 1 order", cluster, blake3::hash(&encode(self)).as_bytes()))
    }
}

/// The three things that an admin does to the list.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Command {
    /// Keeps other updates back for [`HOLD`], while a staged deal catches up with the list. Unlike
    /// the others it stays valid as patches move the version on, or they could starve it.
    Hold(DealId),
    /// Replaces every share by the staged ones.
    Deal {
        /// The new deal.
        deal: Arc<Deal>,
        /// Its timed bans, in order.
        bans: Vec<Arc<Ban>>,
    },
    /// Changes a few entries in place.
    Patch(Patch),
}

/// The public part of a patch, which is the same for an addition and a removal.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Patch {
    /// The entries whose counts change, padded with random ones to a power of two.
    pub entries: Vec<Pseudonym>,
    /// The ledger pages that are rewritten.
    pub pages: Vec<u32>,
    /// New timed bans.
    pub bans: Vec<Arc<Ban>>,
    /// Timed bans that will now never lapse.
    pub cancelled: Vec<BanId>,
    /// Each server's [`PatchShares`].
    pub shares: Vec<Sealed>,
}

/// One server's secret part of a [`Patch`].
#[derive(BorshSerialize, BorshDeserialize, ZeroizeOnDrop)]
pub struct PatchShares {
    /// The adjustment of the patch's entries: a share of each one's step in count, followed by the
    /// dealer's material for recomputing their bits.
    pub adjustment: Vec<u8>,
    /// The new pages.
    pub pages: Vec<Vec<u8>>,
    /// The adjustment that undoes each new ban.
    pub undoings: Vec<Vec<u8>>,
}

impl PatchShares {
    /// Encrypts the shares to their server.
    pub fn seal(&self, base: u64, server: &Member) -> Option<Sealed> {
        server.seal(&Self::context(base), &Zeroizing::new(encode(self)))
    }

    /// Decrypts one's own shares.
    pub fn open(sealed: &Sealed, base: u64, identity: &Identity) -> Option<Self> {
        borsh::from_slice(&identity.open(&Self::context(base), sealed)?).ok()
    }

    fn context(base: u64) -> Vec<u8> {
        encode(&("blindwall 1 patch shares", base))
    }
}

/// Names a timed ban within a deal. Bans lapse in the order of their ids.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
)]
pub struct BanId {
    /// When it is due, in Unix milliseconds.
    pub deadline: u64,
    /// A keyed hash of the rule, which parts bans of one deadline.
    pub tag: u64,
}

/// What is public about a timed ban.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ban {
    /// Its name and deadline.
    pub id: BanId,
    /// The entries that its lapse adjusts, padded like a patch's.
    pub entries: Vec<Pseudonym>,
}

impl Ban {
    /// The digest of the pending bans.
    pub fn digest_all(bans: &[Arc<Self>]) -> Digest {
        blake3::hash(&encode(&bans)).into()
    }
}
