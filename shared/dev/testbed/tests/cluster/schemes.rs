//! Every choice that `init` offers, with real servers.

use blindwall_testbed::{Admin, Cluster, Family, Fault, Network, Protocol, files_under, isolated};

use crate::packets::{assert_filters, list_odd_peers};
use crate::support::{Mirrored, assert_mentions, span, start_with_gateway};

#[test]
fn every_choice_works_with_three_servers() {
    every_choice(3, &["--threshold 2", "--threshold 2 --passive", DUAL, ADDITIVE]);
    every_choice(3, &["--scheme additive --agreement on"]);
}

#[test]
fn every_choice_works_with_four_servers() {
    every_choice(4, &["--agreement on", "--agreement off", "--passive"]);
}

#[test]
fn every_choice_works_with_seven_servers() {
    let dual = "--scheme dual --threshold 4";
    every_choice(7, &["--threshold 3", "--threshold 4", "--threshold 3 --passive", dual]);
}

const DUAL: &str = "--scheme dual";
const ADDITIVE: &str = "--scheme additive";

fn every_choice(servers: u16, schemes: &[&str]) {
    for scheme in schemes {
        for evaluation in ["sum", "product"] {
            for decoder in ["berlekamp-welch", "combinational"] {
                let flags = format!("{scheme} --evaluation {evaluation} --decoder {decoder}");
                println!("{flags}");
                let cluster = Cluster::builder().servers(servers).flags(&flags).start();
                let mut cluster = Mirrored::loaded(cluster);
                // The address shares its cells with the range, so its removal must leave them set.
                cluster.add(span("203.0.113.5"));
                cluster.add(span("2001:db8:6::1"));
                cluster.verify();
                cluster.remove(span("203.0.113.5"));
                cluster.remove(span("192.0.2.7"));
                cluster.verify();
            }
        }
    }
}

#[test]
fn every_scheme_filters_real_packets() {
    isolated(|| {
        let choices = [
            (4, "--evaluation product --decoder combinational"),
            (4, "--agreement off"),
            (3, "--passive --evaluation product"),
            (3, DUAL),
            (3, ADDITIVE),
        ];
        for (servers, flags) in choices {
            println!("{flags}");
            let network = Network::routed();
            let builder = Cluster::builder().servers(servers).flags(flags);
            let cluster = start_with_gateway(builder, &network);
            list_odd_peers(&cluster, &network);
            assert_filters(&network, 0);

            let friend = network.peer(Family::V4, 0);
            cluster.admin(&["add", &friend.to_string()]).ok();
            friend.wait_until_dropped(&network.inside(Family::V4), Protocol::Udp);
        }
    });
}

#[test]
fn schemes_that_only_detect_a_liar_give_no_verdict() {
    let check = |flags: &str| {
        let cluster = Mirrored::loaded(Cluster::builder().servers(3).flags(flags).start());
        cluster.wait_until_all_ok();
        cluster.server(2).restart_with(Fault::Lie);
        cluster.server(2).wait_until_ready();
        assert_mentions(&cluster.try_check(&cluster.model.edges()).unwrap_err(), &["no verdict"]);
        let status = cluster.status();
        let only_the_liar = status.with_state("lying").iter().all(|&id| id == 2);
        assert!(only_the_liar && !status.all_ok(), "{flags}: {status:?}");
    };
    // Each spends its time waiting for answers that agree.
    std::thread::scope(|scope| {
        for flags in ["--threshold 2", DUAL, "--scheme dual --evaluation product"] {
            scope.spawn(move || check(flags));
        }
    });
}

#[test]
fn init_refuses_impossible_clusters_with_the_reason() {
    let refusals = [
        ("--servers 4 --scheme additive", "3"),
        ("--servers 4 --scheme dual", "dual"),
        ("--servers 4 --threshold 3", "threshold"),
        ("--servers 4 --threshold 1", "threshold"),
        ("--servers 2", "servers"),
        ("--servers 17", "16"),
        ("--servers 3 --scheme dual --passive", "passive"),
        ("--servers 16 --threshold 6 --decoder combinational", "combinational"),
        ("--capacity 10000001", "capacity"),
        ("--false-positive-rate 0.9", "rate"),
        ("--server 127.0.0.1:1 --server 127.0.0.1:1 --server 127.0.0.1:2", "127.0.0.1:1"),
    ];
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("cluster").display().to_string();
    for (flags, reason) in refusals {
        let arguments: Vec<_> = ["init", &folder].into_iter().chain(flags.split(' ')).collect();
        let outcome = Admin::offline(&arguments).run();
        assert!(matches!(outcome.code, Some(1 | 2)), "{outcome:?}");
        assert_mentions(&outcome.stderr, &[reason]);
        assert!(files_under(root.path()).is_empty(), "{flags} left files behind");
    }
}

#[test]
fn init_says_what_the_cluster_withstands_and_overwrites_nothing() {
    let root = tempfile::tempdir().unwrap();
    let init = || Admin::offline(&["init", &root.path().join("cluster").to_string_lossy()]);
    assert_mentions(&init().ok(), &["learn", "named"]);
    let written = files_under(root.path());
    init().refused();
    assert!(files_under(root.path()) == written);
}
