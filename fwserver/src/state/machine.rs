//! The log's state machine: which updates are valid, and the public state that each one makes.
//! It reads no clock and no share, so every honest server computes the same.

use std::sync::Arc;

use blindwall_protocol::Digest;
use blindwall_protocol::head::{Deal, Head, MAX_ROSTER};
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::MAX_READ;
use blindwall_protocol::rights::Membership;
use blindwall_protocol::update::{
    Command, Domain, Flaw, MAX_PATCH_ENTRIES, MAX_PENDING_ENTRIES, MAX_TIMER_ENTRIES, MAX_TIMERS,
    Order, Patch, Timer, TimerId, Update,
};

/// The most timers in one lapse, each of which takes the servers several rounds.
const MAX_LAPSE: usize = 32;

/// The pending timers, in the order in which they lapse.
pub type Timers = Arc<[Arc<Timer>]>;

/// Why an update cannot follow a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("no enrolled admin signed it to follow this state")]
    Unsigned,
    #[error("it was built on another version")]
    WrongBase,
    #[error(transparent)]
    Malformed(#[from] Flaw),
}

/// Everything public about a version.
#[derive(Clone, Debug)]
pub struct State {
    pub head: Head,
    pub timers: Timers,
}

impl State {
    /// The state after an update, whose encoding has this digest.
    pub fn next(&self, domain: Domain, update: &Update, digest: Digest) -> Result<Self, Invalid> {
        let head = Head {
            version: self.head.version.next(),
            update: digest,
            touched: Vec::new(),
            rewritten: Vec::new(),
            paused_for: None,
            ..self.head.clone()
        };
        let mut next = Self { head, timers: self.timers.clone() };
        match update {
            Update::Lapse { through } => next.lapse(*through)?,
            Update::Signed { admin, order, signature } => {
                require(
                    order.base <= self.head.version && !order.is_outdated(&self.head),
                    Invalid::WrongBase,
                )?;
                require(self.is_signed(domain, *admin, order, signature), Invalid::Unsigned)?;
                match &order.command {
                    Command::Pause(deal) => {
                        next.head.paused = next.head.version;
                        next.head.paused_for = Some(*deal);
                    }
                    Command::Deal { deal, timers } => next.deal(deal, timers)?,
                    Command::Patch(patch) => next.patch(patch)?,
                }
            }
        }
        Ok(next)
    }

    /// The update that ends the timed rules that are due at `now`, or as many as one lapse may take.
    pub fn due(&self, now: u64) -> Option<Update> {
        let last = self.lapsable().take_while(|timer| timer.id.deadline <= now).last()?;
        Some(Update::Lapse { through: last.id })
    }

    fn is_signed(&self, domain: Domain, admin: Name, order: &Order, signature: &[u8; 64]) -> bool {
        let admin = self.head.deal.enrolled(admin).filter(|_| admin.role.rights().manages_lists);
        admin
            .is_some_and(|admin| admin.member.signed(&order.to_sign(domain, &self.head), signature))
    }

    fn lapsable(&self) -> impl Iterator<Item = &Arc<Timer>> {
        let mut entries = 0;
        self.timers.iter().take(MAX_LAPSE).take_while(move |timer| {
            entries += timer.entries.len();
            entries <= MAX_TIMER_ENTRIES
        })
    }

    fn lapse(&mut self, through: TimerId) -> Result<(), Invalid> {
        let last =
            self.lapsable().position(|timer| timer.id == through).ok_or(Flaw::NoSuchTimer)?;
        let (lapsing, pending) = self.timers.split_at(last + 1);
        self.head.touched = lapsing.iter().flat_map(|timer| timer.entries.clone()).collect();
        self.head.lapsed = through;
        self.set_timers(pending.to_vec())
    }

    fn deal(&mut self, deal: &Arc<Deal>, timers: &[Arc<Timer>]) -> Result<(), Invalid> {
        let rights = || deal.roster.iter().map(|enrolled| enrolled.member.name.role.rights());
        require(deal.id != self.head.deal.id, Flaw::SameDeal)?;
        require(deal.layout.is_within_limits() && deal.roster.len() <= MAX_ROSTER, Flaw::TooLarge)?;
        require(rights().any(|rights| rights.manages_lists), Flaw::NoAdmin)?;
        require(
            rights().all(|rights| rights.membership == Membership::Client),
            Flaw::EnrollsServer,
        )?;
        self.head.deal = deal.clone();
        self.head.dealt = self.head.version;
        self.head.lapsed = TimerId::default();
        self.set_timers(timers.to_vec())
    }

    fn patch(&mut self, patch: &Patch) -> Result<(), Invalid> {
        let pending = |id: &TimerId| self.timers.binary_search_by_key(id, |timer| timer.id).is_ok();
        let pages = self.head.deal.layout.pages();
        let small = patch.entries.len() <= MAX_PATCH_ENTRIES
            && patch.pages.len() <= MAX_READ
            && patch.cancelled.len() <= MAX_READ;
        require(small, Flaw::TooLarge)?;
        require(patch.pages.iter().all(|&page| page < pages), Flaw::NoSuchPage)?;
        require(patch.cancelled.iter().all(pending), Flaw::NoSuchTimer)?;
        self.head.touched = patch.entries.clone();
        self.head.rewritten = patch.pages.clone();
        let kept = self.timers.iter().filter(|timer| !patch.cancelled.contains(&timer.id));
        let mut timers: Vec<_> = kept.chain(&patch.timers).cloned().collect();
        timers.sort_by_key(|timer| timer.id);
        self.set_timers(timers)
    }

    fn set_timers(&mut self, timers: Vec<Arc<Timer>>) -> Result<(), Invalid> {
        let sound = |timer: &Arc<Timer>| {
            timer.id > self.head.lapsed && (1..=MAX_TIMER_ENTRIES).contains(&timer.entries.len())
        };
        require(
            timers.is_sorted_by(|a, b| a.id < b.id) && timers.iter().all(sound),
            Flaw::BadTimer,
        )?;
        let entries: usize = timers.iter().map(|timer| timer.entries.len()).sum();
        require(timers.len() <= MAX_TIMERS && entries <= MAX_PENDING_ENTRIES, Flaw::TooManyTimers)?;
        self.head.timers = Timer::digest_all(&timers);
        self.timers = timers.into();
        Ok(())
    }
}

fn require(condition: bool, otherwise: impl Into<Invalid>) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}
