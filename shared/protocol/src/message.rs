//! What clients and servers say to each other. None of it holds an address or a verdict.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::{Adjustment, Question};
use blindwall_mpc::PartySet;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::certified::Certified;
use crate::chronicle::Record;
use crate::deal::DealId;
use crate::dialect::Dialect;
use crate::flaw::Flaw;
use crate::head::Head;
use crate::identity::Name;
use crate::layout::Layout;
use crate::lineage::Amendments;
use crate::roster::Roster;
use crate::update::{TimerId, Update};
use crate::values::party_set;
use crate::vote::{BatchId, Vote};
use crate::{Elements, Format, VaultName, Version};

/// The most probes in one batch.
pub const MAX_BATCH: usize = 8192;

/// The most ledger pages in one read.
pub const MAX_READ: usize = 128;

/// How often a server tells each client its [`Status`].
pub const HEARTBEAT: Duration = Duration::from_millis(250);

/// The longest that a server works on one batch.
pub const BATCH_TIME: Duration = Duration::from_secs(3);

/// From a client to a server.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum ClientMessage {
    /// Keeps an idle link open.
    Ping,
    /// Asks for exactly one [`ServerMessage::Reply`].
    Request {
        /// Comes back in the reply.
        id: u64,
        /// The vault that it is about: `main`, if it is about none.
        vault: VaultName,
        /// What is asked.
        request: Request,
    },
    /// A running gateway's account of itself. It goes only to a server that the gateway is using.
    Report(Report),
}

/// What a gateway tells the servers, for `status` to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Report {
    /// Its program's version: major, minor and patch.
    pub release: [u16; 3],
    /// Whether it only monitors.
    pub monitors: bool,
    /// The version of `main` that it enforces.
    pub version: Version,
}

/// What a client may ask, if its [`rights`](crate::rights) permit.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Evaluate probes. The request's id is the batch's sequence number.
    Lookup(Lookup),
    /// Send shares of ledger pages.
    Read {
        /// As of this version.
        version: Version,
        /// At most [`MAX_READ`].
        pages: Vec<u32>,
    },
    /// Part of staging a deal.
    Stage(Stage),
    /// Put an update to the log, and say how it ended.
    Propose(Arc<Update>),
    /// Say who is connected, and what each gateway has spent.
    Census,
    /// Reply when it is this owner's turn to update the vault. A turn is only advice, which keeps
    /// owners from spending their work on orders that will lose.
    Turn,
    /// Send the records of the chronicle that the caller may see.
    History,
}

/// A batch of probes.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Lookup {
    /// See [`BatchId::stream`].
    pub stream: u64,
    /// The only version at which it may be evaluated.
    pub version: Version,
    /// That of the version. A server answers unblinded only for a version of format 1.
    pub format: Format,
    /// Of at most [`MAX_BATCH`] probes.
    pub question: Question,
    /// The servers that the client takes to be up.
    #[borsh(serialize_with = "party_set::write", deserialize_with = "party_set::read")]
    pub committee: PartySet,
    /// The dealer's material, for `product`.
    pub material: Vec<u8>,
    /// A share of a one-time mask for each result, under agreement.
    pub mask: Elements,
    /// Whether votes must be signed. The link vouches for them, so only an audit log needs that.
    pub signed: bool,
}

/// The requests that stage a deal. A connection stages one deal at a time.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Stage {
    /// Make room, in place of the connection's last stage.
    Begin {
        /// The deal.
        deal: DealId,
        /// Its size.
        layout: Layout,
    },
    /// Store shares.
    Write(Vec<Write>),
    /// Store the adjustments that undo timed rules.
    Undoings(Vec<(TimerId, Adjustment)>),
    /// Make all of it durable, as the shares of `version` with just these timers. A deal that must
    /// catch up writes a little more and persists again.
    Persist {
        /// The version that the deal will make.
        version: Version,
        /// The timers to keep.
        timers: Vec<TimerId>,
    },
}

impl Stage {
    /// Gives up the connection's stage, so that another owner can have its place. A server lets go of
    /// the last stage at every `Begin`, even one that it refuses, as it does this one.
    pub const ABANDON: Self = Self::Begin {
        deal: DealId::GENESIS,
        layout: Layout { buckets: u32::MAX, ..Layout::empty(Format::First) },
    };
}

/// Elements for a place in a server's shares.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Write {
    /// See [`Offsets`](crate::layout::Offsets).
    pub offset: u64,
    /// What goes there.
    pub elements: Elements,
}

/// From a server to a client.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum ServerMessage {
    /// A new version: to an owner once it is decided, to a gateway once this server can answer at it.
    Head(Arc<Certified<Head>>),
    /// A new roster. In format 1 there is none, as it follows from the head.
    Roster(Arc<Certified<Roster>>),
    /// Every amendment, before anything that rests on a new one. Even a retired server sends them.
    Lineage(Amendments),
    /// The heartbeat.
    Status(Status),
    /// The end of a request.
    Reply {
        /// The request's.
        id: u64,
        /// How it ended.
        result: Result<Reply, Refusal>,
    },
    /// The server is about to close the connection.
    Goodbye(Refusal),
    /// The server's clock, in Unix milliseconds. An owner gets it before each heartbeat.
    Clock(u64),
}

/// A server's account of itself.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Status {
    /// `main`, and each other vault whose heads this client is shown.
    pub vaults: Vec<VaultStatus>,
    /// The other servers that it has no link to.
    #[borsh(serialize_with = "party_set::write", deserialize_with = "party_set::read")]
    pub unlinked: PartySet,
    /// The peers that sent it wrong shares for this client's lookups in `main` since its last status.
    #[borsh(serialize_with = "party_set::write", deserialize_with = "party_set::read")]
    pub accused: PartySet,
}

