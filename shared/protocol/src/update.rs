//! The updates that the servers agree on, one after another, in their log.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::{Adjustment, Pseudonym};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::head::{Deal, DealId, Head};
use crate::identity::{Identity, Member, Name, Sealed};
use crate::{Digest, Elements, Version, encode};

/// The most entries in a patch. Anything larger is dealt.
pub const MAX_PATCH_ENTRIES: usize = 32;

/// The most timers that may be pending.
pub const MAX_TIMERS: usize = 4096;

/// The most entries that one timer may undo.
pub const MAX_TIMER_ENTRIES: usize = 256;

/// The most entries that all pending timers together may undo. Each costs a server about 12 KB.
pub const MAX_PENDING_ENTRIES: usize = 32_768;

/// The longest that a pause keeps other updates back.
pub const PAUSE: Duration = Duration::from_secs(2);

/// One change of the shared state.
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
    /// The servers' own finding that the earliest timers are due.
    Lapse {
        /// The last timer to lapse.
        through: TimerId,
    },
}

impl Update {
    /// The name of this update in a [`Head`].
    pub fn digest(&self) -> Digest {
        Digest::of(&encode(self))
    }
}

/// What an admin may order.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Order {
    /// The version that the order was built on, which keeps it from applying twice.
    pub base: Version,
    /// The order itself.
    pub command: Command,
}

impl Order {
    /// Signs the order. `head` is the one that it was built on.
    pub fn sign(self, domain: Domain, head: &Head, admin: Name, identity: &Identity) -> Update {
        Update::Signed { admin, signature: identity.sign(&self.to_sign(domain, head)), order: self }
    }

    /// Whether the order can never again be valid.
    pub fn is_outdated(&self, head: &Head) -> bool {
        match self.command {
            Command::Pause(_) => self.base < head.paused.max(head.dealt),
            Command::Deal { .. } | Command::Patch(_) => self.base < head.version,
        }
    }

    /// The bytes that the admin signs, for an order that is to follow `head`.
    pub fn to_sign(&self, domain: Domain, head: &Head) -> Vec<u8> {
        let order = Digest::of(&encode(self));
        if !domain.binds_state {
            return encode(&("blindwall 1 order", domain.cluster, order));
        }
        let state = match self.command {
            // A pause stays valid while patches move the head on.
            Command::Pause(_) => encode(&head.deal.id),
            Command::Deal { .. } | Command::Patch(_) => encode(head),
        };
        encode(&("blindwall 2 order", domain.cluster, order, Digest::of(&state)))
    }
}

/// Where an order's signature is good.
#[derive(Clone, Copy, Debug)]
pub struct Domain {
    /// Only in this cluster.
    pub cluster: Digest,
    /// Only after the very state that it was built on. Otherwise it binds just that state's version,
    /// which comes round again if the servers are emptied.
    pub binds_state: bool,
}

/// The three things that an admin does to the list.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Command {
    /// Keeps other updates back for [`PAUSE`], while a staged deal catches up with the list. Unlike
    /// the others it stays valid as patches move the version on, or they could starve it.
    Pause(DealId),
    /// Replaces every share by the staged ones.
    Deal {
        /// The new deal.
        deal: Arc<Deal>,
        /// Its timers, in order.
        timers: Vec<Arc<Timer>>,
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
    /// New timers.
    pub timers: Vec<Arc<Timer>>,
    /// Timers that will now never lapse.
    pub cancelled: Vec<TimerId>,
    /// Each server's [`PatchShares`].
    pub shares: Vec<Sealed>,
}

/// One server's secret part of a [`Patch`].
#[derive(BorshSerialize, BorshDeserialize, ZeroizeOnDrop)]
pub struct PatchShares {
    /// The adjustment of the patch's entries.
    pub adjustment: Adjustment,
    /// The new pages.
    pub pages: Vec<Elements>,
    /// For each new timer, the adjustment that undoes its rule.
    pub undoings: Vec<Adjustment>,
}

impl PatchShares {
    /// Encrypts the shares to their server.
    pub fn seal(&self, base: Version, server: &Member) -> Option<Sealed> {
        server.seal(&Self::context(base), &Zeroizing::new(encode(self)))
    }

    /// Decrypts one's own shares.
    pub fn open(sealed: &Sealed, base: Version, identity: &Identity) -> Option<Self> {
        borsh::from_slice(&identity.open(&Self::context(base), sealed)?).ok()
    }

    fn context(base: Version) -> Vec<u8> {
        encode(&("blindwall 1 patch shares", base))
    }
}

/// Names a timer within a deal. Timers lapse in the order of their ids.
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
pub struct TimerId {
    /// When it is due, in Unix milliseconds.
    pub deadline: u64,
    /// A keyed hash of the rule, which tells apart timers of one deadline.
    pub tag: u64,
}

/// What is public about a timed rule. With the adjustment that undoes the rule, which they keep as
/// shares, it lets the servers end the rule by themselves.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Timer {
    /// Its name and deadline.
    pub id: TimerId,
    /// The entries that its lapse adjusts, padded like a patch's.
    pub entries: Vec<Pseudonym>,
}

impl Timer {
    /// The digest of the pending timers.
    pub fn digest_all(timers: &[Arc<Self>]) -> Digest {
        Digest::of(&encode(&timers))
    }
}

/// Why the servers will not take an update, although an enrolled admin signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says it")]
pub enum Flaw {
    #[error("it is over the limits on size")]
    TooLarge,
    #[error("it names a ledger page that does not exist")]
    NoSuchPage,
    #[error("it names a timed rule that is not pending")]
    NoSuchTimer,
    #[error("a timed rule in it is out of order, or changes no entry or too many")]
    BadTimer,
    #[error(
        "the servers can time at most {MAX_TIMERS} rules, of {MAX_PENDING_ENTRIES} entries in all"
    )]
    TooManyTimers,
    #[error("it repeats the deal in force")]
    SameDeal,
    #[error("it would leave no admin enrolled")]
    NoAdmin,
    #[error("it enrolls a server")]
    EnrollsServer,
}
