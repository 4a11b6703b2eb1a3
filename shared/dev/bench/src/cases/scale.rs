//! The default configuration, with more rules and with more servers.

use super::updates::{SETTLING, most_memory};
use crate::asker::Asker;
use crate::bench::Bench;
use crate::list::List;
use crate::report::Target::{self, AtLeast, AtMost};
use crate::report::{Samples, Unit, compare, comparisons, row, table, timed};

/// What counts as the same time, given the noise of a disk.
const SAME: f64 = 1.2;

/// The most memory that the admin's command may take for the largest list.
const MEMORY_CAP: u64 = 3_000_000_000;

pub fn run(bench: &Bench) {
    let columns = [
        "Rules",
        "Servers",
        "`load`",
        "`add`",
        "One lookup",
        "Lookups",
        "Shares",
        "Server's memory",
    ];
    table("Scale", &columns);
    for servers in [4, 7, 13] {
        measure(bench, 1_000_000, servers);
    }
    let [small, large] = [500_000, 5_000_000].map(|rules| measure(bench, rules, 4));

    comparisons("Growth");
    let [large, small] = bench.interleave(25, [large, small].each_ref(), Asker::add);
    let name = "`add` at 5 million rules";
    compare(name, Unit::Seconds, &large, ("at 0.5 million", &small), AtMost(SAME));
    let load = |rules| Asker::start(bench.cluster(), List::new(bench.scaled(rules))).load;
    let [large, small] = bench.interleave(7, [5_000_000, 500_000], load);
    let name = "`load` of 5 million rules";
    compare(name, Unit::Seconds, &large, ("of 0.5 million", &small), AtMost(12.0));
}

/// Loads the largest list, and another over it, and fails if either needs more than [`MEMORY_CAP`].
pub fn largest(bench: &Bench) {
    table("The largest list", &["Rules", "Into", "`load`", "Cap on its memory", "Server's memory"]);
    let mut list = List::new(bench.scaled(10_000_000));
    let cluster = bench.cluster().start();
    for into in ["a new cluster", "the same, over the first"] {
        let file = list.file();
        let load = cluster.admin(&["load".as_ref(), file.path().as_os_str()]);
        let (seconds, _) = timed(|| load.memory_cap(MEMORY_CAP).ok());
        let questions = list.questions(bench.scaled(20_000));
        List::check(&cluster.check(&questions), questions.len(), 1e-7);
        std::thread::sleep(SETTLING);
        let [cap, memory] =
            [MEMORY_CAP, most_memory(&cluster)].map(|it| Unit::Bytes.show(it as f64));
        row(&[list.rules.to_string(), into.into(), Unit::Seconds.show(seconds), cap, memory]);
        list = list.next_edition();
    }
}

/// The default filter beside the thesis's.
pub fn filters(bench: &Bench) {
    let list = bench.list();
    let askers = ["auto", "bloom"]
        .map(|filter| Asker::start(bench.cluster().flags(&format!("--filter {filter}")), list));
    let questions = list.questions(bench.scaled(60_000));
    comparisons("The table, and the Bloom filter alone");
    let rate = |asker: &Asker| questions.len() as f64 / asker.ask(&questions);
    let [table, bloom] = bench.interleave(15, askers.each_ref(), rate);
    compare("Lookups", Unit::PerSecond, &table, ("`--filter bloom`", &bloom), AtLeast(2.0));
    let [table, bloom] = askers.each_ref().map(|asker| Samples::from_iter([asker.shares()]));
    compare("A server's shares", Unit::Bytes, &table, ("`--filter bloom`", &bloom), Target::None);
}

/// Prints a row, and gives the cluster.
fn measure(bench: &Bench, rules: u32, servers: u16) -> Asker {
    let list = List::new(bench.scaled(rules));
    let asker = Asker::start(bench.cluster().servers(servers), list);
    let questions = list.questions(bench.scaled(30_000));
    let repeat = |rounds, measure: &dyn Fn() -> f64| -> Samples {
        (0..bench.scaled(rounds)).map(|_| measure()).collect()
    };
    let rate = repeat(5, &|| questions.len() as f64 / asker.ask(&questions));
    let lone = repeat(300, &|| asker.ask(&questions[..1]));
    let add = repeat(7, &|| asker.add());
    row(&[
        list.rules.to_string(),
        servers.to_string(),
        Unit::Seconds.show(asker.load),
        add.show(Unit::Seconds),
        lone.show(Unit::Seconds),
        rate.show(Unit::PerSecond),
        Unit::Bytes.show(asker.shares()),
        Unit::Bytes.show(most_memory(&asker.cluster) as f64),
    ]);
    asker
}
