//! What an insider finds on a disk.

use std::fs;
use std::net::IpAddr;

use blindwall_testbed::{
    Cluster, Daemon, Family, Network, Protocol, files_under, holds_address, isolated,
};

use crate::support::{all_numbered, start_with_gateway};

/// More than the header of a share file.
const HEADER: usize = 4096;

#[test]
fn stored_shares_are_uniform_and_fresh_in_each_deal() {
    let cluster = Cluster::builder().capacity(4096).start();
    // Cells that are nearly all zero, and cells of which half are set, must look alike. So must tables.
    for rules in [1, 4000, 8193, 16_000] {
        cluster.load("default", all_numbered(0..rules)).ok();
        cluster.wait_until_all_ok();
        let before: Vec<_> = cluster.servers().iter().map(shares).collect();
        cluster.admin(&["reshare"]).ok();
        cluster.wait_until_all_ok();
        for (server, before) in cluster.servers().iter().zip(before) {
            assert_uniform(before.iter().copied());
            assert_uniform(before.windows(2).map(|pair| difference(pair[0], pair[1])));
            assert_uniform(before.iter().zip(shares(server)).map(|(&a, b)| difference(a, b)));
        }
    }
}

#[test]
fn a_folder_is_the_same_size_for_one_rule_and_two_thousand() {
    assert_same_size([1, 2000]);
}

#[test]
fn so_it_is_for_a_table_that_is_half_full_and_one_that_is_full() {
    assert_same_size([8193, 16_384]);
}

fn assert_same_size(lists: [u32; 2]) {
    let [few, many] = lists.map(|rules| {
        let cluster = Cluster::builder().capacity(4096).start();
        cluster.load("default", all_numbered(0..rules)).ok();
        cluster.wait_until_all_ok();
        let server = cluster.server(1);
        assert!(server.stop().success());
        let sizes = files_under(&server.data()).into_iter().map(|(path, contents)| {
            (path.strip_prefix(server.data()).unwrap().to_owned(), contents.len())
        });
        sizes.partition::<Vec<_>, _>(|(path, _)| path.starts_with("log"))
    });
    assert!(!few.1.is_empty());
    assert_eq!(few.1, many.1);
    // The log holds the votes that happened to arrive, so it varies by a few signatures.
    let [few, many] = [few.0, many.0].map(|log| log.iter().map(|(_, size)| size).sum::<usize>());
    assert!(few.abs_diff(many) < 2000, "the logs take {few} and {many} bytes");
}

#[test]
fn no_file_log_or_metric_holds_an_address_or_a_comment() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let [friend, foe] = [0, 1].map(|index| network.peer(Family::V6, index));
        // No share is above 250, so these cannot turn up among shares by chance.
        let [loaded, banned, allowed] = ["203.0.113.251", "203.0.113.252", "203.0.113.253"];
        cluster.load("confidential", [loaded, &foe.to_string()]).ok();
        cluster.admin(&["add", allowed, "--allow"]).ok();
        cluster.admin(&["add", banned, "--for", "1h", "--comment", "confidential"]).ok();
        cluster.admin(&["why", banned]).ok();
        foe.wait_until_dropped(&network.inside(Family::V6), Protocol::Udp);
        assert!(friend.reaches(&network.inside(Family::V6), Protocol::Udp));
        let mut secrets = [loaded, banned, allowed].map(|a| a.parse::<IpAddr>().unwrap()).to_vec();
        secrets.extend([friend.address, foe.address]);
        assert_eq!(cluster.check(&secrets), [true, true, false, false, true]);

        // All of the sandbox's temporary files are here: the folders, the logs and any stray.
        let mut files = files_under(&std::env::temp_dir());
        for daemon in cluster.servers().iter().chain([cluster.gateway(1)]) {
            files.push((daemon.folder().join("its metrics"), daemon.metrics().text.into()));
        }
        for (path, bytes) in &files {
            let found = secrets.iter().find(|&&secret| holds_address(bytes, secret));
            assert_eq!(found, None, "in {path:?}");
            assert!(!String::from_utf8_lossy(bytes).contains("confidential"), "in {path:?}");
        }
        let public = cluster.server_address(1).ip();
        assert!(files.iter().any(|(_, bytes)| holds_address(bytes, public)), "the search is blind");
    });
}

fn shares(server: &Daemon) -> Vec<u8> {
    let file = fs::read(server.data().join("shares")).unwrap();
    file[HEADER..file.len() - HEADER].to_vec()
}

fn difference(a: u8, b: u8) -> u8 {
    (i16::from(a) - i16::from(b)).rem_euclid(251) as u8
}

/// Pearson's test. With 250 degrees of freedom, chance exceeds 420 once in ten billion runs.
#[track_caller]
fn assert_uniform(values: impl Iterator<Item = u8>) {
    let mut counts = [0.0f64; 251];
    values.for_each(|value| counts[usize::from(value)] += 1.0);
    let expected = counts.iter().sum::<f64>() / 251.0;
    assert!(expected > 100.0, "too few shares to judge");
    let statistic: f64 = counts.iter().map(|count| (count - expected).powi(2) / expected).sum();
    assert!(statistic < 420.0, "chi-squared is {statistic}");
}
