//! Real TCP, UDP and ICMP echoes between test hosts.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Runtime;

use crate::host::Host;
use crate::{PATIENCE, holds_within, wait_until};

/// The TCP and UDP port of every [`Echo`].
pub const ECHO_PORT: u16 = 7;

/// How long a packet goes unanswered before it counts as dropped.
pub const SILENCE: Duration = Duration::from_millis(500);

/// How long [`Endpoint::reaches`] waits for the answer to its one message.
const ANSWER: Duration = Duration::from_secs(10);

/// A way to send an echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// A connection to [`ECHO_PORT`].
    Tcp,
    /// Datagrams to [`ECHO_PORT`].
    Udp,
    /// Echo requests, as `ping` sends.
    Icmp,
}

impl Protocol {
    /// Every protocol.
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Icmp];
}

/// An address, and the host that has it. It prints as the address.
#[derive(Clone, Debug)]
pub struct Endpoint {
    /// Where its sockets live.
    pub host: Host,
    /// The source of its packets.
    pub address: IpAddr,
}

impl Endpoint {
    /// Whether a new flow is answered. For where it should be, since a no takes ten seconds.
    pub fn reaches(&self, to: &Self, protocol: Protocol) -> bool {
        self.round_trip(to, protocol, ANSWER).is_some()
    }

    /// Whether a new flow meets [`SILENCE`] or a refusal.
    pub fn is_dropped(&self, to: &Self, protocol: Protocol) -> bool {
        self.round_trip(to, protocol, SILENCE).is_none()
    }

    /// Tries new flows until one is answered.
    #[track_caller]
    pub fn wait_until_forwarded(&self, to: &Self, protocol: Protocol) {
        let what = format!("{protocol:?} from {self} to {to} is forwarded");
        wait_until(&what, || !self.is_dropped(to, protocol));
    }

    /// Tries new flows until one is not answered.
    #[track_caller]
    pub fn wait_until_dropped(&self, to: &Self, protocol: Protocol) {
        let dropped = holds_within(PATIENCE, || self.is_dropped(to, protocol));
        assert!(dropped, "{protocol:?} from {self} to {to} is still forwarded");
    }

