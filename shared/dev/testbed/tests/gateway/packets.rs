//! Packets of every shape get their peer's verdict.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use blindwall_testbed::{ECHO_PORT, Endpoint, Family, PATIENCE, SILENCE, isolated, wait_until};
use socket2::{Domain, Socket, Type};

use crate::site::*;

/// An IP protocol number that is set aside for experiments.
const EXPERIMENT: u8 = 253;

#[test]
fn forwarded_and_local_traffic_is_checked_both_ways_on_several_queues() {
    isolated(|| {
        let site = Site::start(&[("queues", "3")]);
        for family in Family::ALL {
            let (friend, foe) = (site.friend(family), site.foe(family));
            let (edge, inside) = (site.network.edge(family), site.network.inside(family));
            assert_reach(&[
                (&friend, &inside),
                (&inside, &friend),
                (&friend, &edge),
                (&edge, &friend),
            ]);
            assert_dropped(&[(&foe, &inside), (&inside, &foe), (&foe, &edge), (&edge, &foe)]);
            assert_eq!(site.network.delivered_from(&foe), 0);
            (2..12).for_each(|index| assert_reach(&[(&site.network.peer(family, index), &inside)]));
        }
        assert!(site.gateway().stop().success());
    });
}

#[test]
fn fragments_truncated_packets_and_extension_headers_go_by_their_peer() {
    isolated(|| {
        let site = Site::start(&[("flood_hold", "'0s'")]);
        let (tcp, udp) = (libc::IPPROTO_TCP as u8, libc::IPPROTO_UDP as u8);
        let options = |next| [next, 0, 1, 4, 0, 0, 0, 0];
        let options = [&options(60).repeat(3)[..], &options(EXPERIMENT), b"payload"].concat();
        for family in Family::ALL {
            let inside = site.network.inside(family);
            // Each is the protocol sent, the one that arrives, and the bytes after the IP header.
            let mut shapes = vec![
                (EXPERIMENT, EXPERIMENT, vec![7; 9000]),
                (tcp, tcp, vec![0, 9, 0, 7]),
                (udp, udp, vec![0]),
            ];
            shapes.extend((family == Family::V6).then(|| (60, EXPERIMENT, options.clone())));
            for (sent, arrives, bytes) in shapes {
                let listener = raw(&inside, arrives);
                for peer in [site.foe(family), site.friend(family)] {
                    raw(&peer, sent).send_to(&bytes, (inside.address, 0)).unwrap();
                }
                println!("{family:?}, protocol {sent}");
                assert_only_from(&listener, site.friend(family).address);
            }
        }
        assert_eq!(site.packets("blocked"), 7.0);
    });
}

#[test]
fn a_listed_router_may_report_the_path_mtu_of_an_open_flow_and_no_more() {
    isolated(|| {
        let site = Site::start(&[]);
        for family in Family::ALL {
            let (friend, router) = (site.friend(family), site.foe(family));
            let inside = site.network.inside(family);
            let flow = datagrams(&inside, &friend);
            flow.send(b"open").and_then(|_| flow.recv(&mut [0; 8])).unwrap();
            let port = flow.local_addr().unwrap().port();
            let icmp = raw(&router, if family == Family::V4 { 1 } else { 58 });

            // The lower figure would stick, had the error about no flow passed.
            for (port, mtu) in [(port ^ 1, 1300), (port, 1400)] {
                let error = too_big((inside.address, port).into(), friend.address, mtu);
                icmp.send_to(&error, (inside.address, 0)).unwrap();
            }
            let route = || inside.host.ip(&format!("route get {friend}"));
            wait_until("the path MTU is learnt", || route().contains("mtu 1400"));
        }
        wait_until("the others are blocked", || site.packets("blocked") == 2.0);
    });
}

/// A raw socket, whose datagram calls are those of a UDP socket.
fn raw(at: &Endpoint, protocol: u8) -> UdpSocket {
    let address = SocketAddr::new(at.address, 0);
    let (domain, kind) = (Domain::for_address(address), Type::from(libc::SOCK_RAW));
    let socket = at.host.run(|| Socket::new(domain, kind, Some(i32::from(protocol).into())));
    let socket = socket.unwrap();
    socket.bind(&address.into()).unwrap();
    socket.into()
}

fn assert_only_from(listener: &UdpSocket, source: IpAddr) {
    listener.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(listener.recv_from(&mut [0; 64]).unwrap().1.ip(), source);
    listener.set_read_timeout(Some(SILENCE / 5)).unwrap();
    assert!(listener.recv(&mut [0; 64]).is_err());
}

/// The ICMP error that says that a datagram to an echo server was larger than `mtu`.
fn too_big(from: SocketAddr, to: IpAddr, mtu: u16) -> Vec<u8> {
    let udp = [from.port(), ECHO_PORT, 1480, 0].map(u16::to_be_bytes).concat();
    let [high, low] = mtu.to_be_bytes();
    match (from.ip(), to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let ip = [0x45, 0, 5, 220, 0, 0, 0x40, 0, 64, 17, 0, 0];
            let icmp = [3, 4, 0, 0, 0, 0, high, low];
            let mut error = [&icmp[..], &ip, &from.octets(), &to.octets(), &udp].concat();
            let words = error.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
            let checksum = !(words.sum::<u32>() % 0xffff) as u16;
            error[2..4].copy_from_slice(&checksum.to_be_bytes());
            error
        }
        // The kernel fills in the checksum of ICMPv6.
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (icmp, ip) = ([2, 0, 0, 0, 0, 0, high, low], [0x60, 0, 0, 0, 5, 200, 17, 64]);
            [&icmp[..], &ip, &from.octets(), &to.octets(), &udp].concat()
        }
        _ => panic!("a flow has one family"),
    }
}
