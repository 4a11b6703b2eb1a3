//! Both decoders, and the batch reconstruction built on them.

use blindwall_mpc::{Csprng, Gf251, OpenError, Party, PartySet, SchemeKind, Tolerance, scheme};
use rand::RngExt;

use crate::support::*;

/// The shares of a random polynomial whose constant term is `secret`.
fn shares_of(
    secret: u64,
    parties: usize,
    threshold: usize,
    rng: &mut Csprng,
) -> Vec<Option<Gf251>> {
    let mut coefficients = Gf251::random(rng, threshold);
    coefficients[0] = Gf251::new(secret);
    let at = |x| coefficients.iter().rfold(Gf251::ZERO, |sum, &term| sum * Gf251::new(x) + term);
    (1..=parties as u64).map(|x| Some(at(x))).collect()
}

fn error(rng: &mut Csprng) -> Gf251 {
    Gf251::new(rng.random_range(1..251))
}

fn subsets(parties: usize) -> impl Iterator<Item = PartySet> {
    (0..=PartySet::all(parties).bits()).map(PartySet::from_bits)
}

/// What each decoder makes of the shares, which must be the same.
fn decode(shares: &[Option<Gf251>], threshold: usize) -> Option<(u8, PartySet)> {
    let [first, second] = DECODERS.map(|decoder| {
        decoder.decode(shares, threshold).map(|decoded| (decoded.secret.value(), decoded.wrong))
    });
    assert_eq!(first, second, "the decoders differ on {shares:?}, threshold {threshold}");
    first
}

/// What the subset `among` alone makes of the shares.
fn reveal(shares: &[Option<Gf251>], among: PartySet) -> u8 {
    let kept = |party: Party| shares[party.index()].filter(|_| among.contains(party));
    decode(&Party::all(shares.len()).map(kept).collect::<Vec<_>>(), among.len()).unwrap().0
}

/// The vectors were decoded independently, by the Python package `galois`.
#[test]
fn every_vector() {
    let rows: Vec<_> = include_str!("decode-gf251.tsv").lines().skip(1).collect();
    assert_eq!(rows.len(), 324);
    for row in rows {
        let [threshold, points, secret, wrong] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("not four columns: {row}");
        };
        let mut shares = [None; Party::MAX];
        for (x, y) in points.split(' ').map(|point| point.split_once(':').unwrap()) {
            shares[party(x.parse().unwrap()).index()] = Some(Gf251::new(y.parse().unwrap()));
        }
        let wrong = wrong.split(' ').filter_map(|id| id.parse().ok()).map(party).collect();
        let expected = secret.parse().ok().map(|secret| (secret, wrong));
        assert_eq!(decode(&shares, threshold.parse().unwrap()), expected, "{row}");
    }
}

/// Covers every placing of missing and wrong shares within the radius, and one error past it.
#[test]
fn the_decoders_agree_for_clusters_of_up_to_10() {
    let rng = &mut rng(1);
    // A smaller cluster is this one with its last shares missing.
    for (threshold, present) in (1..=10).flat_map(|t| subsets(10).map(move |set| (t, set))) {
        let radius = Tolerance { replies: present.len(), threshold }.correctable();
        let placings = subsets(10).filter(|&wrong| (wrong - present).is_empty());
        let past = present.iter().take(radius + 1).collect();
        for wrong in placings.filter(|wrong| wrong.len() <= radius).chain([past]) {
            let mut shares = shares_of(42, 10, threshold, rng);
            for (party, share) in Party::all(10).zip(&mut shares) {
                let lie = if wrong.contains(party) { error(rng) } else { Gf251::ZERO };
                *share = share.filter(|_| present.contains(party)).map(|share| share + lie);
            }
            let correctable = present.len() >= threshold && wrong.len() <= radius;
            assert_eq!(decode(&shares, threshold) == Some((42, wrong)), correctable);
        }
    }
}

