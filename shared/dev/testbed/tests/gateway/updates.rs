//! Bans and unbans, and the flows that are open when they come.

use blindwall_testbed::{
    Cluster, ECHO_PORT, Family, Flow, Network, PATIENCE, PEERS, Protocol, SILENCE, isolated,
    wait_until,
};

use crate::site::*;

#[test]
fn a_ban_stops_open_flows_and_an_unban_frees_their_ports() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, _, inside] = site.cast();
        let mut bystanders = open_flows(&friend, &inside);
        let rechecks = site.metric("flow_rechecks_total");

        for family in Family::ALL {
            let (peer, inside) = (site.network.peer(family, 2), site.network.inside(family));
            let mut flows = Vec::from(open_flows(&peer, &inside));
            flows.extend(open_flows(&inside, &peer));
            site.patch("add", &peer);
            wait_until_stopped(&mut flows);

            let allowed = site.packets("allowed");
            assert_carry_on(&mut bystanders);
            assert_eq!(site.packets("allowed"), allowed, "the ban sent other flows to the queue");

            let port = flows.remove(0).port();
            site.patch("remove", &peer);
            wait_until("the same UDP flow passes", || flows[0].echoes(SILENCE));
            let mut again = Flow::bind(&peer, port, Protocol::Tcp);
            again.connect((inside.address, ECHO_PORT).into(), PATIENCE).unwrap();
            assert!(again.echoes(PATIENCE));
        }
        assert_eq!(site.metric("flow_rechecks_total"), rechecks);
    });
}

#[test]
fn only_a_flows_first_packet_is_queued_and_a_peer_is_looked_up_once() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, _, inside] = site.cast();
        let mut flows = open_flows(&friend, &inside);
        (0..50).for_each(|_| assert_carry_on(&mut flows));
        assert_eq!(site.packets("allowed"), 2.0);
        assert_eq!(site.metric("cache_misses_total"), 1.0);
        assert!(!site.gateway().metrics().text.contains(&friend.to_string()));
    });
}

#[test]
fn a_deal_stops_a_flow_whose_next_packet_is_a_reply() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, _, inside] = site.cast();
        let peer = site.network.peer(Family::V4, 2);
        let server = inside.host.run(|| std::net::UdpSocket::bind((inside.address, 9))).unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        let [kept, banned] = [&friend, &peer].map(|from| {
            let client = datagrams(from, &inside);
            client.connect(server.local_addr().unwrap()).unwrap();
            client.send(b"request").unwrap();
            server.recv(&mut [0; 8]).unwrap();
            client
        });

        site.deal(&[peer]);
        for client in [&banned, &kept] {
            server.send_to(b"reply", client.local_addr().unwrap()).unwrap();
        }
        kept.recv(&mut [0; 8]).unwrap();
        banned.set_read_timeout(Some(SILENCE)).unwrap();
        assert!(banned.recv(&mut [0; 8]).is_err());
    });
}

#[test]
fn a_ban_reaches_a_peer_that_the_cache_has_forgotten() {
    isolated(|| {
        let site = Site::start(&[("cache_size", "16")]);
        let [friend, _, inside] = site.cast();
        let mut flows = open_flows(&friend, &inside);
        for index in 2..PEERS {
            assert!(site.network.peer(Family::V4, index).reaches(&inside, Protocol::Udp));
        }
        site.patch("add", &friend);
        wait_until_stopped(&mut flows);
        assert!(site.metric("cache_peers") <= 16.0);
    });
}

#[test]
fn an_idle_flow_does_not_slip_through_when_its_generation_comes_round() {
    isolated(|| {
        // Four bits have room for four generations.
        let site = Site::start(&[("mark_mask", "0xf0"), ("flood_hold", "'0s'")]);
        let [friend, _, inside] = site.cast();
        let peer = site.network.peer(Family::V4, 2);
        let idle = [(); 7].map(|()| datagrams(&peer, &inside));
        for flow in &idle {
            flow.send(b"open").and_then(|_| flow.recv(&mut [0; 8])).unwrap();
        }
        let mut bystanders = open_flows(&friend, &inside);

        site.deal(std::slice::from_ref(&peer));
        for (flow, blocked) in idle.iter().zip(1..) {
            flow.send(b"again").unwrap();
            wait_until("the packet is blocked", || {
                assert_eq!(site.network.delivered_from(&peer), 7);
                site.packets("blocked") == f64::from(blocked)
            });
            site.reconfigure(&[]);
        }
        // Those flows' clearance is long out of date, and they are still open.
        site.gateway().kill();
        assert_carry_on(&mut bystanders);
    });
}

#[test]
fn a_flood_is_dropped_in_the_kernel_until_the_unban() {
    isolated(|| {
        let site = Site::start(&[("flood_hold", "'1h'")]);
        let [friend, foe, inside] = site.cast();
        wait_until("the kernel takes over", || {
            burst(&foe, &inside, 20);
            site.metric("kernel_blocked_packets_total") > 0.0
        });
        assert_reach(&[(&friend, &inside)]);
        let read = site.packets("blocked");
        burst(&foe, &inside, 1000);
        assert_reach(&[(&friend, &inside)]);
        assert_eq!(site.packets("blocked"), read);
        assert_eq!(site.network.delivered_from(&foe), 0);

        site.patch("remove", &foe);
        foe.wait_until_forwarded(&inside, Protocol::Udp);
    });
}

#[test]
fn two_gateways_enforce_one_update() {
    isolated(|| {
        let first = Network::routed();
        let second = first.twin();
        let cluster = Cluster::builder().network(&first).network(&second).start();
        let ends = [&first, &second].map(|at| (at.peer(Family::V4, 0), at.inside(Family::V4)));
        let mut flows = ends.each_ref().map(|(peer, inside)| open_flows(peer, inside));

        cluster.admin(&["add", &ends[0].0.to_string()]).ok();
        wait_until_stopped(flows.as_flattened_mut());
        cluster.admin(&["remove", &ends[0].0.to_string()]).ok();
        ends.iter().for_each(|(peer, inside)| peer.wait_until_forwarded(inside, Protocol::Tcp));
    });
}
