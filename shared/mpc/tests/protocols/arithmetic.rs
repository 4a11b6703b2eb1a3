//! Sharing and computing among honest parties, under every scheme.

use blindwall_mpc::{Envelope, Gf251, OpenError, Party, PartySet, ProtocolError, SchemeKind};
use blindwall_mpc::{World, slice};

use crate::support::*;

#[test]
fn sharings_add_and_open() {
    for scheme in clusters() {
        let rng = &mut rng(1);
        let mut sums = scheme.share(&elements(0..251), rng);
        let terms = scheme.share(&elements([100; 251]), rng);
        for party in Party::all(scheme.parties()) {
            slice::add(&mut sums[party.index()], &terms[party.index()]);
            slice::add(&mut sums[party.index()], &scheme.one(party).repeat(251));
        }
        let expected = elements(101..352);
        assert_eq!(secrets(&*scheme, &sums), expected);
        let run = World::new(scheme.parties(), 1)
            .run(async |ctx| scheme.open(ctx, &sums[ctx.me().index()]).await);
        assert_eq!(succeeded(run), vec![expected; scheme.parties()]);

        let zeros = vec![vec![Gf251::ZERO; scheme.lanes()]; scheme.parties()];
        assert_eq!(secrets(&*scheme, &zeros), [Gf251::ZERO]);
    }
}

#[test]
fn a_quorum_is_needed_and_is_enough() {
    for scheme in clusters() {
        let mut shares = scheme.share(&elements(1..8), &mut rng(2));
        let everyone = PartySet::all(scheme.parties());
        let last = |count| everyone.iter().skip(scheme.parties() - count).collect();
        let too_few = scheme.reconstruct(&replies(&shares, last(scheme.quorum() - 1)));
        assert_eq!(too_few.unwrap_err(), OpenError::TooFew);
        assert_eq!(scheme.reconstruct(&[]).unwrap_err(), OpenError::TooFew);

        let opened = scheme.reconstruct(&replies(&shares, last(scheme.quorum()))).unwrap();
        assert_eq!(opened.values, elements(1..8));
        for party in everyone.iter() {
            let mut late = shares[party.index()].clone();
            assert!(opened.agrees(party, &late));
            assert!(!opened.agrees(party, &late[1..]));
            *late.last_mut().unwrap() += Gf251::ONE;
            assert!(!opened.agrees(party, &late));
        }

        shares[1].pop();
        let uneven = scheme.reconstruct(&replies(&shares, everyone));
        assert_eq!(uneven.unwrap_err(), OpenError::Inconsistent);
    }
}

#[test]
fn every_scheme_computes_every_operation_on_any_batch() {
    for scheme in clusters() {
        for job in Job::each(&*scheme) {
            job.check(3);
            Job::new(&*scheme, job.operation, &[], 3).check(3);
        }
    }
}

#[test]
fn a_product_takes_logarithmically_many_rounds_for_the_whole_batch() {
    for scheme in clusters().into_iter().filter(|scheme| scheme.parties() <= 4) {
        for factors in 1..=33_usize {
            let inputs: Vec<u128> = (1..=7 * factors as u128).collect();
            let transcript = Job::new(&*scheme, Operation::Product(factors), &inputs, 4).check(4);
            // The dual scheme's opening has two steps.
            let rounds = usize::from(steps(&transcript)) / scheme.lanes();
            assert_eq!(rounds, factors.next_power_of_two().ilog2() as usize);
        }
    }
}

#[test]
fn nonzero_is_right_for_every_count_and_every_mask() {
    // So many zeros meet each of the 251 masks, the two ends included.
    let counts: Vec<u128> = (0..251).chain([0, 1, 250].repeat(3000)).collect();
    for scheme in clusters().into_iter().filter(|scheme| scheme.parties() == 3) {
        let job = Job::new(&*scheme, Operation::Nonzero, &counts, 5);
        let len = scheme.nonzero_material_len(counts.len());
        assert!(job.material.iter().all(|material| material.len() == len));
        job.check(5);
    }
}

#[test]
fn nonzero_sends_the_same_messages_whoever_answers_first() {
    for scheme in clusters().into_iter().filter(|scheme| scheme.parties() <= 7) {
        let job = Job::new(&*scheme, Operation::Nonzero, &[0, 1, 2, 0], 6);
        let runs: Vec<_> = (0..8).map(|order| job.run(job.world(6).reorder(order))).collect();
        let sorted = |transcript: &[Envelope]| {
            let mut sorted = transcript.to_vec();
            sorted.sort_by_key(|envelope| (envelope.step, envelope.from, envelope.to));
            sorted
        };
        assert!(runs.iter().any(|run| run.transcript != runs[0].transcript));
        for run in &runs {
            assert!(sorted(&run.transcript) == sorted(&runs[0].transcript));
            assert_eq!(run.outputs, runs[0].outputs);
        }
    }
}

#[test]
fn shamir_schemes_compute_without_any_one_party() {
    for kind in [SchemeKind::Shamir, SchemeKind::Passive] {
        let scheme = cluster(kind, 4, 2);
        for mut job in Job::each(&*scheme) {
            for down in Party::all(4) {
                job.committee = PartySet::all(4) - down.into();
                let mut shares = succeeded(job.run(job.world(7).without(down.into())));
                shares.insert(down.index(), Vec::new());
                let opened = scheme.reconstruct(&replies(&shares, job.committee)).unwrap();
                assert_eq!(opened.values, job.expected);
            }
        }
    }
}

#[test]
fn too_many_absent_parties_are_reported_and_not_blamed() {
    for scheme in clusters() {
        let job = Job::new(&*scheme, Operation::Nonzero, &[1], 8);
        let down = PartySet::all(scheme.parties()) - PartySet::all(scheme.quorum() - 1);
        let run = job.world(8).without(down).run(async |ctx| (job.part(ctx).await, ctx.liars()));
        for (outcome, liars) in run.outputs {
            assert!(matches!(outcome, Err(ProtocolError::Silent(who)) if (who - down).is_empty()));
            assert!(liars.is_empty());
        }
    }
}

#[test]
fn material_of_the_wrong_size_or_range_is_an_error() {
    let spoilers: [fn(&mut Vec<u8>); 3] = [
        |material| material.push(0),
        |material| material.resize(usize::from(material.is_empty()), 0),
        |material| *material = vec![0xff; material.len().max(1)],
    ];
    for scheme in clusters() {
        for spoil in spoilers {
            for mut job in Job::each(&*scheme) {
                job.material.iter_mut().for_each(spoil);
                let run = job.run(job.world(9));
                assert_eq!(run.outputs, vec![Err(ProtocolError::Material); scheme.parties()]);
            }
        }
    }
}

#[test]
fn a_callers_mistake_is_an_error() {
    let refused = |job: &Job<'_>, world| {
        job.run(world).outputs.iter().all(|outcome| matches!(outcome, Err(ProtocolError::Input(_))))
    };
    for scheme in clusters() {
        let mut job = Job::new(&*scheme, Operation::Product(2), &[1, 2, 3, 4], 10);
        assert!(refused(&job, World::new(scheme.parties() - 1, 10)));
        for factors in [0, 3, usize::MAX] {
            job.operation = Operation::Product(factors);
            assert!(refused(&job, job.world(10)));
        }
    }
    let passive = cluster(SchemeKind::Passive, 4, 2);
    let mut job = Job::new(&*passive, Operation::Multiply, &[2, 3], 10);
    job.committee = set(&[1, 4, 9]);
    assert!(refused(&job, job.world(10)));
}
