//! The messages of [`Dialect::First`](crate::dialect::Dialect::First).

use std::sync::Arc;

use blindwall_filter::{Adjustment, Pseudonym, Question};
use blindwall_mpc::PartySet;
use borsh::{BorshDeserialize, BorshSerialize};

use super::state::{CertifiedHead, Layout, Update};
use crate::deal::DealId;
use crate::dialect::Wire;
use crate::message::{self, Refusal, RepairPart, ShareState, Step, VaultMessage, Write};
use crate::update::TimerId;
use crate::vote::Vote;
use crate::{Elements, Format, VaultName, Version};

#[derive(BorshSerialize, BorshDeserialize)]
#[expect(clippy::large_enum_variant, reason = "it lives only while it is converted")]
pub enum ClientMessage {
    Ping,
    Request { id: u64, request: Request },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Request {
    Lookup {
        stream: u64,
        version: Version,
        pseudonyms: Vec<Pseudonym>,
        committee: u16,
        material: Vec<u8>,
        mask: Elements,
    },
    Read {
        version: Version,
        pages: Vec<u32>,
    },
    Stage(Stage),
    Propose(Update),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Stage {
    Begin { deal: DealId, layout: Layout },
    Write(Vec<Write>),
    Undoings(Vec<(TimerId, Adjustment)>),
    Persist { version: Version, timers: Vec<TimerId> },
}

impl Wire for message::ClientMessage {
    type First = ClientMessage;

    fn to_first(&self) -> Option<ClientMessage> {
        match self.clone() {
            Self::Ping => Some(ClientMessage::Ping),
            Self::Request { id, vault: VaultName::MAIN, request } => {
                Some(ClientMessage::Request { id, request: Request::of(request)? })
            }
            Self::Request { .. } | Self::Report(_) => None,
        }
    }
}

impl From<ClientMessage> for message::ClientMessage {
    fn from(message: ClientMessage) -> Self {
        match message {
            ClientMessage::Ping => Self::Ping,
            ClientMessage::Request { id, request } => {
                Self::Request { id, vault: VaultName::MAIN, request: request.into() }
            }
        }
    }
}

impl Request {
    fn of(request: message::Request) -> Option<Self> {
        Some(match request {
            message::Request::Lookup(lookup) if lookup.format == Format::First => Self::Lookup {
                stream: lookup.stream,
                version: lookup.version,
                pseudonyms: lookup.question.pseudonyms,
                committee: lookup.committee.bits(),
                material: lookup.material,
                mask: lookup.mask,
            },
            message::Request::Read { version, pages } => Self::Read { version, pages },
            message::Request::Stage(stage) => Self::Stage(match stage {
                message::Stage::Begin { deal, layout } => {
                    Stage::Begin { deal, layout: Layout::of(layout)? }
                }
                message::Stage::Write(writes) => Stage::Write(writes),
                message::Stage::Undoings(undoings) => Stage::Undoings(undoings),
                message::Stage::Persist { version, timers } => Stage::Persist { version, timers },
            }),
            message::Request::Propose(update) => Self::Propose(Update::of(&update)?),
            message::Request::Lookup(_)
            | message::Request::Census
            | message::Request::Turn
            | message::Request::History => {
                return None;
            }
        })
    }
}

impl From<Request> for message::Request {
    fn from(request: Request) -> Self {
        match request {
            Request::Lookup { stream, version, pseudonyms, committee, material, mask } => {
                Self::Lookup(message::Lookup {
                    stream,
                    version,
                    format: Format::First,
                    question: Question { pseudonyms, ..Question::default() },
                    committee: PartySet::from_bits(committee),
                    material,
                    mask,
                    signed: true,
                })
            }
            Request::Read { version, pages } => Self::Read { version, pages },
            Request::Stage(stage) => Self::Stage(match stage {
                Stage::Begin { deal, layout } => {
                    message::Stage::Begin { deal, layout: layout.into() }
                }
                Stage::Write(writes) => message::Stage::Write(writes),
                Stage::Undoings(undoings) => message::Stage::Undoings(undoings),
                Stage::Persist { version, timers } => message::Stage::Persist { version, timers },
            }),
            Request::Propose(update) => Self::Propose(Arc::new(update.into())),
        }
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum ServerMessage {
    Head(CertifiedHead),
    Status { shares: ShareState, accused: u16 },
    Reply { id: u64, result: Result<Reply, Refusal> },
    Goodbye(Refusal),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Reply {
    Answer { shares: Elements, vote: Option<(Elements, [u8; 64])> },
    Pages(Elements),
    Staged,
    Settled(CertifiedHead),
}

impl Wire for message::ServerMessage {
    type First = ServerMessage;

    fn to_first(&self) -> Option<ServerMessage> {
        Some(match self {
            Self::Head(certified) => ServerMessage::Head(CertifiedHead::of(certified)?),
            Self::Status(status) => ServerMessage::Status {
                shares: status.vaults.iter().find(|status| status.vault.is_main())?.shares,
                accused: status.accused.bits(),
            },
            Self::Reply { id, result } => {
                let result = match result {
                    Ok(reply) => Reply::of(reply).ok_or(Refusal::Superseded),
                    Err(refusal) => Err(nearest(*refusal)),
                };
                ServerMessage::Reply { id: *id, result }
            }
            Self::Goodbye(refusal) => ServerMessage::Goodbye(nearest(*refusal)),
            Self::Roster(_) | Self::Lineage(_) | Self::Clock(_) => return None,
        })
    }
}

impl From<ServerMessage> for message::ServerMessage {
    fn from(message: ServerMessage) -> Self {
        match message {
            ServerMessage::Head(certified) => Self::Head(certified.into()),
            ServerMessage::Status { shares, accused } => Self::Status(message::Status {
                vaults: vec![message::VaultStatus { vault: VaultName::MAIN, shares, spent: 0 }],
                unlinked: PartySet::default(),
                accused: PartySet::from_bits(accused),
            }),
            ServerMessage::Reply { id, result } => {
                Self::Reply { id, result: result.map(Into::into) }
            }
            ServerMessage::Goodbye(refusal) => Self::Goodbye(refusal),
        }
    }
}

impl Reply {
    fn of(reply: &message::Reply) -> Option<Self> {
        Some(match reply.clone() {
            message::Reply::Answer(message::Answer { shares, vote }) => Self::Answer {
                shares,
                vote: vote.and_then(|vote| Some((vote.masked, vote.signature?))),
            },
            message::Reply::Pages(pages) => Self::Pages(pages),
            message::Reply::Staged => Self::Staged,
            message::Reply::Settled(certified) => Self::Settled(CertifiedHead::of(&certified)?),
            message::Reply::Resolved(_)
            | message::Reply::Census(_)
            | message::Reply::Turn(_)
            | message::Reply::History(_) => {
                return None;
            }
        })
    }
}

impl From<Reply> for message::Reply {
    fn from(reply: Reply) -> Self {
        match reply {
            Reply::Answer { shares, vote } => Self::Answer(message::Answer {
                shares,
                vote: vote.map(|(masked, signature)| Vote { masked, signature: Some(signature) }),
            }),
            Reply::Pages(pages) => Self::Pages(pages),
            Reply::Staged => Self::Staged,
            Reply::Settled(certified) => Self::Settled(certified.into()),
        }
    }
}

/// Release 1 knows the refusals up to [`Refusal::Invalid`].
fn nearest(refusal: Refusal) -> Refusal {
    match refusal {
        Refusal::Flawed(_) => Refusal::Invalid,
        Refusal::OverBudget => Refusal::RateLimited,
        Refusal::NoSuchVault | Refusal::WrongFormat | Refusal::TooOld | Refusal::Unseated => {
            Refusal::Superseded
        }
        known => known,
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum PeerMessage {
    Progress(ShareState),
    Log(Vec<u8>),
    Step(Step),
    Resend(Version),
    Repair(RepairPart),
}

impl Wire for message::PeerMessage {
    type First = PeerMessage;

    fn to_first(&self) -> Option<PeerMessage> {
        match self.clone() {
            Self::Log(bytes) => Some(PeerMessage::Log(bytes)),
            Self::Vault(VaultName::MAIN, message) => Some(match message {
                VaultMessage::Progress(shares) => PeerMessage::Progress(shares),
                VaultMessage::Step(step) => PeerMessage::Step(step),
                VaultMessage::Resend(version) => PeerMessage::Resend(version),
                VaultMessage::Repair(part) => PeerMessage::Repair(part),
            }),
            Self::Vault(..) | Self::Lineage(_) => None,
        }
    }
}

impl From<PeerMessage> for message::PeerMessage {
    fn from(message: PeerMessage) -> Self {
        let message = match message {
            PeerMessage::Log(bytes) => return Self::Log(bytes),
            PeerMessage::Progress(shares) => VaultMessage::Progress(shares),
            PeerMessage::Step(step) => VaultMessage::Step(step),
            PeerMessage::Resend(version) => VaultMessage::Resend(version),
            PeerMessage::Repair(part) => VaultMessage::Repair(part),
        };
        Self::Vault(VaultName::MAIN, message)
    }
}
