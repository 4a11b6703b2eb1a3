//! Clusters, and the computations that several tests put them through.

use std::sync::Arc;

use blindwall_mpc::compare::{self, Rounds, Width};
use blindwall_mpc::{Context, Csprng, Decoder, Envelope, Gf251, Party, PartySet, ProtocolError};
use blindwall_mpc::{Run, Scheme, SchemeKind, World, scheme};

pub type Computed = Result<Vec<Gf251>, ProtocolError>;

pub const DECODERS: [Decoder; 2] = [Decoder::BerlekampWelch, Decoder::Combinational];

pub fn cluster(kind: SchemeKind, parties: u8, threshold: u8) -> Arc<dyn Scheme> {
    scheme(kind, parties, threshold, Decoder::default()).unwrap()
}

/// Every scheme, at its smallest and at larger sizes.
pub fn clusters() -> Vec<Arc<dyn Scheme>> {
    use SchemeKind::{Additive, Dual, Passive, Shamir};
    let sizes = [(3, 2), (4, 2), (7, 3), (16, 6)];
    let shamir = sizes.into_iter().flat_map(|(m, t)| [(Shamir, m, t), (Passive, m, t)]);
    let others = [(Dual, 3, 2), (Dual, 7, 4), (Additive, 3, 2)];
    shamir.chain(others).map(|(kind, m, t)| cluster(kind, m, t)).collect()
}

pub fn rng(seed: u8) -> Csprng {
    Csprng::from_seed([seed; 32])
}

pub fn party(id: u8) -> Party {
    Party::new(id).unwrap()
}

pub fn set(ids: &[u8]) -> PartySet {
    ids.iter().copied().map(party).collect()
}

pub fn elements(values: impl IntoIterator<Item = u64>) -> Vec<Gf251> {
    values.into_iter().map(Gf251::new).collect()
}

/// The replies of the parties in `from`.
pub fn replies(shares: &[Vec<Gf251>], from: PartySet) -> Vec<Option<&[Gf251]>> {
    let reply = |party: Party| from.contains(party).then(|| &shares[party.index()][..]);
    Party::all(shares.len()).map(reply).collect()
}

/// The secrets of a sharing in which every share must be right.
pub fn secrets(scheme: &dyn Scheme, shares: &[Vec<Gf251>]) -> Vec<Gf251> {
    let opened = scheme.reconstruct(&replies(shares, PartySet::all(shares.len()))).unwrap();
    assert!(opened.wrong.is_empty(), "{opened:?}");
    opened.values
}

pub fn succeeded(run: Run<Computed>) -> Vec<Vec<Gf251>> {
    run.outputs.into_iter().map(Result::unwrap).collect()
}

/// Adds to one element of a message, which stays well formed.
pub fn nudge(envelope: &mut Envelope, position: usize, by: Gf251) {
    let position = position % envelope.payload.len();
    envelope.payload[position] = (Gf251::new(envelope.payload[position].into()) + by).value();
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// The first half of the inputs times the second.
    Multiply,
    Product(usize),
    Nonzero,
    /// The first half of the inputs, as bits, against the second.
    Compare(Width),
}

/// An operation with its inputs shared and its material dealt.
pub struct Job<'a> {
    pub scheme: &'a dyn Scheme,
    pub operation: Operation,
    pub shares: Vec<Vec<Gf251>>,
    pub material: Vec<Vec<u8>>,
    pub committee: PartySet,
    pub expected: Vec<Gf251>,
}

impl<'a> Job<'a> {
    pub fn new(scheme: &'a dyn Scheme, operation: Operation, inputs: &[u128], seed: u8) -> Self {
        let rng = &mut rng(seed);
        let (left, right) = inputs.split_at(inputs.len() / 2);
        let pairs = left.iter().zip(right);
        let mut plain = elements(inputs.iter().map(|&input| input as u64));
        let (material, expected) = match operation {
            Operation::Multiply => (
                scheme.deal_multiply(left.len(), rng),
                elements(pairs.map(|(x, y)| (x * y) as u64)),
            ),
            Operation::Product(factors) => (
                scheme.deal_product(inputs.len() / factors, factors, rng),
                plain.chunks(factors).map(|run| run.iter().copied().product()).collect(),
            ),
            Operation::Nonzero => (
                scheme.deal_nonzero(inputs.len(), rng),
                elements(inputs.iter().map(|&count| (count >= 1).into())),
            ),
            Operation::Compare(width) => {
                plain = [width.decompose(left), width.decompose(right)].concat();
                (compare::deal_checked(scheme, width, left.len(), rng), at_least(left, right))
            }
        };
        let (shares, committee) = (scheme.share(&plain, rng), PartySet::all(scheme.parties()));
        Self { scheme, operation, shares, material, committee, expected }
    }

