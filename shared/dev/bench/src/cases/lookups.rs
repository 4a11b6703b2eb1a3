//! Lookups a second in the thesis's setting.

use crate::asker::Asker;
use crate::bench::Bench;
use crate::report::Target::{self, AtLeast};
use crate::report::{Unit, compare, comparisons};
use crate::textbook::{Shape, Textbook};

pub fn run(bench: &Bench) {
    let list = bench.list();
    let shape = Shape { capacity: list.rules, rate: 1e-3 };
    let (textbook, packed) = (Textbook::<1>::new(shape, list), Textbook::<8>::new(shape, list));
    let questions = list.questions(bench.scaled(300_000));
    comparisons("Lookups in the thesis's setting, over TLS");
    for (evaluation, least) in [("sum", 1.0), ("product", 0.25)] {
        let asker = Asker::thesis(bench, "shamir", evaluation, shape, list);
        let contenders: [&dyn Fn() -> f64; 3] =
            [&|| asker.ask(&questions), &|| textbook.ask(&questions), &|| packed.ask(&questions)];
        let [ours, plain, bits] =
            bench.interleave(7, contenders, |ask| questions.len() as f64 / ask());
        let name = format!("Shamir, `{evaluation}`");
        compare(&name, Unit::PerSecond, &ours, ("textbook filter", &plain), AtLeast(least));
        compare(&name, Unit::PerSecond, &ours, ("the same, a bit a cell", &bits), Target::None);
    }
}
