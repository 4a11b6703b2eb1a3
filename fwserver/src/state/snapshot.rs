//! The whole state at one height, which stands in for the log before it.

use std::sync::Arc;

use blindwall_protocol::certified::{Certified, Proof};
use blindwall_protocol::chronicle::Chronicle;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::Head;
use blindwall_protocol::lineage::{Amendments, Lineage};
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::Timer;
use blindwall_protocol::{encode, release_1};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{State, Timers, VaultState};

/// A snapshot of format 1 starts with a version instead, and none gets that high.
const SECOND_FORMAT: &[u8] = b"blindwall 2 snapshot";

#[derive(BorshSerialize, BorshDeserialize)]
struct Parts {
    proof: Proof,
    roster: Arc<Roster>,
    chronicle: Arc<Chronicle>,
    vaults: Vec<(Arc<Head>, Timers)>,
    /// They are kept for ever, so each snapshot has all up to its height.
    amendments: Amendments,
}

/// `lineage` must reach at least as far as the state.
pub fn write(state: &State, proof: &Proof, lineage: &Lineage) -> Vec<u8> {
    let VaultState { head, timers, .. } = state.main();
    let main = Certified { part: head.clone(), proof: proof.clone() };
    if let Some(certified) = release_1::CertifiedHead::of(&main) {
        return encode(&(certified, timers));
    }
    let parts = Parts {
        proof: proof.clone(),
        roster: state.roster().clone(),
        chronicle: state.chronicle().clone(),
        vaults: state
            .vaults()
            .values()
            .map(|vault| (vault.head.clone(), vault.timers.clone()))
            .collect(),
        amendments: lineage.amendments()[..state.roster().charter.amendments.into()].to_vec(),
    };
    [SECOND_FORMAT, &encode(&parts)].concat()
}

/// None unless this cluster's log decided that very state at that height.
pub fn read(bytes: &[u8], height: u64, cluster: &Cluster) -> Option<(State, Proof, Lineage)> {
    let Parts { proof, roster, chronicle, vaults, amendments } =
        match bytes.strip_prefix(SECOND_FORMAT) {
            Some(parts) => borsh::from_slice::<Parts>(parts)
                .ok()
                .filter(|it| matches!(it.proof, Proof::Within(..)))?,
            None => read_first_format(bytes, cluster)?,
        };
    let lineage = Lineage::genesis(&cluster.description).following(&amendments).ok()?;
    let has_its_timers =
        |(head, timers): &(Arc<Head>, Timers)| head.timers == Timer::digest_all(timers);
    (vaults.iter().all(has_its_timers) && *lineage.charter() == roster.charter).then_some(())?;

    let main =
        Certified { part: vaults.iter().find(|(head, _)| head.vault.is_main())?.0.clone(), proof };
    let vaults = vaults.into_iter().map(|(head, timers)| VaultState::new(head, timers));
    let state = State::new(roster, chronicle, vaults);
    let is_whole = match &main.proof {
        Proof::Within(root, _) => **root == state.root(root.update),
        Proof::Genesis | Proof::Alone(_) => true,
    };
    let is_genuine = is_whole
        && main.proof.height() == height
        && main.is_certified(cluster, [lineage.validators_at(height)]);
    is_genuine.then_some((state, main.proof, lineage))
}

fn read_first_format(bytes: &[u8], cluster: &Cluster) -> Option<Parts> {
    let (certified, timers) =
        borsh::from_slice::<(release_1::CertifiedHead, Timers)>(bytes).ok()?;
    let Certified { part: head, proof } = Arc::unwrap_or_clone(certified.into());
    let roster = Roster::of_main(cluster, &head).into();
    Some(Parts {
        proof,
        roster,
        chronicle: Arc::default(),
        vaults: vec![(head, timers)],
        amendments: Vec::new(),
    })
}
