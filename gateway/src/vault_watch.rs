//! Follows the roster and each vault's health, and tries out the vaults whose lookups have failed.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_client::{Client, LookupError};
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;

use crate::gateway::Gateway;
use crate::vaults::{Claim, Observation, Slot, Tenancy, VaultState};

/// How often the vaults' health is looked at.
const INTERVAL: Duration = Duration::from_millis(100);

/// The pause after each trial of a vault.
const TRIAL_PAUSE: Duration = Duration::from_secs(1);

pub async fn run(gateway: &Gateway, client: &Client) -> ! {
    let mut rosters = client.watch_roster();
    rosters.mark_changed();
    let mut tick = tokio::time::interval(INTERVAL);
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut on_trial = BTreeSet::new();
    let mut trials = FuturesUnordered::new();
    loop {
        tokio::select! {
            Ok(()) = rosters.changed() => follow_roster(gateway, client),
            Some(name) = trials.next() => drop(on_trial.remove(&name)),
            _ = tick.tick() => {}
        }
        observe(gateway, client);
        let suspects: Vec<_> = gateway.with_cache(|cache| {
            let vaults = cache.vaults().iter();
            vaults.filter_map(|vault| Some((vault.tenancy, vault.state, vault.trial()?))).collect()
        });
        for (vault, state, peer) in suspects {
            if on_trial.insert(vault.name) {
                trials.push(async move {
                    try_out(gateway, vault, state, peer).await;
                    tokio::time::sleep(TRIAL_PAUSE).await;
                    vault.name
                });
            }
        }
    }
}

/// Brings each vault's state up to date with what the client knows.
pub fn observe(gateway: &Gateway, client: &Client) {
    gateway.with_cache(|cache| {
        cache.change_vaults(|vaults| {
            for vault in vaults.iter_mut() {
                let observation = Observation::of(&client.in_vault(vault.tenancy.name));
                vault.observe(observation, Instant::now());
            }
        });
    });
}

fn follow_roster(gateway: &Gateway, client: &Client) {
    let Some(roster) = client.roster() else { return };
    let budget = roster.enrolled(client.node().name()).and_then(|enrolled| enrolled.budget);
    gateway.with_cache(|cache| cache.set_roster(&roster.vaults, budget));
    gateway.has_roster.send_replace(true);
}

/// Asks a vault again about a peer that it failed on. Unless it is known to be spoiled, `main` is
/// asked beside it, which shows whether the servers themselves are at fault.
async fn try_out(gateway: &Gateway, vault: Tenancy, state: VaultState, peer: IpAddr) {
    if !gateway.pay(vault, Claim::Reserved, 1) {
        return;
    }
    let now = Instant::now();
    let main = (state != VaultState::Spoiled)
        .then(|| gateway.with_cache(|cache| cache.pay(Slot::MAIN, Claim::Reserved, 1, now)));
    let deadline = now + gateway.config().lookup_timeout;
    let ask = async |vault| gateway.lookup(vault, &[peer], deadline).await.map(drop);
    let (own, main) = tokio::join!(ask(vault), OptionFuture::from(main.flatten().map(ask)));
    if own != Err(LookupError::OverBudget) {
        gateway.change_vault(vault, |vault| vault.tried(own.is_ok(), main == Some(Ok(()))));
    }
}
