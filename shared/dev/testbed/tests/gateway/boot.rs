//! The failure policy of a gateway that starts with no rules in the kernel, and cannot do its job.

use std::fs;
use std::net::TcpListener;

use blindwall_testbed::{Endpoint, Family, Protocol, SILENCE, isolated, wait_until};

use crate::site::*;
use crate::support::*;

const NTP: u16 = 123;

#[test]
fn with_a_damaged_key_the_policy_is_in_force_and_follows_the_wan_into_a_bridge() {
    isolated(|| {
        let site = rebooted();
        let [friend, foe, inside] = site.cast();
        let path = site.gateway().folder().join("identity.key");
        let key = fs::read(&path).unwrap();
        fs::write(&path, "damaged").unwrap();
        site.gateway().start();
        assert_closed_but_for_the_clock(&site);
        wait_until_not_ready(site.gateway(), "keys", "identity.key");

        let edge = site.network.edge(Family::V4);
        site.network.gateway.ip(&format!(
            "link add br0 up type bridge
             link set wan0 master br0
             addr flush dev wan0
             addr add {edge}/26 dev br0"
        ));
        wait_until("the bridge is filtered", || site.gateway().get("/").unwrap().1.contains("br0"));
        assert_closed_but_for_the_clock(&site);

        fs::write(&path, key).unwrap();
        site.gateway().wait_until_ready();
        friend.wait_until_forwarded(&inside, Protocol::Udp);
        assert_dropped(&[(&foe, &inside)]);

        // With verdicts to be had, a listed time server is blocked like any other peer.
        let server = bind(&foe, NTP);
        server.set_read_timeout(Some(SILENCE)).unwrap();
        bind(&edge, 0).send_to(b"time?", (foe.address, NTP)).ok();
        assert!(server.recv(&mut [0; 8]).is_err());
    });
}

#[test]
fn a_wrong_clock_does_not_keep_a_gateway_from_its_job() {
    isolated(|| {
        let site = rebooted();
        let [friend, foe, inside] = site.cast();
        // Before its certificate begins, and after it ends.
        for offset in ["-3d", "+30y"] {
            site.gateway().start_skewed(offset);
            site.gateway().wait_until_ready();
            friend.wait_until_forwarded(&inside, Protocol::Udp);
            assert_dropped(&[(&foe, &inside)]);
            site.gateway().kill();
        }
    });
}

#[test]
fn a_gateway_that_must_exit_leaves_its_policy_unless_it_only_monitors() {
    isolated(|| {
        let site = rebooted();
        let gateway = site.gateway();
        let fails = || {
            gateway.start();
            assert_eq!(gateway.wait_for_exit().code(), Some(1));
        };
        let taken = gateway.host().run(|| TcpListener::bind(gateway.metrics_address())).unwrap();
        gateway.configure("monitor", "true");
        fails();
        assert_eq!(site.network.gateway.nft("list ruleset"), "");

        gateway.configure("monitor", "false");
        gateway.configure("wan", "['later0']");
        fails();
        drop(taken);
        gateway.configure("wan", "['wan0']");
        gateway.configure("queues", "0");
        fails();
        assert_closed_but_for_the_clock(&site);

        gateway.configure("queues", "1");
        gateway.restart();
        let [friend, _, inside] = site.cast();
        assert_reach(&[(&friend, &inside)]);
    });
}

#[test]
fn metrics_may_be_at_an_address_that_comes_later() {
    isolated(|| {
        let site = rebooted();
        let [friend, foe, inside] = site.cast();
        let _gateway =
            Background::start(site.gateway().command().args(["--metrics", "10.7.7.7:9480"]));
        foe.wait_until_dropped(&inside, Protocol::Udp);
        friend.wait_until_forwarded(&inside, Protocol::Udp);
        site.network.gateway.ip("addr add 10.7.7.7 dev lan0");
        let request = minreq::get("http://10.7.7.7:9480/healthz").with_timeout(30);
        assert_eq!(site.network.gateway.run(|| request.send()).unwrap().status_code, 200);
    });
}

/// A site whose gateway is stopped, and has left no rules.
fn rebooted() -> Site {
    let site = Site::start(&[]);
    site.gateway().kill();
    assert!(site.gateway().command().arg("cleanup").output().unwrap().status.success());
    site
}

fn assert_closed_but_for_the_clock(site: &Site) {
    let [friend, foe, inside] = site.cast();
    let edge = site.network.edge(Family::V4);
    foe.wait_until_dropped(&inside, Protocol::Udp);
    // The name of a pool of time servers must be resolved first.
    for port in [53, NTP] {
        assert_answered(&edge, &friend, port);
    }
    assert_dropped(&[(&foe, &inside), (&friend, &edge), (&edge, &friend)]);

    let listener = bind(&edge, NTP);
    listener.set_read_timeout(Some(SILENCE / 5)).unwrap();
    bind(&foe, NTP).send_to(b"unasked", (edge.address, NTP)).unwrap();
    assert!(listener.recv(&mut [0; 8]).is_err(), "the port alone lets a peer in");
}

fn assert_answered(from: &Endpoint, to: &Endpoint, port: u16) {
    let server = bind(to, port);
    let client = bind(from, 0);
    client.send_to(b"ask", (to.address, port)).unwrap();
    let (_, asker) = server.recv_from(&mut [0; 8]).unwrap();
    server.send_to(b"answer", asker).and_then(|_| client.recv(&mut [0; 8])).unwrap();
}