    /// How long a new flow takes to get its first echo, if that comes within the limit.
    pub fn round_trip(&self, to: &Self, protocol: Protocol, limit: Duration) -> Option<Duration> {
        let mut flow = Flow::bind(self, 0, protocol);
        let start = Instant::now();
        flow.connect((to.address, ECHO_PORT).into(), limit).ok()?;
        flow.echoes(limit).then(|| start.elapsed())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// One flow, as connection tracking sees it, that can be used again and again.
pub struct Flow {
    socket: Socket,
    /// The ICMP type of an echo request. The other protocols carry it as payload.
    request_type: u8,
    sent: u64,
    unread: Vec<u8>,
}

impl Flow {
    /// Opens a flow to an echo server, and proves it with one echo.
    #[track_caller]
    pub fn open(from: &Endpoint, to: &Endpoint, protocol: Protocol) -> Self {
        let mut flow = Self::bind(from, 0, protocol);
        let open = flow.connect((to.address, ECHO_PORT).into(), ANSWER).is_ok();
        assert!(open && flow.echoes(ANSWER), "{protocol:?} from {from} to {to} is not answered");
        flow
    }

    /// A flow from a chosen port, or from any if that is 0, which has yet to [`Self::connect`].
    pub fn bind(from: &Endpoint, port: u16, protocol: Protocol) -> Self {
        let local = SocketAddr::new(from.address, port);
        let (icmp, request_type) = match from.address {
            IpAddr::V4(_) => (socket2::Protocol::ICMPV4, 8),
            IpAddr::V6(_) => (socket2::Protocol::ICMPV6, 128),
        };
        let (kind, number) = match protocol {
            Protocol::Tcp => (Type::STREAM, None),
            Protocol::Udp => (Type::DGRAM, None),
            Protocol::Icmp => (Type::DGRAM, Some(icmp)),
        };
        let socket = from.host.run(|| -> io::Result<_> {
            let socket = Socket::new(Domain::for_address(local), kind, number)?;
            socket.set_reuse_address(port != 0)?;
            if protocol == Protocol::Tcp {
                // Closing then resets, so that an abandoned flow sends nothing later.
                socket.set_linger(Some(Duration::ZERO))?;
            }
            socket.bind(&local.into())?;
            Ok(socket)
        });
        let socket = socket.unwrap_or_else(|error| panic!("cannot bind {local}: {error}"));
        Self { socket, request_type, sent: 0, unread: Vec::new() }
    }

    /// Names the other end. Only TCP sends anything yet.
    pub fn connect(&mut self, to: SocketAddr, limit: Duration) -> io::Result<()> {
        self.socket.connect_timeout(&to.into(), limit)
    }

    /// The flow's own port.
    pub fn port(&self) -> u16 {
        let local = self.socket.local_addr().ok().and_then(|local| local.as_socket());
        local.expect("the socket is bound").port()
    }

    /// Sends one message, and tells whether that very message came back within the limit.
    pub fn echoes(&mut self, limit: Duration) -> bool {
        self.exchange(Instant::now() + limit).is_ok()
    }

    fn exchange(&mut self, deadline: Instant) -> io::Result<()> {
        self.sent += 1;
        let serial = self.sent.to_be_bytes();
        self.socket.write_all(&[[self.request_type, 0, 0, 0, 0, 0, 0, 0], serial].concat())?;
        loop {
            let left = deadline.checked_duration_since(Instant::now());
            let left = left.ok_or(io::ErrorKind::TimedOut)?;
            self.socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
            let mut buffer = [0; 16];
            match self.socket.read(&mut buffer[self.unread.len()..]) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.unread.extend(&buffer[self.unread.len()..][..length]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            // Late echoes of earlier messages are passed over.
            if self.unread.len() == 16 && std::mem::take(&mut self.unread).ends_with(&serial) {
                return Ok(());
            }
        }
    }
}

/// A TCP and UDP echo server, which stops when dropped.
pub struct Echo {
    heard: Heard,
    _runtime: Runtime,
}

type Heard = Arc<Mutex<HashMap<IpAddr, u64>>>;

impl Echo {
    /// Serves [`ECHO_PORT`] on each of a host's addresses.
    pub fn serve(host: &Host, addresses: impl IntoIterator<Item = IpAddr>) -> Self {
        let addresses: Vec<_> = addresses.into_iter().collect();
        let heard = Heard::default();
        let runtime = host.run(|| -> io::Result<_> {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            let runtime = builder.worker_threads(1).enable_io().build()?;
            for address in addresses {
                let tcp = runtime.block_on(TcpListener::bind((address, ECHO_PORT)))?;
                let udp = runtime.block_on(UdpSocket::bind((address, ECHO_PORT)))?;
                runtime.spawn(echo_streams(tcp, heard.clone()));
                runtime.spawn(echo_datagrams(udp, heard.clone()));
            }
            Ok(runtime)
        });
        Self { heard, _runtime: runtime.expect("cannot start an echo server") }
    }

    /// How many connections and datagrams have come from a source.
    pub fn heard_from(&self, source: IpAddr) -> u64 {
        self.heard.lock().unwrap().get(&source).copied().unwrap_or(0)
    }
}

async fn echo_streams(listener: TcpListener, heard: Heard) -> io::Result<()> {
    loop {
        let (mut stream, source) = listener.accept().await?;
        count(&heard, source);
        tokio::spawn(async move {
            let (mut reader, mut writer) = stream.split();
            tokio::io::copy(&mut reader, &mut writer).await
        });
    }
}

async fn echo_datagrams(socket: UdpSocket, heard: Heard) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let (length, source) = socket.recv_from(&mut buffer).await?;
        count(&heard, source);
        // A firewall on this host may refuse the reply, which is the client's to notice.
        socket.send_to(&buffer[..length], source).await.ok();
    }
}

fn count(heard: &Heard, source: SocketAddr) {
    *heard.lock().unwrap().entry(source.ip()).or_default() += 1;
}
