//! Batched comparisons and multiplications among three parties. Sharing the inputs, dealing triples
//! and opening the results are not timed.

use std::process::{Command, Stdio};
use std::sync::Arc;

use blindwall_mpc::compare::{self, Rounds, Width};
use blindwall_mpc::{Context, Csprng, Decoder, Gf251, PartySet, Scheme, SchemeKind, scheme};
use rand::RngExt;

use crate::bench::Bench;
use crate::list::temporary;
use crate::loopback::{self, PARTIES, Part};
use crate::report::Target::{self, AtLeast};
use crate::report::{Samples, Unit, compare, comparisons};

const WIDTH: Width = Width::new(32).expect("32 is from 1 to 128");
const COMPARISONS: usize = 4096;
const MULTIPLICATIONS: usize = 1 << 17;

/// A batch, with its inputs in the form that its protocol takes.
struct Batch {
    protocol: Protocol,
    expected: Vec<Gf251>,
}

enum Protocol {
    /// Party 1's numbers and party 2's.
    Private(Rounds, [Vec<u128>; 2]),
    /// Each side's shares by exclusive or.
    Shared([Vec<Vec<u128>>; 2]),
    Checked(Dealt),
    Multiply(Dealt),
}

/// Each side's shares under a scheme, and the dealt material. The benchmark alone may reuse that.
struct Dealt {
    scheme: Arc<dyn Scheme>,
    sides: [Vec<Vec<Gf251>>; 2],
    material: Vec<Vec<u8>>,
}

pub fn run(bench: &Bench) {
    let rng = &mut Csprng::from_os();
    let numbers = [(); 2].map(|()| random_numbers(rng));
    let private = |rounds| Protocol::Private(rounds, numbers.clone());
    let shared = Protocol::Shared(numbers.each_ref().map(|side| share_by_xor(side, rng)));
    let mut checked =
        Dealt::new(SchemeKind::Shamir, numbers.each_ref().map(|n| WIDTH.decompose(n)));
    checked.material = compare::deal_checked(&*checked.scheme, WIDTH, COMPARISONS, rng);
    let comparing = |protocol| {
        let expected = numbers[0].iter().zip(&numbers[1]).map(|(a, b)| Gf251::new((a >= b).into()));
        Batch { protocol, expected: expected.collect() }
    };
    let rows = [
        ("32-bit comparisons, Algorithm 4", comparing(private(Rounds::Five)), Target::None),
        ("32-bit comparisons, Algorithm 5", comparing(private(Rounds::Four)), Target::None),
        ("32-bit comparisons, Algorithm 6", comparing(shared), AtLeast(100.0)),
        ("32-bit comparisons, Algorithm 7", comparing(Protocol::Checked(checked)), Target::None),
        (
            "GF(251) multiplications, resharing",
            multiplying(SchemeKind::Passive, rng),
            AtLeast(50.0),
        ),
        ("GF(251) multiplications, triples", multiplying(SchemeKind::Shamir, rng), Target::None),
    ]
    .map(|(name, batch, target)| (name, Arc::new(batch), target));

    comparisons("Arithmetic, three parties on loopback");
    let (mut ours, mut theirs): ([Samples; 6], [Samples; 2]) = Default::default();
    for _ in 0..bench.scaled(5) {
        theirs.iter_mut().zip(mpyc(bench)).for_each(|(samples, rate)| samples.push(rate));
        for (samples, (_, batch, _)) in ours.iter_mut().zip(&rows) {
            samples.push(rate(batch, bench.scaled(25)));
        }
    }
    for (ours, (name, batch, target)) in ours.iter().zip(rows) {
        let theirs = &theirs[usize::from(matches!(batch.protocol, Protocol::Multiply(_)))];
        compare(name, Unit::PerSecond, ours, ("MPyC", theirs), target);
    }
}

