//! Parties that lie, played by altering their messages in transit.

use blindwall_mpc::SchemeKind::{Additive, Dual, Passive, Shamir};
use blindwall_mpc::{Envelope, Gf251, OpenError, Party, PartySet, ProtocolError, World};

use crate::support::*;

const LIES: [fn(&mut Envelope); 6] = [
    |envelope| nudge(envelope, 0, Gf251::ONE),
    // A different lie to each peer, and the truth to some.
    |envelope| nudge(envelope, envelope.to.index(), Gf251::new(envelope.to.index() as u64 % 3)),
    |envelope| envelope.payload.fill(7),
    |envelope| envelope.payload[0] = 0xff,
    |envelope| envelope.payload.truncate(1),
    // Silence, as far as this step goes.
    |envelope| envelope.step += 1000,
];

/// What each honest party opened after the job, and whom it named.
fn with_lie(
    job: &Job<'_>,
    liars: PartySet,
    step: u16,
    lie: fn(&mut Envelope),
) -> Vec<(Computed, PartySet)> {
    let world = job.world(u64::from(step) << 16 | u64::from(liars.bits())).tamper(|envelope| {
        if liars.contains(envelope.from) && envelope.step == step {
            lie(envelope);
        }
    });
    let run = world.run(async |ctx| {
        let outcome = match job.part(ctx).await {
            Ok(shares) => job.scheme.open(ctx, &shares).await,
            failure => failure,
        };
        ctx.check_late().await;
        (!liars.contains(ctx.me())).then(|| (outcome, ctx.liars()))
    });
    run.outputs.into_iter().flatten().collect()
}

/// Tells every lie, at every step of every operation and of opening its result, by every group of
/// `t-1` parties. Calls `judge` with the liars, the lie's number, and the honest parties' outcomes.
fn every_lie(
    (kind, m, t): (blindwall_mpc::SchemeKind, u8, u8),
    judge: impl Fn(PartySet, usize, &[(Computed, PartySet)]),
) {
    let scheme = cluster(kind, m, t);
    let groups = (0..1 << m).map(PartySet::from_bits).filter(|set| set.len() + 1 == t.into());
    for (job, liars) in groups.flat_map(|liars| Job::each(&*scheme).map(|job| (job, liars))) {
        for step in 1..=steps(&job.check(1)) + scheme.lanes() as u16 {
            for (number, lie) in LIES.into_iter().enumerate() {
                let honest = with_lie(&job, liars, step, lie);
                for (outcome, named) in &honest {
                    let case = format!("{:?}, step {step}, lie {number}", job.operation);
                    assert!(outcome.iter().all(|values| *values == job.expected), "{case}");
                    assert!((*named - liars).is_empty(), "{case}: {named:?} were named");
                }
                judge(liars, number, &honest);
            }
        }
    }
}

#[test]
fn with_servers_to_spare_every_lie_is_corrected_and_its_teller_named() {
    for cluster in [(Shamir, 4, 2), (Shamir, 7, 3)] {
        every_lie(cluster, |liars, lie, honest| {
            assert!(honest.iter().all(|(outcome, _)| outcome.is_ok()));
            let named = honest.iter().fold(set(&[]), |all, (_, named)| all | *named);
            let silent = lie == LIES.len() - 1;
            assert_eq!(named, if silent { set(&[]) } else { liars });
        });
    }
}

#[test]
fn with_none_to_spare_every_lie_is_an_error_and_never_a_wrong_result() {
    for cluster in [(Shamir, 3, 2), (Shamir, 5, 3), (Dual, 3, 2), (Dual, 5, 3)] {
        every_lie(cluster, |_, _, honest| {
            assert!(honest.iter().any(|(outcome, _)| outcome.is_err()));
        });
    }
}

/// Party 1 shifts its polynomial by `x - 1`, which leaves its own share as it was.
fn reshare_a_shifted_product(envelope: &mut Envelope) {
    if envelope.from == party(1) && envelope.step == 1 {
        nudge(envelope, 0, Gf251::new(envelope.to.index() as u64));
    }
}

