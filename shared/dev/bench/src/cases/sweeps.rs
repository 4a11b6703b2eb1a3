//! The experiments of the thesis's section 4.4, for additive and Shamir sharing.
//!
//! A filter here grows to fit its list, so each sweep's list is one that all its filters hold.

use crate::asker::Asker;
use crate::bench::Bench;
use crate::list::List;
use crate::plot::{self, Sweep};
use crate::report::{Samples, Unit, row, table, timed};
use crate::textbook::{Shape, Textbook};

const CELLS: u32 = 14_500_000;
const HASHES: u32 = 10;
const REQUESTS: u32 = 50_000;

const LOADERS: &[&str] = &["textbook", "additive", "Shamir"];
const ASKERS: &[&str] =
    &["textbook", "additive sum", "Shamir sum", "additive product", "Shamir product"];

/// The contenders at one point of a sweep.
struct Field {
    textbook: Textbook<1>,
    built: f64,
    askers: Vec<Asker>,
    list: List,
}

pub fn run(bench: &Bench) {
    let field = |cells, hashes, rules, evaluations| {
        let shape = Shape::with(bench.scaled(cells), hashes);
        Field::new(bench, shape, List::new(bench.scaled(rules)), evaluations)
    };
    let (sum, both) = (&["sum"][..], &["sum", "product"][..]);

    let by_cells = [100_000, 1_000_000, 10_000_000, 100_000_000]
        .map(|cells| (cells, field(cells, HASHES, 5_000, sum).loads()));
    let by_rules = [500_000, 1_000_000, 2_000_000]
        .map(|rules| (rules, field(2 * CELLS, HASHES, rules, sum).loads()));
    let (mut loads, mut lookups, mut by_requests) = (Vec::new(), Vec::new(), Vec::new());
    for hashes in [5, 10, 15, 20] {
        let field = field(CELLS, hashes, 500_000, both);
        loads.push((hashes, field.loads()));
        lookups.push((hashes, field.lookups(bench, REQUESTS)));
        if hashes == HASHES {
            let counts = (10_000..=REQUESTS).step_by(10_000);
            by_requests.extend(counts.map(|count| (count, field.lookups(bench, count))));
        }
    }

    let sweeps = [
        ("Load of 5,000 rules, 10 hashes", "Cells", LOADERS, by_cells.into()),
        ("Load of 500,000 rules, 14.5M cells", "Hashes", LOADERS, loads),
        ("Load into 29M cells, 10 hashes", "Rules", LOADERS, by_rules.into()),
        ("50,000 lookups, 14.5M cells", "Hashes", ASKERS, lookups),
        ("Lookups, 14.5M cells, 10 hashes", "Requests", ASKERS, by_requests),
    ]
    .map(|(title, parameter, contenders, points)| Sweep {
        title,
        parameter,
        contenders,
        points,
    });
    sweeps.iter().for_each(print);
    plot::draw(&sweeps, &bench.folder.join("sweeps.svg")).expect("cannot write the plot");
}

impl Field {
    fn new(bench: &Bench, shape: Shape, list: List, evaluations: &[&str]) -> Self {
        let (built, textbook) = timed(|| Textbook::new(shape, list));
        let askers = evaluations.iter().flat_map(|evaluation| {
            ["additive", "shamir"]
                .map(|scheme| Asker::thesis(bench, scheme, evaluation, shape, list))
        });
        Self { textbook, built, askers: askers.collect(), list }
    }

    /// In the order of [`LOADERS`].
    fn loads(&self) -> Vec<f64> {
        let checked = |asker: &Asker| {
            asker.ask(&self.list.questions(1000));
            asker.load
        };
        [self.built].into_iter().chain(self.askers[..2].iter().map(checked)).collect()
    }

    /// In the order of [`ASKERS`].
    fn lookups(&self, bench: &Bench, count: u32) -> Vec<f64> {
        let questions = self.list.questions(bench.scaled(count));
        let times = bench.interleave(5, [None, Some(0), Some(1), Some(2), Some(3)], |asker| {
            asker.map_or_else(
                || self.textbook.ask(&questions),
                |index: usize| self.askers[index].ask(&questions),
            )
        });
        times.iter().map(Samples::median).collect()
    }
}

fn print(sweep: &Sweep) {
    table(sweep.title, &[&[sweep.parameter], sweep.contenders].concat());
    for (value, times) in &sweep.points {
        let times = times.iter().map(|&seconds| Unit::Seconds.show(seconds));
        row(&[value.to_string()].into_iter().chain(times).collect::<Vec<_>>());
    }
}
