//! Ways to learn how many of a probe's cells are set, from which the whole filter follows.

use blindwall_filter::{Pseudonym, Question};
use blindwall_mpc::{Csprng, Gf251, slice};
use blindwall_protocol::Format;
use blindwall_protocol::message::Lookup;

use super::{
    BATCH, PROBES, assert_only_format_1_leaks, cells, cluster_listing, disguised, made_up, secrets,
};
use crate::rogue::{Rogue, shares};

/// Enough for about 500 readings of each cell.
const BATCHES: usize = 3;

#[tokio::test]
async fn chosen_pseudonyms() {
    copy_the_filter("", async |thief, question| thief.open(&thief.ask(question).await)).await;
}

/// If two questions shared their factors, the ratio of their answers would be free of them.
#[tokio::test]
async fn one_name_for_two_questions() {
    copy_the_filter("--agreement off", async |thief, question| {
        let reference = disguised(&vec![made_up(0); BATCH]);
        let mut missing = Vec::new();
        for question in [question, &reference] {
            let results = thief.open(&thief.again().await.ask(question).await);
            let listed = thief.listed();
            missing.push(Vec::from_iter(results[..BATCH].iter().map(|&result| listed - result)));
        }
        let ratios = missing[0].iter().zip(&missing[1]).map(|(&a, b)| a * b.inverse());
        let ratios: Vec<_> = ratios.collect();

        // The reference's own count is one of a few, and only the right one makes sense of the rest.
        let hashes = Gf251::new(thief.geometry().hashes() as u64);
        let scales = Vec::from_iter((0..PROBES).map(|position| {
            let sensible = |&scale: &Gf251| {
                let ratios = ratios[position..].iter().step_by(PROBES);
                ratios.filter(|&&ratio| (ratio * scale).value() <= hashes.value()).count()
            };
            (1..=hashes.value()).map(|it| Gf251::new(it.into())).max_by_key(sensible).unwrap()
        }));
        ratios.iter().zip(scales.iter().cycle()).map(|(&it, &scale)| hashes - it * scale).collect()
    })
    .await;
}

/// Each server gets the addresses in another order, and the thief lines the shares up again.
#[tokio::test]
async fn different_questions_to_different_servers() {
    copy_the_filter("--agreement off", async |thief, question| {
        let call = thief.send(|server| {
            let mut question = question.clone();
            question.pseudonyms.rotate_left(server.index() * PROBES);
            thief.lookup(&question)
        });
        let mut shares = shares(call).await;
        shares[1][..BATCH].rotate_right(PROBES);
        thief.open(&shares[..2])
    })
    .await;
}

/// The servers correct the bad share, or cannot open the masked results at all. They answer anyway.
#[tokio::test]
async fn bad_mask_shares() {
    copy_the_filter("", async |thief, question| {
        let rng = &mut Csprng::from_os();
        let mut masks = thief.scheme().share(&Gf251::random(rng, BATCH), rng);
        let spoiled = if question.pseudonyms[0] == made_up(0) { 4 } else { 1 };
        masks[..spoiled].fill_with(|| Gf251::random(rng, BATCH));
        let call = thief.send(|server| Lookup {
            mask: masks[server.index()][..].into(),
            ..thief.lookup(question)
        });
        let mut shares = shares(call).await;
        shares.iter_mut().zip(&masks).for_each(|(it, mask)| slice::sub(&mut it[..BATCH], mask));
        thief.open(&shares[..2])
    })
    .await;
}

/// Has a strategy read the counts of made-up pseudonyms, copies the filter from those, and looks
/// every candidate up in the copy.
async fn copy_the_filter(flags: &str, read: impl AsyncFn(&Rogue, &Question) -> Vec<Gf251>) {
    let flags = format!("--capacity 32 --false-positive-rate 1e-10 {flags}");
    let secrets = secrets(24);
    let pseudonyms: Vec<_> = (0..BATCHES * BATCH).map(made_up).collect();
    for format in [Format::First, Format::Second] {
        let cluster = cluster_listing(format, &flags, &secrets);
        let thief = Rogue::new(&cluster).await;
        let mut counts = Vec::new();
        for batch in pseudonyms.chunks(BATCH) {
            counts
                .extend(read(&thief, &disguised(batch)).await[..BATCH].iter().map(|it| it.value()));
        }

        let geometry = thief.geometry();
        let copy = set_cells(&thief, &pseudonyms, &counts);
        let guesses = thief.sift(|pseudonym| cells(geometry, pseudonym).all(|cell| copy[cell]));
        assert_only_format_1_leaks(format, &guesses, &secrets);

        // The keyed places alone would spoil the copy, so this shows that the blinding holds too.
        let possible = counts.iter().filter(|&&it| usize::from(it) <= geometry.hashes()).count();
        let by_chance = counts.len() * (geometry.hashes() + 1) / 251;
        assert_eq!(possible > by_chance * 3 / 2, format == Format::First, "{possible} are counts");
    }
}

/// On average, a probe that reads a set cell counts one more than one that reads a clear cell.
fn set_cells(thief: &Rogue, pseudonyms: &[Pseudonym], counts: &[u8]) -> Vec<bool> {
    let geometry = thief.geometry();
    let mean = counts.iter().map(|&count| f64::from(count)).sum::<f64>() / counts.len() as f64;
    let fill = (mean / geometry.hashes() as f64).min(0.5);
    let mut evidence = vec![0.0; geometry.cells()];
    for (&pseudonym, &count) in pseudonyms.iter().zip(counts) {
        let excess = f64::from(count) - mean - (0.5 - fill);
        cells(geometry, pseudonym).for_each(|cell| evidence[cell] += excess);
    }
    evidence.into_iter().map(|evidence| evidence > 0.0).collect()
}
