//! The filter against plain models: sets of small numbers, and counted false positives.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use blindwall_filter::{
    Family, Geometry, Lengths, MAX_ENTRIES, Place, Pseudonym, PseudonymKey, Range, RangeError,
    RangeSet,
};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const KEY: [u8; 16] = *b"0123456789abcdef";

/// The addresses at the bottom or the top of a family, where arithmetic overflows.
fn address(corner: u8, offset: u16) -> IpAddr {
    match corner {
        0 => Ipv4Addr::from_bits(offset.into()).into(),
        1 => Ipv4Addr::from_bits(u32::MAX - 599 + u32::from(offset)).into(),
        2 => Ipv6Addr::from_bits(offset.into()).into(),
        _ => Ipv6Addr::from_bits(u128::MAX - 599 + u128::from(offset)).into(),
    }
}

fn span() -> impl Strategy<Value = (u16, u16)> {
    let end = || prop_oneof![Just(0), Just(599), 0..600u16];
    (end(), end()).prop_map(|(a, b)| (a.min(b), a.max(b)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn exactly_one_probe_hits_each_address_of_a_rule_outside_the_allow_rules(
        corner in 0..4u8, rule in span(), allowed in prop::collection::vec(span(), 0..4),
    ) {
        let range = |(first, last)| Range::new(address(corner, first), address(corner, last)).unwrap();
        let (lengths, holes) = (Lengths::default(), allowed.iter().copied().map(range).collect::<RangeSet>());
        let entries: Vec<_> = holes.subtract_from(range(rule)).flat_map(|part| lengths.expand(part)).collect();

        let mut allowed_addresses = 0;
        for offset in 0..600 {
            let within = |&(first, last): &(u16, u16)| (first..=last).contains(&offset);
            let is_allowed = allowed.iter().any(within);
            let hits = lengths.probes(address(corner, offset)).filter(|probe| entries.contains(probe)).count();
            prop_assert_eq!(hits, usize::from(within(&rule) && !is_allowed));
            prop_assert_eq!(holes.contains(address(corner, offset)), is_allowed);
            allowed_addresses += u128::from(is_allowed);
        }
        prop_assert_eq!(holes.addresses(range(rule).family()), allowed_addresses);
    }
}

#[test]
fn ranges_print_in_their_shortest_form_and_mapped_addresses_are_ipv4() {
    let range = |first: &str, last: &str| {
        Range::new(first.parse().unwrap(), last.parse().unwrap()).map(|range| range.to_string())
    };
    assert_eq!(range("::ffff:192.0.2.7", "192.0.2.7").unwrap(), "192.0.2.7");
    assert_eq!(range("192.0.2.64", "192.0.2.127").unwrap(), "192.0.2.64/26");
    assert_eq!(range("192.0.2.1", "192.0.2.2").unwrap(), "192.0.2.1-192.0.2.2");
    assert_eq!(range("::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff").unwrap(), "::/0");
    assert_eq!(range("192.0.2.2", "192.0.2.1"), Err(RangeError::Reversed));
    assert_eq!(range("192.0.2.2", "2001:db8::"), Err(RangeError::MixedFamilies));
}

#[test]
fn sizes_match_the_thesis_and_impossible_ones_are_refused() {
    let thesis = Geometry::new(1_000_000, 1e-3, 1).unwrap();
    assert_eq!((thesis.hashes(), thesis.cells() / 100_000), (10, 143));
    assert!(Geometry::new(MAX_ENTRIES, 1e-10, 129).is_ok_and(|largest| {
        borsh::from_slice::<Geometry>(&borsh::to_vec(&largest).unwrap()).is_ok()
    }));
    for (capacity, rate) in [(0, 1e-3), (MAX_ENTRIES + 1, 1e-3), (1, 0.0), (1, 1.0), (1, f64::NAN)]
    {
        assert!(Geometry::new(capacity, rate, 1).is_err());
    }
    assert!(
        Lengths::new(vec![24], vec![128]).is_err()
            && Lengths::new(vec![32, 32], vec![128]).is_err()
    );
}

/// Stored shares are laid out by these two functions, so they may never change.
#[test]
fn pseudonyms_and_cells_are_fixed() {
    let last_probe =
        |address: &str| Lengths::default().probes(address.parse().unwrap()).last().unwrap();
    let pseudonyms = ["192.0.2.7", "2001:db8::7"]
        .map(|address| PseudonymKey::new(KEY).pseudonym(last_probe(address)));
    assert_eq!(pseudonyms, [7190203104738588053, 4201428789708726542].map(Pseudonym));
    assert_eq!(
        Geometry::new(1000, 0.1, 1)
            .unwrap()
            .cells_of(Place::unkeyed(pseudonyms[0]))
            .collect::<Vec<_>>(),
        [829, 3171, 3041]
    );
}

/// The false positives for each one expected, in full filters, over about `expected` of them.
fn measured_over_configured(capacity: u32, rate: f64, lengths: &Lengths, expected: f64) -> f64 {
    let (geometry, mut rng) = (
        Geometry::new(capacity, rate, lengths.most_probes()).unwrap(),
        ChaCha8Rng::seed_from_u64(1),
    );
    // A small filter's fill varies, so many are averaged.
    let filters = (100_000 / capacity).max(1);
    let mut false_positives = 0;
    for _ in 0..filters {
        let (key, mut bits) = (PseudonymKey::new(rng.random()), vec![false; geometry.cells()]);
        // Neighbouring addresses, as in real lists.
        for number in 0..capacity {
            let entries = lengths.expand(IpAddr::from(Ipv4Addr::from_bits(number)).into());
            entries
                .flat_map(|entry| geometry.cells_of(Place::unkeyed(key.pseudonym(entry))))
                .for_each(|cell| bits[cell] = true);
        }
        for _ in 0..(expected / rate) as u32 / filters {
            let mut probes = lengths.probes(Ipv6Addr::from_bits(rng.random()).into());
            false_positives += u32::from(probes.any(|probe| {
                geometry.cells_of(Place::unkeyed(key.pseudonym(probe))).all(|cell| bits[cell])
            }));
        }
    }
    let ratio = f64::from(false_positives) / expected;
    println!(
        "capacity {capacity}, rate {rate:e}, {} probes: {ratio:.2} of the configured rate",
        lengths.of(Family::V6).len()
    );
    ratio
}

#[test]
fn the_false_positive_rate_is_the_configured_one() {
    let single = Lengths::new(vec![32], vec![128]).unwrap();
    let four = Lengths::new(vec![32], vec![64, 80, 96, 128]).unwrap();
    for capacity in [1000, 1_000_000] {
        for (rate, lengths, expected) in
            [(1e-3, &single, 2000.0), (1e-3, &four, 1000.0), (1e-5, &single, 200.0_f64)]
        {
            let deviation = measured_over_configured(capacity, rate, lengths, expected) - 1.0;
            assert!(deviation.abs() < 0.02 + 3.0 / expected.sqrt(), "off by {deviation}");
        }
    }
}
