//! Living with NAT, bridges and other people's rules.

use blindwall_testbed::{Endpoint, Family, Network, Protocol, isolated, wait_until};

use crate::site::*;

#[test]
fn the_real_peer_is_checked_under_nat() {
    isolated(|| {
        let site = Site::start(&[]);
        site.network.masquerade();
        let [v4, v6] = Family::ALL.map(|family| site.network.inside(family));
        let (decoy, foe) = (site.network.peer(Family::V4, 2), site.foe(Family::V4));
        site.network.gateway.nft(&format!(
            "table inet ports {{
              chain before {{
                type nat hook prerouting priority dstnat
                iifname wan0 ip protocol {{ tcp, udp, icmp }} dnat ip to {v4}
                iifname wan0 meta l4proto {{ tcp, udp }} dnat ip6 to {v6}
                iifname lan0 ip daddr {decoy} dnat ip to {foe}
              }}
            }}"
        ));
        for family in Family::ALL {
            let (friend, foe) = (site.friend(family), site.foe(family));
            let (edge, inside) = (site.network.edge(family), site.network.inside(family));
            assert_reach(&[(&friend, &edge), (&inside, &friend)]);
            assert_dropped(&[(&foe, &edge), (&inside, &foe)]);
            assert_eq!(site.network.delivered_from(&foe), 0);
        }
        assert_dropped(&[(&v4, &decoy)]);

        let friend = site.friend(Family::V4);
        let mut flows =
            [open_flows(&v4, &friend), open_flows(&friend, &site.network.edge(Family::V4))];
        site.patch("add", &friend);
        wait_until_stopped(flows.as_flattened_mut());
    });
}

#[test]
fn another_tables_marks_survive_and_are_never_a_verdict() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let (gateway, edge) = (&site.network.gateway, site.network.edge(Family::V4));
        // The only way to the friend is by its exact mark, for forwarded packets and the gateway's.
        gateway.ip(&format!(
            "link add nowhere up type veth peer name beyond
             route add {friend} dev nowhere
             route add {friend} dev wan0 table 7
             rule add fwmark 0x800000a5 table 7"
        ));
        gateway.nft(&format!(
            "table inet other {{
                chain before {{
                    type filter hook prerouting priority mangle
                    ct mark set ct mark | 0x40005a00
                    meta mark set 0x800000a5
                    ip saddr {foe} meta mark set numgen inc mod 32 map {{ {every_value} }}
                }}
                chain own {{ type route hook output priority mangle; meta mark set 0x800000a5; }}
                chain after {{
                    type filter hook postrouting priority 200
                    oifname {{ wan0, lan0 }} meta nfproto ipv4 meta mark != 0x800000a5 drop
                }}
                chain after_forward {{
                    type filter hook forward priority 200
                    ip saddr {foe} meta mark set 0x800000a5
                    ct mark & 0xe0ffffff != 0x40005a00 drop
                }}
            }}",
            every_value =
                (0..32).map(|n| format!("{n} : {}", n << 24)).collect::<Vec<_>>().join(", "),
        ));
        assert_reach(&[(&friend, &inside), (&inside, &friend), (&edge, &friend)]);

        site.reconfigure(&[("flood_hold", "'0s'")]);
        burst(&foe, &inside, 64);
        wait_until("every mark is blocked", || site.packets("blocked") == 64.0);
        assert_eq!(site.network.delivered_from(&foe), 0);
    });
}

#[test]
fn the_rules_outlast_a_flush_or_come_back() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let gateway = &site.network.gateway;
        let ours = || gateway.nft("list tables").contains("blindwall");
        gateway.nft("flush ruleset");
        // Only newer kernels can lock a table, and then nothing needs repair.
        wait_until("the rules are there", ours);
        assert_dropped(&[(&foe, &inside)]);

        site.reconfigure(&[("lock_rules", "false")]);
        for damage in [
            "flush ruleset",
            "flush chain inet blindwall forward",
            "insert rule inet blindwall forward accept",
            "add table inet blindwall { flags dormant; }",
        ] {
            let repairs = site.metric("ruleset_repairs_total");
            gateway.nft(damage);
            wait_until(damage, || site.metric("ruleset_repairs_total") == repairs + 1.0);
            foe.wait_until_dropped(&inside, Protocol::Udp);
            assert_reach(&[(&friend, &inside)]);
        }
    });
}

