//! What a deal's shape depends on, beside its rules.

use anyhow::{Context, Result};
use blindwall_filter::MAX_ENTRIES;
use blindwall_protocol::cluster::{Choices, Cluster, FilterKind};
use blindwall_protocol::deal::DealKeys;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{Format, VaultName};

use super::expansion::{Expansion, OverLimit};

pub const NO_OWNER: &str = "these are not an owner's keys";

#[derive(Clone, Copy)]
pub struct Blueprint<'a> {
    pub choices: &'a Choices,
    pub format: Format,
    /// See [`Deal::overrules`](blindwall_protocol::deal::Deal::overrules).
    pub overrules: bool,
    /// The vault's limit on entries.
    pub limit: u32,
    /// How many repair seeds each server gets.
    pub seeds: u16,
}

impl<'a> Blueprint<'a> {
    /// For a vault's next deal, as the roster stands.
    pub fn of(cluster: &'a Cluster, roster: &Roster, vault: VaultName) -> Self {
        Self {
            choices: cluster.choices(),
            seeds: cluster.seeds(roster.format),
            format: roster.format,
            overrules: vault.is_main() && roster.vaults.len() > 1,
            limit: roster.vault(vault).map_or(MAX_ENTRIES, |vault| vault.limit),
        }
    }

    /// With no allow rule yet.
    pub fn expansion(self, keys: &DealKeys) -> Result<Expansion<'a>> {
        let placer = keys.placer(self.format).context(NO_OWNER)?;
        Ok(Expansion::new(&self.choices.lengths, placer, self.overrules))
    }

    /// The smallest size class for this many entries, doubled `doublings` times.
    pub fn size_class(self, entries: usize, doublings: u32) -> u32 {
        let first = self.choices.capacity;
        let doublings = doublings + (entries as u32).div_ceil(first).next_power_of_two().ilog2();
        (u64::from(first) << doublings).min(self.limit.into()) as u32
    }

    /// Whether loaded rules that make this many entries go into a table.
    pub fn wants_table(self, entries: usize) -> bool {
        self.format > Format::First
            && self.choices.filter == FilterKind::Auto
            && entries > self.choices.capacity as usize
    }

    pub fn over_limit(self, excess: String) -> OverLimit {
        OverLimit(match self.limit {
            MAX_ENTRIES => format!("{excess}, which is the limit; nothing was changed"),
            _ => format!(
                "{excess}, which is the vault's limit; an admin raises it with `blindwall vault limit`. Nothing was changed"
            ),
        })
    }

    pub fn too_many_pages(self) -> OverLimit {
        self.over_limit(format!(
            "the rules need over {} pages of ledger",
            Layout::most_pages(self.limit)
        ))
    }
}
