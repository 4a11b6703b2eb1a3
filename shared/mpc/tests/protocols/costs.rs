//! Rounds and bits, counted on the channels. The tables in the manual must be what is counted here.

use blindwall_mpc::compare::{Rounds, Width};
use blindwall_mpc::{Envelope, SchemeKind};

use crate::support::*;

const MANUAL: &str = include_str!("../../../../docs/protocols.md");
/// Large enough that a batch's seeds and padding round to nothing.
const BATCH: usize = 800;

fn bits_each(transcript: &[Envelope]) -> usize {
    8 * transcript.iter().map(|envelope| envelope.payload.len()).sum::<usize>() / BATCH
}

fn assert_documented(rows: &[String]) {
    let table = rows.join("\n");
    assert!(MANUAL.contains(&table), "docs/protocols.md should have these rows:\n{table}\n");
}

#[test]
fn comparisons_beside_tables_3_1_to_3_4() {
    let mut rows = Vec::new();
    for bits in [8, 32, 64, 128] {
        let width = Width::new(bits).unwrap();
        let (l, log) = (usize::from(bits), bits.ilog2() as usize);
        let mut add =
            |name: &str, transcript: Vec<Envelope>, formula, rounds, published: String| {
                let (steps, counted) = (steps(&transcript), bits_each(&transcript));
                assert_eq!(counted, formula, "algorithm {name} at {l} bits");
                rows.push(format!(
                    "| {l} | {name} | {steps} | {rounds} | {counted} | {published} |"
                ));
            };
        let helped = |helped: Helped| helped.check(width, &[1; BATCH], &[0; BATCH], 1);
        // The bits of `2a + 1`, and of an element of the counting ring.
        let (n, w) = (l + 1, log + 2);

        let online = 6 * l * log + 22 * l + 9 * log + 28;
        let total = 7 * l * log + 26 * l + 11 * log + 32;
        let transcript = helped(Helped::Private(Rounds::Five));
        add("4", transcript, 6 * n * (w + 1) + 2 * w + 16, 5, format!("{total} ({online})"));

        let online = 2 * l * l + 4 * l * log + 19 * l + 4 * log + 16;
        let total = 2 * l * l + 5 * l * log + 23 * l + 6 * log + 22;
        let transcript = helped(Helped::Private(Rounds::Four));
        add("5", transcript, n * (4 * w + 22), 4, format!("{total} ({online})"));

        for m in [3, 7] {
            let total = 9 * l * log + 4 * m * l + 25 * l + 12 * log + 35;
            let formula = 8 * n * (w + 1) + 2 * w + 16 + (m - 2) * (2 * n + 16);
            let transcript = helped(Helped::Shared { parties: m });
            add(&format!("6, m = {m}"), transcript, formula, 5, total.to_string());
        }

        let shamir = cluster(SchemeKind::Shamir, 3, 2);
        let transcript = Job::new(&*shamir, Operation::Compare(width), &[1; 2 * BATCH], 1).check(1);
        let total = 216 * l * l * l - 36 * l * l + 72 * l;
        add("7, m = 3", transcript, 96 * (2 * l + l * log / 2), 24, total.to_string());
    }
    assert_documented(&rows);
}

#[test]
fn operations_under_each_default_cluster() {
    use SchemeKind::{Additive, Dual, Passive, Shamir};
    let row = |kind: SchemeKind| {
        let scheme = cluster(kind, kind.default_parties(), 2);
        let cost = |(operation, inputs)| {
            let job = Job::new(&*scheme, operation, &vec![1; inputs * BATCH], 1);
            let transcript = job.check(1);
            let (sent, dealt) = (bits_each(&transcript) / 8, job.material[0].len() / BATCH);
            format!("{} / {sent} / {dealt}", steps(&transcript))
        };
        let jobs =
            [(Operation::Multiply, 2), (Operation::Product(20), 20), (Operation::Nonzero, 1)];
        let name = format!("{kind:?}").to_lowercase();
        format!("| {name}, m = {} | {} |", scheme.parties(), jobs.map(cost).join(" | "))
    };
    assert_documented(&[Shamir, Passive, Dual, Additive].map(row));
}
