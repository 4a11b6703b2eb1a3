//! Which clusters are accepted, and what is said about them.

use blindwall_mpc::SchemeKind::{Additive, Dual, Passive, Shamir};
use blindwall_mpc::{Decoder, scheme};

use crate::support::cluster;

#[test]
fn exactly_the_workable_clusters_are_accepted() {
    for (m, t) in (0..=18).chain([255]).flat_map(|m| (0..=10).chain([255]).map(move |t| (m, t))) {
        let accepted = |kind| scheme(kind, m, t, Decoder::BerlekampWelch).is_ok();
        let (in_range, needed) = (m <= 16 && t >= 2, 2 * i32::from(t) - 1);
        assert_eq!(accepted(Shamir), in_range && i32::from(m) >= needed, "{m} {t}");
        assert_eq!(accepted(Passive), accepted(Shamir));
        assert_eq!(accepted(Dual), in_range && i32::from(m) == needed, "{m} {t}");
        assert_eq!(accepted(Additive), m == 3 && matches!(t, 2 | 3), "{m} {t}");
    }
}

#[test]
fn the_defaults_work() {
    for (kind, quorum) in [(Shamir, 3), (Passive, 2), (Dual, 3), (Additive, 3)] {
        let parties = kind.default_parties();
        assert_eq!(cluster(kind, parties, kind.default_threshold(parties)).quorum(), quorum);
    }
    assert_eq!([3, 4, 6, 7, 13, 16].map(|m| Shamir.default_threshold(m)), [2, 2, 2, 3, 5, 6]);
}

#[test]
fn a_refusal_says_what_to_choose_instead() {
    let refusal = |kind, m, t, decoder| scheme(kind, m, t, decoder).err().unwrap().to_string();
    assert_eq!(
        refusal(Shamir, 4, 3, Decoder::BerlekampWelch),
        "a threshold of 3 needs at least 5 servers, not 4; choose a threshold of at most 2, or add \
         servers"
    );
    assert!(refusal(Shamir, 16, 6, Decoder::Combinational).contains("8008 subsets"));
    assert!(refusal(Dual, 7, 3, Decoder::BerlekampWelch).ends_with("choose a threshold of 4"));
    assert!(refusal(Dual, 4, 2, Decoder::BerlekampWelch).contains("choose 3 servers"));
}

#[test]
fn a_cluster_claims_only_what_it_withstands() {
    let claims = |kind, m, t| cluster(kind, m, t).withstands().join(" ");
    assert!(claims(Shamir, 4, 2).contains("will be named"));
    assert!(claims(Shamir, 7, 3).contains("Up to 2 lying servers cannot change a verdict or stop"));
    assert!(claims(Shamir, 6, 3).contains("can stop the answers"));
    assert!(claims(Dual, 3, 2).contains("not named"));
    assert!(claims(Passive, 4, 2).contains("can change a verdict"));
    assert!(claims(Additive, 3, 2).contains("can change a verdict"));
}
