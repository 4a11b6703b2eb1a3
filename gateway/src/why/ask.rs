//! Asks the vaults that the gateway would ask, and judges as it would.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use blindwall_client::{Client, ClientOptions, LookupError};
use blindwall_protocol::VaultName;
use futures_util::future::join_all;

use crate::config::{Config, Duty};
use crate::readiness::why_no_verdicts;
use crate::vaults::{
    Judgement, Knowledge, Names, Observation, Vault, VaultSet, VaultState, Vaults,
};
use crate::{keys, vault_report};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// How much longer the other vaults may take to be heard of than `main`.
const VAULT_TIME: Duration = Duration::from_secs(1);
const GROUP_TIME: Duration = Duration::from_secs(15);

/// The addresses in one lookup. The running gateway spends the same budget, so a late one may be
/// refused, and the earlier ones' verdicts must not go with it.
const CHUNK: usize = 1024;

pub struct Asker<'a> {
    config: &'a Config,
    path: &'a Path,
    /// Why the servers could not be reached. They are not tried again.
    failure: Option<anyhow::Error>,
    /// The same for single vaults.
    failed: BTreeMap<VaultName, String>,
    is_over_budget: bool,
    /// What has been said on standard error, so that it is said once.
    noted: BTreeSet<String>,
}

impl<'a> Asker<'a> {
    pub fn new(config: &'a Config, path: &'a Path) -> Self {
        Self {
            config,
            path,
            failure: None,
            failed: BTreeMap::new(),
            is_over_budget: false,
            noted: BTreeSet::new(),
        }
    }

    /// A judgement for each address, or none if the servers are out of reach.
    pub async fn judge(&mut self, addresses: &[IpAddr]) -> (Vec<Judgement>, Arc<Names>) {
        if !addresses.is_empty() && self.failure.is_none() {
            match self.connect().await {
                Ok((client, vaults)) => {
                    return (self.look_up(&client, &vaults, addresses).await, vaults.names());
                }
                Err(failure) => self.failure = Some(failure),
            }
        }
        Default::default()
    }

    /// Why some addresses got no verdict.
    pub fn into_failure(self) -> anyhow::Error {
        let mut causes: Vec<_> = self.failed.into_values().collect();
        if self.is_over_budget {
            let cure = "ask again later, or raise it with `blindwall budget`";
            causes.push(format!("this gateway's budget is used up: {cure}"));
        }
        self.failure.unwrap_or_else(|| anyhow!("{}", causes.join("; ")))
    }

    /// Connects for each group, since nothing serves the links while the next one is awaited.
    async fn connect(&mut self) -> Result<(Client, Vaults)> {
        let node = keys::load(self.config, self.path)?;
        let (client, _) = Client::start(node, ClientOptions::default());
        if !self.failed.contains_key(&VaultName::MAIN) {
            let answers = |client: &Client| why_no_verdicts(client).is_none();
            client.until(Instant::now() + CONNECT_TIME, answers).await;
        }
        client.until(Instant::now() + VAULT_TIME, |client| client.roster().is_some()).await;
        let mut vaults = Vaults::new(self.config);
        if let Some(roster) = client.roster() {
            vaults.set_roster(&roster.vaults, None);
            vaults.arrange(self.config);
            let names: Vec<_> = roster.vaults.iter().map(|vault| vault.name).collect();
            for problem in vault_report::unknown_names(self.config, &names) {
                self.note(problem.text);
            }
        }
        let is_settled = |vault: &Vault| {
            let name = vault.tenancy.name;
            self.failed.contains_key(&name) || client.in_vault(name).in_contact()
        };
        client.until(Instant::now() + VAULT_TIME, |_| vaults.iter().all(is_settled)).await;

        for vault in vaults.iter_mut() {
            let name = vault.tenancy.name;
            vault.observe(Observation::of(&client.in_vault(name)), Instant::now());
            self.heed_state(&client, vault);
        }
        if vaults.iter().all(|vault| self.failed.contains_key(&vault.tenancy.name)) {
            bail!("{}", self.failed[&VaultName::MAIN]);
        }
        Ok((client, vaults))
    }

    fn heed_state(&mut self, client: &Client, vault: &Vault) {
        let name = vault.tenancy.name;
        let fault = match vault.state {
            _ if self.failed.contains_key(&name) => None,
            _ if name.is_main() => why_no_verdicts(client).map(|problem| problem.text),
            VaultState::Starting => vault_report::fault(name, VaultState::NoQuorum),
            state => vault_report::fault(name, state),
        };
        match fault {
            Some(fault) if vault.state == VaultState::NoKey && !name.is_main() => self.note(fault),
            Some(fault) => self.fail(vault, fault),
            None => {}
        }
    }

    async fn look_up(
        &mut self,
        client: &Client,
        vaults: &Vaults,
        addresses: &[IpAddr],
    ) -> Vec<Judgement> {
        let deadline = Instant::now() + GROUP_TIME;
        let answers = |vault: &&Vault| {
            vault.state == VaultState::Answering && !self.failed.contains_key(&vault.tenancy.name)
        };
        let lookups = vaults.iter().filter(answers).map(async |vault| {
            let client = client.in_vault(vault.tenancy.name);
            let left = client.allowance().map_or(usize::MAX, |allowance| allowance.left as usize);
            let mut parts = Vec::new();
            for chunk in addresses[..left.min(addresses.len())].chunks(CHUNK) {
                match client.lookup(chunk, deadline).await {
                    Ok(verdicts) => parts.push(verdicts),
                    Err(error) => return (vault, parts, Some(error)),
                }
            }
            (vault, parts, (left < addresses.len()).then_some(LookupError::OverBudget))
        });

        let mut known = vec![Knowledge::default(); addresses.len()];
        for (vault, parts, error) in join_all(lookups).await {
            for (known, verdicts) in known.chunks_mut(CHUNK).zip(&parts) {
                for (index, known) in known.iter_mut().enumerate().take(verdicts.listed.len()) {
                    known.learn(vault.tenancy.slot, verdicts, index);
                }
            }
            let name = vault.tenancy.name;
            match error {
                None => {}
                Some(LookupError::OverBudget) => self.is_over_budget = true,
                Some(error) if name.is_main() => self.fail(vault, error.to_string()),
                Some(error) => self.fail(vault, format!("in the vault {name}, {error}")),
            }
        }
        let selection = vaults.selection(self.config);
        known.into_iter().map(|known| selection.judge(known, VaultSet::NONE)).collect()
    }

    fn fail(&mut self, vault: &Vault, cause: String) {
        // No address is `unknown` for want of this vault, so the cause would go unsaid.
        if vault.duty != Duty::Enforced {
            self.note(cause.clone());
        }
        self.failed.insert(vault.tenancy.name, cause);
    }

    fn note(&mut self, text: String) {
        if !self.noted.contains(&text) {
            eprintln!("note: {text}");
            self.noted.insert(text);
        }
    }
}
