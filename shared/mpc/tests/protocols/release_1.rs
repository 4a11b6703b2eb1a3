//! The public API of release 1. If this file compiles, so does a caller of that release.
//!
//! Add to the library freely, but change nothing here.

#![expect(dead_code, reason = "the compiler makes these checks, so nothing calls them")]

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::iter::{Product, Sum};
use std::ops::{Add, AddAssign, BitAnd, BitOr, BitOrAssign, Mul, MulAssign, Neg, Sub, SubAssign};
use std::sync::Arc;

use blindwall_mpc::compare::{self, Rounds, Width};
use blindwall_mpc::{
    BoxFuture, Channel, Context, Csprng, Decoded, Decoder, Envelope, Fp, Gf251, Message, OpenError,
    Opened, Party, PartySet, ProtocolError, Repair, Run, Scheme, SchemeError, SchemeKind,
    Tolerance, World, scheme, slice,
};

type Computed<T = Vec<Gf251>> = Result<T, ProtocolError>;
type Replies<'a> = &'a [Option<&'a [Gf251]>];
type Material = Vec<Vec<u8>>;

/// Requires that a type has these traits.
macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        check::<$type>();
    }};
}

fn traits() {
    implements!(Gf251: Copy + Debug + Default + Eq + Hash + Send + Sync + zeroize::Zeroize);
    implements!(Gf251: Add<Output = Gf251> + Sub<Output = Gf251> + Mul<Output = Gf251>);
    implements!(Gf251: Neg<Output = Gf251> + AddAssign + SubAssign + MulAssign + Sum + Product);
    implements!(Party: Copy + Debug + Display + Ord + Hash);
    implements!(PartySet: Copy + Debug + Display + Default + Eq + Hash + BitOrAssign);
    implements!(PartySet: BitOr<Output = PartySet> + BitAnd<Output = PartySet>);
    implements!(PartySet: Sub<Output = PartySet> + From<Party> + FromIterator<Party>);
    implements!(Csprng: Debug + Send + rand::CryptoRng);
    implements!(Context<'static>: Send);
    implements!(Arc<dyn Scheme>: Send + Sync);
    implements!((Decoder, SchemeKind): Copy + Debug + Default + Eq);
    implements!((Rounds, Width): Copy + Debug + Eq);
    implements!(Decoded<251>: Copy + Eq);
    implements!(Tolerance: Copy + Debug);
    implements!(Opened: Clone + Debug);
    implements!(Envelope: Clone + Eq);
    implements!(Message: Clone);
    implements!(SchemeError: Error + Clone + Eq + Send + Sync);
    implements!(OpenError: Error + Copy + Eq + Send + Sync);
    implements!(ProtocolError: Error + Copy + Eq + Send + Sync);
}

fn fields_and_parties(party: Party, mut set: PartySet, rng: &mut Csprng) {
    const _: [Fp<251>; 3] = [Gf251::ZERO, Gf251::ONE, Gf251::new(2_u64).inverse()];
    const _: u8 = Fp::<7>::ONE.value();
    let _: fn(&[u8]) -> Option<&[Gf251]> = Gf251::from_bytes;
    let _: fn(&[Gf251]) -> &[u8] = Gf251::as_bytes;
    let _: fn(&mut Csprng, usize) -> Vec<Gf251> = Gf251::random;
    let _: fn(&mut [Gf251], &[Gf251]) = slice::add;
    let _: fn(&mut [Gf251], &[Gf251]) = slice::sub;
    let _: [Csprng; 3] = [Csprng::from_os(), Csprng::from_seed([0_u8; 32]), rng.fork()];

    const _: (Option<Party>, usize) = (Party::new(1_u8), Party::MAX);
    const _: u16 = PartySet::from_bits(1_u16).bits();
    let _: (u8, usize) = (party.id(), party.index());
    let _: Vec<Party> = Party::all(4_usize).clone().chain(set.iter().clone()).collect();
    let _: Vec<PartySet> = PartySet::all(4_usize).subsets(2_usize).collect();
    let _: [bool; 3] = [set.insert(party), set.contains(party), set.is_empty()];
    let _: usize = set.len();
    set.remove(party);
}

fn decoding(shares: &[Option<Gf251>], opened: &Opened, party: Party) -> Option<()> {
    let Decoded { secret, wrong } = Decoder::BerlekampWelch.decode(shares, 2_usize)?;
    let _: (Gf251, PartySet) = (secret, wrong);
    let tolerance = Tolerance { replies: 4_usize, threshold: 2_usize };
    let _: [usize; 2] = [tolerance.correctable(), tolerance.subsets()];
    let _: [bool; 2] = [tolerance.detects(1), tolerance.has_honest_majority_of_subsets(1)];
    let _: (&Vec<Gf251>, PartySet, bool) = (&opened.values, opened.wrong, opened.verified);
    let _: bool = opened.agrees(party, &opened.values);
    None
}

fn sharing(kind: SchemeKind, party: Party, replies: Replies, rng: &mut Csprng) -> Option<()> {
    let [parties, threshold]: [u8; 2] = [kind.default_parties(), kind.default_threshold(4_u8)];
    let chosen: Result<Arc<dyn Scheme>, SchemeError> =
        scheme(kind, parties, threshold, Decoder::Combinational);
    let scheme = chosen.ok()?;
    let _: [usize; 3] = [scheme.parties(), scheme.threshold(), scheme.lanes()];
    let _: [usize; 3] = [scheme.quorum(), scheme.product_quorum(), scheme.nonzero_material_len(1)];
    let _: Vec<String> = scheme.withstands();
    let mut shares: Vec<Gf251> = scheme.one(party);
    let _: Vec<Vec<Gf251>> = scheme.share(&shares, rng);
    let _: Result<Opened, OpenError> = scheme.reconstruct(replies);
    let _: [Material; 2] = [scheme.deal_multiply(1, rng), scheme.deal_nonzero(1, rng)];
    let _: Material = scheme.deal_product(1_usize, 2_usize, rng);

    let repair: &Repair = scheme.repair()?;
    let seeds: Vec<Vec<[u8; 32]>> = repair.deal_seeds(rng);
    let _: usize = repair.seed_count();
    let _: Computed<()> = repair.blind(party, &seeds[0], party, b"label", &mut shares);
    let _: Result<Opened, OpenError> = repair.rebuild(party, replies);
    None
}

async fn protocols(scheme: &dyn Scheme, ctx: &mut Context<'_>, shares: &[Gf251], dealt: &[u8]) {
    let (_, committee): (Party, PartySet) = (ctx.me(), ctx.liars());
    let _: Computed<Opened> = scheme.reveal(ctx, shares).await;
    let _: Computed = scheme.open(ctx, shares).await;
    let _: Computed = scheme.multiply(ctx, shares, shares, dealt, committee).await;
    let _: Computed = scheme.product(ctx, shares, 2_usize, dealt, committee).await;
    let _: Computed = scheme.nonzero(ctx, shares, dealt).await;
    ctx.check_late().await;

    const WIDTH: Width = Width::new(32_u8).unwrap();
    const _: (usize, u128) = (WIDTH.bits(), WIDTH.largest());
    let numbers: &[u128] = &[1];
    let bits: Vec<Gf251> = WIDTH.decompose(numbers);
    let _: Computed = compare::private(ctx, WIDTH, Rounds::Five, numbers).await;
    let _: Computed<()> = compare::assist(ctx, WIDTH, Rounds::Four, 1_usize).await;
    let _: Computed = compare::shared(ctx, WIDTH, numbers, numbers).await;
    let _: Material = compare::deal_checked(scheme, WIDTH, 1_usize, &mut Csprng::from_os());
    let _: Computed = compare::checked(scheme, ctx, WIDTH, &bits, &bits, dealt).await;
}

/// A caller's own transport and scheme, which give only the methods that release 1 required.
struct Own(Party);

impl Channel for Own {
    fn send(&mut self, _to: PartySet, _step: u16, _payload: &[u8]) {}

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        Box::pin(async { Some(Message { from: self.0, step: 0_u16, payload: vec![0_u8] }) })
    }
}

