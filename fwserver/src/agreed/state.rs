//! The log's state machine: which updates are valid, and the public state that each one makes.
//! It reads no clock and no share, so every honest server computes the same.

use std::sync::Arc;

use blindwall_filter::MAX_ENTRIES;
use blindwall_protocol::commit::Digest;
use blindwall_protocol::head::{Deal, Head, MAX_ROSTER};
use blindwall_protocol::identity::{Name, Role};
use blindwall_protocol::layout::MAX_PAGES;
use blindwall_protocol::message::MAX_READ;
use blindwall_protocol::update::{
    Ban, BanId, Command, MAX_BAN_ENTRIES, MAX_BANS, MAX_PATCH_ENTRIES, MAX_PENDING_ENTRIES, Order,
    Patch, Update,
};

/// The most bans in one lapse, each of which takes the servers several rounds.
const MAX_LAPSE: usize = 32;

/// The pending timed bans, in the order in which they lapse.
pub type Bans = Arc<[Arc<Ban>]>;

/// Why an update cannot follow a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// No enrolled admin signed it.
    Unsigned,
    /// It was built on another version.
    WrongBase,
    /// It is over a limit, or names what does not exist.
    Malformed,
}

/// Everything public about a version.
#[derive(Clone, Debug)]
pub struct State {
    pub head: Head,
    pub bans: Bans,
}

impl State {
    /// The state after an update, whose encoding has this digest.
    pub fn next(&self, cluster: &Digest, update: &Update, digest: Digest) -> Result<Self, Invalid> {
        let head = Head {
            version: self.head.version + 1,
            update: digest,
            touched: Vec::new(),
            rewritten: Vec::new(),
            holder: None,
            ..self.head.clone()
        };
        let mut next = Self { head, bans: self.bans.clone() };
        match update {
            Update::Lapse { through } => next.lapse(*through)?,
            Update::Signed { admin, order, signature } => {
                require(self.is_signed(cluster, *admin, order, signature), Invalid::Unsigned)?;
                require(
                    order.base <= self.head.version && !order.is_outdated(&self.head),
                    Invalid::WrongBase,
                )?;
                match &order.command {
                    Command::Hold(deal) => {
                        (next.head.held, next.head.holder) = (next.head.version, Some(*deal))
                    }
                    Command::Deal { deal, bans } => next.deal(deal, bans)?,
                    Command::Patch(patch) => next.patch(patch)?,
                }
            }
        }
        Ok(next)
    }

    /// The lapse of as many as may go at once of the bans that are due at `now`.
    pub fn due(&self, now: u64) -> Option<Update> {
        let last = self.lapsable().take_while(|ban| ban.id.deadline <= now).last()?;
        Some(Update::Lapse { through: last.id })
    }

    pub fn is_signed(
        &self,
        cluster: &Digest,
        admin: Name,
        order: &Order,
        signature: &[u8; 64],
    ) -> bool {
        let admin = self.head.deal.enrolled(admin).filter(|_| admin.role == Role::Admin);
        admin.is_some_and(|admin| admin.member.signed(&order.to_sign(cluster), signature))
    }

    fn lapsable(&self) -> impl Iterator<Item = &Arc<Ban>> {
        let mut entries = 0;
        self.bans.iter().take(MAX_LAPSE).take_while(move |ban| {
            entries += ban.entries.len();
            entries <= MAX_BAN_ENTRIES
        })
    }

    fn lapse(&mut self, through: BanId) -> Result<(), Invalid> {
        let last = self.lapsable().position(|ban| ban.id == through).ok_or(Invalid::Malformed)?;
        let (lapsing, pending) = self.bans.split_at(last + 1);
        self.head.touched = lapsing.iter().flat_map(|ban| ban.entries.clone()).collect();
        self.head.lapsed = through;
        self.set_bans(pending.to_vec())
    }

    fn deal(&mut self, deal: &Arc<Deal>, bans: &[Arc<Ban>]) -> Result<(), Invalid> {
        let roles = || deal.roster.iter().map(|enrolled| enrolled.member.name.role);
        let sound = deal.id != self.head.deal.id
            && deal.layout.capacity <= MAX_ENTRIES
            && deal.layout.pages() <= MAX_PAGES
            && deal.roster.len() <= MAX_ROSTER
            && roles().any(|role| role == Role::Admin)
            && roles().all(|role| role != Role::Server);
        require(sound, Invalid::Malformed)?;
        (self.head.deal, self.head.dealt, self.head.lapsed) =
            (deal.clone(), self.head.version, BanId::default());
        self.set_bans(bans.to_vec())
    }

    fn patch(&mut self, patch: &Patch) -> Result<(), Invalid> {
        let pending = |id: &BanId| self.bans.binary_search_by_key(id, |ban| ban.id).is_ok();
        let sound = patch.entries.len() <= MAX_PATCH_ENTRIES
            && patch.pages.len() <= MAX_READ
            && patch.pages.iter().all(|&page| page < self.head.deal.layout.pages())
            && patch.cancelled.len() <= MAX_READ
            && patch.cancelled.iter().all(pending);
        require(sound, Invalid::Malformed)?;
        (self.head.touched, self.head.rewritten) = (patch.entries.clone(), patch.pages.clone());
        let kept = self.bans.iter().filter(|ban| !patch.cancelled.contains(&ban.id));
        let mut bans: Vec<_> = kept.chain(&patch.bans).cloned().collect();
        bans.sort_by_key(|ban| ban.id);
        self.set_bans(bans)
    }

    fn set_bans(&mut self, bans: Vec<Arc<Ban>>) -> Result<(), Invalid> {
        let sound = bans.len() <= MAX_BANS
            && bans.is_sorted_by(|a, b| a.id < b.id)
            && bans.iter().all(|ban| {
                ban.id > self.head.lapsed && (1..=MAX_BAN_ENTRIES).contains(&ban.entries.len())
            })
            && bans.iter().map(|ban| ban.entries.len()).sum::<usize>() <= MAX_PENDING_ENTRIES;
        require(sound, Invalid::Malformed)?;
        self.head.bans = Ban::digest_all(&bans);
        self.bans = bans.into();
        Ok(())
    }
}

fn require(condition: bool, otherwise: Invalid) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise) }
}