fn rate(batch: &Arc<Batch>, repeats: u32) -> f64 {
    let (seconds, shares) = loopback::play(batch, repeats);
    let results = match &batch.protocol {
        Protocol::Checked(dealt) | Protocol::Multiply(dealt) => {
            let shares: Vec<_> = shares.iter().map(|share| Some(&share[..])).collect();
            dealt.scheme.reconstruct(&shares).expect("the shares disagree").values
        }
        Protocol::Private(..) | Protocol::Shared(_) => {
            let mut sums = vec![Gf251::ZERO; COMPARISONS];
            for share in &shares {
                sums.iter_mut().zip(share).for_each(|(sum, &share)| *sum += share);
            }
            sums
        }
    };
    assert!(results == batch.expected, "wrong answers");
    results.len() as f64 / seconds
}

/// MPyC's comparisons a second, and its multiplications.
fn mpyc(bench: &Bench) -> Vec<f64> {
    let script = temporary(include_str!("../../mpyc_peer.py"));
    let start = |index| {
        let mut command = Command::new(&bench.python);
        command.arg(script.path()).args([1000, 200_000].map(|n| bench.scaled(n).to_string()));
        command.args([format!("-M{PARTIES}"), format!("-I{index}"), "--no-log".into()]);
        command.stdout(Stdio::piped()).spawn().expect("no Python with MPyC; run `make bench`")
    };
    let mut printed = Vec::new();
    for party in (0..PARTIES).rev().map(start).collect::<Vec<_>>() {
        let output = party.wait_with_output().expect("the child is ours");
        assert!(output.status.success(), "MPyC failed");
        printed = output.stdout;
    }
    String::from_utf8_lossy(&printed).lines().map(|rate| rate.parse().expect("a rate")).collect()
}

impl Part for Batch {
    async fn play(&self, context: &mut Context<'_>) -> Vec<Gf251> {
        let me = context.me().index();
        let result = match &self.protocol {
            Protocol::Private(rounds, numbers) => match numbers.get(me) {
                Some(mine) => compare::private(context, WIDTH, *rounds, mine).await,
                None => {
                    compare::assist(context, WIDTH, *rounds, COMPARISONS).await.map(|()| vec![])
                }
            },
            Protocol::Shared([a, b]) => compare::shared(context, WIDTH, &a[me], &b[me]).await,
            Protocol::Checked(Dealt { scheme, sides: [a, b], material }) => {
                compare::checked(&**scheme, context, WIDTH, &a[me], &b[me], &material[me]).await
            }
            Protocol::Multiply(Dealt { scheme, sides: [a, b], material }) => {
                scheme
                    .multiply(context, &a[me], &b[me], &material[me], PartySet::all(PARTIES))
                    .await
            }
        };
        result.expect("the protocol failed")
    }
}

impl Dealt {
    fn new(kind: SchemeKind, sides: [Vec<Gf251>; 2]) -> Self {
        let scheme =
            scheme(kind, PARTIES as u8, 2, Decoder::default()).expect("three parties suffice");
        let sides = sides.map(|side| scheme.share(&side, &mut Csprng::from_os()));
        Self { scheme, sides, material: Vec::new() }
    }
}

fn multiplying(kind: SchemeKind, rng: &mut Csprng) -> Batch {
    let factors = [(); 2].map(|()| Gf251::random(rng, MULTIPLICATIONS));
    let expected = factors[0].iter().zip(&factors[1]).map(|(&a, &b)| a * b).collect();
    let mut dealt = Dealt::new(kind, factors);
    dealt.material = dealt.scheme.deal_multiply(MULTIPLICATIONS, rng);
    Batch { protocol: Protocol::Multiply(dealt), expected }
}

fn random_numbers(rng: &mut Csprng) -> Vec<u128> {
    (0..COMPARISONS).map(|_| rng.random::<u32>().into()).collect()
}

fn share_by_xor(numbers: &[u128], rng: &mut Csprng) -> Vec<Vec<u128>> {
    let [first, second] = [(); 2].map(|()| random_numbers(rng));
    let third = numbers.iter().zip(&first).zip(&second).map(|((n, a), b)| n ^ a ^ b).collect();
    vec![first, second, third]
}
