//! From the vaults' verdicts on a peer to one judgement.
//!
//! `main`'s allow rules come first, then any enforced vault's block, and only then the failure
//! policy. So a vault with no verdict can neither open what another blocks, nor close what an allow
//! rule of `main` opens.

use blindwall_client::Verdicts;

use super::{Slot, VaultSet};

/// What the vaults have said of one peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Knowledge {
    /// The vaults that have ever given a verdict.
    pub answered: VaultSet,
    /// Those whose last verdict still holds.
    pub current: VaultSet,
    /// Those whose last verdict, however old, lists the peer.
    listed: VaultSet,
    /// Whether an allow rule covered the peer at `main`'s last verdict.
    overruled: bool,
}

/// The part that each vault plays at this moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    /// Their blocks stop packets.
    pub enforced: VaultSet,
    /// Their blocks are only counted.
    pub monitored: VaultSet,
    /// It is known that they give no verdicts.
    pub silent: VaultSet,
    /// Whether it is the peers that are not listed that are blocked.
    pub is_allowlist: bool,
    /// Rises whenever a vault gives up its slot, which may then mean another.
    pub departures: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    /// An answer that is on its way could still change it.
    Pending,
    Blocked {
        by: VaultSet,
    },
    Allowed {
        would_block: VaultSet,
    },
    /// No vault blocks the peer, but an enforced one has no verdict.
    Unknown {
        would_block: VaultSet,
        /// Those with no verdict that blocked it at their last.
        last_blocked: VaultSet,
    },
}

impl Knowledge {
    /// Takes in a vault's verdict on the address at `index` of a lookup.
    pub fn learn(&mut self, slot: Slot, verdicts: &Verdicts, index: usize) {
        self.answered.set(slot, true);
        self.current.set(slot, true);
        self.listed.set(slot, verdicts.listed[index]);
        if slot == Slot::MAIN {
            self.overruled = verdicts.overruled[index];
        }
    }

    pub fn forget(&mut self, vaults: VaultSet) {
        self.answered = self.answered - vaults;
        self.current = self.current - vaults;
        self.listed = self.listed - vaults;
    }

    /// `later`, with the verdicts that it lacks and that are current here.
    pub fn updated(self, later: Self) -> Self {
        let kept = self.current - later.current;
        Self {
            answered: later.answered | kept,
            current: later.current | kept,
            listed: (later.listed - kept) | (self.listed & kept),
            overruled: if kept.contains(Slot::MAIN) { self.overruled } else { later.overruled },
        }
    }
}

impl Selection {
    /// The vaults whose verdicts are wanted. `main` always is, for its allow rules.
    pub fn asked(self) -> VaultSet {
        self.enforced | self.monitored | VaultSet::MAIN
    }

    /// The vaults that nothing waits for. All open flows are judged again when one recovers.
    pub fn failing(self) -> VaultSet {
        self.silent - VaultSet::MAIN
    }

    /// The judgement on a peer, while the `awaited` vaults have yet to answer.
    pub fn judge(self, known: Knowledge, awaited: VaultSet) -> Judgement {
        let objectors = self.objectors(known);
        let by = objectors & known.current & self.enforced;
        let may_be_overruled = awaited.contains(Slot::MAIN) && !by.contains(Slot::MAIN);
        if !by.is_empty() && !may_be_overruled {
            return Judgement::Blocked { by };
        }
        let heeded = self.heeded(known);
        if !(heeded & awaited).is_empty() {
            return Judgement::Pending;
        }
        let would_block = objectors & known.current & self.monitored;
        let lacking = (heeded & self.enforced) - known.current;
        if lacking.is_empty() {
            Judgement::Allowed { would_block }
        } else {
            Judgement::Unknown { would_block, last_blocked: objectors & lacking }
        }
    }

    /// Whether the last verdicts, however old, block the peer.
    pub fn last_blocked(self, known: Knowledge) -> bool {
        !(self.objectors(known) & self.enforced).is_empty()
    }

    fn objectors(self, known: Knowledge) -> VaultSet {
        let against = if self.is_allowlist { known.answered - known.listed } else { known.listed };
        against & self.heeded(known)
    }

    fn heeded(self, known: Knowledge) -> VaultSet {
        if known.overruled { VaultSet::MAIN } else { self.asked() }
    }
}
