//! The compact table: that it builds, what it lists, and what it shows.

use blindwall_filter::{
    Blinded, Evaluation, Filter, MAX_ENTRIES, Place, PlainFilter, ServersKey, listed_probes,
};
use blindwall_mpc::{Csprng, Decoder, Gf251, Party, SchemeKind, scheme};
use rand::RngExt;

fn seeded(seed: u8) -> Csprng {
    Csprng::from_seed([seed; 32])
}

fn random_places(count: u32, rng: &mut Csprng) -> Vec<Place> {
    let mut places = Vec::from_iter((0..count).map(|_| Place(rng.random())));
    places.sort_unstable();
    places
}

/// The contents with this many entries in each part, and all those entries.
fn fill(filter: Filter, counted: u32, tabled: u32, rng: &mut Csprng) -> (PlainFilter, Vec<Place>) {
    let counted = random_places(counted, rng);
    loop {
        let tabled = random_places(tabled, rng);
        if let Some(table) = filter.table.unwrap().build(&tabled, rng) {
            return (filter.build(&counted, Some(table)), [counted, tabled].concat());
        }
    }
}

/// Two servers that hold a filter, and the gateway that asks them.
struct Lookups {
    filter: Filter,
    shares: Vec<Vec<Gf251>>,
}

impl Lookups {
    fn of(contents: &PlainFilter) -> Self {
        let filter = contents.shape();
        let secrets = contents.secrets(0..filter.slots()).unwrap();
        Self { filter, shares: passive().share(&secrets, &mut seeded(9)) }
    }

    fn listed(&self, places: &[Place]) -> Vec<bool> {
        let values = open_blinded(places, self.filter.listed_result(Evaluation::Sum), |me| {
            let probes = self.filter.read(Gf251::as_bytes(&self.shares[me.index()]), 1, places);
            probes.evaluate_alone(Evaluation::Sum).unwrap()
        });
        let results = Blinded::new(&values, self.filter, places.len()).unwrap().results;
        listed_probes(results, self.filter.width(), Gf251::ZERO, places.len())
    }
}

fn passive() -> std::sync::Arc<dyn blindwall_mpc::Scheme> {
    scheme(SchemeKind::Passive, 3, 2, Decoder::BerlekampWelch).unwrap()
}

/// What a gateway rebuilds from two servers, which have these shares of the `results`.
fn open_blinded(
    places: &[Place],
    listed: Gf251,
    results: impl Fn(Party) -> Vec<Gf251>,
) -> Vec<Gf251> {
    let scheme = passive();
    let answer = |me| {
        let blinding = ServersKey::new(&[7; 32]).blinding(&places[0].0.to_le_bytes());
        blinding.answer(&*scheme, me, places, &results(me), listed)
    };
    let answers = Vec::from_iter(Party::all(2).map(answer));
    scheme.reconstruct(&[Some(&answers[0]), Some(&answers[1]), None]).unwrap().values
}

/// Pearson's statistic. With 250 degrees of freedom, chance exceeds 420 once in ten billion runs.
fn is_uniform(values: impl IntoIterator<Item = Gf251>) -> bool {
    let mut counts = [0.0_f64; 251];
    values.into_iter().for_each(|value| counts[usize::from(value.value())] += 1.0);
    let expected = counts.iter().sum::<f64>() / 251.0;
    assert!(expected > 20.0, "too few values to judge");
    counts.iter().map(|count| (count - expected).powi(2) / expected).sum::<f64>() < 420.0
}

#[test]
fn a_full_table_of_any_capacity_builds_under_most_keys() {
    const KEYS: u32 = 30;
    let rng = &mut seeded(1);
    // Sizes change in steps, and the worst capacity is the last before a step.
    let grown = std::iter::successors(Some(64), |capacity| Some(capacity + capacity / 24));
    let edges = (6..=15).flat_map(|bits| [(1 << bits) - 1, 1 << bits]);
    for capacity in (1..64).chain(grown.take_while(|&it| it < 40_000)).chain(edges) {
        let table = Filter::with_table(1, capacity, 0.1, 1).unwrap().table.unwrap();
        let built = (0..KEYS).filter_map(|_| table.build(&random_places(capacity, rng), rng));
        let built = built.count() as u32;
        assert!(built > KEYS / 2, "{built} of {KEYS} keys suit a capacity of {capacity}");
    }
}

#[test]
fn repeated_entries_are_not_built_into_a_wrong_table() {
    let table = Filter::with_table(1, 1000, 0.1, 1).unwrap().table.unwrap();
    for repeats in [2, 3, 256, 257] {
        assert!(table.build(&vec![Place(7); repeats], &mut seeded(1)).is_none());
    }
}

#[test]
fn every_entry_is_listed_at_every_width() {
    for (rate, probes, width) in
        [(0.1, 1, 1), (1e-4, 1, 2), (1e-6, 1, 3), (1e-7, 21, 4), (1e-10, 1, 5), (1e-10, 129, 6)]
    {
        let filter = Filter::with_table(100, 3000, rate, probes).unwrap();
        assert_eq!(filter.width(), width);
        let (contents, entries) = fill(filter, 100, 3000, &mut seeded(2));
        assert!(Lookups::of(&contents).listed(&entries).into_iter().all(|listed| listed));
    }
}