#[test]
fn a_bridge_is_filtered_in_both_directions() {
    isolated(|| {
        let site = Site::start_on(Network::bridged(), &[]);
        for family in Family::ALL {
            let (friend, foe) = (site.friend(family), site.foe(family));
            let (edge, inside) = (site.network.edge(family), site.network.inside(family));
            assert_reach(&[(&friend, &inside), (&inside, &friend), (&friend, &edge)]);
            assert_dropped(&[(&foe, &inside), (&inside, &foe), (&foe, &edge), (&edge, &foe)]);
        }
        let [friend, _, inside] = site.cast();
        let mut flows = open_flows(&inside, &friend);
        site.patch("add", &friend);
        wait_until_stopped(&mut flows);
    });
}

#[test]
fn the_gateways_own_tunnel_to_a_listed_peer_is_blocked() {
    isolated(|| {
        let site = Site::start(&[]);
        let ([_, foe, _], gateway) = (site.cast(), &site.network.gateway);
        gateway.ip(&format!(
            "link add tunnel up type vxlan id 1 remote {foe} dstport 4789
             addr add 10.0.0.1/24 dev tunnel"
        ));
        foe.host.ip("link add tunnel up type vxlan id 1 dstport 4789");
        foe.host.ip("addr add 10.0.0.2/24 dev tunnel");
        let near = Endpoint { host: gateway.clone(), address: [10, 0, 0, 1].into() };
        let far = Endpoint { host: foe.host.clone(), address: [10, 0, 0, 2].into() };
        burst(&near, &far, 1);
        wait_until("the tunnel's packets are blocked", || site.packets("blocked") > 0.0);
    });
}

#[test]
fn links_to_listed_servers_beyond_the_wan_wait_for_no_verdict() {
    isolated(|| {
        let site = Site::start(&[("wan", "['wan0', 'mgmt0']")]);
        let [friend, foe, inside] = site.cast();
        let servers = [1, 2, 3, 4].map(|id| site.cluster.server_address(id));
        site.cluster.load("servers", servers.map(|server| server.ip())).ok();
        site.gateway().restart();
        assert_reach(&[(&friend, &inside)]);

        // The mount is the sandbox's own, and ends with it.
        let hosts = site.cluster.folder().join("hosts");
        let lines = servers.map(|server| format!("{} s{}.test\n", server.ip(), server.port()));
        std::fs::write(&hosts, lines.concat()).unwrap();
        let mut mount = std::process::Command::new("mount");
        assert!(mount.arg("--bind").arg(&hosts).arg("/etc/hosts").status().unwrap().success());
        let names = servers.map(|server| format!("s{0}.test:{0}", server.port()));
        site.gateway().configure("node.servers", &format!("{names:?}"));
        site.gateway().restart();
        assert_reach(&[(&friend, &inside)]);

        let edge = site.network.edge(Family::V4);
        let bind =
            |at: &Endpoint, port| at.host.run(|| std::net::UdpSocket::bind((at.address, port)));
        let (resolver, client) = (bind(&foe, 53).unwrap(), datagrams(&edge, &foe));
        resolver.set_read_timeout(client.read_timeout().unwrap()).unwrap();
        client.connect((foe.address, 53)).and_then(|()| client.send(b"query")).unwrap();
        let (_, asker) = resolver.recv_from(&mut [0; 8]).unwrap();
        resolver.send_to(b"answer", asker).and_then(|_| client.recv(&mut [0; 8])).unwrap();
        assert_dropped(&[(&edge, &foe)]);
    });
}
