//! Measured IPv4 traffic from a network's WAN host to its LAN host.

use std::io::{IoSlice, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use blindwall_testbed::{ECHO_PORT, Family, Host, Network, PATIENCE, SILENCE};
use socket2::{Domain, MsgHdr, SockAddr, SockRef, Socket, Type};

use crate::report::timed;

/// The WAN host is given all of 100.64.0.0/10. This one is in every list.
pub const FLOODER: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);

/// The next addresses are peers that call again and again. Those after them call once.
const REGULARS: u32 = 4096;
const PEERS: u32 = (1 << 22) - 3;

/// The source ports in use, which bound the flows of one peer.
const PORTS: u32 = 64;

/// The datagrams that may be on their way at once: half of a queue's length.
const WINDOW: u32 = 4096;

/// Who opens the flows.
#[derive(Clone, Copy)]
pub enum Peers {
    /// A few thousand, which a gateway soon has in its cache.
    Cached,
    /// Each is new.
    Unseen,
}

pub struct Traffic {
    wan: Host,
    gateway: Host,
    lan: Host,
    senders: Vec<UdpSocket>,
    sink: UdpSocket,
    sink_address: SockAddr,
    echo: SocketAddr,
    regulars: AtomicU32,
    strangers: AtomicU32,
}

impl Traffic {
    pub fn new(network: &Network) -> Self {
        let (inside, via) = (network.inside(Family::V4).address, network.peer(Family::V4, 0));
        network.wan.ip("route add local 100.64.0.0/10 dev lo");
        network.gateway.ip(&format!("route add 100.64.0.0/10 via {via}"));
        let sink = network.lan.run(|| UdpSocket::bind((inside, 0))).expect("cannot bind");
        SockRef::from(&sink).set_recv_buffer_size(4 << 20).expect("cannot size a buffer");
        let sender = |_| {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).expect("cannot bind");
            socket.set_read_timeout(Some(SILENCE)).expect("the timeout is not zero");
            // A datagram that waits in the gateway's queue still counts against its sender.
            SockRef::from(&socket).set_send_buffer_size(4 << 20).expect("cannot size a buffer");
            socket
        };
        let traffic = Self {
            wan: network.wan.clone(),
            gateway: network.gateway.clone(),
            lan: network.lan.clone(),
            senders: network.wan.run(|| (0..PORTS).map(sender).collect()),
            sink_address: sink.local_addr().expect("the socket is bound").into(),
            sink,
            echo: (inside, ECHO_PORT).into(),
            regulars: 0.into(),
            strangers: 0.into(),
        };
        traffic.meet_regulars();
        traffic
    }

    /// Has each regular peer call once, and forgets every flow, so that the next ones are new.
    pub fn meet_regulars(&self) {
        self.new_flows(Peers::Cached, REGULARS);
        self.forget_flows();
    }

    /// An address that has not called yet.
    pub fn stranger(&self) -> Ipv4Addr {
        let number = REGULARS + self.strangers.fetch_add(1, Ordering::Relaxed);
        assert!(number < PEERS, "the WAN host has no more addresses");
        peer(number)
    }

    /// Whether a datagram from this peer is answered.
    pub fn passes(&self, peer: Ipv4Addr) -> bool {
        self.round_trip(&self.senders[0], peer).is_some()
    }

    /// The seconds until a new UDP flow's first datagram is echoed.
    pub fn first_round_trip(&self, peers: Peers) -> f64 {
        let (socket, peer) = self.next_flow(peers);
        self.round_trip(socket, peer).expect("a good flow was not answered")
    }

    /// The same for an unseen peer whose answer may take long.
    pub fn slow_round_trip(&self) -> f64 {
        let socket =
            self.wan.run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))).expect("cannot bind");
        socket.set_read_timeout(Some(PATIENCE)).expect("the timeout is not zero");
        self.round_trip(&socket, self.stranger()).expect("a good flow was not answered")
    }

    /// Opens a flow from a peer, and echoes on it while `ban` runs. Gives the seconds from the start
    /// of that to the last echo.
    pub fn last_echo(&self, peer: Ipv4Addr, ban: impl FnOnce() + Send) -> f64 {
        let echoes = || self.round_trip(&self.senders[0], peer).is_some();
        assert!(echoes() && echoes(), "a good flow was not answered");
        std::thread::scope(|scope| {
            let start = Instant::now();
            let mut last = start;
            scope.spawn(ban);
            while echoes() {
                last = Instant::now();
                assert!(last - start < PATIENCE, "a banned peer's flow goes on");
                std::thread::sleep(Duration::from_micros(500));
            }
            (last - start).as_secs_f64()
        })
    }

    /// Has this many unseen peers call, in parts that fit the kernel's connection table.
    pub fn meet_strangers(&self, count: u32) {
        for _ in 0..count.div_ceil(50_000) {
            self.new_flows(Peers::Unseen, count.min(50_000));
        }
    }

    /// New flows a second, of one datagram each.
    pub fn new_flows(&self, peers: Peers, count: u32) -> f64 {
        self.forget_flows();
        self.stream(count, || self.next_flow(peers))
    }

    /// Datagrams a second, of 16 bytes each, in one open flow.
    pub fn open_udp(&self, count: u32) -> f64 {
        let flow = self.next_flow(Peers::Cached);
        self.stream(1, || flow);
        self.stream(count, || flow)
    }

    /// Bits a second in one TCP connection.
    pub fn open_tcp(&self, mebibytes: u32) -> f64 {
        let listener =
            self.lan.run(|| TcpListener::bind((self.echo.ip(), 0))).expect("cannot bind");
        let address = listener.local_addr().expect("the socket is bound");
        let mut writer = self.wan.run(|| TcpStream::connect(address)).expect("cannot connect");
        let (mut reader, _) = listener.accept().expect("cannot accept");
        let (seconds, bytes) = timed(|| {
            let reading = std::thread::spawn(move || {
                let mut buffer = vec![0; 1 << 20];
                let read = || reader.read(&mut buffer).ok().filter(|&length| length > 0);
                std::iter::from_fn(read).sum::<usize>()
            });
            let chunk = vec![0; 1 << 20];
            (0..mebibytes).for_each(|_| writer.write_all(&chunk).expect("the connection broke"));
            drop(writer);
            reading.join().expect("the reader does not panic")
        });
        assert_eq!(bytes, (mebibytes as usize) << 20, "bytes went missing");
        8.0 * bytes as f64 / seconds
    }

    /// Datagrams a second that [`FLOODER`] sends in vain, while a good flow opens every 10 ms.
    pub fn flood(&self, count: u32) -> f64 {
        self.forget_flows();
        let flood = || (0..count).for_each(|_| send(&self.senders[0], FLOODER, &self.sink_address));
        let seconds = std::thread::scope(|scope| {
            let flooding = scope.spawn(|| timed(flood).0);
            while !flooding.is_finished() {
                self.first_round_trip(Peers::Cached);
                std::thread::sleep(Duration::from_millis(10));
            }
            flooding.join().expect("the flood does not panic")
        });
        assert_eq!(self.drain(), 0, "part of the flood came through");
        f64::from(count) / seconds
    }

    /// Sends as fast as datagrams arrive at the far end, and gives that rate.
    fn stream<'a>(&self, count: u32, mut flow: impl FnMut() -> (&'a UdpSocket, Ipv4Addr)) -> f64 {
        let (start, mut sent, mut arrived) = (Instant::now(), 0, 0);
        let mut last = start;
        while arrived < count {
            let burst = (count - sent).min(WINDOW + arrived - sent).min(64);
            for (socket, peer) in std::iter::repeat_with(&mut flow).take(burst as usize) {
                send(socket, peer, &self.sink_address);
            }
            sent += burst;
            if burst == 0 {
                // Sleeping on the socket would charge the filter with a wake-up for each datagram.
                std::thread::sleep(Duration::from_micros(200));
            }
            match self.drain() {
                0 if burst == 0 && last.elapsed() > 4 * SILENCE => break,
                0 => {}
                more => (arrived, last) = (arrived + more, Instant::now()),
            }
        }
        assert!((count - arrived) * 1000 < count, "only {arrived} of {count} datagrams arrived");
        f64::from(arrived) / (last - start).as_secs_f64()
    }

    /// Counts the datagrams that wait at the far end.
    fn drain(&self) -> u32 {
        let receive =
            || SockRef::from(&self.sink).recv_with_flags(&mut [], libc::MSG_DONTWAIT).ok();
        std::iter::from_fn(receive).count() as u32
    }

    fn round_trip(&self, socket: &UdpSocket, peer: Ipv4Addr) -> Option<f64> {
        let (seconds, echo) = timed(|| {
            send(socket, peer, &self.echo.into());
            socket.recv(&mut [0; 16])
        });
        echo.ok().map(|_| seconds)
    }

    fn next_flow(&self, peers: Peers) -> (&UdpSocket, Ipv4Addr) {
        let number = self.regulars.fetch_add(1, Ordering::Relaxed);
        let socket = &self.senders[(number / REGULARS % PORTS) as usize];
        match peers {
            Peers::Cached => (socket, peer(number % REGULARS)),
            Peers::Unseen => (socket, self.stranger()),
        }
    }

    /// Empties the gateway's connection table, as `conntrack -F` does. A full one would drop flows.
    fn forget_flows(&self) {
        const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 2;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        let request =
            [&20u32.to_ne_bytes()[..], &DELETE.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 12]];
        let mut reply = [0; 64];
        let exchanged = self.gateway.run(|| {
            let (netlink, netfilter) = (libc::AF_NETLINK, libc::NETLINK_NETFILTER);
            let mut socket =
                Socket::new(Domain::from(netlink), Type::DGRAM, Some(netfilter.into()))?;
            socket.send(&request.concat())?;
            socket.read(&mut reply)
        });
        assert!(exchanged.is_ok() && reply[16..20] == [0; 4], "cannot empty the connection table");
    }
}

fn peer(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FLOODER.to_bits() + 1 + number)
}

/// Sends 16 bytes with `IP_PKTINFO`, which picks the source among the host's own addresses.
fn send(socket: &UdpSocket, source: Ipv4Addr, to: &SockAddr) {
    const HEADER: usize = size_of::<libc::cmsghdr>();
    const LENGTH: usize = HEADER + size_of::<libc::in_pktinfo>();
    let mut control = [0; LENGTH];
    control[..HEADER - 8].copy_from_slice(&LENGTH.to_ne_bytes());
    control[HEADER - 4..HEADER].copy_from_slice(&libc::IP_PKTINFO.to_ne_bytes());
    control[HEADER + 4..HEADER + 8].copy_from_slice(&source.octets());
    let payload = [IoSlice::new(&[0; 16])];
    let message = MsgHdr::new().with_addr(to).with_buffers(&payload).with_control(&control);
    SockRef::from(socket).sendmsg(&message, 0).expect("cannot send a datagram");
}
