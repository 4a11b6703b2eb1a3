//! What a gateway sees of blinded answers, under every scheme, with all the servers in memory.

use std::net::IpAddr;
use std::sync::Arc;

use blindwall_filter::{
    Blinded, Evaluation, Filter, Lengths, Place, Placer, PlainFilter, PseudonymKey, Question,
    ServersKey, Tag, Token, listed_probes,
};
use blindwall_mpc::{Csprng, Decoder, Gf251, Party, Scheme, SchemeKind, World, scheme, slice};
use rand::RngExt;

const FIRST: Party = Party::new(1).unwrap();
const CAPACITY: u32 = 64;
const UNLISTED: [Place; 2] = [Place(0x0123_4567_89ab_cdef), Place(0xfedc_ba98_7654_3210)];

/// How often a gateway repeats its question.
const BATCHES: u64 = 600;

/// Two samples of one distribution over 251 values pass this less than once in 10^11, by Chernoff's
/// bound on chi-square. The tests here make fewer than 10^5 comparisons.
const CHI_SQUARE_LIMIT: f64 = 450.0;

/// How the servers answer. All but the first are controls.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Answering {
    Blinded,
    AsInFormat1,
    WithoutFactors,
    WithoutZeros,
}

struct Servers {
    scheme: Arc<dyn Scheme>,
    filter: Filter,
    key: ServersKey,
    shares: Vec<Vec<Gf251>>,
}

impl Servers {
    /// Every deal here uses the same randomness, so two differ only in what they list.
    fn new(scheme: &Arc<dyn Scheme>, listed: &[Place]) -> Self {
        let filter = Filter::new(CAPACITY, 1e-10, 1).unwrap();
        Self::holding(scheme, &filter.build(listed, None))
    }

    /// With the places in a table of two elements a row, beside an empty Bloom filter.
    fn with_table(scheme: &Arc<dyn Scheme>, listed: &[Place]) -> Self {
        let filter = Filter::with_table(CAPACITY, CAPACITY, 1e-4, 1).unwrap();
        let table = filter.table.unwrap().build(listed, &mut seeded(3)).unwrap();
        Self::holding(scheme, &filter.build(&[], Some(table)))
    }

    fn holding(scheme: &Arc<dyn Scheme>, contents: &PlainFilter) -> Self {
        let filter = contents.shape();
        let secrets = contents.secrets(0..filter.slots()).unwrap();
        let shares = scheme.share(&secrets, &mut seeded(1));
        Self { scheme: scheme.clone(), filter, key: ServersKey::new(&[7; 32]), shares }
    }

    fn answer(&self, me: Party, how: Answering, batch: u64, places: &[Place]) -> Vec<Gf251> {
        let lanes = self.scheme.lanes();
        let probes = self.filter.read(Gf251::as_bytes(&self.shares[me.index()]), lanes, places);
        let results = probes.evaluate_alone(Evaluation::Sum).unwrap();
        let listed = self.filter.listed_result(Evaluation::Sum);
        let one = self.scheme.one(me);
        let missing = results.iter().zip(one.iter().cycle()).map(|(&sum, &one)| listed * one - sum);
        let common = &mut seeded(1 << 32 | batch);
        match how {
            Answering::Blinded => {
                let blinding = self.key.blinding(&batch.to_le_bytes());
                blinding.answer(&*self.scheme, me, places, &results, listed)
            }
            Answering::AsInFormat1 => results,
            Answering::WithoutFactors => {
                let zeros = self.scheme.share(&vec![Gf251::ZERO; places.len()], common);
                missing.zip(&zeros[me.index()]).map(|(missing, &zero)| missing + zero).collect()
            }
            Answering::WithoutZeros => {
                let factors = places.iter().map(|_| Gf251::new(common.random_range(1..251)));
                let factors = factors.flat_map(|factor| vec![factor; lanes]);
                missing.zip(factors).map(|(missing, factor)| missing * factor).collect()
            }
        }
    }

    fn answers(&self, how: Answering, batch: u64, places: &[Place]) -> Vec<Vec<Gf251>> {
        Party::all(self.scheme.parties()).map(|me| self.answer(me, how, batch, places)).collect()
    }

    /// All that a gateway has after one batch: every server's shares, the values that they rebuild
    /// and, under agreement, the vote less the mask, as in its audit log.
    fn view(&self, how: Answering, agreement: bool, batch: u64) -> Vec<Gf251> {
        let answers = self.answers(how, batch, &UNLISTED);
        let mut view = answers.concat();
        view.extend(self.scheme.reconstruct(&replies(&answers)).unwrap().values);
        if agreement {
            let rng = &mut seeded(2 << 32 | batch);
            let mask = Gf251::random(rng, self.filter.results(UNLISTED.len()));
            let mut masked = self.scheme.share(&mask, rng);
            for (masked, answer) in masked.iter_mut().zip(&answers) {
                let results = &answer[..masked.len()];
                slice::add(masked, results);
            }
            let run = World::new(self.scheme.parties(), batch).run(async |context| {
                let shares = &masked[context.me().index()];
                self.scheme.open(context, shares).await.unwrap()
            });
            let mut vote = run.outputs[0].clone();
            assert!(run.outputs.iter().all(|other| *other == vote));
            slice::sub(&mut vote, &mask);
            view.extend(vote);
        }
        view
    }
}