#[test]
fn the_resharing_cheat_works_under_passive_and_fails_by_default() {
    let outcome = |kind| {
        let scheme = cluster(kind, 4, 2);
        let job = Job::new(&*scheme, Operation::Product(2), &[6, 7], 1);
        let run = job.world(1).tamper(reshare_a_shifted_product).run(async |ctx| {
            let product = job.part(ctx).await.unwrap();
            ctx.check_late().await;
            (product, ctx.liars())
        });
        let (shares, named): (Vec<_>, Vec<_>) = run.outputs.into_iter().unzip();
        (secrets(&*scheme, &shares), named[3])
    };
    // The liar's weight is 3, and its shift is -1 at zero. All four shares are consistent.
    assert_eq!(outcome(Passive), (elements([42 - 3]), set(&[])));
    assert_eq!(outcome(Shamir), (elements([42]), set(&[1])));
}

/// Algorithm 2 as printed multiplies each lane by its own protocol, where this crate uses triples.
#[test]
fn the_resharing_cheat_would_pass_the_dual_check_too() {
    let lane = |kind, world| {
        let scheme = cluster(kind, 3, 2);
        succeeded(Job::new(&*scheme, Operation::Multiply, &[6, 7], 2).run(world))
    };
    let points = lane(Passive, World::new(3, 2).tamper(reshare_a_shifted_product));
    let mut summands = lane(Additive, World::new(3, 2));
    summands[0][0] -= Gf251::new(3);

    let dual = cluster(Dual, 3, 2);
    let run = World::new(3, 2).run(async |ctx| {
        let me = ctx.me().index();
        dual.open(ctx, &[points[me][0], summands[me][0]]).await
    });
    assert_eq!(succeeded(run), vec![elements([42 - 3]); 3]);

    let job = Job::new(&*dual, Operation::Multiply, &[6, 7], 2);
    let run = job.run(job.world(2).tamper(reshare_a_shifted_product));
    assert_eq!(run.outputs[1..], vec![Err(ProtocolError::Inconsistent); 2]);
}

/// The first cheat of section 2.4.2, on the running protocol. The second is one of the `LIES`.
#[test]
fn altering_both_dual_shares_alike_is_caught_in_the_second_step() {
    let dual = cluster(Dual, 5, 3);
    let mut shares = dual.share(&elements([10]), &mut rng(3));
    shares[2][0] += Gf251::new(10).inverse();
    shares[2][1] += Gf251::ONE;
    let run = World::new(5, 3).run(async |ctx| dual.open(ctx, &shares[ctx.me().index()]).await);
    assert_eq!(steps(&run.transcript), 2);
    assert_eq!(run.outputs, vec![Err(ProtocolError::Inconsistent); 5]);
}

#[test]
fn the_receiver_of_dual_shares_checks_both_lanes() {
    let dual = cluster(Dual, 3, 2);
    for (liar, position) in Party::all(3).flat_map(|liar| (0..4).map(move |at| (liar, at))) {
        let mut shares = dual.share(&elements([10, 20]), &mut rng(4));
        shares[liar.index()][position] += Gf251::ONE;
        let outcome = dual.reconstruct(&replies(&shares, PartySet::all(3)));
        assert_eq!(outcome.unwrap_err(), OpenError::Inconsistent);
    }
}

#[test]
fn the_trusting_schemes_still_refuse_malformed_messages() {
    for scheme in [cluster(Passive, 3, 2), cluster(Additive, 3, 2)] {
        for job in Job::each(&*scheme) {
            for sent in job.check(5) {
                let world = job.world(5).tamper(|envelope| {
                    if *envelope == sent {
                        envelope.payload.pop();
                    }
                });
                // A passive opening may have its two shares before the bad one is read.
                let run = job.run(world);
                match &run.outputs[sent.to.index()] {
                    Err(error) => assert_eq!(*error, ProtocolError::Malformed(sent.from)),
                    Ok(_) => assert_eq!(secrets(&*scheme, &succeeded(run)), job.expected),
                }
            }
        }
    }
}