impl Scheme for Own {
    fn parties(&self) -> usize {
        1
    }

    fn threshold(&self) -> usize {
        1
    }

    fn quorum(&self) -> usize {
        1
    }

    fn withstands(&self) -> Vec<String> {
        Vec::new()
    }

    fn share(&self, secrets: &[Gf251], _rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        vec![secrets.to_vec()]
    }

    fn reconstruct(&self, _shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        Err(OpenError::TooFew)
    }
}

fn running(party: Party) {
    let _ = Context::new(party, 4_usize, &mut Own(party), Csprng::from_os());
    let world = World::new(4_usize, 1_u64).reorder(1_u64).without(PartySet::default());
    let world = world.tamper(|Envelope { from, to, step, payload }: &mut Envelope| {
        let _: (Party, Party, u16, &Vec<u8>) = (*from, *to, *step, payload);
    });
    let Run { outputs, transcript } = world.run(async |ctx: &mut Context<'_>| ctx.me());
    let _: (Vec<Party>, Vec<Envelope>) = (outputs, transcript);
}

/// A caller may match without a wildcard, so a new variant is a break too.
fn variants(kind: SchemeKind, decoder: Decoder, rounds: Rounds, open: OpenError, e: ProtocolError) {
    let (SchemeKind::Shamir | SchemeKind::Passive | SchemeKind::Dual | SchemeKind::Additive) = kind;
    let (Decoder::BerlekampWelch | Decoder::Combinational) = decoder;
    let (Rounds::Five | Rounds::Four) = rounds;
    let (OpenError::TooFew | OpenError::Inconsistent) = open;
    let _: (Option<PartySet>, Option<Party>, Option<&'static str>) = match e {
        ProtocolError::Silent(parties) => (Some(parties), None, None),
        ProtocolError::Malformed(party) => (None, Some(party), None),
        ProtocolError::Input(cause) => (None, None, Some(cause)),
        ProtocolError::Inconsistent | ProtocolError::Material => (None, None, None),
    };
}
