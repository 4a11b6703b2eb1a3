//! The batch operations that deals, lookups and patches are made of. Protocols run all their parties
//! on one thread, so a rate is for the whole cluster on one core, with no network.

use std::hint::black_box;

use blindwall_mpc::compare::{self, Width};
use blindwall_mpc::{Csprng, Decoder, Gf251, PartySet, SchemeKind, World, scheme};
use criterion::{Criterion, Throughput};

const CHUNK: usize = 256 << 10;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let rng = &mut Csprng::from_os();
    share_and_reconstruct(&mut criterion, rng);
    multiply(&mut criterion, rng);
    compare(&mut criterion, rng);
    criterion.final_summary();
}

fn share_and_reconstruct(criterion: &mut Criterion, rng: &mut Csprng) {
    let shamir = scheme(SchemeKind::Shamir, 4, 2, Decoder::default()).unwrap();
    let secrets = Gf251::random(rng, CHUNK);
    measure(criterion, "share", CHUNK, || shamir.share(&secrets, rng));

    for (name, len, lie) in [("lookup", 7, 0), ("chunk", CHUNK, 0), ("chunk with a liar", CHUNK, 1)]
    {
        let mut shares = shamir.share(&secrets[..len], rng);
        shares[0].iter_mut().for_each(|share| *share += Gf251::new(lie));
        let replies: Vec<_> = shares.iter().map(|share| Some(&share[..])).collect();
        measure(criterion, &format!("reconstruct {name}"), len, || {
            shamir.reconstruct(&replies).unwrap()
        });
    }
}

fn multiply(criterion: &mut Criterion, rng: &mut Csprng) {
    for kind in [SchemeKind::Shamir, SchemeKind::Passive, SchemeKind::Dual, SchemeKind::Additive] {
        let scheme = scheme(kind, 3, 2, Decoder::default()).unwrap();
        let shares = scheme.share(&Gf251::random(rng, CHUNK), rng);
        let material = scheme.deal_multiply(CHUNK, rng);
        measure(criterion, &format!("multiply {kind:?}"), CHUNK, || {
            World::new(3, 0).run(async |ctx| {
                let (mine, material) = (&shares[ctx.me().index()], &material[ctx.me().index()]);
                scheme.multiply(ctx, mine, mine, material, PartySet::all(3)).await.unwrap()
            })
        });
    }
}

fn compare(criterion: &mut Criterion, rng: &mut Csprng) {
    const COUNT: usize = 4096;
    let width = Width::new(32).unwrap();
    let numbers: Vec<u128> = (0..COUNT as u128).collect();
    measure(criterion, "compare shared", COUNT, || {
        World::new(3, 0)
            .run(async |ctx| compare::shared(ctx, width, &numbers, &numbers).await.unwrap())
    });

    let shamir = scheme(SchemeKind::Shamir, 3, 2, Decoder::default()).unwrap();
    let bits = shamir.share(&width.decompose(&numbers), rng);
    let material = compare::deal_checked(&*shamir, width, COUNT, rng);
    measure(criterion, "compare checked", COUNT, || {
        World::new(3, 0).run(async |ctx| {
            let (mine, material) = (&bits[ctx.me().index()], &material[ctx.me().index()]);
            compare::checked(&*shamir, ctx, width, mine, mine, material).await.unwrap()
        })
    });
}

fn measure<T>(criterion: &mut Criterion, name: &str, count: usize, mut batch: impl FnMut() -> T) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(count as u64));
    group.bench_function(count.to_string(), |bencher| bencher.iter(|| black_box(batch())));
}