#[test]
fn one_liar_among_seven_spoils_15_of_35_subsets() {
    let mut shares = shares_of(42, 7, 3, &mut rng(2));
    shares[3] = shares[3].map(|share| share + Gf251::ONE);
    let (clean, spoiled): (Vec<_>, Vec<_>) =
        subsets(7).filter(|set| set.len() == 3).partition(|&set| reveal(&shares, set) == 42);
    assert_eq!((clean.len(), spoiled.len()), (20, 15));
    assert_eq!(spoiled.into_iter().reduce(|common, set| common & set), Some(set(&[4])));
    assert_eq!(decode(&shares, 3), Some((42, set(&[4]))));

    let tolerance = Tolerance { replies: 7, threshold: 3 };
    assert_eq!(tolerance.subsets(), 35);
    assert_eq!([1, 2].map(|liars| tolerance.has_honest_majority_of_subsets(liars)), [true, false]);
    assert_eq!([4, 5].map(|liars| tolerance.detects(liars)), [true, false]);
}

/// Section 4.3.3 has the subsets with a liar agree with each other, and decides by a majority.
#[test]
fn subsets_with_a_liar_differ_and_decoding_needs_no_majority() {
    for threshold in [2, 3] {
        let mut shares = shares_of(42, 4, threshold, &mut rng(3));
        shares[0] = shares[0].map(|share| share + Gf251::ONE);
        let spoiled = subsets(4).filter(|set| set.len() == threshold && set.contains(party(1)));
        let [a, b, c] = spoiled.map(|set| reveal(&shares, set)).collect::<Vec<_>>()[..] else {
            panic!("three subsets hold the liar");
        };
        assert!(a != b && b != c && a != c);
        assert!(!Tolerance { replies: 4, threshold }.has_honest_majority_of_subsets(1));
        assert_eq!(decode(&shares, threshold), (threshold == 2).then_some((42, set(&[1]))));
    }
}

/// The thesis has `(m - t + 1) / 2`, which is 2 for `m = 5` and `t = 2`.
#[test]
fn two_errors_among_five_cannot_be_corrected() {
    assert_eq!(Tolerance { replies: 5, threshold: 2 }.correctable(), 1);
    // Two errors away from the constant 3, and also from the line `x`.
    let shares = [3, 3, 3, 4, 5].map(|share| Some(Gf251::new(share)));
    assert_eq!([reveal(&shares, set(&[1, 2])), reveal(&shares, set(&[4, 5]))], [3, 0]);
    assert_eq!(decode(&shares, 2), None);
}

#[test]
fn a_batch_is_accepted_exactly_when_a_quorum_of_it_is_honest() {
    let rng = &mut rng(4);
    let values = elements(0..100);
    for (m, t) in [(3, 2), (4, 2), (6, 3), (7, 3), (10, 4)] {
        for decoder in DECODERS {
            let shamir = scheme(SchemeKind::Shamir, m, t, decoder).unwrap();
            for liars in subsets(m.into()).filter(|liars| liars.len() < t.into()) {
                let mut shares = shamir.share(&values, rng);
                // A few values, so that liars both coincide and miss each other.
                liars
                    .iter()
                    .for_each(|liar| shares[liar.index()][rng.random_range(97..100)] += error(rng));
                let mut arrived = PartySet::default();
                while arrived.len() < m.into() {
                    arrived.insert(party(rng.random_range(1..=m)));
                    let outcome = shamir.reconstruct(&replies(&shares, arrived));
                    let expected = if arrived.len() < shamir.quorum() {
                        Err(OpenError::TooFew)
                    } else if (arrived - liars).len() < shamir.quorum() {
                        Err(OpenError::Inconsistent)
                    } else {
                        Ok((values.clone(), liars & arrived))
                    };
                    assert_eq!(outcome.map(|opened| (opened.values, opened.wrong)), expected);
                }
            }
        }
    }
}

/// Two liars move to a polynomial that two honest shares are on too. Of five replies, a decoder would
/// take those four and name the fifth.
#[test]
fn colluding_liars_cannot_frame_an_honest_party() {
    for kind in [SchemeKind::Shamir, SchemeKind::Passive] {
        let scheme = cluster(kind, 7, 3);
        let mut shares = scheme.share(&elements([42]), &mut rng(5));
        for x in [3, 4] {
            shares[x - 1][0] += Gf251::new(((x - 1) * (x - 2)) as u64);
        }
        for arrived in [5, 6] {
            let outcome = scheme.reconstruct(&replies(&shares, PartySet::all(arrived)));
            assert_eq!(outcome.unwrap_err(), OpenError::Inconsistent);
        }
        let opened = scheme.reconstruct(&replies(&shares, PartySet::all(7))).unwrap();
        assert_eq!((opened.values, opened.wrong), (elements([42]), set(&[3, 4])));
    }
}