/// A server's account of one vault, for one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct VaultStatus {
    /// The vault.
    pub vault: VaultName,
    /// The server's shares of it.
    pub shares: ShareState,
    /// The addresses of the client's burst that are in use there.
    pub spent: u32,
}

/// The state of a server's shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ShareState {
    /// Sound, at this version.
    Sound(Version),
    /// Lost or outdated, and being rebuilt from its peers.
    Rebuilding,
    /// Lost or outdated, and the other servers cannot rebuild them.
    NeedsDeal,
}

impl ShareState {
    /// The version, when the shares are sound.
    pub fn version(self) -> Option<Version> {
        match self {
            Self::Sound(version) => Some(version),
            Self::Rebuilding | Self::NeedsDeal => None,
        }
    }
}

/// A request's good end.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Reply {
    /// To [`Request::Lookup`].
    Answer(Answer),
    /// To [`Request::Read`]: the pages, end to end.
    Pages(Elements),
    /// To [`Request::Stage`].
    Staged,
    /// To an order: the version that it made, once this server has applied it, or else the version
    /// that another took in its place.
    Settled(Arc<Certified<Head>>),
    /// To a motion: likewise, the roster.
    Resolved(Arc<Certified<Roster>>),
    /// To [`Request::Census`].
    Census(Vec<Presence>),
    /// To [`Request::Turn`]: the version to build on.
    Turn(Version),
    /// To [`Request::History`].
    History(Vec<Record>),
}

/// One server's part of a verdict.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Answer {
    /// Its shares of a [`Blinded`](blindwall_filter::Blinded) answer or, in format 1, of just the
    /// results. Under agreement the results are masked.
    pub shares: Elements,
    /// Under agreement, what it made of everyone's shares of the results.
    pub vote: Option<Vote>,
}

/// What one server knows of one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Presence {
    /// The member.
    pub name: Name,
    /// The oldest dialect among its links, if it has any.
    pub dialect: Option<Dialect>,
    /// What it last said, if it is a gateway that is using this server.
    pub report: Option<Report>,
    /// The addresses of its burst that are in use, in the vault where those are most.
    pub spent: u32,
}

/// Why a server will not. It is a closed list, so that no server's text reaches a terminal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says it")]
pub enum Refusal {
    #[error("this machine may not ask that")]
    Forbidden,
    #[error("this machine is not enrolled, or was revoked")]
    NotEnrolled,
    #[error("the request is malformed")]
    Malformed,
    #[error("that version is no longer kept")]
    Superseded,
    #[error("it lacks the shares of that version")]
    Behind,
    #[error("it has too many requests or connections")]
    Busy,
    #[error("this machine is over the server's `probes_per_second`")]
    RateLimited,
    #[error("its peers did not answer in time, or disagreed")]
    Peers,
    #[error("it could not store the shares; see its log and its free disk space")]
    Storage,
    #[error("the update is not valid")]
    Invalid,
    #[error("{0}")]
    Flawed(Flaw),
    #[error("this gateway has used up its budget")]
    OverBudget,
    #[error("it has no such vault")]
    NoSuchVault,
    #[error("the request is not of the cluster's format")]
    WrongFormat,
    #[error("it runs release 1, which cannot do that")]
    TooOld,
    #[error("it was replaced, or has yet to take its seat")]
    Unseated,
}

/// Between servers.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum PeerMessage {
    /// For the consensus engine.
    Log(Vec<u8>),
    /// About one vault's shares.
    Vault(VaultName, VaultMessage),
    /// Every amendment, as a link's first message, if there is any.
    Lineage(Amendments),
}

/// Between servers, about one vault.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum VaultMessage {
    /// The heartbeat, which lets peers forget what this server no longer needs.
    Progress(ShareState),
    /// One message of a joint computation.
    Step(Step),
    /// Asks again for every [`Step`] of the update that makes this version.
    Resend(Version),
    /// Asks for blinded shares, which come as a [`Step`]: an empty one from a server that lacks them.
    Repair(RepairPart),
}

/// One message of a joint computation.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Step {
    /// The computation.
    pub computation: Computation,
    /// Its round.
    pub step: u16,
    /// The sender's part.
    pub payload: Vec<u8>,
}

/// Names a joint computation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub enum Computation {
    /// Multiplying or agreeing on a batch.
    Lookup(BatchId),
    /// Recomputing the bits for this version.
    Update(Version),
    /// Rebuilding the receiver's shares.
    Repair(RepairPart),
}

/// A piece of the shares at one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct RepairPart {
    /// The version.
    pub version: Version,
    /// The piece.
    pub piece: Piece,
}

/// The pieces in which shares are rebuilt. They never overlap, so no share is blinded two ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub enum Piece {
    /// The chunk with this index.
    Chunk(u32),
    /// The adjustment that undoes this timer's rule.
    Undoing(TimerId),
    /// The repair seeds that the asker and the donor have in common. They are sent as they are.
    Seeds,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 4096, failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Digests and signatures rely on there being one encoding of each message.
        #[test]
        fn whatever_decodes_encodes_to_the_same_bytes(
            bytes in prop::collection::vec(prop_oneof![5 => Just(0u8), 3 => 0..6u8, 1 => any::<u8>()], 0..160),
        ) {
            fn check<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) {
                let mut rest = bytes;
                if let Ok(message) = T::deserialize(&mut rest) {
                    assert_eq!(crate::encode(&message), bytes[..bytes.len() - rest.len()]);
                }
            }
            check::<ClientMessage>(&bytes);
            check::<ServerMessage>(&bytes);
            check::<PeerMessage>(&bytes);
        }
    }
}
