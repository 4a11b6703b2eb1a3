//! Other people's routing, NAT and `nft`, which the gateway must not disturb.

use std::thread;
use std::time::Duration;

use blindwall_testbed::{Echo, Family, Flow, Network, PATIENCE, Protocol, isolated, wait_until};

use crate::site::*;
use crate::support::*;

#[test]
fn routing_by_a_restored_connection_mark_is_undisturbed() {
    isolated(|| {
        let site = Site::start(&[("monitor", "true")]);
        let [friend, foe, inside] = site.cast();
        let gateway = &site.network.gateway;
        gateway.ip(&format!(
            "link add nowhere up type veth peer name beyond
             route add {friend} dev nowhere
             route add {friend} dev wan0 table 7
             rule add fwmark 1 table 7"
        ));
        gateway.nft(
            "table inet uplinks {
                chain choose {
                    type filter hook prerouting priority mangle
                    ct mark 0 ct mark set 1
                    meta mark set ct mark
                }
            }",
        );
        let mut flows = [open_flows(&inside, &friend), open_flows(&friend, &inside)];
        assert_carry_on(flows.as_flattened_mut());
        site.reconfigure(&[("monitor", "false")]);
        (0..3).for_each(|_| assert_carry_on(flows.as_flattened_mut()));
        assert_reach(&[(&inside, &friend)]);
        assert_dropped(&[(&inside, &foe)]);
    });
}

#[test]
fn a_tunnel_under_wg_quicks_rules_works_and_stays_in_the_kernel() {
    isolated(|| {
        let site = Site::start(&[]);
        let Network { gateway, wan, .. } = &site.network;
        let far = endpoint(wan, "203.0.113.9");
        wan.ip(&format!("addr add {far} dev lo"));
        let _echo = Echo::serve(wan, [far.address]);
        gateway.sysctl("net.ipv4.conf.all.rp_filter", "1");
        gateway.sysctl("net.ipv4.conf.all.src_valid_mark", "1");
        gateway.ip(&format!(
            "link add wg0 up type veth peer name beyond
             route add default via {}
             route add default dev wg0 table 51820
             rule add not fwmark 51820 table 51820
             rule add table main suppress_prefixlength 0",
            site.friend(Family::V4)
        ));
        // The first chain stands for WireGuard, which marks its own packets.
        gateway.nft(
            "table ip wg {
                chain own { type route hook output priority raw; udp dport 7 meta mark set 51820; }
                chain save {
                    type filter hook postrouting priority mangle
                    meta l4proto udp meta mark 51820 ct mark set meta mark
                }
                chain restore {
                    type filter hook prerouting priority mangle
                    meta l4proto udp meta mark set ct mark
                }
            }",
        );
        let mut tunnel = [Flow::open(&site.network.edge(Family::V4), &far, Protocol::Udp)];
        (0..20).for_each(|_| assert_carry_on(&mut tunnel));
        assert_eq!(site.packets("allowed"), 1.0);
        site.patch("add", &far);
        wait_until_stopped(&mut tunnel);
    });
}

#[test]
fn flows_older_than_the_rules_or_the_deal_return_to_the_kernel_and_meet_bans() {
    isolated(|| {
        let network = Network::routed();
        network.masquerade();
        let ends = Family::ALL.map(|family| (network.inside(family), network.peer(family, 0)));
        let mut flows = Vec::from_iter(ends.iter().flat_map(|(from, to)| open_flows(from, to)));
        let site = Site::start_on(network, &[]);
        for _ in 0..2 {
            assert_carry_on(&mut flows);
            let queued = site.packets("allowed");
            (0..20).for_each(|_| assert_carry_on(&mut flows));
            // Each may ask once more, when old labels have been wiped.
            assert!(site.packets("allowed") <= queued + flows.len() as f64);
            flows.extend(ends.iter().flat_map(|(from, to)| open_flows(from, to)));
            site.deal(&[site.foe(Family::V4)]);
        }
        assert_carry_on(&mut flows);
        ends.iter().for_each(|(_, peer)| site.patch("add", peer));
        wait_until_stopped(&mut flows);
    });
}

#[test]
fn after_a_deal_open_flows_are_labelled_again_and_the_set_of_their_peers_empties() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let mut flows = open_flows(&friend, &inside);
        thread::scope(|scope| {
            let deal = scope.spawn(|| site.deal(&[foe]));
            while !deal.is_finished() {
                assert_carry_on(&mut flows);
            }
        });
        wait_until("the flows stay in the kernel, and no set has their peer", || {
            let queued = site.packets("allowed");
            assert_carry_on(&mut flows);
            site.packets("allowed") == queued
                && !site
                    .network
                    .gateway
                    .nft("list table inet blindwall")
                    .contains(&friend.to_string())
        });
    });
}

/// Each transaction makes a running `nft` read the whole ruleset again, so with a large set of the
/// user's own, steady transactions keep it from ever finishing.
#[test]
fn neither_heartbeats_nor_floods_make_transactions() {
    isolated(|| {
        let site = Site::start(&[("on_failure", "'accept'"), ("flood_hold", "'200ms'")]);
        let [_, foe, inside] = site.cast();
        let gateway = &site.network.gateway;
        let monitor = Background::start(gateway.command("nft").arg("monitor"));
        let mark = |name: &str| {
            wait_until("nft shows a transaction", || {
                gateway.nft(&format!("add table inet {name}\ndelete table inet {name}"));
                monitor.output().contains(name)
            });
        };
        mark("start");
        // This is longer than the rules wait for a heartbeat.
        for _ in 0..10 {
            burst(&foe, &inside, 20);
            thread::sleep(Duration::from_millis(250));
        }
        wait_until("the kernel blocks the flood", || {
            site.metric("kernel_blocked_packets_total") > 0.0
        });
        mark("finish");
        assert!(!monitor.output().contains("blindwall"), "the gateway made a transaction");
        assert_eq!(site.network.delivered_from(&foe), 0);
    });
}

#[test]
fn two_datagrams_of_a_new_flow_leave_from_one_port_under_random_nat() {
    isolated(|| {
        let network = Network::routed();
        network.gateway.nft(
            "table inet nat {
                chain out {
                    type nat hook postrouting priority srcnat
                    oifname wan0 masquerade fully-random
                }
            }",
        );
        let site = Site::start_on(network, &[]);
        for family in Family::ALL {
            // Each peer's first flow waits for a lookup, and its others meet the cache.
            for peer in (2..8).map(|index| site.network.peer(family, index)) {
                let server = bind(&peer, 9);
                let senders = [site.network.inside(family), site.network.edge(family)];
                for sender in senders.iter().cycle().take(10) {
                    let client = bind(sender, 0);
                    for text in [b"one", b"two"] {
                        client.send_to(text, (peer.address, 9)).unwrap();
                    }
                    let [first, second] =
                        [(); 2].map(|()| server.recv_from(&mut [0; 8]).unwrap().1);
                    assert_eq!(first, second, "a flow from {sender} was split");
                }
            }
            let inside = site.network.inside(family);
            assert!(Flow::open(&inside, &site.friend(family), Protocol::Udp).echoes(PATIENCE));
            assert_dropped(&[(&inside, &site.foe(family))]);
        }
    });
}
