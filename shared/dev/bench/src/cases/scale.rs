//! The default configuration, with more rules and with more servers.

use blindwall_testbed::Daemon;

use crate::asker::Asker;
use crate::bench::Bench;
use crate::list::List;
use crate::report::Target::AtMost;
use crate::report::{Samples, Unit, compare, comparisons, limit, row, table};

/// What counts as the same time, given the noise of a disk.
const SAME: f64 = 1.2;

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
    let (_, memory, shares) = measure(bench, 1_000_000, 4);
    for servers in [7, 13] {
        measure(bench, 1_000_000, servers);
    }
    let [(small, ..), (large, ..)] = [500_000, 5_000_000].map(|rules| measure(bench, rules, 4));

    comparisons("Growth");
    let [large, small] = bench.interleave(25, [&large, &small], Asker::add);
    let name = "`add` at 5 million rules";
    compare(name, Unit::Seconds, &large, ("at 0.5 million", &small), AtMost(SAME));
    let most = ("1.3x its shares + 40 MB", 1.3 * shares + 40e6);
    limit("Server's memory at a million rules", Unit::Bytes, memory, most);
}

/// Prints a row. Gives the cluster, the most memory that a server uses, and the size of its shares.
fn measure(bench: &Bench, rules: u32, servers: u16) -> (Asker, f64, f64) {
    let list = List::new(bench.scaled(rules));
    let asker = Asker::start(bench.cluster().servers(servers), list);
    let questions = list.questions(bench.scaled(30_000));
    let repeat = |rounds, measure: &dyn Fn() -> f64| -> Samples {
        (0..bench.scaled(rounds)).map(|_| measure()).collect()
    };
    let rate = repeat(5, &|| questions.len() as f64 / asker.ask(&questions));
    let lone = repeat(300, &|| asker.ask(&questions[..1]));
    let add = repeat(7, &|| asker.add());
    let memory = asker.cluster.servers().iter().map(Daemon::memory).max().unwrap_or(0) as f64;
    let shares = asker.shares();
    row(&[
        list.rules.to_string(),
        servers.to_string(),
        Unit::Seconds.show(asker.load),
        add.show(Unit::Seconds),
        lone.show(Unit::Seconds),
        rate.show(Unit::PerSecond),
        Unit::Bytes.show(shares),
        Unit::Bytes.show(memory),
    ]);
    (asker, memory, shares)
}
