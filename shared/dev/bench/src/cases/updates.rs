//! Changing the list.

use crate::bench::Bench;
use crate::report::Target::AtMost;
use crate::report::{Unit, compare, comparisons};

pub fn run(bench: &Bench) {
    let sites = [bench.blindwall(), bench.nftables()];
    comparisons("Updates");
    let mut added = Vec::new();
    let [ours, nft] = bench.interleave(25, sites, |site| {
        let address = site.traffic.stranger();
        added.push((site, address));
        site.add(address)
    });
    for (site, address) in added.iter().rev().take(sites.len()) {
        assert!(!site.traffic.passes(*address), "an added address is let through");
    }
    let name = "`add` of one address, whole command";
    compare(name, Unit::Seconds, &ours, ("`nft add element`", &nft), AtMost(15.0));

    let [ours, nft] = bench.interleave(3, sites, |site| {
        site.unload();
        site.load(bench.list())
    });
    compare("`load`, from file to enforced", Unit::Seconds, &ours, ("`nft -f`", &nft), AtMost(0.7));
}
