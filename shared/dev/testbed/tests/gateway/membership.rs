//! Real packets while servers are restarted or replaced, and when every clock is wrong.

use std::thread;
use std::time::Duration;

use blindwall_testbed::{Cluster, Endpoint, Family, Network, Protocol, Status, isolated, setting};

use crate::site::*;

#[test]
fn rolling_restarts_that_wait_for_status_drop_no_new_flow() {
    isolated(|| {
        let site = Site::start(&[]);
        site.cluster.wait_for_gateways();
        let inside = site.network.inside(Family::V6);
        thread::scope(|scope| {
            let restarts = scope.spawn(|| {
                let servers = site.cluster.servers().iter().cycle();
                for (_, server) in (0..setting("BLINDWALL_RESTARTS", 8)).zip(servers) {
                    server.stop();
                    server.start();
                    site.cluster.wait_for_status(Status::all_ok);
                }
            });
            // The gateway has seen none of these peers, so each flow needs a verdict.
            let mut flows = 0;
            while !restarts.is_finished() {
                flows += 1;
                let stranger = site.network.stranger(flows);
                assert!(stranger.reaches(&inside, Protocol::Udp), "new flow {flows} was dropped");
                thread::sleep(Duration::from_millis(5));
            }
            println!("{flows} new flows");
            assert!(flows > 0);
        });
        assert_dropped(&[(&site.foe(Family::V6), &inside)]);
    });
}

#[test]
fn with_every_clock_ten_years_ahead_or_a_year_behind_the_cluster_starts_and_filters() {
    isolated(|| {
        let [ahead, behind] = ["+10y", "-1y"].map(|offset| {
            let network = Network::routed();
            // The certificates get the true date, so they have ended or have yet to begin.
            let site = Site { cluster: Cluster::builder().network(&network).init(), network };
            let [friend, foe, inside] = site.cast();
            site.gateway().configure("lookup_timeout", "'10s'");
            for daemon in site.cluster.servers().iter().chain([site.gateway()]) {
                daemon.start_skewed(offset);
            }
            site.cluster.wait_for_gateways();
            let admin = |arguments: &[&str]| site.cluster.admin(arguments).skewed(offset).ok();
            admin(&["add", &foe.to_string(), "--for", "1h"]);
            foe.wait_until_dropped(&inside, Protocol::Udp);
            assert_reach(&[(&friend, &inside)]);

            let export = admin(&["export"]);
            let (_, end) = export.rsplit_once("until=").expect("the ban has an end");
            end[..4].parse::<u32>().unwrap()
        });
        assert!(ahead >= behind + 10, "the clocks were not wrong: {ahead} and {behind}");
    });
}

#[test]
fn the_address_that_a_replaced_server_had_can_be_blocked() {
    isolated(|| {
        let mut site = Site::start(&[]);
        let [friend, _, inside] = site.cast();
        let address = site.cluster.server_address(1).ip();
        site.cluster.wait_for_gateways();
        let successor = site.cluster.successor_on(1, site.network.add_server());
        site.cluster.replace_server(&successor, &[]).ok();
        site.cluster.seat(successor);
        site.cluster.start_all();
        site.cluster.wait_for_gateways();

        // The old address goes to somebody on the WAN.
        site.network.wan.ip(&format!("addr add {address}/32 dev eth0"));
        site.network.gateway.ip(&format!("route add {address}/32 via {friend}"));
        let heir = Endpoint { host: site.network.wan.clone(), address };
        heir.wait_until_forwarded(&inside, Protocol::Udp);
        site.patch("add", &heir);
        heir.wait_until_dropped(&inside, Protocol::Udp);
        assert_reach(&[(&friend, &inside)]);
    });
}
