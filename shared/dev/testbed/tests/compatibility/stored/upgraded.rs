//! The stored cluster, taken to format 2 by `blindwall upgrade`.

use blindwall_protocol::dialect::Dialect;
use blindwall_testbed::{Cluster, Daemon, Family, Network, Protocol, isolated, wait_until};

use super::{
    ARCHIVE, DUE, PENDING, address, as_second_admin, assert_filters, audit, lasting_rules, numbers,
    read, start, stored_rules, unblinded, verify,
};
use crate::{path_in, recorded, span};

fn open(network: &Network) -> Cluster {
    let cluster = Cluster::builder().colocated().network(network).unpack(&recorded(ARCHIVE));
    start(&cluster);
    wait_until("the due rule lapses", || cluster.check(&[address(DUE)]) == [false]);
    cluster.wait_for_gateways();
    cluster
}

fn version(cluster: &Cluster) -> u64 {
    cluster.status().version.unwrap()
}

fn warnings(cluster: &Cluster) -> String {
    cluster.admin(&["status"]).run().expect(0).stderr
}

#[track_caller]
fn assert_refuses_unblinded(cluster: &Cluster, version: u64) {
    for dialect in Dialect::ALL {
        assert_eq!(unblinded::answers(cluster, dialect, version), 0, "{dialect:?} at {version}");
    }
}

#[test]
fn it_keeps_all_that_it_had_and_gains_what_format_2_has() {
    isolated(|| {
        let network = Network::routed();
        let cluster = open(&network);
        let mut model = stored_rules();
        let audited = numbers(&read(&cluster, "audit.txt"));
        let old = version(&cluster);
        for dialect in Dialect::ALL {
            assert_eq!(
                unblinded::answers(&cluster, dialect, old),
                4,
                "the control, in {dialect:?}"
            );
        }
        assert!(warnings(&cluster).contains("run `blindwall upgrade`"));
        for early in [["vault", "create", "partner"], ["budget", "gateway-1", "1000"]] {
            assert!(cluster.admin(&early).refused().contains("run `blindwall upgrade`"));
        }

        assert!(cluster.admin(&["upgrade"]).ok().contains("upgraded to format 2"));
        cluster.wait_for_gateways();
        verify(&cluster, &model);
        assert_filters(&network);
        let export = cluster.admin(&["export"]).ok();
        assert_eq!(lasting_rules(&export), lasting_rules(&read(&cluster, "export.txt")));
        for server in cluster.servers() {
            assert_eq!(server.metrics().sum("blindwall_timed_bans", &[]), 1.0);
        }
        assert_refuses_unblinded(&cluster, old + 1);
        // The old shares answer for a moment longer, for lookups that were on their way.
        wait_until("the old shares go", || unblinded::answers(&cluster, Dialect::Second, old) == 0);
        assert_refuses_unblinded(&cluster, old);

        assert!(as_second_admin(&cluster, &["upgrade"]).contains("already has format 2"));
        assert_eq!(version(&cluster), old + 1);
        assert!(warnings(&cluster).contains("gateway-1 has no budget"));
        as_second_admin(&cluster, &["budget", "gateway-1", "1000"]);
        let said = warnings(&cluster);
        assert!(!said.contains("budget") && !said.contains("upgrade"), "{said}");

        // The logs and journals that they start from span both formats.
        cluster.servers().iter().for_each(Daemon::kill);
        cluster.start_all();
        for server in cluster.servers() {
            assert_eq!(server.metrics().sum("blindwall_repairs_total", &[]), 0.0);
        }
        assert_refuses_unblinded(&cluster, old);
        // With server 2 down, verdicts and a patch rest on the repaired one.
        cluster.server(1).wipe();
        cluster.start_all();
        cluster.server(2).kill();
        as_second_admin(&cluster, &["remove", PENDING]);
        model.remove(span(PENDING));
        verify(&cluster, &model);
        cluster.start_all();

        let partner = cluster.contributor("partner");
        let friend = network.peer(Family::V4, 2);
        partner.run(&["add", &friend.to_string()]).ok();
        let inside = network.inside(Family::V4);
        friend.wait_until_dropped(&inside, Protocol::Udp);
        verify(&cluster, &model);
        assert_filters(&network);

        assert_eq!(cluster.accused(), [0; 0]);
        cluster.gateway(1).stop();
        assert!(audit(&cluster)[1] > audited[1], "the audit log goes on in format 2");
    });
}

