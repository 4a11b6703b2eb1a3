//! Changing the list.

use std::time::Duration;

use blindwall_testbed::{Cluster, Daemon};

use crate::bench::Bench;
use crate::report::Target::AtMost;
use crate::report::{Samples, Unit, compare, comparisons, limit};
use crate::site::Site;

/// A server keeps the shares that a deal replaced for less long than this.
pub const SETTLING: Duration = Duration::from_secs(4);

pub fn loads(bench: &Bench) {
    comparisons("Loads");
    let [mut first, mut later, mut nft, mut sent] = <[Samples; 4]>::default();
    let mut last_site = None;
    for _ in 0..bench.scaled(5) {
        drop(last_site.take());
        nft.push(Site::nftables().load(bench.list()));
        let site = last_site.insert(Site::blindwall(bench, ""));
        let before = site.loopback_bytes();
        first.push(site.load(bench.list()));
        sent.push((site.loopback_bytes() - before) / site.cluster().servers().len() as f64);
        later.push(site.load(bench.list().next_edition()));
    }
    compare("`load` into a new cluster", Unit::Seconds, &first, ("`nft -f`", &nft), AtMost(0.25));
    compare("`load` over another list", Unit::Seconds, &later, ("`nft -f`", &nft), AtMost(0.35));
    limit("Sent to each server by a load", Unit::Bytes, sent.median(), ("limit", 25e6));

    std::thread::sleep(SETTLING);
    let memory = most_memory(last_site.expect("there was a round").cluster()) as f64;
    limit("A server's memory after both", Unit::Bytes, memory, ("a plain ipset", 41e6));
}

/// The bytes that the largest of the servers takes.
pub fn most_memory(cluster: &Cluster) -> u64 {
    cluster.servers().iter().map(Daemon::memory).max().unwrap_or(0)
}

pub fn bans(bench: &Bench) {
    let sites @ [site, _] = [bench.blindwall(), bench.nftables()];
    comparisons("Bans");
    site.traffic.meet_strangers(bench.scaled(500_000));
    let mut added = Vec::new();
    let [ours, nft] = bench.interleave(51, sites, |site| {
        let address = site.traffic.stranger();
        added.push((site, address));
        site.add(address)
    });
    for (site, address) in added.iter().rev().take(sites.len()) {
        assert!(!site.traffic.passes(*address), "an added address is let through");
    }
    let name = "`add` of one address, whole command";
    compare(name, Unit::Seconds, &ours, ("`nft add element`", &nft), AtMost(4.0));

    let stop_a_flow = |_| {
        let peer = site.traffic.stranger();
        site.traffic.last_echo(peer, || _ = site.add(peer))
    };
    let stops = (0..bench.scaled(15)).map(stop_a_flow).collect();
    let name = "From typing `add` until an open flow stops, with a full cache";
    compare(name, Unit::Seconds, &stops, ("`add`", &ours), AtMost(4.0));
}
