//! Gateways whose way to their servers leads over the WAN that they filter.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use blindwall_testbed::{Family, Network, isolated, wait_until};

use crate::site::*;
use crate::support::*;

#[test]
fn names_resolve_through_a_resolver_on_the_lan() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let servers = addresses(&site);
        serve(bind(&friend, 53), move |query| Some(answer(query, &servers)));
        let (resolver, upstream) = (inside.clone(), friend.address);
        serve(bind(&inside, 53), move |query| {
            let socket = bind(&resolver, 0);
            let mut reply = vec![0; 512];
            let length =
                socket.send_to(query, (upstream, 53)).and_then(|_| socket.recv(&mut reply));
            reply.truncate(length.ok()?);
            Some(reply)
        });
        restart_with_names(&site, inside.address);
        site.gateway().wait_until_ready();
        assert_dropped(&[(&foe, &inside)]);

        // A resolver that the gateway knows nothing of, such as one behind the first, is named.
        restart_with_names(&site, [127, 0, 0, 53].into());
        wait_until("the log names the name server", || {
            bind(&inside, 0).send_to(b"query", (friend.address, 53)).unwrap();
            site.gateway()
                .log()
                .contains(&format!("{friend} are being dropped. It is a name server"))
        });
    });
}

#[test]
fn names_resolve_through_a_stub_that_asks_on_port_853() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let servers = addresses(&site);
        let listener = friend.host.run(|| TcpListener::bind((friend.address, 853))).unwrap();
        thread::spawn(move || -> io::Result<()> {
            loop {
                let mut stream = listener.accept()?.0;
                let mut query = Vec::new();
                stream.read_to_end(&mut query)?;
                stream.write_all(&answer(&query, &servers))?;
            }
        });
        let stub = endpoint(&site.network.gateway, "127.0.0.53");
        let (host, upstream) = (stub.host.clone(), friend.address);
        serve(bind(&stub, 53), move |query| {
            let mut stream = host.run(|| TcpStream::connect((upstream, 853))).ok()?;
            stream
                .write_all(query)
                .and_then(|()| stream.shutdown(std::net::Shutdown::Write))
                .ok()?;
            let mut reply = Vec::new();
            stream.read_to_end(&mut reply).ok().map(|_| reply)
        });
        restart_with_names(&site, stub.address);
        site.gateway().wait_until_ready();
        assert_dropped(&[(&foe, &inside)]);
    });
}

#[test]
fn the_endpoint_of_a_tunnel_to_the_servers_is_named_with_its_cure() {
    isolated(|| {
        let site = Site::start(&[]);
        let [far, foe, inside] = site.cast();
        let Network { gateway, wan, .. } = &site.network;
        site.gateway().kill();
        let edge = site.network.edge(Family::V4);
        for (host, local, remote, number) in [(gateway, &edge, &far, 1), (wan, &far, &edge, 2)] {
            host.ip(&format!(
                "link add tunnel up type vxlan id 1 local {local} remote {remote} dstport 4789
                 addr add 10.0.0.{number}/24 dev tunnel"
            ));
        }
        let relays = addresses(&site).map(|server| {
            let listener = wan.run(|| TcpListener::bind(("10.0.0.2", server.port()))).unwrap();
            let admin = site.network.admin().clone();
            thread::spawn(move || -> io::Result<()> {
                loop {
                    let near = listener.accept()?.0;
                    let far = admin.run(|| TcpStream::connect(server))?;
                    for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                        thread::spawn(move || io::copy(&mut from, &mut to));
                    }
                }
            });
            format!("10.0.0.2:{}", server.port())
        });
        site.gateway().configure("node.servers", &format!("{relays:?}"));
        site.gateway().configure("lookup_timeout", "'500ms'");
        site.gateway().start();
        let role = "It is the endpoint of one of this machine's tunnels";
        wait_until_logged(site.gateway(), &format!("{far} are being dropped. {role}"));
        wait_until_logged(site.gateway(), "add it to `exempt`");

        site.reconfigure(&[("exempt", &format!("['{far}']")), ("lookup_timeout", "'10s'")]);
        site.gateway().wait_until_ready();
        assert_reach(&[(&site.network.peer(Family::V4, 2), &inside)]);
        assert_dropped(&[(&foe, &inside)]);
    });
}

fn addresses(site: &Site) -> [SocketAddr; 4] {
    [1, 2, 3, 4].map(|id| site.cluster.server_address(id))
}

/// Starts the gateway afresh, with its servers called `1.test` to `4.test`.
fn restart_with_names(site: &Site, resolver: IpAddr) {
    overlay("/etc/resolv.conf", &format!("nameserver {resolver}\noptions timeout:1\n"));
    let names =
        (1..).zip(addresses(site)).map(|(id, server)| format!("{id}.test:{}", server.port()));
    site.gateway().configure("node.servers", &format!("{:?}", Vec::from_iter(names)));
    site.gateway().kill();
    site.gateway().start();
}

/// Answers each datagram on a thread of its own, until the test ends.
fn serve(socket: UdpSocket, reply: impl Fn(&[u8]) -> Option<Vec<u8>> + Clone + Send + 'static) {
    thread::spawn(move || -> io::Result<()> {
        loop {
            let mut query = [0; 512];
            let (length, asker) = socket.recv_from(&mut query)?;
            let (socket, reply) = (socket.try_clone()?, reply.clone());
            thread::spawn(move || {
                reply(&query[..length]).map(|reply| socket.send_to(&reply, asker))
            });
        }
    });
}

/// The DNS answer to a question about `N.test`. Only a question for an IPv4 address gets one.
fn answer(query: &[u8], servers: &[SocketAddr]) -> Vec<u8> {
    let server = query.get(13).and_then(|digit| servers.get(usize::from(digit.wrapping_sub(b'1'))));
    let mut reply = query.to_vec();
    reply[2..4].copy_from_slice(&[0x81, 0x80]);
    if let Some(SocketAddr::V4(server)) = server.filter(|_| query.ends_with(&[0, 1, 0, 1])) {
        reply[7] = 1;
        reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4]);
        reply.extend(server.ip().octets());
    }
    reply
}
