//! Distance between machines, made by relays that hold every byte back.
//!
//! Not every kernel has `netem`. The links stay open and carry little, so delaying their bytes does
//! to a lookup what delaying their packets would.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use blindwall_testbed::Cluster;

/// Makes the first gateway and the servers reach each server over a link with this round trip. They
/// must all be on one host, and not be running yet.
pub fn spread_out(cluster: &Cluster, round_trip: Duration) {
    let gateway = cluster.gateway(1);
    let relay_to = |id| gateway.host().run(|| relay(cluster.server_address(id), round_trip / 2));
    let relays: io::Result<Vec<_>> = (1..=cluster.servers().len()).map(relay_to).collect();
    let relays = Vec::from_iter(relays.expect("cannot listen").iter().map(SocketAddr::to_string));
    for daemon in cluster.servers().iter().chain([gateway]) {
        daemon.configure("node.servers", &format!("{relays:?}"));
    }
}

/// Listens on this thread's host for the rest of the run, and says where.
fn relay(server: SocketAddr, delay: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    let link = move |near: TcpStream| {
        let far = TcpStream::connect(server)?;
        carry(near.try_clone()?, far.try_clone()?, delay)?;
        carry(far, near, delay)
    };
    // A caller that finds no server behind the relay calls again.
    thread::spawn(move || listener.incoming().flatten().for_each(|near| drop(link(near))));
    Ok(address)
}

/// Carries one direction of a link, until either end closes.
fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (post, on_the_way) = mpsc::sync_channel(1024);
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && post.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let _ = on_the_way.iter().try_for_each(|(due, bytes): (Instant, Vec<u8>)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        to.shutdown(Shutdown::Both)
    });
    Ok(())
}