#[test]
fn its_large_lists_move_into_a_table() {
    isolated(|| {
        let network = Network::routed();
        let cluster = open(&network);
        let table = || {
            let status = cluster.admin(&["status", "--json"]).ok();
            serde_json::from_str::<serde_json::Value>(&status).unwrap()["table_capacity"].as_u64()
        };
        let feed = Vec::from_iter((0..100).map(|host| span(&format!("198.51.100.{}", 2 * host))));
        cluster.load("large", &feed).ok();
        let mut model = stored_rules();
        model.load("large", false, feed.clone());
        assert_eq!(table(), Some(0), "release 1 could not read one");

        cluster.admin(&["upgrade"]).ok();
        cluster.wait_for_gateways();
        assert_eq!(table(), Some(256));
        for gone in [feed[7], span("192.0.2.7")] {
            cluster.admin(&["remove", &gone.to_string()]).ok();
            model.remove(gone);
            assert_eq!(cluster.check(&[gone.first]), [false]);
        }
        verify(&cluster, &model);
        assert_filters(&network);
    });
}

#[test]
fn only_the_rules_added_after_it_have_an_author() {
    isolated(|| {
        let network = Network::routed();
        let cluster = open(&network);
        let author = |address: &str| {
            let why = cluster.admin(&["why", address, "--json"]).ok();
            let why: serde_json::Value = serde_json::from_str(&why).unwrap();
            assert_eq!(why["blocked"], true, "{why}");
            why["rules"][0]["added_by"].as_str().map(str::to_owned)
        };
        cluster.admin(&["add", "192.0.2.201"]).ok();
        assert_eq!(author("192.0.2.201"), None, "release 1 could not read it");

        cluster.admin(&["upgrade"]).ok();
        as_second_admin(&cluster, &["add", "192.0.2.7", "192.0.2.202"]);
        cluster.admin(&["reshare"]).ok();
        let authors = ["192.0.2.7", "192.0.2.201", "192.0.2.202"].map(author);
        assert_eq!(authors, [None, None, Some("admin-2".into())]);
    });
}

#[test]
fn emptied_and_filled_again_it_does_not_go_back_to_format_1() {
    isolated(|| {
        let network = Network::routed();
        let cluster = open(&network);
        cluster.admin(&["upgrade"]).ok();

        cluster.gateway(1).stop();
        cluster.servers().iter().for_each(Daemon::kill);
        cluster.servers().iter().for_each(Daemon::wipe);
        cluster.servers().iter().for_each(Daemon::start);
        cluster.wait_until_all_ok();
        cluster.admin(&["import", &path_in(&cluster, "export.txt")]).ok();
        cluster.wait_until_all_ok();

        let model = stored_rules();
        cluster.assert_matches(&model, &model.edges());
        assert!(cluster.admin(&["upgrade"]).ok().contains("already has format 2"));
        // With two admins, refilling leaves only the one that did it enrolled.
        let folder = path_in(&cluster, "gateway-2");
        cluster.admin(&["enroll", "gateway", &folder]).ok();
        for name in ["identity.crt", "identity.key"] {
            let new = cluster.folder().join("gateway-2").join(name);
            std::fs::copy(new, cluster.gateway(1).folder().join(name)).unwrap();
        }
        cluster.wait_until_all_ok();
        assert_refuses_unblinded(&cluster, version(&cluster));
    });
}
