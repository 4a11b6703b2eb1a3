//! What a party sees must be distributed alike whatever the secrets are.
//!
//! Each test runs a large batch of one secret, then of another, and compares joint distributions.

use std::collections::HashMap;

use blindwall_mpc::SchemeKind::{Additive, Dual, Passive, Shamir};
use blindwall_mpc::compare::Width;
use blindwall_mpc::{Csprng, Envelope, Gf251, Party, slice};

use crate::repair::blinded;
use crate::support::*;

/// One part of a view, with an entry for each member of the batch.
type Column = Vec<u8>;

/// A two-sample chi-square test of some columns taken together, at six standard deviations.
fn alike(views: &[Vec<Column>; 2], columns: &[usize]) -> bool {
    let mut counts = HashMap::<u64, [f64; 2]>::new();
    for (side, view) in views.iter().enumerate() {
        let mut cells = vec![0; view[0].len()];
        for &column in columns {
            let entries = cells.iter_mut().zip(&view[column]);
            entries.for_each(|(cell, &entry)| *cell = *cell << 8 | u64::from(entry));
        }
        cells.into_iter().for_each(|cell| counts.entry(cell).or_default()[side] += 1.0);
    }
    let chi_square: f64 = counts.values().map(|[a, b]| (a - b).powi(2) / (a + b)).sum();
    let freedom = counts.len() as f64;
    chi_square < freedom + 6.0 * (2.0 * freedom).sqrt()
}

fn every_pair_alike(views: &[Vec<Column>; 2]) -> bool {
    let len = views[0].len();
    (0..len).all(|first| (first..len).all(|second| alike(views, &[first, second])))
}

/// The messages that `wanted` picks, in a fixed order. Seeds are one to a batch, so are left out.
fn messages(transcript: &[Envelope], wanted: impl Fn(&Envelope) -> bool) -> Vec<&Envelope> {
    let mut picked: Vec<_> =
        transcript.iter().filter(|sent| wanted(sent) && sent.payload.len() != 32).collect();
    picked.sort_by_key(|sent| (sent.step, sent.from, sent.to));
    picked
}

/// Splits a vector that holds whole rows of `batch` values, each of `lanes` bytes.
fn columns(bytes: &[u8], batch: usize, lanes: usize) -> Vec<Column> {
    let lane = |row: &[u8], lane| row[lane..].iter().step_by(lanes).copied().collect();
    bytes.chunks(batch * lanes).flat_map(|row| (0..lanes).map(move |at| lane(row, at))).collect()
}

/// Splits a packed message that holds `sections` runs of the batch.
fn packed_columns(bytes: &[u8], batch: usize, sections: usize) -> Vec<Column> {
    let bits = 8 * bytes.len() / batch / sections;
    let bit = |at: usize| bytes[at / 8] >> (at % 8) & 1;
    let entry = |index: usize| (0..bits).fold(0, |entry, at| entry << 1 | bit(index * bits + at));
    (0..sections).map(|section| (section * batch..).take(batch).map(entry).collect()).collect()
}

const BATCH: usize = 2000;

#[test]
fn shares_below_the_threshold_say_nothing_and_at_it_say_everything() {
    let views = |kind, m, t, parties: &[usize]| {
        let scheme = cluster(kind, m, t);
        [0, 1].map(|secret| {
            let shares = scheme.share(&elements([secret; BATCH]), &mut rng(secret as u8));
            let of =
                |&party: &usize| columns(Gf251::as_bytes(&shares[party]), BATCH, scheme.lanes());
            parties.iter().flat_map(of).collect()
        })
    };
    for (kind, m) in [(Shamir, 4), (Dual, 3), (Additive, 3)] {
        assert!((0..m).all(|party| every_pair_alike(&views(kind, m, 2, &[party.into()]))));
    }
    assert!(every_pair_alike(&views(Shamir, 7, 3, &[0, 1, 2, 3, 4, 5, 6])));
    assert!(!every_pair_alike(&views(Shamir, 4, 2, &[0, 3])));
}

#[test]
fn a_multiplication_shows_a_party_nothing() {
    for scheme in [Shamir, Passive, Dual, Additive].map(|kind| cluster(kind, 3, 2)) {
        for me in Party::all(3) {
            let views = [0, 1].map(|secret| {
                let job =
                    Job::new(&*scheme, Operation::Multiply, &[secret; 2 * BATCH], secret as u8);
                let transcript = job.check(secret as u64);
                let held = [Gf251::as_bytes(&job.shares[me.index()]), &job.material[me.index()]];
                let mut view = columns(&held.concat(), BATCH, scheme.lanes());
                for received in messages(&transcript, |sent| sent.to == me) {
                    view.extend(columns(&received.payload, BATCH, 1));
                }
                view
            });
            assert!(every_pair_alike(&views));
        }
    }
}

