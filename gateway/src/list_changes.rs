//! Follows each vault from version to version, so that cached verdicts and open flows follow too.
//!
//! Each vault takes its changes in turn, and none waits for another.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_client::{VersionChange, VersionChanges};
use blindwall_filter::Token;
use blindwall_protocol::{VaultName, Version};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::cache::Cache;
use crate::gateway::Gateway;
use crate::vaults::{Claim, Tenancy};

/// When a patch touches more cached peers than this, each is asked about at its next packet.
const MAX_RECHECKED: usize = 4096;

/// Changes that pile up to more tokens than this count as a deal.
const MAX_TOUCHED: usize = 1 << 15;

/// Packets wait while the cache is searched. So a vault then rests this many times as long, for
/// each vault that there is, and busy vaults leave most of the time to the packets.
const REST: u32 = 4;
const MAX_REST: Duration = Duration::from_millis(200);

/// A vault's changes that the cache has yet to follow, which share one search.
struct Backlog {
    version: Version,
    /// None if any verdict may have changed.
    touched: Option<Vec<Token>>,
}

impl Backlog {
    fn add(&mut self, change: VersionChange) {
        self.version = change.head().version;
        let both = self.touched.take().zip(change.touched);
        self.touched = both.map(|(mut all, more)| {
            all.extend(more);
            all
        });
        self.touched.take_if(|all| all.len() > MAX_TOUCHED);
    }
}

pub async fn follow(gateway: &Gateway, mut changes: VersionChanges) -> ! {
    let mut backlogs = BTreeMap::new();
    let mut busy = BTreeSet::new();
    let mut turns = FuturesUnordered::new();
    loop {
        let name = tokio::select! {
            change = changes.next() => {
                let name = change.head().vault;
                let empty = Backlog { version: Version::GENESIS, touched: Some(Vec::new()) };
                backlogs.entry(name).or_insert(empty).add(change);
                name
            }
            Some(name) = turns.next() => {
                busy.remove(&name);
                name
            }
        };
        if !busy.contains(&name)
            && let Some(backlog) = backlogs.remove(&name)
        {
            busy.insert(name);
            turns.push(async move {
                catch_up(gateway, name, backlog).await;
                name
            });
        }
    }
}

async fn catch_up(gateway: &Gateway, name: VaultName, Backlog { version, touched }: Backlog) {
    let (vault, vaults) = gateway.with_cache(|cache| {
        (cache.vaults().named(name).map(|vault| vault.tenancy), cache.vaults().iter().count())
    });
    let Some(vault) = vault else { return };
    tracing::debug!(list = %name, %version, all = touched.is_none(), "the list changed");
    let started = Instant::now();
    let peers = gateway.with_cache(|cache| match &touched {
        Some(touched) => cache.patch(vault, version, touched),
        None => {
            cache.doubt_all(vault, version);
            Vec::new()
        }
    });
    let rested = Instant::now() + MAX_REST.min(started.elapsed() * REST * vaults as u32);
    if !peers.is_empty() && !recheck(gateway, vault, &peers).await {
        // With no verdicts to act on, every flow must ask for itself.
        gateway.with_cache(Cache::start_epoch);
    }
    tokio::time::sleep_until(rested.into()).await;
}

/// Asks again about the peers that patches touched, whatever their verdicts were. False if their
/// open flows are left with no verdict, and nothing else will bring them one.
async fn recheck(gateway: &Gateway, vault: Tenancy, peers: &[IpAddr]) -> bool {
    if gateway.with_cache(|cache| cache.selection().failing().contains(vault.slot)) {
        return true;
    }
    if peers.len() > MAX_RECHECKED || !gateway.pay(vault, Claim::Reserved, peers.len()) {
        return false;
    }
    let deadline = Instant::now() + gateway.config().lookup_timeout;
    let verdicts = gateway.lookup(vault, peers, deadline).await;
    verdicts.is_ok_and(|verdicts| gateway.with_cache(|it| it.record(vault, peers, &verdicts)))
}
