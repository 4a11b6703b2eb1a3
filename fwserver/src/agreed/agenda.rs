//! Which update should go next, and when.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use blindwall_protocol::update::{Command, PAUSE, Update};
use blindwall_protocol::{VaultName, Version};

use crate::state::State;
use crate::state::policy::{self, PAUSE_SLACK};

/// How far a vault may run ahead of this server's shares before it stops proposing patches. When
/// no server can apply them, they then stay few enough to be kept until one can.
const LEAD: u64 = 8;

/// What the choices depend on, beside the log itself.
pub struct Circumstances {
    pub now: Instant,
    pub unix_millis: u64,
    /// The version of this server's shares, for each vault of which they are sound.
    pub applied: BTreeMap<VaultName, Version>,
}

pub struct Agenda {
    pub circumstances: Circumstances,
    /// The longest waiting first.
    offered: Vec<Weak<Update>>,
    /// When each vault's latest version was decided.
    decided: BTreeMap<VaultName, Instant>,
    started: Instant,
}

impl Agenda {
    pub fn new(now: Instant) -> Self {
        Self {
            circumstances: Circumstances { now, unix_millis: 0, applied: BTreeMap::new() },
            offered: Vec::new(),
            decided: BTreeMap::new(),
            started: now,
        }
    }

    pub fn offer(&mut self, update: Weak<Update>) {
        self.offered.push(update);
    }

    pub fn withdraw(&mut self, update: &Update) {
        self.offered.retain(|offered| !std::ptr::eq(offered.as_ptr(), update));
    }

    pub fn note_decided(&mut self, vault: VaultName) {
        self.decided.insert(vault, self.circumstances.now);
    }

    /// When a pause ends or a timer comes due.
    pub fn next_wake(&self, state: &State) -> Option<Instant> {
        let Circumstances { now, unix_millis, .. } = self.circumstances;
        let wakes = state.vaults().iter().flat_map(|(&name, vault)| {
            let resume = vault.head.paused_for.map(|_| self.decided_at(name) + PAUSE);
            let wait =
                vault.timers.first().map(|timer| timer.id.deadline.saturating_sub(unix_millis));
            [resume, wait.and_then(|wait| now.checked_add(Duration::from_millis(wait)))]
        });
        wakes.flatten().filter(|&wake| wake > now).min()
    }

    /// Motions go first, so that no owner can hold up its own suspension. Then the vaults take
    /// turns. Within one, a lapse goes first, then a pause, then the longest waiting.
    pub fn next(&mut self, state: &State) -> Option<Arc<Update>> {
        self.offered.retain(|update| update.upgrade().is_some_and(|it| !state.has_passed(&it)));
        let now = self.circumstances.unix_millis;
        let lapses = state.vaults().values().filter_map(|vault| vault.due(now)).map(Arc::new);
        let waiting = lapses.chain(self.offered.iter().filter_map(Weak::upgrade));
        let timely = waiting.filter(|update| self.is_timely(state, update, Duration::ZERO));
        let ranked = timely.filter_map(|update| {
            let turn = update.vault().map(|vault| self.decided_at(vault));
            Some(((turn, self.rank(state, &update)?), update))
        });
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, update)| update)
    }

    /// Whether to vote now for another server's proposal.
    pub fn accepts(&self, state: &State, update: &Update) -> bool {
        self.is_timely(state, update, PAUSE_SLACK)
    }

    /// An update's place among those of its vault. None if it must wait for our shares.
    fn rank(&self, state: &State, update: &Update) -> Option<u8> {
        let keeps_up = |vault| {
            let versions = self.circumstances.applied.get(&vault).zip(state.head(vault));
            versions.is_some_and(|(applied, head)| applied.0 + LEAD > head.version.0)
        };
        match update {
            Update::Motion { .. } => Some(0),
            Update::Lapse { vault, .. } => keeps_up(*vault).then_some(0),
            Update::Order { order, .. } => match order.command {
                Command::Pause(_) => Some(1),
                Command::Deal { .. } | Command::Grant(_) => Some(2),
                Command::Patch(_) => keeps_up(order.vault).then_some(2),
            },
        }
    }

    fn is_timely(&self, state: &State, update: &Update, slack: Duration) -> bool {
        let Circumstances { now, unix_millis, .. } = self.circumstances;
        update.vault().is_none_or(|vault| {
            let age = now.duration_since(self.decided_at(vault)) + slack;
            state.head(vault).is_some_and(|head| policy::is_timely(update, head, unix_millis, age))
        })
    }

    fn decided_at(&self, vault: VaultName) -> Instant {
        self.decided.get(&vault).copied().unwrap_or(self.started)
    }
}
