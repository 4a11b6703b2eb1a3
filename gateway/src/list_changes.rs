//! Follows the list from version to version, so that cached verdicts and open flows follow too.

use std::net::IpAddr;
use std::time::Instant;

use blindwall_client::{VersionChange, VersionChanges};
use blindwall_filter::Pseudonym;
use futures_util::FutureExt;

use crate::cache::Cache;
use crate::gateway::Gateway;

/// When a patch touches more cached peers than this, each is asked about at its next packet.
const MAX_RECHECKED: usize = 4096;

pub async fn follow(gateway: &Gateway, mut changes: VersionChanges) -> ! {
    loop {
        let mut change = changes.next().await;
        let mut all = false;
        let mut touched = Vec::new();
        // Versions that came during the last pass over the cache share the next one.
        loop {
            all |= change.affects_all();
            touched.extend(change.pseudonyms());
            let Some(next) = changes.next().now_or_never() else { break };
            change = next;
        }
        tracing::debug!(version = %change.version, all, "the list changed");
        if all {
            gateway.with_cache(|cache| cache.doubt_all(change.version));
        } else if !touched.is_empty() {
            follow_patches(gateway, change, touched).await;
        }
    }
}

/// Asks again about every cached peer that the patches touch, whatever its verdict was.
async fn follow_patches(gateway: &Gateway, change: VersionChange, touched: Vec<Pseudonym>) {
    let version = change.version;
    let peers = gateway.with_cache(|cache| cache.advance(version));
    let search = tokio::task::spawn_blocking(move || matching(peers, &change, touched));
    let peers = search.await.expect("hashing does not panic");
    gateway.with_cache(|cache| cache.doubt(&peers));

    let deadline = Instant::now() + gateway.config().lookup_timeout;
    let verdicts = match peers.len() {
        0 => return,
        1..=MAX_RECHECKED => gateway.lookup(&peers, deadline).await,
        _ => None,
    };
    match verdicts.filter(|verdicts| verdicts.version >= version) {
        Some(verdicts) => gateway.with_cache(|cache| {
            for (peer, listed) in peers.into_iter().zip(verdicts.listed) {
                cache.record(peer, listed, verdicts.version);
            }
        }),
        // With no verdicts to act on, every flow must ask for itself.
        None => gateway.with_cache(Cache::start_epoch),
    }
}

fn matching(
    mut peers: Vec<IpAddr>,
    change: &VersionChange,
    mut touched: Vec<Pseudonym>,
) -> Vec<IpAddr> {
    touched.sort_unstable();
    peers.retain(|&peer| change.probes(peer).any(|probe| touched.binary_search(&probe).is_ok()));
    peers
}
