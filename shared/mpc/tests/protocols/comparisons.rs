//! Each comparison against `>=`.

use blindwall_mpc::compare::{self, Rounds, Width};
use blindwall_mpc::{ProtocolError, SchemeKind, World};

use crate::support::*;

fn check_every_algorithm(bits: u8, pairs: impl Iterator<Item = (u128, u128)>) {
    let width = Width::new(bits).unwrap();
    let (a, b): (Vec<_>, Vec<_>) = pairs.unzip();
    for helped in Helped::EACH {
        helped.check(width, &a, &b, bits);
    }
    let shamir = cluster(SchemeKind::Shamir, 4, 2);
    Job::new(&*shamir, Operation::Compare(width), &[a, b].concat(), bits).check(bits.into());
}

fn all_pairs(numbers: &[u128]) -> impl Iterator<Item = (u128, u128)> {
    numbers.iter().flat_map(|&a| numbers.iter().map(move |&b| (a, b)))
}

/// The ends and the middle of the range, against each other.
fn edges(width: Width) -> Vec<(u128, u128)> {
    let top = width.largest();
    all_pairs(&[0, 1, top / 3, top / 2, top / 2 + 1, top - 1, top]).collect()
}

#[test]
fn all_pairs_of_8_bit_numbers() {
    check_every_algorithm(8, all_pairs(&(0..256).collect::<Vec<_>>()));
}

#[test]
fn seeded_pairs_and_a_difference_at_each_bit_at_32_64_and_128_bits() {
    for bits in [32, 64, 128] {
        let width = Width::new(bits).unwrap();
        let numbers = random_numbers(width, 20, &mut rng(bits));
        let near = (0..bits).flat_map(|bit| {
            let below = (1 << bit) - 1;
            [(numbers[0], numbers[0] ^ (1 << bit)), (below, below + 1), (below + 1, below)]
        });
        check_every_algorithm(bits, all_pairs(&numbers).chain(near));
    }
}

#[test]
fn edge_pairs_at_every_width() {
    for bits in 1..=128 {
        check_every_algorithm(bits, edges(Width::new(bits).unwrap()).into_iter());
    }
    assert_eq!([Width::new(0), Width::new(129)], [None, None]);
}

#[test]
fn the_pair_of_examples_b1_and_b2() {
    check_every_algorithm(5, [(15, 13)].into_iter());
}

#[test]
fn an_empty_batch() {
    check_every_algorithm(32, std::iter::empty());
}

#[test]
fn shared_bits_among_any_number_of_parties() {
    let width = Width::new(32).unwrap();
    let (a, b): (Vec<_>, Vec<_>) = edges(width).into_iter().unzip();
    for parties in 3..=16 {
        Helped::Shared { parties }.check(width, &a, &b, 1);
    }
}

#[test]
fn a_callers_mistake_is_an_error() {
    let width = Width::new(8).unwrap();
    let refused = |parties, part: &dyn Fn(World<'_>) -> Vec<Computed>| {
        let outcomes = part(World::new(parties, 1));
        outcomes.iter().all(|outcome| matches!(outcome, Err(ProtocolError::Input(_))))
    };
    let shared = |world: World<'_>, a: &[u128], b: &[u128]| {
        world.run(async |ctx| compare::shared(ctx, width, a, b).await).outputs
    };
    assert!(refused(3, &|world| shared(world, &[256], &[1])));
    assert!(refused(3, &|world| shared(world, &[1, 2], &[1])));
    assert!(refused(2, &|world| shared(world, &[1], &[1])));
    assert!(refused(3, &|world| {
        world.run(async |ctx| compare::private(ctx, width, Rounds::Four, &[256]).await).outputs
    }));
}