#[test]
fn the_false_positive_rate_is_the_configured_one() {
    const BATCH: u32 = 8192;
    let rng = &mut seeded(3);
    for (capacity, rate, expected) in
        [(1000, 2e-2, 4000.0), (1_000_000, 2e-2, 4000.0), (1_000_000, 7e-5, 250.0_f64)]
    {
        let filter = Filter::with_table(65_536, capacity, rate, 1).unwrap();
        // With the Bloom filter empty, only the table's part of the rate is left.
        for (counted, rate) in [(0, filter.table.unwrap().rate()), (65_536, rate)] {
            let lookups = Lookups::of(&fill(filter, counted, capacity, rng).0);
            let batches = (expected / rate) as u32 / BATCH;
            let mut ask =
                || lookups.listed(&Vec::from_iter((0..BATCH).map(|_| Place(rng.random()))));
            let found = (0..batches).flat_map(|_| ask()).filter(|&listed| listed).count();
            let ratio = found as f64 / (rate * f64::from(batches * BATCH));
            println!("{capacity} tabled and {counted} counted: {ratio:.2} of a rate of {rate:.1e}");
            assert!((ratio - 1.0).abs() < 0.02 + 3.0 / expected.sqrt(), "off by {}", ratio - 1.0);
        }
    }
}

#[test]
fn the_rows_do_not_show_how_many_entries_there_are() {
    let filter = Filter::with_table(1, 8192, 1e-7, 21).unwrap();
    let rows = Filter { table: None, ..filter }.slots()..filter.slots();
    for entries in [0, 1, 4097, 8192] {
        let (contents, _) = fill(filter, 0, entries, &mut seeded(4));
        assert!(is_uniform(contents.secrets(rows.clone()).unwrap().iter().copied()), "{entries}");
    }
}

/// If the zeros of `row + row + row - fingerprint` showed one by one, each would be an equation.
#[test]
fn a_near_miss_looks_like_any_other() {
    const PROBES: usize = 20_000;
    let filter = Filter::with_table(1, 1, 1e-7, 21).unwrap();
    let (contents, entries) = fill(filter, 0, 1, &mut seeded(5));
    let lookups = Lookups::of(&contents);
    let places = [entries[0]; PROBES];
    for wrong in 1..=filter.width() {
        let values = open_blinded(&places, Gf251::ONE, |me| {
            let probes = filter.read(Gf251::as_bytes(&lookups.shares[me.index()]), 1, &places);
            let mut results = probes.evaluate_alone(Evaluation::Sum).unwrap();
            results[wrong * PROBES..][..PROBES].iter_mut().for_each(|share| *share += Gf251::ONE);
            results
        });
        let columns = Vec::from_iter(values.chunks(PROBES).skip(1).take(filter.width()));
        for (index, column) in columns.iter().enumerate() {
            assert!(is_uniform(column.iter().copied()), "column {index}, with {wrong} wrong");
            for other in &columns[..index] {
                assert!(is_uniform(column.iter().zip(*other).map(|(&a, &b)| a - b)));
            }
        }
    }
}

#[test]
fn a_hit_in_the_table_is_never_an_allow_rule() {
    let (bloom, table) = ([1, 1, 1, 0], [0, 1, 0, 1]);
    let results = Vec::from_iter(bloom.into_iter().chain(table).map(Gf251::new));
    assert_eq!(listed_probes(&results, 1, Gf251::ZERO, 2), [true, false, false, true]);
}

#[test]
fn the_default_takes_under_five_bytes_an_entry_and_no_size_is_unbounded() {
    let filter = Filter::with_table(65_536, 1 << 20, 1e-7, 21).unwrap();
    let rows = filter.slots() - Filter { table: None, ..filter }.slots();
    assert!((4 << 20..5 << 20).contains(&rows), "{rows}");
    assert_eq!(filter.listed_result(Evaluation::Sum), Gf251::new(5 * 4), "five cache lines");

    for capacity in (1..200).chain([1000, 65_536, 1 << 22]) {
        for (rate, probes) in [(0.1, 1), (1e-7, 21), (1e-10, 129)] {
            let filter = Filter::with_table(capacity, capacity, rate, probes).unwrap();
            assert!(filter.is_within(capacity), "{filter:?}");
        }
    }
    let largest = Filter::with_table(MAX_ENTRIES, MAX_ENTRIES, 1e-10, 129).unwrap();
    assert!(largest.is_within(MAX_ENTRIES) && !filter.is_within(1 << 19));
    assert_eq!(borsh::from_slice::<Filter>(&borsh::to_vec(&largest).unwrap()).unwrap(), largest);
    for table in [(0, 4), (MAX_ENTRIES + 1, 4), (1, 0), (1, 7_u8)] {
        let bytes = borsh::to_vec(&(filter.bloom, Some(table))).unwrap();
        assert!(borsh::from_slice::<Filter>(&bytes).is_err(), "{table:?}");
    }
}

/// Stored shares are laid out by a table's size, rows and fingerprints, and by the lines of the
/// Bloom filter beside it, so those may never change.
#[test]
fn the_layout_is_fixed() {
    let filter = Filter::with_table(100, 1000, 1e-7, 21).unwrap();
    let (contents, _) = fill(filter, 100, 1000, &mut seeded(6));
    let secrets = contents.secrets(0..filter.slots()).unwrap();
    let digest = blake3::hash(Gf251::as_bytes(&secrets)).to_hex();
    assert_eq!((secrets.len(), &digest[..16]), (16_896, "9abab0d7a1a44be5"));
}
