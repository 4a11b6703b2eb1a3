//! The updates that the servers agree on, one after another, in their log.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::{Adjustment, Place};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::certified::Part;
use crate::deal::{Deal, DealId, Holder};
use crate::head::Head;
use crate::identity::{Identity, Member, Name, Sealed};
use crate::motion::Motion;
use crate::{Digest, Elements, Format, VaultName, Version, encode, release_1};

/// The most entries in a patch. Anything larger is dealt.
pub const MAX_PATCH_ENTRIES: usize = 32;

/// The most timers that may be pending.
pub const MAX_TIMERS: usize = 4096;

/// The most entries that one timer may undo.
pub const MAX_TIMER_ENTRIES: usize = 256;

/// The most entries that all pending timers together may undo. Each costs a server about 12 KB.
pub const MAX_PENDING_ENTRIES: usize = 32_768;

/// The most bytes that a patch may seal to one server, as a larger one would keep the log from
/// other vaults for too long.
pub const MAX_PATCH_SHARES: usize = 2 << 20;

/// The longest that a pause keeps a vault's other updates back.
pub const PAUSE: Duration = Duration::from_secs(2);

/// The first byte of an update in the log, from format 2 on. Those of format 1 start with 0 or 1.
const SECOND_FORMAT: u8 = 2;

/// One change of the shared state.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Update {
    /// An owner's order about a vault.
    Order {
        /// The owner.
        signer: Name,
        /// What to do.
        order: Order,
        /// On [`Order::to_sign`].
        signature: [u8; 64],
    },
    /// The servers' own finding that a vault's earliest timers are due.
    Lapse {
        /// The cluster's.
        format: Format,
        /// The vault.
        vault: VaultName,
        /// The last timer to lapse.
        through: TimerId,
    },
    /// An admin's change of the roster.
    Motion {
        /// The admin.
        signer: Name,
        /// What to do.
        motion: Motion,
        /// On [`Motion::to_sign`].
        signature: [u8; 64],
    },
}

impl Update {
    /// The format that the cluster has after it.
    pub fn format(&self) -> Format {
        match self {
            Self::Order { order: Order { format, .. }, .. } | Self::Lapse { format, .. } => *format,
            Self::Motion { .. } => Format::Second,
        }
    }

    /// The vault whose next version it makes, unless it is a motion.
    pub fn vault(&self) -> Option<VaultName> {
        match self {
            Self::Order { order: Order { vault, .. }, .. } | Self::Lapse { vault, .. } => {
                Some(*vault)
            }
            Self::Motion { .. } => None,
        }
    }

    /// Its bytes in the log. None if it claims format 1 and says what that cannot.
    pub fn body(&self) -> Option<Vec<u8>> {
        match self.format() {
            Format::First => release_1::body(self),
            Format::Second => Some(encode(&(SECOND_FORMAT, self))),
        }
    }

    /// The update whose [`body`](Self::body) this is.
    pub fn from_body(body: &[u8]) -> Option<Self> {
        match body {
            [SECOND_FORMAT, rest @ ..] => {
                borsh::from_slice(rest).ok().filter(|it: &Self| it.format() == Format::Second)
            }
            _ => release_1::from_body(body),
        }
    }

    /// Its name in a [`Head`] or a roster.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.body().unwrap_or_default())
    }
}

/// What an owner may order.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Order {
    /// The cluster's. A deal of format 2 in a cluster of format 1 is the upgrade.
    pub format: Format,
    /// The vault.
    pub vault: VaultName,
    /// The vault's version that the order was built on, which keeps it from applying twice.
    pub base: Version,
    /// The roster's version that its signer knew. A server judges it only once it knows as much.
    pub roster: Version,
    /// For the [chronicle](crate::chronicle), in Unix milliseconds.
    pub time: u64,
    /// The order itself.
    pub command: Command,
}

impl Order {
    /// The order that is to follow `head`, from an owner that knows this version of the roster.
    pub fn new(head: &Head, roster: Version, command: Command) -> Self {
        let format = match &command {
            Command::Deal { deal, .. } => deal.layout.format,
            _ => head.format(),
        };
        let roster = if format == Format::First { Version::GENESIS } else { roster };
        Self { format, vault: head.vault, base: head.version, roster, time: 0, command }
    }

    /// The same, made at this time. Format 1 has no place for that.
    pub fn at(self, time: u64) -> Self {
        Self { time: if self.format == Format::First { 0 } else { time }, ..self }
    }

    /// Signs the order. `head` is the one that it was built on.
    pub fn sign(self, cluster: &Digest, head: &Head, signer: Name, identity: &Identity) -> Update {
        Update::Order {
            signer,
            signature: identity.sign(&self.to_sign(cluster, head)),
            order: self,
        }
    }

    /// Whether the order can never again be valid.
    pub fn is_outdated(&self, head: &Head) -> bool {
        match self.command {
            Command::Pause(_) => self.base < head.paused.max(head.dealt),
            Command::Deal { .. } | Command::Patch(_) | Command::Grant(_) => {
                self.base < head.version
            }
        }
    }

    /// The bytes that the owner signs, for an order that is to follow `head`. In format 2 they cover
    /// that head, since its version alone comes round again if the servers are emptied.
    pub fn to_sign(&self, cluster: &Digest, head: &Head) -> Vec<u8> {
        if let Some(bytes) = release_1::to_sign(self, cluster) {
            return bytes;
        }
        let state = match self.command {
            // A pause stays valid while patches move the head on.
            Command::Pause(_) => Digest::of(&head.deal.id.0),
            Command::Deal { .. } | Command::Patch(_) | Command::Grant(_) => head.digest(),
        };
        encode(&("blindwall 2 order", cluster, Digest::of(&encode(self)), state))
    }
}

/// The things that an owner does to a vault.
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
    /// Gives the keys of the deal in force to more owners or gateways.
    Grant(Vec<Holder>),
}

/// What servers see of a patch, which is the same for an addition and a removal.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Patch {
    /// The entries whose counts change, padded with random ones to a power of two.
    pub entries: Vec<Place>,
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
    pub fn seal(&self, vault: VaultName, base: Version, server: &Member) -> Option<Sealed> {
        server.seal(&Self::context(vault, base), &Zeroizing::new(encode(self)))
    }

    /// Decrypts one's own shares.
    pub fn open(
        sealed: &Sealed,
        vault: VaultName,
        base: Version,
        identity: &Identity,
    ) -> Option<Self> {
        borsh::from_slice(&identity.open(&Self::context(vault, base), sealed)?).ok()
    }

    /// It names the vault, or an owner could copy another vault's sealed shares into a patch of its
    /// own, and read them back as its pages.
    fn context(vault: VaultName, base: Version) -> Vec<u8> {
        match vault.is_main() {
            true => encode(&("blindwall 1 patch shares", base)),
            false => encode(&("blindwall 2 patch shares", vault, base)),
        }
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

/// What servers know of a timed rule. With the adjustment that undoes the rule, which they keep as
/// shares, it lets the servers end the rule by themselves.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Timer {
    /// Its name and deadline.
    pub id: TimerId,
    /// The entries that its lapse adjusts, padded like a patch's.
    pub entries: Vec<Place>,
}

impl Timer {
    /// The digest of the pending timers.
    pub fn digest_all(timers: &[Arc<Self>]) -> Digest {
        Digest::of(&encode(&timers))
    }
}