/// Two peers' shares of an opening give its value, so they are tested together.
#[test]
fn the_openings_of_algorithm_7_say_nothing() {
    let shamir = cluster(Shamir, 3, 2);
    let compare = Operation::Compare(Width::new(8).unwrap());
    let cases = [(Operation::Nonzero, [vec![0], vec![5]]), (compare, [vec![9, 9], vec![0, 255]])];
    for (operation, inputs) in cases {
        let views = inputs.map(|inputs| {
            let batch: Vec<_> = inputs.iter().flat_map(|&input| [input; BATCH]).collect();
            let transcript = Job::new(&*shamir, operation, &batch, inputs[0] as u8).check(1);
            let from = |id| {
                let received =
                    messages(&transcript, |sent| (sent.from, sent.to) == (party(id), party(1)));
                received
                    .iter()
                    .flat_map(|sent| columns(&sent.payload, BATCH, 1))
                    .collect::<Vec<_>>()
            };
            [from(2), from(3)].concat()
        });
        let half = views[0].len() / 2;
        assert!(half > 40 && (0..half).all(|column| alike(&views, &[column, half + column])));
    }
}

/// One-bit numbers keep the view small enough to test three steps of it at once: that spans what the
/// helper is shown, what it deals, and what it is shown next.
#[test]
fn a_helped_comparison_shows_neither_the_helper_nor_a_holder_anything() {
    const BATCH: usize = 40_000;
    let width = Width::new(1).unwrap();
    for helped in Helped::EACH {
        let runs = [(0, 0), (0, 1), (1, 0)]
            .map(|(a, b)| helped.check(width, &[a; BATCH], &[b; BATCH], (2 * a + b) as u8));
        for (me, other) in [(1, 1), (2, 2), (3, 1), (3, 2)].map(|(me, run)| (party(me), run)) {
            // What the helper deals to one holder tells it what it dealt to the other.
            let seen = |sent: &Envelope| {
                sent.to == me || (sent.from, sent.to.id()) == (me, 1) && me.id() == 3
            };
            let mut steps = Vec::new();
            let views = [&runs[0], &runs[other]].map(|transcript| {
                let mut view = Vec::new();
                steps.clear();
                for sent in messages(transcript, seen) {
                    let twofold = matches!(helped, Helped::Shared { .. }) && sent.step <= 3;
                    let wide = sent.payload.len() == 2 * BATCH;
                    view.extend(packed_columns(
                        &sent.payload,
                        BATCH,
                        1 + usize::from(twofold || wide),
                    ));
                    steps.resize(view.len(), sent.step);
                }
                view
            });
            for first in 1..=8 {
                let window = (0..steps.len()).filter(|&at| (first..first + 3).contains(&steps[at]));
                let window: Vec<_> = window.collect();
                assert!(alike(&views, &window), "{helped:?}, party {me}, from step {first}");
            }
        }
    }
}

/// Algorithm 1 as printed ends with each party's three cross terms, rebuilt here from the messages.
#[test]
fn the_shares_of_an_additive_product_are_refreshed() {
    let additive = cluster(Additive, 3, 2);
    let job = Job::new(&*additive, Operation::Product(2), &[6, 7], 1);
    let run = job.run(job.world(1));
    let sent = |from: u8, to: u8| {
        let route = (party(from), party(to));
        &run.transcript.iter().find(|sent| (sent.from, sent.to) == route).unwrap().payload[..]
    };
    let fresh = [(1, 2), (2, 3), (3, 1)].map(|(me, next)| {
        let masks = Gf251::random(&mut Csprng::from_seed(sent(next, me).try_into().unwrap()), 3);
        [0, 1].map(|factor| Gf251::new(sent(me, next)[factor].into()) + masks[factor])
    });
    let bare = [(0, 2), (1, 0), (2, 1)].map(|(me, previous)| {
        let ([u, v], [their_u, their_v]) = (fresh[me], fresh[previous]);
        vec![u * v + u * their_v + their_u * v]
    });
    let shares = succeeded(run);
    assert_eq!(secrets(&*additive, &bare), job.expected);
    assert_eq!(secrets(&*additive, &shares), job.expected);
    assert!(shares.iter().zip(&bare).all(|(share, bare)| share != bare));
}

/// A bare multiplication's shares are linear in what the dealer knows. The product's differ from them
/// by a sharing of zero that changes with the inputs' random coefficients.
#[test]
fn the_shares_of_a_product_are_refreshed_by_what_its_dealer_does_not_know() {
    for scheme in [cluster(Shamir, 4, 2), cluster(Dual, 3, 2)] {
        let refreshes = [1, 2].map(|seed| {
            let mut job = Job::new(&*scheme, Operation::Product(2), &[1, 1], 0);
            job.shares = scheme.share(&elements([1, 1]), &mut rng(seed));
            let mut refresh = succeeded(job.run(job.world(1)));
            job.operation = Operation::Multiply;
            let bare = succeeded(job.run(job.world(1)));
            refresh.iter_mut().zip(&bare).for_each(|(share, bare)| slice::sub(share, bare));
            assert_eq!(secrets(&*scheme, &refresh), [Gf251::ZERO]);
            refresh
        });
        assert_ne!(refreshes[0], refreshes[1]);
    }
}

#[test]
fn a_repair_shows_its_target_nothing() {
    let shamir = cluster(Shamir, 4, 2);
    let views = [0, 1].map(|secret| {
        let shares = shamir.share(&elements([secret; BATCH]), &mut rng(secret as u8));
        let blinded = blinded(&*shamir, &shares, party(2), &[secret as u8]);
        blinded.iter().map(|share| Gf251::as_bytes(share).to_vec()).collect()
    });
    assert!(every_pair_alike(&views));
}
