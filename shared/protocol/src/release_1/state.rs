//! Heads and updates, as release 1 hashes, signs and stores them.

use std::sync::Arc;

use blindwall_filter::{Bloom, Filter, Place};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::certified::{Certified, Proof};
use crate::commit::Commit;
use crate::deal::{self, DealId, Holder};
use crate::head::{self, Touched};
use crate::identity::{Name, Role};
use crate::update::{self, Patch, Timer, TimerId};
use crate::{Digest, Format, VaultName, Version, encode, layout};

/// The most admins and gateways in a cluster of format 1.
pub const MAX_MEMBERS: usize = 128;

/// The summary of the log item that makes a head, if that is of format 1.
pub fn summary(head: &head::Head) -> Option<Vec<u8>> {
    Head::of(head).map(|head| encode(&head))
}

pub fn body(update: &update::Update) -> Option<Vec<u8>> {
    Update::of(update).map(|update| encode(&update))
}

pub fn from_body(body: &[u8]) -> Option<update::Update> {
    borsh::from_slice::<Update>(body).ok().map(Into::into)
}

/// What an admin signs, for an order of format 1. It binds only the number of the version before.
pub fn to_sign(order: &update::Order, cluster: &Digest) -> Option<Vec<u8>> {
    Some(encode(&("blindwall 1 order", cluster, Digest::of(&encode(&Order::of(order)?)))))
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Layout {
    bloom: Bloom,
    allow_pages: u32,
    buckets: u32,
}

impl Layout {
    pub fn of(layout: layout::Layout) -> Option<Self> {
        let layout::Layout { format, filter, allow_pages, buckets, seeds } = layout;
        let Filter { bloom, table } = filter;
        let sayable = (format, table, seeds) == (Format::First, None, 0);
        sayable.then_some(Self { bloom, allow_pages, buckets })
    }
}

impl From<Layout> for layout::Layout {
    fn from(Layout { bloom, allow_pages, buckets }: Layout) -> Self {
        let filter = Filter { bloom, table: None };
        Self { format: Format::First, filter, allow_pages, buckets, seeds: 0 }
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Deal {
    id: DealId,
    layout: Layout,
    roster: Vec<Holder>,
}

impl Deal {
    fn of(deal: &deal::Deal) -> Option<Self> {
        let layout = Layout::of(deal.layout)?;
        let sayable = (deal.overrules, deal.replaced, deal.seed_digests.len()) == (false, 0, 0)
            && deal.members().all(|member| member.name.role != Role::Contributor);
        sayable.then(|| Self { id: deal.id, layout, roster: deal.holders.clone() })
    }
}

impl From<Deal> for Arc<deal::Deal> {
    fn from(Deal { id, layout, roster }: Deal) -> Self {
        Self::new(deal::Deal::plain(id, layout.into(), roster))
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Head {
    version: Version,
    update: Digest,
    deal: Deal,
    dealt: Version,
    touched: Vec<Place>,
    rewritten: Vec<u32>,
    timers: Digest,
    lapsed: TimerId,
    paused: Version,
    paused_for: Option<DealId>,
}

impl Head {
    fn of(head: &head::Head) -> Option<Self> {
        let (VaultName::MAIN, Touched::Places(touched)) = (head.vault, &head.touched) else {
            return None;
        };
        Some(Self {
            version: head.version,
            update: head.update,
            deal: Deal::of(&head.deal)?,
            dealt: head.dealt,
            touched: touched.clone(),
            rewritten: head.rewritten.clone(),
            timers: head.timers,
            lapsed: head.lapsed,
            paused: head.paused,
            paused_for: head.paused_for,
        })
    }
}

/// A head with its commit, which it lacks only at version 0. A snapshot of format 1 starts with one.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct CertifiedHead {
    head: Head,
    commit: Option<Commit>,
}

impl CertifiedHead {
    /// None unless it is of format 1.
    pub fn of(certified: &Certified<head::Head>) -> Option<Self> {
        let commit = match &certified.proof {
            Proof::Genesis => None,
            Proof::Alone(commit) => Some(commit.clone()),
            Proof::Within(..) => return None,
        };
        Some(Self { head: Head::of(certified)?, commit })
    }
}

impl From<CertifiedHead> for Arc<Certified<head::Head>> {
    fn from(CertifiedHead { head, commit }: CertifiedHead) -> Self {
        let head = head::Head {
            vault: VaultName::MAIN,
            version: head.version,
            update: head.update,
            deal: head.deal.into(),
            dealt: head.dealt,
            touched: Touched::Places(head.touched),
            rewritten: head.rewritten,
            timers: head.timers,
            lapsed: head.lapsed,
            paused: head.paused,
            paused_for: head.paused_for,
        };
        Self::new(Certified {
            part: head.into(),
            proof: commit.map_or(Proof::Genesis, Proof::Alone),
        })
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Update {
    Signed { admin: Name, order: Order, signature: [u8; 64] },
    Lapse { through: TimerId },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Order {
    base: Version,
    command: Command,
}

#[derive(BorshSerialize, BorshDeserialize)]
enum Command {
    Pause(DealId),
    Deal { deal: Deal, timers: Vec<Arc<Timer>> },
    Patch(Patch),
}

impl Update {
    pub fn of(update: &update::Update) -> Option<Self> {
        match *update {
            update::Update::Order { signer, ref order, signature } => {
                Some(Self::Signed { admin: signer, order: Order::of(order)?, signature })
            }
            update::Update::Lapse { format: Format::First, vault: VaultName::MAIN, through } => {
                Some(Self::Lapse { through })
            }
            update::Update::Lapse { .. } | update::Update::Motion { .. } => None,
        }
    }
}

impl Order {
    fn of(order: &update::Order) -> Option<Self> {
        if (order.format, order.vault, order.roster, order.time)
            != (Format::First, VaultName::MAIN, Version::GENESIS, 0)
        {
            return None;
        }
        let command = match &order.command {
            update::Command::Pause(deal) => Command::Pause(*deal),
            update::Command::Deal { deal, timers } => {
                Command::Deal { deal: Deal::of(deal)?, timers: timers.clone() }
            }
            update::Command::Patch(patch) => Command::Patch(patch.clone()),
            update::Command::Grant(_) => return None,
        };
        Some(Self { base: order.base, command })
    }
}

impl From<Update> for update::Update {
    fn from(update: Update) -> Self {
        let (format, vault) = (Format::First, VaultName::MAIN);
        let (signer, Order { base, command }, signature) = match update {
            Update::Lapse { through } => return Self::Lapse { format, vault, through },
            Update::Signed { admin, order, signature } => (admin, order, signature),
        };
        let command = match command {
            Command::Pause(deal) => update::Command::Pause(deal),
            Command::Deal { deal, timers } => update::Command::Deal { deal: deal.into(), timers },
            Command::Patch(patch) => update::Command::Patch(patch),
        };
        let order =
            update::Order { format, vault, base, roster: Version::GENESIS, time: 0, command };
        Self::Order { signer, order, signature }
    }
}
