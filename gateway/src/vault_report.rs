//! How each vault of the roster stands, for the metrics, the status page and `/readyz`.

use std::time::Instant;

use blindwall_client::Allowance;
use blindwall_protocol::{VaultName, Version};

use crate::config::{Config, Duty};
use crate::gateway::Gateway;
use crate::problem::{Problem, Reason};
use crate::vault_watch;
use crate::vaults::VaultState;

/// Every value of [`VaultReport::word`].
pub const WORDS: [&str; 7] =
    ["enforced", "monitored", "left_out", "suspended", "starting", "no_key", "failing"];

#[derive(Clone, Copy)]
pub struct VaultReport {
    pub name: VaultName,
    pub is_suspended: bool,
    /// None unless the gateway asks it.
    pub asked: Option<(Duty, VaultState)>,
    pub version: Option<Version>,
    pub allowance: Option<Allowance>,
    pub is_short: bool,
}

/// In the roster's order. Empty until there is a roster.
pub fn gather(gateway: &Gateway) -> Vec<VaultReport> {
    let Some(client) = gateway.client() else { return Vec::new() };
    vault_watch::observe(gateway, client);
    gateway.with_cache(|cache| {
        let reports = cache.vaults().roster().iter().map(|listed| {
            let vault = cache.vaults().named(listed.name);
            let client = client.in_vault(listed.name);
            VaultReport {
                name: listed.name,
                is_suspended: listed.suspended,
                asked: vault.map(|vault| (vault.duty, vault.state)),
                version: client.view().map(|view| view.head().version),
                allowance: client.allowance(),
                is_short: vault.is_some_and(|vault| vault.purse.is_short(Instant::now())),
            }
        });
        reports.collect()
    })
}

/// What is wrong with the vaults other than `main`.
pub fn faults(reports: &[VaultReport], is_starting: bool) -> impl Iterator<Item = Problem> {
    reports.iter().filter(|report| !report.name.is_main()).filter_map(move |report| {
        let (duty, state) = report.asked?;
        let text = fault(report.name, state)?;
        Some(match state {
            // A vault that has just been made must not send the traffic to a standby.
            VaultState::Starting if !is_starting => return None,
            // Nor must one that is only being tried.
            _ if duty == Duty::Monitored => Reason::MonitoredVault.because(text),
            VaultState::NoKey => Reason::VaultKey.because(text),
            _ => Reason::VaultFailing.because(text),
        })
    })
}

/// Why a vault other than `main` gives no verdicts, and the cure.
pub fn fault(name: VaultName, state: VaultState) -> Option<String> {
    let failing = |cause| {
        format!(
            "the vault {name} gives no verdicts, because {cause}: have one of its owners run \
             `blindwall reshare --vault {name}`, or run `blindwall vault suspend {name}`"
        )
    };
    match state {
        VaultState::Answering => None,
        VaultState::Starting => Some(format!("the servers have yet to announce the vault {name}")),
        VaultState::NoQuorum => Some(failing("too few servers have its shares")),
        VaultState::Spoiled => Some(failing("its lookups fail")),
        VaultState::NoKey => Some(format!(
            "the vault {name} is not enforced, because its owners have not sealed its key to this \
             gateway: have one of them make any update, or leave it out of `vaults`"
        )),
    }
}

/// A warning if the budget is short anywhere.
pub fn shortage(reports: &[VaultReport], gateway: &str) -> Option<Problem> {
    let short = reports.iter().filter(|report| report.is_short);
    let short: Vec<_> = short.map(|report| report.name.as_str()).collect();
    let place = match short.as_slice() {
        [] => return None,
        _ if reports.len() == 1 => String::new(),
        [one] => format!(" in the vault {one}"),
        several => format!(" in the vaults {}", several.join(", ")),
    };
    Some(Reason::Budget.because(format!(
        "the budget is short{place}, so new peers follow the failure policy: unless this is a \
         flood, raise it with `blindwall budget {gateway} RATE`"
    )))
}

/// A warning for each name in the settings that is not among the roster's `vaults`.
pub fn unknown_names(config: &Config, vaults: &[VaultName]) -> Vec<Problem> {
    let chosen = config.vaults.iter().flatten().map(|name| ("vaults", name));
    let monitored = config.monitor_vaults.iter().map(|name| ("monitor_vaults", name));
    let unknown = chosen.chain(monitored).filter(|(_, name)| !vaults.contains(name));
    let warning = |(key, name)| {
        Reason::UnknownVault.because(format!(
            "`{key}` names {name}, but there is no such vault: see `blindwall vault list`"
        ))
    };
    unknown.map(warning).collect()
}

impl VaultReport {
    /// Its state, as the metrics label it.
    pub fn word(&self) -> &'static str {
        match self.asked {
            None if self.is_suspended => "suspended",
            None => "left_out",
            Some((_, VaultState::Starting)) => "starting",
            Some((_, VaultState::NoKey)) => "no_key",
            Some((_, VaultState::NoQuorum | VaultState::Spoiled)) => "failing",
            Some((Duty::Enforced, VaultState::Answering)) => "enforced",
            Some((Duty::Monitored, VaultState::Answering)) => "monitored",
            Some((Duty::AllowRulesOnly, VaultState::Answering)) => "left_out",
        }
    }
}
