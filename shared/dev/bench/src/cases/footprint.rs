//! What the daemons use: the gateway's memory, and processor time at rest.

use std::time::Duration;

use blindwall_testbed::Daemon;

use crate::bench::Bench;
use crate::report::{Unit, comparisons, limit, timed};

pub fn run(bench: &Bench) {
    let site = bench.blindwall();
    let (gateway, servers) = (site.cluster().gateway(1), site.cluster().servers());
    comparisons("Footprint");
    for (name, site, most) in
        [("one vault", site, 100e6), ("16 vaults", bench.many_vaults(), 150e6)]
    {
        site.traffic.meet_strangers(bench.scaled(500_000));
        let name = format!("Gateway's memory with a full cache, and {name}");
        limit(&name, Unit::Bytes, site.cluster().gateway(1).memory() as f64, ("limit", most));
    }

    let used = || -> Vec<_> { [gateway].into_iter().chain(servers).map(processor_time).collect() };
    let before = used();
    let (seconds, ()) = timed(|| std::thread::sleep(Duration::from_secs(bench.scaled(10).into())));
    let shares: Vec<_> = used()
        .iter()
        .zip(before)
        .map(|(after, before)| 100.0 * (after - before) / seconds)
        .collect();
    let busiest = shares[1..].iter().copied().fold(0.0, f64::max);
    limit("Idle gateway, share of a core", Unit::Percent, shares[0], ("limit", 1.0));
    limit("Busiest idle server, share of a core", Unit::Percent, busiest, ("limit", 1.0));
}

/// In seconds. The kernel counts hundredths, in fields 14 and 15.
fn processor_time(daemon: &Daemon) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", daemon.pid()));
    let stat = stat.expect("/proc is mounted");
    let fields = stat.split(' ').skip(13).take(2);
    fields.map(|ticks| ticks.parse::<f64>().expect("a count of ticks") / 100.0).sum()
}
