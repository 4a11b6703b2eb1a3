//! A party rebuilding its shares from its peers.

use blindwall_mpc::SchemeKind::{Additive, Dual, Passive, Shamir};
use blindwall_mpc::{Gf251, OpenError, Party, PartySet, ProtocolError, Scheme};

use crate::support::*;

/// Everyone's shares as they are sent to `target`, whose own stay as they were.
pub fn blinded(
    scheme: &dyn Scheme,
    shares: &[Vec<Gf251>],
    target: Party,
    label: &[u8],
) -> Vec<Vec<Gf251>> {
    let repair = scheme.repair().unwrap();
    let seeds = repair.deal_seeds(&mut rng(99));
    let mut blinded = shares.to_vec();
    for peer in Party::all(scheme.parties()).filter(|&peer| peer != target) {
        repair
            .blind(peer, &seeds[peer.index()], target, label, &mut blinded[peer.index()])
            .unwrap();
    }
    blinded
}

#[test]
fn every_party_gets_its_own_shares_back() {
    for scheme in clusters().into_iter().filter(|scheme| scheme.repair().is_some()) {
        let shares = scheme.share(&elements(0..100), &mut rng(1));
        let everyone = PartySet::all(scheme.parties());
        for target in everyone.iter().step_by(scheme.parties() / 8 + 1) {
            let blinded = blinded(&*scheme, &shares, target, b"chunk");
            let rebuilt = scheme.repair().unwrap().rebuild(target, &replies(&blinded, everyone));
            assert_eq!(rebuilt.unwrap().values, shares[target.index()]);
        }
    }
}

#[test]
fn repair_exists_when_the_peers_make_a_quorum() {
    let exists = |(kind, m, t)| cluster(kind, m, t).repair().is_some();
    assert!([(Shamir, 4, 2), (Shamir, 6, 3), (Passive, 3, 2)].into_iter().all(exists));
    assert!(
        ![(Shamir, 3, 2), (Shamir, 5, 3), (Dual, 3, 2), (Additive, 3, 2)].into_iter().any(exists)
    );
}

#[test]
fn a_lying_peer_is_named_or_stops_the_repair() {
    for (m, t, corrects) in [(4, 2, false), (5, 2, true), (7, 3, true)] {
        let scheme = cluster(Shamir, m, t);
        let shares = scheme.share(&elements(0..100), &mut rng(2));
        let mut blinded = blinded(&*scheme, &shares, party(1), b"chunk");
        blinded[1][50] += Gf251::ONE;
        let replies = replies(&blinded, PartySet::all(m.into()));
        let outcome = scheme.repair().unwrap().rebuild(party(1), &replies);
        let expected = corrects.then(|| (shares[0].clone(), set(&[2])));
        assert_eq!(
            outcome.map(|rebuilt| (rebuilt.values, rebuilt.wrong)),
            expected.ok_or(OpenError::Inconsistent)
        );
    }
}

#[test]
fn a_blinding_belongs_to_one_label() {
    let scheme = cluster(Shamir, 4, 2);
    let zeros = vec![elements([0; 32]); 4];
    let blinding = |label: &[u8]| blinded(&*scheme, &zeros, party(1), label).remove(1);
    assert_eq!(blinding(b"first"), blinding(b"first"));
    assert_ne!(blinding(b"first"), blinding(b"second"));
}

#[test]
fn shares_are_never_passed_as_blinded_when_they_are_not() {
    let scheme = cluster(Shamir, 7, 3);
    let repair = scheme.repair().unwrap();
    let seeds = &repair.deal_seeds(&mut rng(3))[0];
    assert_eq!([seeds.len(), repair.seed_count()], [15, 15]);
    let blind =
        |seeds, target| repair.blind(party(1), seeds, party(target), b"", &mut [Gf251::ONE]);
    assert_eq!(blind(&seeds[1..], 2), Err(ProtocolError::Material));
    assert!(matches!(blind(seeds, 1), Err(ProtocolError::Input(_))));
    assert!(matches!(blind(seeds, 8), Err(ProtocolError::Input(_))));
}

#[test]
fn the_material_for_nonzero_can_be_repaired_like_any_share() {
    for kind in [Shamir, Passive] {
        let scheme = cluster(kind, 4, 2);
        let as_shares = |bytes: &Vec<u8>| Gf251::from_bytes(bytes).unwrap().to_vec();
        let shares: Vec<_> = scheme.deal_nonzero(5, &mut rng(4)).iter().map(as_shares).collect();
        let blinded = blinded(&*scheme, &shares, party(4), b"ban");
        let rebuilt =
            scheme.repair().unwrap().rebuild(party(4), &replies(&blinded, set(&[1, 2, 3])));
        assert_eq!(rebuilt.unwrap().values, shares[3]);
    }
}