fn every_scheme() -> Vec<(String, Arc<dyn Scheme>)> {
    let choices = [
        (SchemeKind::Shamir, 4, 2, Decoder::BerlekampWelch),
        (SchemeKind::Shamir, 4, 2, Decoder::Combinational),
        (SchemeKind::Shamir, 7, 3, Decoder::BerlekampWelch),
        (SchemeKind::Passive, 3, 2, Decoder::BerlekampWelch),
        (SchemeKind::Passive, 4, 2, Decoder::Combinational),
        (SchemeKind::Dual, 3, 2, Decoder::BerlekampWelch),
        (SchemeKind::Additive, 3, 2, Decoder::BerlekampWelch),
    ];
    let build = |choice @ (kind, parties, threshold, decoder)| {
        (format!("{choice:?}"), scheme(kind, parties, threshold, decoder).unwrap())
    };
    choices.map(build).into()
}

fn seeded(seed: u64) -> Csprng {
    Csprng::from_seed(blake3::hash(&seed.to_le_bytes()).into())
}

fn random_places(count: usize) -> Vec<Place> {
    let mut rng = seeded(4);
    (0..count).map(|_| Place(rng.random())).collect()
}

fn replies(answers: &[Vec<Gf251>]) -> Vec<Option<&[Gf251]>> {
    answers.iter().map(|answer| Some(&answer[..])).collect()
}

/// Whether two samples of views differ in any element, or in the ratio of any two.
fn tells_apart(samples: &[Vec<Vec<Gf251>>; 2]) -> bool {
    let differs = |statistic: &dyn Fn(&[Gf251]) -> Gf251| {
        let [left, right] = samples.each_ref().map(|views| {
            let mut counts = [0.0_f64; 251];
            views.iter().for_each(|view| counts[usize::from(statistic(view).value())] += 1.0);
            counts
        });
        let terms = left.iter().zip(right).map(|(a, b)| (a - b).powi(2) / (a + b).max(1.0));
        terms.sum::<f64>() > CHI_SQUARE_LIMIT
    };
    (0..samples[0][0].len()).any(|a| {
        differs(&|view| view[a]) || (0..a).any(|b| differs(&|view| view[a] * view[b].inverse()))
    })
}

/// Requires, of every scheme, that a gateway can or cannot tell an empty filter from a full one.
fn assert_fill_shows(how: Answering, expected: bool) {
    assert_fill_shows_in(Servers::new, how, expected);
}

fn assert_fill_shows_in(
    deal: fn(&Arc<dyn Scheme>, &[Place]) -> Servers,
    how: Answering,
    expected: bool,
) {
    for (name, scheme) in every_scheme() {
        let filters = [0, CAPACITY].map(|fill| deal(&scheme, &random_places(fill as usize)));
        for agreement in [false, true] {
            let samples = [0, 1].map(|side| {
                let batches = side * BATCHES..(side + 1) * BATCHES;
                batches.map(|batch| filters[side as usize].view(how, agreement, batch)).collect()
            });
            assert_eq!(tells_apart(&samples), expected, "{name}, agreement {agreement}");
        }
    }
}

#[test]
fn an_empty_and_a_full_filter_look_alike() {
    assert_fill_shows(Answering::Blinded, false);
}

#[test]
fn an_empty_and_a_full_table_look_alike_once_blinded() {
    assert_fill_shows_in(Servers::with_table, Answering::Blinded, false);
    assert_fill_shows_in(Servers::with_table, Answering::AsInFormat1, true);
}

#[test]
fn they_do_not_in_format_1() {
    assert_fill_shows(Answering::AsInFormat1, true);
}

#[test]
fn they_do_not_without_the_factors() {
    assert_fill_shows(Answering::WithoutFactors, true);
}

#[test]
fn they_do_not_without_the_sharings_of_zero() {
    assert_fill_shows(Answering::WithoutZeros, true);
}

#[test]
fn a_result_is_zero_for_just_the_listed_places_and_comes_with_the_token() {
    let places = random_places(5000);
    let (listed, _) = places.split_at(CAPACITY as usize);
    for (name, scheme) in every_scheme() {
        for servers in [Servers::new(&scheme, listed), Servers::with_table(&scheme, listed)] {
            let answers = servers.answers(Answering::Blinded, 0, &places);
            let values = scheme.reconstruct(&replies(&answers)).unwrap().values;
            let Blinded { results, tokens } =
                Blinded::new(&values, servers.filter, places.len()).unwrap();
            let verdicts =
                listed_probes(results, servers.filter.width(), Gf251::ZERO, places.len());
            assert_eq!(
                verdicts,
                Vec::from_iter(places.iter().map(|it| listed.contains(it))),
                "{name}"
            );
            assert_eq!(tokens, Vec::from_iter(places.iter().map(|it| it.token())), "{name}");
        }
    }
}

