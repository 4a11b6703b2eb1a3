//! What each order and lapse does to one vault's public state.

use std::sync::Arc;

use blindwall_filter::Place;
use blindwall_protocol::certified::Part;
use blindwall_protocol::deal::Deal;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::{Head, Touched};
use blindwall_protocol::message::MAX_READ;
use blindwall_protocol::update::{
    Command, MAX_PATCH_ENTRIES, MAX_PENDING_ENTRIES, MAX_TIMER_ENTRIES, MAX_TIMERS, Patch, Timer,
    TimerId, Update,
};
use blindwall_protocol::{Digest, Format};

use super::{Invalid, require};

/// The most timers in one lapse, each of which takes the servers several rounds.
const MAX_LAPSE: usize = 32;

/// The pending timers, in the order in which they lapse.
pub type Timers = Arc<[Arc<Timer>]>;

/// What the servers agree on about one version of a vault. Clients see only the head.
#[derive(Clone, Debug)]
pub struct VaultState {
    pub head: Arc<Head>,
    pub timers: Timers,
    digest: Digest,
}

/// The next version, while it is being made.
struct Draft {
    head: Head,
    timers: Timers,
}

impl VaultState {
    pub fn new(head: Arc<Head>, timers: Timers) -> Self {
        Self { digest: head.digest(), head, timers }
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The update that ends the timed rules that are due at `now`, or as many as one lapse may take.
    pub fn due(&self, now: u64) -> Option<Update> {
        let last = self.lapsable().take_while(|timer| timer.id.deadline <= now).last()?;
        Some(Update::Lapse { format: self.head.format(), vault: self.head.vault, through: last.id })
    }

    /// The version that a lapse makes. `update` is its digest.
    pub(super) fn lapse(&self, through: TimerId, update: Digest) -> Result<Self, Invalid> {
        let last =
            self.lapsable().position(|timer| timer.id == through).ok_or(Flaw::NoSuchTimer)?;
        let (lapsing, pending) = self.timers.split_at(last + 1);
        let mut next = self.draft(update);
        next.touch(lapsing.iter().flat_map(|timer| timer.entries.clone()));
        next.head.lapsed = through;
        next.set_timers(pending.to_vec())?;
        Ok(next.finish())
    }

    /// The version that an order makes. What it has to do with the roster is not checked here.
    pub(super) fn obey(&self, command: &Command, update: Digest) -> Result<Self, Invalid> {
        let mut next = self.draft(update);
        match command {
            Command::Pause(deal) => {
                next.head.paused = next.head.version;
                next.head.paused_for = Some(*deal);
            }
            Command::Deal { deal, timers } => next.deal(deal, timers)?,
            Command::Patch(patch) => next.patch(patch)?,
            Command::Grant(holders) => {
                require(self.head.format() == Format::Second, Flaw::WrongFormat)?;
                require(!holders.is_empty(), Flaw::NoSuchMember)?;
                Arc::make_mut(&mut next.head.deal).holders.extend_from_slice(holders);
            }
        }
        Ok(next.finish())
    }

    fn draft(&self, update: Digest) -> Draft {
        let head = Head {
            version: self.head.version.next(),
            update,
            touched: Touched::new(self.head.format(), []),
            rewritten: Vec::new(),
            paused_for: None,
            ..Head::clone(&self.head)
        };
        Draft { head, timers: self.timers.clone() }
    }

    fn lapsable(&self) -> impl Iterator<Item = &Arc<Timer>> {
        let mut entries = 0;
        self.timers.iter().take(MAX_LAPSE).take_while(move |timer| {
            entries += timer.entries.len();
            entries <= MAX_TIMER_ENTRIES
        })
    }
}

impl Draft {
    fn deal(&mut self, deal: &Arc<Deal>, timers: &[Arc<Timer>]) -> Result<(), Invalid> {
        require(deal.id != self.head.deal.id && !deal.is_blank(), Flaw::SameDeal)?;
        self.head.deal = deal.clone();
        self.head.dealt = self.head.version;
        self.head.lapsed = TimerId::default();
        self.touch([]);
        self.set_timers(timers.to_vec())
    }

    fn patch(&mut self, patch: &Patch) -> Result<(), Invalid> {
        let pending = |id: &TimerId| self.timers.binary_search_by_key(id, |timer| timer.id).is_ok();
        let pages = self.head.deal.layout.pages();
        let small = patch.entries.len() <= MAX_PATCH_ENTRIES
            && patch.pages.len() <= MAX_READ
            && patch.cancelled.len() <= MAX_READ;
        require(small, Flaw::TooLarge)?;
        // A blank vault's keys are no secret, and its shares are made anew at any version.
        require(!self.head.deal.is_blank(), Flaw::NoSuchPage)?;
        require(patch.pages.iter().all(|&page| page < pages), Flaw::NoSuchPage)?;
        require(patch.cancelled.iter().all(pending), Flaw::NoSuchTimer)?;
        self.touch(patch.entries.iter().copied());
        self.head.rewritten = patch.pages.clone();
        let kept = self.timers.iter().filter(|timer| !patch.cancelled.contains(&timer.id));
        let mut timers: Vec<_> = kept.chain(&patch.timers).cloned().collect();
        timers.sort_by_key(|timer| timer.id);
        self.set_timers(timers)
    }

    fn touch(&mut self, places: impl IntoIterator<Item = Place>) {
        self.head.touched = Touched::new(self.head.format(), places);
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

    fn finish(self) -> VaultState {
        VaultState::new(self.head.into(), self.timers)
    }
}
