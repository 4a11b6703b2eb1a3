//! The whole state at one height, which stands in for the log before it.

use std::sync::Arc;

use blindwall_protocol::certified::{Certified, Proof};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::Head;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::Timer;
use blindwall_protocol::{encode, release_1};

use super::{State, Timers, VaultState};

/// A snapshot of format 1 starts with a version instead, and none gets that high.
const SECOND_FORMAT: &[u8] = b"blindwall 2 snapshot";

type Parts = (Proof, Arc<Roster>, Vec<(Arc<Head>, Timers)>);

pub fn write(state: &State, proof: &Proof) -> Vec<u8> {
    let VaultState { head, timers, .. } = state.main();
    let main = Certified { part: head.clone(), proof: proof.clone() };
    if let Some(certified) = release_1::CertifiedHead::of(&main) {
        return encode(&(certified, timers));
    }
    let vaults = state.vaults().values().map(|vault| (vault.head.clone(), vault.timers.clone()));
    let parts: Parts = (proof.clone(), state.roster().clone(), vaults.collect());
    [SECOND_FORMAT, &encode(&parts)].concat()
}

/// None unless this cluster's log decided that very state at that height.
pub fn read(bytes: &[u8], height: u64, cluster: &Cluster) -> Option<(State, Proof)> {
    let (proof, roster, vaults) = match bytes.strip_prefix(SECOND_FORMAT) {
        Some(parts) => borsh::from_slice::<Parts>(parts)
            .ok()
            .filter(|parts| matches!(parts.0, Proof::Within(..)))?,
        None => read_first_format(bytes)?,
    };
    let has_its_timers =
        |(head, timers): &(Arc<Head>, Timers)| head.timers == Timer::digest_all(timers);
    vaults.iter().all(has_its_timers).then_some(())?;
    let one = Certified { part: vaults.first()?.0.clone(), proof };
    let state =
        State::new(roster, vaults.into_iter().map(|(head, timers)| VaultState::new(head, timers)));
    let is_whole = match &one.proof {
        Proof::Within(root, _) => **root == state.root(root.update),
        Proof::Genesis | Proof::Alone(_) => true,
    };
    (is_whole && one.proof.height() == height && one.is_genuine(cluster))
        .then_some((state, one.proof))
}

fn read_first_format(bytes: &[u8]) -> Option<Parts> {
    let (certified, timers) =
        borsh::from_slice::<(release_1::CertifiedHead, Timers)>(bytes).ok()?;
    let Certified { part: head, proof } = Arc::unwrap_or_clone(certified.into());
    Some((proof, Roster::of_main(&head, None).into(), vec![(head, timers)]))
}
