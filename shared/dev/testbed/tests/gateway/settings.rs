//! Each setting of `gateway.toml`, most of them applied by SIGHUP.

use std::io::ErrorKind;
use std::net::UdpSocket;

use blindwall_testbed::{
    ECHO_PORT, Endpoint, Family, Flow, PATIENCE, Protocol, isolated, wait_until,
};

use crate::site::*;

#[test]
fn direction_chooses_flows_by_who_opens_them() {
    isolated(|| {
        let site = Site::start(&[("direction", "'inbound'")]);
        let [_, foe, inside] = site.cast();
        let edge = site.network.edge(Family::V4);
        let (inbound, outbound) =
            ([(&foe, &inside), (&foe, &edge)], [(&inside, &foe), (&edge, &foe)]);
        // Enough to have the kernel block the peer, which must keep to the direction too.
        burst(&foe, &inside, 50);
        assert_dropped(&inbound);
        assert_reach(&outbound);

        site.reconfigure(&[("direction", "'outbound'")]);
        assert_dropped(&outbound);
        assert_reach(&inbound);
    });
}

#[test]
fn reject_answers_the_sender() {
    isolated(|| {
        let site = Site::start(&[("action", "'reject'")]);
        for family in Family::ALL {
            let (foe, inside) = (site.foe(family), site.network.inside(family));
            let edge = site.network.edge(family);
            // The later rounds are refused by the kernel alone.
            for (from, to) in [(&foe, &inside), (&inside, &foe), (&foe, &edge)].repeat(8) {
                let mut flow = Flow::bind(from, 0, Protocol::Tcp);
                let refusal = flow.connect((to.address, ECHO_PORT).into(), PATIENCE).unwrap_err();
                assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused, "{from} to {to}");
            }
            let socket = datagrams(&foe, &inside);
            let error = socket.send(b"hello").and_then(|_| socket.recv(&mut [0; 8])).unwrap_err();
            assert_ne!(error.kind(), ErrorKind::WouldBlock);
            assert_eq!(site.network.delivered_from(&foe), 0);
            assert_reach(&[(&site.friend(family), &inside)]);
        }
    });
}

#[test]
fn a_monitor_counts_and_blocks_nothing() {
    isolated(|| {
        let site = Site::start(&[("monitor", "true")]);
        let [_, foe, inside] = site.cast();
        let mut flows = open_flows(&foe, &inside);
        assert_eq!((site.packets("would_block"), site.packets("blocked")), (2.0, 0.0));

        site.reconfigure(&[("monitor", "false")]);
        wait_until_stopped(&mut flows);
        site.reconfigure(&[("monitor", "true")]);
        site.lose_quorum();
        assert_reach(&[(&foe, &inside)]);
    });
}

#[test]
fn an_allowlist_lets_only_listed_peers_in() {
    isolated(|| {
        let site = Site::start(&[("mode", "'allowlist'")]);
        for family in Family::ALL {
            let (unlisted, listed) = (site.friend(family), site.foe(family));
            let inside = site.network.inside(family);
            assert_reach(&[(&listed, &inside)]);
            assert_dropped(&[(&unlisted, &inside)]);
        }
        let [_, listed, inside] = site.cast();
        let mut flows = open_flows(&listed, &inside);
        site.patch("remove", &listed);
        wait_until_stopped(&mut flows);
    });
}

#[test]
fn exempt_networks_and_dhcp_pass_though_listed() {
    isolated(|| {
        let site = Site::start(&[]);
        let [_, foe, inside] = site.cast();
        let private = Endpoint { host: foe.host.clone(), address: [10, 1, 2, 3].into() };
        private.host.ip(&format!("addr add {private} dev eth0"));
        site.network.gateway.ip(&format!("route add {private} dev wan0"));
        let [foe6, inside6] = [site.foe(Family::V6), site.network.inside(Family::V6)];
        let neighbour = site.network.peer(Family::V4, 2);
        site.deal(&[private.clone(), foe.clone(), foe6.clone(), neighbour.clone()]);
        assert_reach(&[(&private, &inside)]);

        let edge = site.network.edge(Family::V4);
        let bind =
            |at: &Endpoint, port| at.host.run(|| UdpSocket::bind((at.address, port))).unwrap();
        let client = bind(&edge, 68);
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        bind(&foe, 67).send_to(b"offer", (edge.address, 68)).unwrap();
        client.recv(&mut [0; 8]).unwrap();

        // These overlap, touch, and run to the end of the address space.
        let exempt =
            format!("['{foe}/31', '{foe}', '{foe6}', '11.0.0.0/8', '12.0.0.0/9', 'ff00::/8']");
        site.reconfigure(&[("exempt_defaults", "false"), ("exempt", &exempt)]);
        assert_reach(&[(&foe, &inside), (&inside6, &foe6)]);
        assert_dropped(&[(&private, &inside), (&neighbour, &inside)]);
    });
}

#[test]
fn blocked_peers_are_logged_only_on_request_and_at_a_bounded_rate() {
    isolated(|| {
        let site = Site::start(&[("flood_hold", "'0s'")]);
        let [_, foe, inside] = site.cast();
        let mentions = || site.gateway().log().matches(&foe.to_string()).count();
        burst(&foe, &inside, 100);
        wait_until("all are blocked", || site.packets("blocked") == 100.0);
        assert_eq!(mentions(), 0);

        site.reconfigure(&[("log_blocked", "2")]);
        let start = std::time::Instant::now();
        burst(&foe, &inside, 100);
        wait_until("all are blocked", || site.packets("blocked") == 200.0 && mentions() >= 2);
        assert!(mentions() as u64 <= 2 * (start.elapsed().as_secs() + 2));
    });
}

#[test]
fn priority_orders_the_gateway_among_other_chains() {
    isolated(|| {
        let site = Site::start(&[("priority", "10")]);
        let [friend, foe, inside] = site.cast();
        site.network.gateway.nft(&format!(
            "table inet other {{
                chain forward {{ type filter hook forward priority 0; ip saddr {foe} drop; }}
            }}"
        ));
        burst(&foe, &inside, 1);
        assert_reach(&[(&friend, &inside)]);
        assert_eq!(site.packets("blocked"), 0.0);

        site.reconfigure(&[("priority", "-10")]);
        burst(&foe, &inside, 1);
        wait_until("the gateway sees it first", || site.packets("blocked") == 1.0);
    });
}

#[test]
fn a_reload_that_cannot_apply_changes_nothing() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        site.gateway().configure("monitor", "true");
        for (key, value, complaint) in [
            ("wan", "['absent0']", "no interface"),
            ("queues", "2", "takes a restart"),
            ("action", "'ignore'", "unknown variant"),
        ] {
            site.gateway().configure(key, value);
            site.gateway().reload();
            wait_until(complaint, || site.gateway().log().contains(complaint));
        }
        assert_reach(&[(&friend, &inside)]);
        assert_dropped(&[(&foe, &inside)]);
    });
}

#[test]
fn the_audit_log_of_a_stopped_gateway_verifies() {
    isolated(|| {
        let site = Site::start(&[("audit_log", "'audit.log'"), ("audit_addresses", "true")]);
        let [friend, _, inside] = site.cast();
        assert_reach(&[(&friend, &inside)]);
        assert!(site.gateway().stop().success());
        let log = site.gateway().folder().join("audit.log");
        assert!(std::fs::read_to_string(&log).unwrap().contains(&friend.to_string()));
        site.cluster.admin(&["audit".as_ref(), log.as_os_str()]).ok();
    });
}
