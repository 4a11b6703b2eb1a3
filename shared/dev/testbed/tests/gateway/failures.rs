//! What passes when there is no verdict to be had.

use blindwall_testbed::{
    Daemon, Endpoint, Family, PEERS, Protocol, SILENCE, holds_within, isolated, wait_until,
};

use crate::site::*;

const ACCEPT: (&str, &str) = ("on_failure", "'accept'");

#[test]
fn without_a_quorum_new_flows_are_dropped_and_open_ones_carry_on() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let mut flows = open_flows(&friend, &inside);

        site.lose_quorum();
        assert!(site.gateway().is_healthy());
        assert_dropped(&[(&friend, &inside), (&foe, &inside), (&inside, &friend)]);
        assert!(site.packets("failed_closed") > 0.0);
        assert_carry_on(&mut flows);

        // A new gateway knows nothing of these flows, and has no one to ask.
        site.gateway().kill();
        site.gateway().start();
        wait_until("the gateway runs", || site.gateway().is_healthy());
        wait_until("its first second is over", || {
            friend.is_dropped(&inside, Protocol::Udp) && site.packets("failed_closed") > 0.0
        });
        assert_carry_on(&mut flows);

        site.cluster.start_all();
        assert_reach(&[(&friend, &inside)]);
        assert_eq!(site.network.delivered_from(&foe), 0);
    });
}

#[test]
fn a_flow_let_through_by_accept_is_checked_when_the_servers_return() {
    isolated(|| {
        let site = Site::start(&[ACCEPT]);
        let [friend, foe, inside] = site.cast();
        site.lose_quorum();
        let [mut good, mut bad] = [&friend, &foe].map(|peer| open_flows(peer, &inside));
        assert!(site.packets("failed_open") > 0.0);

        site.cluster.start_all();
        wait_until_stopped(&mut bad);
        assert_carry_on(&mut good);
    });
}

#[test]
fn a_dead_gateway_leaves_its_policy_and_cleanup_removes_it() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let peer = site.network.peer(Family::V4, 2);
        let [mut good, mut bad] = [&friend, &peer].map(|peer| open_flows(peer, &inside));
        let rules = || site.network.gateway.nft("list ruleset");
        let installed = rules().lines().count();

        site.gateway().kill();
        assert_dropped(&[(&friend, &inside), (&foe, &inside)]);
        site.patch("add", &peer);
        assert_carry_on(&mut good);

        site.gateway().restart();
        assert_eq!(rules().lines().count(), installed);
        wait_until_stopped(&mut bad);
        assert_carry_on(&mut good);

        assert!(site.gateway().stop().success());
        assert_dropped(&[(&friend, &inside)]);
        std::fs::remove_file(site.gateway().config()).unwrap();
        for _ in 0..2 {
            assert!(site.gateway().command().arg("cleanup").output().unwrap().status.success());
        }
        assert_eq!(rules(), "");
        assert_reach(&[(&foe, &inside)]);
    });
}

#[test]
fn under_accept_a_hung_or_dead_gateway_lets_new_flows_through() {
    isolated(|| {
        let site = Site::start(&[ACCEPT]);
        let [friend, foe, inside] = site.cast();
        site.gateway().pause();
        friend.wait_until_forwarded(&inside, Protocol::Tcp);
        site.gateway().resume();
        wait_until("those packets are counted", || site.metric("bypassed_packets_total") > 0.0);
        foe.wait_until_dropped(&inside, Protocol::Udp);

        site.gateway().kill();
        assert_reach(&[(&friend, &inside)]);
    });
}

#[test]
fn a_burst_that_overflows_the_queue_follows_the_policy_and_is_counted() {
    isolated(|| {
        let site = Site::start(&[("queue_length", "16")]);
        let [friend, foe, inside] = site.cast();
        let mut flows = open_flows(&friend, &inside);
        site.gateway().pause();
        burst(&foe, &inside, 1000);
        assert_carry_on(&mut flows);
        site.gateway().resume();
        wait_until("the losses are counted", || site.metric("queue_losses_total") > 900.0);
        friend.wait_until_forwarded(&inside, Protocol::Udp);
        assert_eq!(site.network.delivered_from(&foe), 0);

        site.reconfigure(&[ACCEPT]);
        let before = site.network.delivered_from(&friend);
        site.gateway().pause();
        burst(&friend, &inside, 200);
        wait_until("the overflow passes", || site.network.delivered_from(&friend) > before + 100);
    });
}

#[test]
fn hung_servers_meet_the_deadline_and_turn_readiness_off() {
    isolated(|| {
        let site = Site::start(&[("lookup_timeout", "'100ms'")]);
        let [friend, _, inside] = site.cast();
        site.cluster.servers().iter().for_each(Daemon::pause);
        burst(&friend, &inside, 1);
        wait_until("the packet is given up", || site.packets("failed_closed") == 1.0);
        wait_until("the gateway is not ready", || !site.gateway().is_ready());

        site.cluster.servers().iter().for_each(Daemon::resume);
        site.gateway().wait_until_ready();
        friend.wait_until_forwarded(&inside, Protocol::Udp);
    });
}

#[test]
fn a_late_verdict_loses_no_datagram_through_nat_and_holds_up_no_known_peer() {
    isolated(|| {
        let site = Site::start(&[]);
        site.network.masquerade();
        let [friend, _, inside] = site.cast();
        assert_reach(&[(&inside, &friend)]);

        // This must fit in the second before the gateway notices, so a busy machine may need
        // retries.
        let attempt = |unseen: Endpoint| {
            site.gateway().wait_until_ready();
            let socket = datagrams(&inside, &unseen);
            site.cluster.servers().iter().for_each(Daemon::pause);
            [b"one", b"two"].iter().for_each(|text| assert!(socket.send(*text).is_ok()));
            let waiting = || site.metric("queue_depth_packets") == 2.0;
            let held = holds_within(SILENCE, waiting);
            std::thread::sleep(SILENCE / 10);
            let overtaken = held && !inside.is_dropped(&friend, Protocol::Udp) && waiting();
            site.cluster.servers().iter().for_each(Daemon::resume);
            overtaken.then_some(socket)
        };
        let mut unseen = (2..PEERS).map(|index| site.network.peer(Family::V4, index));
        let socket = unseen.find_map(attempt).expect("the known peer never overtook the lookup");
        for expected in [b"one", b"two"] {
            let mut echo = [0; 3];
            socket.recv(&mut echo).unwrap();
            assert_eq!(&echo, expected);
        }
    });
}
