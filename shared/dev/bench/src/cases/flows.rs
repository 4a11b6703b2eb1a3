//! Rates of packets through the gateway.

use std::time::{Duration, Instant};

use crate::bench::Bench;
use crate::report::Target::{self, AtLeast};
use crate::report::{Unit, compare, compare_by, comparisons};
use crate::site::Site;
use crate::traffic::Peers;

const UPDATE_EVERY: Duration = Duration::from_millis(200);

pub fn open(bench: &Bench) {
    comparisons("Open flows");
    open_flow(bench, "TCP", Unit::BitsPerSecond, |site| site.traffic.open_tcp(bench.scaled(64)));
    let udp = |site: &Site| site.traffic.open_udp(bench.scaled(5_000));
    open_flow(bench, "Small UDP", Unit::PerSecond, udp);
}

pub fn new(bench: &Bench) {
    let (ours, bare, set) = (bench.blindwall(), bench.bare_queue(), bench.nftables());
    comparisons("New flows a second, with under 0.1% lost");
    for (name, peers, target) in [
        ("Cached peers", Peers::Cached, Target::None),
        ("Every peer unseen", Peers::Unseen, AtLeast(0.85)),
    ] {
        let [ours, bare, set] = bench.interleave(11, [ours, bare, set], |site| {
            site.traffic.meet_regulars();
            site.traffic.new_flows(peers, bench.scaled(60_000))
        });
        compare(name, Unit::PerSecond, &ours, ("bare queue", &bare), Target::None);
        compare(name, Unit::PerSecond, &ours, ("nftables set", &set), target);
    }
}

pub fn flood(bench: &Bench) {
    let sites = [bench.blindwall(), bench.nftables()];
    comparisons("A flood from a blocked peer");
    let [ours, set] = bench.interleave(9, sites, |site| site.traffic.flood(bench.scaled(100_000)));
    let name = "Drops, with every good flow answered";
    compare(name, Unit::PerSecond, &ours, ("nftables set", &set), AtLeast(0.8));
}

fn open_flow(bench: &Bench, name: &str, unit: Unit, measure: impl Fn(&Site) -> f64 + Sync) {
    let sites = [bench.blindwall(), bench.nftables()];
    let [ours, set, ratios] = bench.pair_off(sites, &measure);
    compare_by(name, unit, &ours, ("nftables set", &set), &ratios, AtLeast(0.97));
    let [ours, set, ratios] = bench.pair_off(sites, |site| updating(site, || measure(site)));
    let name = format!("{name}, at 5 updates a second");
    compare_by(&name, unit, &ours, ("nftables set", &set), &ratios, AtLeast(0.97));
}

/// Measures again and again for as long as lies between two updates, while one is made. So every
/// figure has exactly its share of them.
fn updating(site: &Site, measure: impl Fn() -> f64) -> f64 {
    std::thread::scope(|scope| {
        let start = Instant::now();
        scope.spawn(|| site.add(site.traffic.stranger()));
        // Each measurement is of the same amount, so their harmonic mean is the rate of all.
        let mut times = Vec::new();
        while start.elapsed() < UPDATE_EVERY {
            times.push(measure().recip());
        }
        times.len() as f64 / times.iter().sum::<f64>()
    })
}