    /// One small job of each operation.
    pub fn each(scheme: &'a dyn Scheme) -> [Self; 4] {
        let compare = Operation::Compare(Width::new(8).unwrap());
        let inputs = [3, 200, 17, 1, 250, 0, 200, 9, 1, 77];
        [Operation::Multiply, Operation::Product(5), Operation::Nonzero, compare]
            .map(|operation| Self::new(scheme, operation, &inputs, 9))
    }

    pub async fn part(&self, ctx: &mut Context<'_>) -> Computed {
        let Self { scheme, committee, .. } = *self;
        let (shares, material) = (&self.shares[ctx.me().index()], &self.material[ctx.me().index()]);
        let (left, right) = shares.split_at(shares.len() / 2);
        match self.operation {
            Operation::Multiply => scheme.multiply(ctx, left, right, material, committee).await,
            Operation::Product(k) => scheme.product(ctx, shares, k, material, committee).await,
            Operation::Nonzero => scheme.nonzero(ctx, shares, material).await,
            Operation::Compare(width) => {
                compare::checked(scheme, ctx, width, left, right, material).await
            }
        }
    }

    pub fn world<'b>(&self, seed: u64) -> World<'b> {
        World::new(self.scheme.parties(), seed)
    }

    pub fn run(&self, world: World<'_>) -> Run<Computed> {
        world.run(async |ctx| self.part(ctx).await)
    }

    /// Runs among honest parties, checks the result, and returns the messages.
    pub fn check(&self, seed: u64) -> Vec<Envelope> {
        let mut run = self.run(self.world(seed));
        let transcript = std::mem::take(&mut run.transcript);
        let right = secrets(self.scheme, &succeeded(run)) == self.expected;
        assert!(right, "{:?} among {}, seed {seed}", self.operation, self.scheme.parties());
        transcript
    }
}

/// A comparison by two holders and a helper.
#[derive(Clone, Copy, Debug)]
pub enum Helped {
    Private(Rounds),
    Shared { parties: usize },
}

impl Helped {
    pub const EACH: [Self; 3] =
        [Self::Private(Rounds::Five), Self::Private(Rounds::Four), Self::Shared { parties: 3 }];

    /// Runs among honest parties, checks the result, and returns the messages.
    pub fn check(self, width: Width, a: &[u128], b: &[u128], seed: u8) -> Vec<Envelope> {
        let mut run = match self {
            Self::Private(rounds) => {
                World::new(3, seed.into()).run(async |ctx| match [a, b].get(ctx.me().index()) {
                    Some(numbers) => compare::private(ctx, width, rounds, numbers).await,
                    None => compare::assist(ctx, width, rounds, a.len()).await.map(|()| Vec::new()),
                })
            }
            Self::Shared { parties } => {
                let rng = &mut rng(seed);
                let [a, b] = [a, b].map(|numbers| xor_shares(width, numbers, parties, rng));
                World::new(parties, seed.into()).run(async |ctx| {
                    let me = ctx.me().index();
                    compare::shared(ctx, width, &a[me], &b[me]).await
                })
            }
        };
        let transcript = std::mem::take(&mut run.transcript);
        let shares = succeeded(run);
        let sum =
            |index| shares.iter().filter_map(|share| share.get(index).copied()).sum::<Gf251>();
        assert!((0..a.len()).map(sum).eq(at_least(a, b)), "{self:?}, {width:?}, seed {seed}");
        transcript
    }
}

pub fn random_numbers(width: Width, count: usize, rng: &mut Csprng) -> Vec<u128> {
    (0..count).map(|_| rand::RngExt::random::<u128>(rng) & width.largest()).collect()
}

fn xor_shares(width: Width, numbers: &[u128], parties: usize, rng: &mut Csprng) -> Vec<Vec<u128>> {
    let mut shares: Vec<_> =
        (1..parties).map(|_| random_numbers(width, numbers.len(), rng)).collect();
    let last = |index: usize| shares.iter().fold(numbers[index], |rest, share| rest ^ share[index]);
    shares.push((0..numbers.len()).map(last).collect());
    shares
}

fn at_least(a: &[u128], b: &[u128]) -> Vec<Gf251> {
    elements(a.iter().zip(b).map(|(a, b)| (a >= b).into()))
}

/// How many steps a run took.
pub fn steps(transcript: &[Envelope]) -> u16 {
    transcript.iter().map(|envelope| envelope.step).max().unwrap_or(0)
}