#[test]
fn fewer_than_t_answers_show_neither_the_token_nor_the_verdict() {
    let [listed, unlisted] = UNLISTED;
    for (name, scheme) in every_scheme() {
        let servers = Servers::new(&scheme, &[listed]);
        let samples = |answering: usize| {
            [(listed, 0), (unlisted, BATCHES)].map(|(place, first)| {
                let view = |batch| servers.answers(Answering::Blinded, batch, &[place]);
                (first..first + BATCHES).map(|batch| view(batch)[..answering].concat()).collect()
            })
        };
        assert!(!tells_apart(&samples(scheme.threshold() - 1)), "{name}");
        // With more servers it takes more than a ratio to see the difference.
        if scheme.threshold() == 2 && scheme.repair().is_some() {
            assert!(tells_apart(&samples(2)), "{name}");
        }
    }
}

/// A server of the cluster tests falsifies every element, which is the easiest lie to catch.
#[test]
fn one_wrong_element_anywhere_in_an_answer_is_corrected_and_named() {
    let places = random_places(3);
    for decoder in [Decoder::BerlekampWelch, Decoder::Combinational] {
        let scheme = scheme(SchemeKind::Shamir, 4, 2, decoder).unwrap();
        let servers = Servers::new(&scheme, &places[..1]);
        let honest = servers.answers(Answering::Blinded, 0, &places);
        let truth = scheme.reconstruct(&replies(&honest)).unwrap().values;
        for liar in Party::all(4) {
            for (element, error) in (0..truth.len()).flat_map(|at| (1..251).map(move |by| (at, by)))
            {
                let mut answers = honest.clone();
                answers[liar.index()][element] += Gf251::new(error);
                let opened = scheme.reconstruct(&replies(&answers)).unwrap();
                assert_eq!((&opened.values, opened.wrong), (&truth, liar.into()));
            }
        }
    }
}

#[test]
fn a_server_with_another_key_never_passes_for_an_honest_one() {
    let places = random_places(7);
    for (name, scheme) in every_scheme() {
        let mut servers = Servers::new(&scheme, &places[..1]);
        let mut answers = servers.answers(Answering::Blinded, 0, &places);
        let truth = scheme.reconstruct(&replies(&answers)).unwrap().values;
        servers.key = ServersKey::new(&[8; 32]);
        answers[0] = servers.answer(FIRST, Answering::Blinded, 0, &places);
        if let Ok(opened) = scheme.reconstruct(&replies(&answers)) {
            let corrected = opened.values == truth && opened.wrong == FIRST.into();
            assert!(
                corrected || Blinded::new(&opened.values, servers.filter, places.len()).is_none(),
                "{name}"
            );
        }
    }
}

/// Stored shares are laid out by the first two, and servers of different releases must agree on all.
#[test]
fn the_stored_key_places_tokens_and_blinding_are_fixed() {
    let stored = ServersKey::stored(b"0123456789abcdef0123456789abcdef");
    assert_eq!(
        Gf251::as_bytes(&stored),
        [
            107, 248, 100, 25, 226, 232, 148, 64, 79, 61, 153, 183, 200, 162, 217, 91, 207, 63, 7,
            2, 225, 118, 18, 45, 125, 54, 41, 9, 1, 62, 106, 10
        ]
    );

    let key = ServersKey::new(Gf251::as_bytes(&stored));
    let pseudonyms = PseudonymKey::new(*b"0123456789abcdef");
    let placer = Placer { pseudonyms: pseudonyms.clone(), servers: Some(key.clone()) };
    let lengths = Lengths::default();
    let addresses: [IpAddr; 2] = ["192.0.2.7", "2001:db8::7"].map(|text| text.parse().unwrap());
    let places = [Tag::Block, Tag::Allow].map(|tag| {
        addresses.map(|address| placer.place(lengths.probes(address).last().unwrap(), tag))
    });
    let places = places.as_flattened();
    assert_eq!(
        places,
        [9548307545813748769, 4202488619301656368, 7058489998076027125, 18066733624777805395]
            .map(Place)
    );
    assert_eq!(places[0].token(), Token([81, 90, 75]));

    let probed = Question::new(&addresses, &lengths, &pseudonyms, true).places(&lengths, &key);
    assert_eq!([6, 27, 34, 55].map(|probe| probed.as_ref().unwrap()[probe]), places);

    let shamir = scheme(SchemeKind::Shamir, 4, 2, Decoder::BerlekampWelch).unwrap();
    let blinding = key.blinding(b"subject");
    let answer = blinding.answer(&*shamir, FIRST, &places[..1], &[Gf251::ONE], Gf251::new(9));
    assert_eq!(Gf251::as_bytes(&answer), [92, 170, 210, 192, 134, 222, 63, 89]);
}
