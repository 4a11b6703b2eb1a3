//! The vaults that the gateway asks: those of the roster that its settings choose. It does no I/O.

mod judgement;
mod purse;
mod recent;
mod set;
mod vault;

use std::sync::Arc;

use blindwall_protocol::VaultName;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::roster::{self, MAX_VAULTS};

pub use self::judgement::{Judgement, Knowledge, Selection};
pub use self::purse::Claim;
pub use self::set::{Slot, VaultSet};
pub use self::vault::{Observation, Tenancy, Vault, VaultState};
use crate::config::{Config, Duty, Mode};

pub struct Vaults {
    slots: [Option<Vault>; MAX_VAULTS],
    /// Empty until the first roster has arrived.
    roster: Vec<roster::Vault>,
    budget: Option<Budget>,
    departures: u32,
    names: Arc<Names>,
}

/// The name in each slot.
#[derive(Default)]
pub struct Names {
    slots: [Option<VaultName>; MAX_VAULTS],
    /// Whether the cluster has a vault other than `main`.
    has_several: bool,
}

impl Vaults {
    /// With `main` alone, until a roster comes.
    pub fn new(config: &Config) -> Self {
        let mut vaults = Self {
            slots: Default::default(),
            roster: Vec::new(),
            budget: None,
            departures: 0,
            names: Arc::default(),
        };
        vaults.arrange(config);
        vaults
    }

    /// Takes in the roster's vaults and this gateway's budget. [`Self::arrange`] must follow.
    pub fn set_roster(&mut self, vaults: &[roster::Vault], budget: Option<Budget>) {
        self.roster = vaults.to_vec();
        self.budget = budget;
    }

    pub fn roster(&self) -> &[roster::Vault] {
        &self.roster
    }

    /// Gives a slot to each vault that is to be asked, and returns the slots that others gave up.
    pub fn arrange(&mut self, config: &Config) -> VaultSet {
        let active = self.roster.iter().filter(|vault| !vault.suspended);
        let others = active.map(|vault| vault.name).filter(|name| !name.is_main());
        let names = [VaultName::MAIN].into_iter().chain(others);
        let chosen: Vec<_> = names.filter_map(|name| Some((name, config.duty(name)?))).collect();

        let is_chosen = |held: &Tenancy| chosen.iter().any(|&(name, _)| name == held.name);
        let leaving = self.iter().map(|vault| vault.tenancy).filter(|held| !is_chosen(held));
        let vacated: VaultSet = leaving.map(|held| held.slot).collect();
        for slot in vacated.iter() {
            self.slots[slot.index()] = None;
            self.departures = self.departures.wrapping_add(1);
        }
        for (name, duty) in chosen {
            let held = self.named(name).map(|vault| vault.tenancy.slot);
            let free = || VaultSet::ALL.iter().find(|slot| self.slots[slot.index()].is_none());
            let Some(slot) = held.or_else(free) else { break };
            let tenancy = Tenancy { name, slot, number: self.departures };
            let vault = self.slots[slot.index()].get_or_insert_with(|| Vault::new(tenancy, duty));
            vault.duty = duty;
            vault.purse.set_budget(self.budget);
        }
        self.names = Arc::new(Names {
            slots: self.slots.each_ref().map(|vault| Some(vault.as_ref()?.tenancy.name)),
            has_several: self.roster.len() > 1,
        });
        vacated
    }

    pub fn selection(&self, config: &Config) -> Selection {
        let mut selection = Selection {
            is_allowlist: config.mode == Mode::Allowlist,
            departures: self.departures,
            ..Selection::default()
        };
        for vault in self.iter() {
            let Tenancy { name, slot, .. } = vault.tenancy;
            let is_silent = match vault.state {
                // Only `main` is a case for the failure policy then. Any other is not enforced.
                VaultState::NoKey if !name.is_main() => continue,
                VaultState::NoKey | VaultState::Spoiled => true,
                // The queues look at the contact with `main` for themselves, at each turn.
                VaultState::NoQuorum => !name.is_main(),
                VaultState::Starting | VaultState::Answering => false,
            };
            selection.silent.set(slot, is_silent);
            selection.enforced.set(slot, vault.duty == Duty::Enforced);
            selection.monitored.set(slot, vault.duty == Duty::Monitored);
        }
        selection
    }

    /// `main` comes first.
    pub fn iter(&self) -> impl Iterator<Item = &Vault> {
        self.slots.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Vault> {
        self.slots.iter_mut().flatten()
    }

    pub fn named(&self, name: VaultName) -> Option<&Vault> {
        self.iter().find(|vault| vault.tenancy.name == name)
    }

    pub fn in_slot(&mut self, slot: Slot) -> Option<&mut Vault> {
        self.slots[slot.index()].as_mut()
    }

    /// The vault, unless it has left that slot since.
    pub fn get(&mut self, tenancy: Tenancy) -> Option<&mut Vault> {
        self.in_slot(tenancy.slot).filter(|vault| vault.tenancy == tenancy)
    }

    pub fn names(&self) -> Arc<Names> {
        self.names.clone()
    }
}

impl Names {
    /// `main` comes first.
    pub fn of(&self, vaults: VaultSet) -> impl Iterator<Item = VaultName> {
        vaults.iter().filter_map(|slot| self.slots[slot.index()])
    }

    /// Such as `main,cert`. None in a cluster with only `main`, whose users need not hear of vaults.
    pub fn to_show(&self, vaults: VaultSet) -> Option<String> {
        self.has_several.then(|| self.of(vaults).map(String::from).collect::<Vec<_>>().join(","))
    }
}
