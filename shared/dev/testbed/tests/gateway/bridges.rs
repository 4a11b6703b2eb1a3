//! Frames that a bridge copies, and frames that it hides from the IP hooks.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr};

use blindwall_testbed::{
    ECHO_PORT, Endpoint, Family, Flow, Host, Network, PATIENCE, Protocol, SILENCE, isolated,
    wait_until,
};

use crate::site::*;
use crate::support::*;

/// What comes between a frame's addresses and its IPv4 packet of 28 bytes.
const VLAN: &str = "8100 0007 0800";
const PPPOE: &str = "8864 1100 0001 001e 0021";
const TAGGED_PPPOE: &str = "8100 0007 8864 1100 0001 001e 0021";
const QINQ: &str = "88a8 0005 8100 0007 0800";

#[test]
fn new_flows_pass_a_bridge_that_copies_their_frames() {
    isolated(|| {
        let site = Site::start_on(Network::bridged(), &[]);
        let gateway = &site.network.gateway;
        let third = Host::create();
        gateway.connect("third", &third, "eth0");
        gateway.ip("link set third master br0");
        let unlearn = |port| format!("link set {port} type bridge_slave learning off fdb_flush\n");
        for (cause, cure) in [
            // This is what `tcpdump -i br0` does.
            ("link set br0 promisc on", "link set br0 promisc off"),
            ("link add extra link br0 up type macvlan", "link del extra"),
            (&["wan0", "lan0"].map(unlearn).concat(), ""),
        ] {
            println!("{cause}");
            gateway.ip(cause);
            let [v4, v6] = Family::ALL.map(|family| site.network.inside(family));
            let [friend, friend6] = Family::ALL.map(|family| site.friend(family));
            let [foe, foe6] = Family::ALL.map(|family| site.foe(family));
            // A new port or interface has the rules rewritten, which a first flow may just meet.
            friend.wait_until_forwarded(&v4, Protocol::Udp);
            assert_reach(&[(&friend, &v4), (&v4, &friend), (&friend6, &v6), (&v6, &friend6)]);
            assert_dropped(&[(&foe, &v4), (&v4, &foe), (&foe6, &v6), (&v6, &foe6)]);
            assert_eq!(site.network.delivered_from(&foe), 0);
            gateway.ip(cure);
        }

        let [friend, foe, inside] = site.cast();
        let listener = bind(&endpoint(&inside.host, "0.0.0.0"), 9);
        for peer in [&foe, &friend] {
            let socket = bind(peer, 0);
            socket.set_broadcast(true).unwrap();
            socket.send_to(b"all", (Ipv4Addr::BROADCAST, 9)).unwrap();
        }
        assert_eq!(listener.recv_from(&mut [0; 8]).unwrap().1.ip(), friend.address);
        listener.set_read_timeout(Some(SILENCE / 5)).unwrap();
        assert!(listener.recv(&mut [0; 8]).is_err());

        site.reconfigure(&[("action", "'reject'")]);
        let refusal = Flow::bind(&foe, 0, Protocol::Tcp)
            .connect((inside.address, ECHO_PORT).into(), PATIENCE);
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::ConnectionRefused);

        gateway.ip("link set br0 promisc on");
        site.reconfigure(&[("monitor", "true")]);
        assert_reach(&[(&foe, &inside), (&friend, &inside)]);
        site.lose_quorum();
        assert_reach(&[(&foe, &inside), (&friend, &inside)]);
    });
}

#[test]
fn frames_that_skip_the_ip_hooks_are_filtered_or_make_the_gateway_not_ready() {
    isolated(|| {
        let site = Site::start_on(Network::bridged(), &[]);
        let [friend, foe, inside] = site.cast();
        let set = |name: &str, value| {
            site.network.gateway.sysctl(&format!("net.bridge.bridge-nf-{name}"), value);
        };
        wait_until_warned(site.gateway(), "bridge_tags", "VLAN or PPPoE frames");

        set("call-iptables", "0");
        wait_until_not_ready(site.gateway(), "bridge_sysctl", "bridge-nf-call-iptables=1");
        assert_reach(&[(&foe, &inside)]);
        set("call-iptables", "1");
        site.gateway().wait_until_ready();

        inside.host.nft(
            "table netdev watch {
                counter frames {}
                chain arrivals {
                    type filter hook ingress device eth0 priority 0
                    ether daddr 02:00:00:00:00:02 counter name frames
                }
            }",
        );
        let arrived = |count: u32| {
            inside
                .host
                .nft("list counter netdev watch frames")
                .contains(&format!("packets {count} "))
        };
        for (before, (wrapping, sysctl)) in
            [0, 2].into_iter().zip([(VLAN, "filter-vlan-tagged"), (PPPOE, "filter-pppoe-tagged")])
        {
            send_frame(wrapping, &foe, &inside);
            wait_until_not_ready(site.gateway(), "bridge_frames", sysctl);
            wait_until("the frame has crossed", || arrived(before + 1));

            set(sysctl, "1");
            site.gateway().wait_until_ready();
            let blocked = site.packets("blocked");
            send_frame(wrapping, &foe, &inside);
            wait_until("the foe's frame is blocked", || site.packets("blocked") > blocked);
            send_frame(wrapping, &friend, &inside);
            wait_until("only the friend's frame has crossed", || arrived(before + 2));
        }
        let counted = |kind| {
            site.gateway().metrics().sum("blindwall_unchecked_frames_total", &[("kind", kind)])
        };
        // The gateway remembers the last PPPoE frame, so it is unready as soon as it watches again.
        set("filter-pppoe-tagged", "0");
        wait_until_not_ready(site.gateway(), "bridge_frames", "filter-pppoe-tagged");
        send_frame(TAGGED_PPPOE, &foe, &inside);
        send_frame(QINQ, &foe, &inside);
        wait_until_not_ready(site.gateway(), "bridge_frames", "QinQ");
        wait_until("each is counted once", || {
            ["vlan", "pppoe", "qinq"].map(counted) == [1.0, 2.0, 1.0]
        });
    });
}

/// Sends an empty UDP datagram in a frame. The build machines' kernel has no VLAN or PPP devices.
fn send_frame(wrapping: &str, from: &Endpoint, to: &Endpoint) {
    let (IpAddr::V4(source), IpAddr::V4(destination)) = (from.address, to.address) else {
        panic!("these frames carry IPv4");
    };
    let mut header: Vec<u32> = vec![0x4500, 28, 0, 0, 0x4011, 0];
    header.extend(
        [source, destination].iter().flat_map(|ip| [ip.to_bits() >> 16, ip.to_bits() & 0xffff]),
    );
    header[5] = 0xffff - header.iter().sum::<u32>() % 0xffff;
    let header: String = header.iter().map(|word| format!("{word:04x}")).collect();
    let port: u16 = rand::random_range(1024..=u16::MAX);
    let frame = format!("020000000002 020000000001 {wrapping} {header} {port:04x} 0009 0008 0000");
    let script = "import socket, sys
socket.socket(socket.AF_PACKET, socket.SOCK_RAW).sendto(bytes.fromhex(sys.argv[1]), ('eth0', 0))";
    assert!(from.host.command("python3").args(["-c", script, &frame]).status().unwrap().success());
}
