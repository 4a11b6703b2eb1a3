//! Rates of packets through the gateway.

use std::time::{Duration, Instant};

use crate::bench::Bench;
use crate::report::Target::{self, AtLeast};
use crate::report::{Unit, compare, comparisons};
use crate::site::Site;
use crate::traffic::Peers;

const UPDATE_EVERY: Duration = Duration::from_millis(200);

pub fn open(bench: &Bench) {
    comparisons("Open flows");
    open_flow(bench, "TCP", Unit::BitsPerSecond, |site| site.traffic.open_tcp(bench.scaled(400)));
    let udp = |site: &Site| site.traffic.open_udp(bench.scaled(25_000));
    open_flow(bench, "Small UDP", Unit::PerSecond, udp);
}

pub fn new(bench: &Bench) {
    let (ours, bare, set) = (bench.blindwall(), bench.bare_queue(), bench.nftables());
    comparisons("New flows a second, with under 0.1% lost");
    for (name, peers, target) in
        [("Cached peers", Peers::Cached, 1.0), ("Every peer unseen", Peers::Unseen, 0.5)]
    {
        let [ours, bare, set] = bench.interleave(7, [ours, bare, set], |site| {
            site.traffic.meet_regulars();
            site.traffic.new_flows(peers, bench.scaled(60_000))
        });
        compare(name, Unit::PerSecond, &ours, ("bare queue", &bare), AtLeast(target));
        compare(name, Unit::PerSecond, &ours, ("nftables set", &set), Target::None);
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
    let [ours, set] = bench.interleave(25, sites, &measure);
    compare(name, unit, &ours, ("nftables set", &set), AtLeast(0.95));
    let [ours, set] = bench.interleave(25, sites, |site| updating(site, || measure(site)));
    let name = format!("{name}, at 5 updates a second");
    compare(&name, unit, &ours, ("nftables set", &set), AtLeast(0.95));
}

/// Measures while addresses that never call are added to the list.
fn updating(site: &Site, measure: impl FnOnce() -> f64 + Send) -> f64 {
    std::thread::scope(|scope| {
        let measuring = scope.spawn(measure);
        // Starting at a random phase gives a short measurement its fair share of updates.
        let mut due = Instant::now() + UPDATE_EVERY.mul_f64(rand::random());
        loop {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            if measuring.is_finished() {
                return measuring.join().expect("the measurement failed");
            }
            site.add(site.traffic.stranger());
            due += UPDATE_EVERY;
        }
    })
}
