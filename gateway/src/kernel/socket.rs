//! A netlink socket that never blocks.
//!
//! The kernel handles a request inside the call that sends it, and fills a dump inside the calls
//! that read it. So a socket with nothing to read has had its whole reply.
//!
//! The unsafe code is for what `rustix` lacks: `recvmmsg`, `SO_MEMINFO` and netlink's options.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;
use std::{mem, ptr};

use libc::c_int;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub struct Socket(OwnedFd);

/// Room for the datagrams of one system call.
pub struct Datagrams {
    slots: Box<[[u8; Self::SIZE]; Self::COUNT]>,
    lengths: [usize; Self::COUNT],
    filled: usize,
}

impl Socket {
    /// Connects to netfilter: nftables, the queues and connection tracking.
    pub fn netfilter() -> io::Result<Self> {
        Self::open(Some(net::netlink::NETFILTER))
    }

    /// Connects to the kernel's interfaces and routes.
    pub fn routing() -> io::Result<Self> {
        Self::open(None)
    }

    fn open(protocol: Option<net::Protocol>) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            Self(net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, protocol)?);
        // An error need not repeat the request that caused it.
        socket.turn_on(libc::NETLINK_CAP_ACK)?;
        Ok(socket)
    }

    /// Asks for buffers of `bytes`. In a user namespace the system's limits cap them.
    pub fn reserve(&self, bytes: usize) -> io::Result<()> {
        sockopt::set_socket_recv_buffer_size_force(&self.0, bytes)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&self.0, bytes))?;
        sockopt::set_socket_send_buffer_size_force(&self.0, bytes)
            .or_else(|_| sockopt::set_socket_send_buffer_size(&self.0, bytes))?;
        Ok(())
    }

    /// Asks for the announcements of the multicast groups in this bit mask.
    pub fn subscribe(&self, groups: u32) -> io::Result<()> {
        Ok(net::bind(&self.0, &SocketAddrNetlink::new(0, groups))?)
    }

    /// Sleeps until there is something to read, but no longer than `limit`.
    pub fn wait(&self, limit: Duration) -> io::Result<()> {
        let limit = Timespec::try_from(limit).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&limit)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Keeps a full buffer from failing the next read. [`Self::overflows`] still counts.
    pub fn tolerate_overflow(&self) -> io::Result<()> {
        self.turn_on(libc::NETLINK_NO_ENOBUFS)
    }

    /// How many datagrams have found the buffer full. The count wraps.
    pub fn overflows(&self) -> io::Result<u32> {
        let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let mut size = size_of_val(&info) as libc::socklen_t;
        let fd = self.0.as_raw_fd();
        let value = info.as_mut_ptr().cast();
        // SAFETY: the kernel writes at most `size` bytes, which is the size of `info`.
        let result =
            unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut size) };
        checked(result).map(|_| info[libc::SK_MEMINFO_DROPS as usize])
    }

    /// A handle by which the current runtime learns that there is something to read.
    pub fn watch(&self) -> io::Result<AsyncFd<OwnedFd>> {
        let copy = self.0.try_clone()?;
        // SAFETY: the handle owns this descriptor, which therefore stays open and the same.
        Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        net::send(&self.0, bytes, SendFlags::empty())?;
        Ok(())
    }

    /// Reads one datagram, or only looks at it if `peek`. `None` means that there is none.
    pub fn receive<'a>(&self, buffer: &'a mut [u8], peek: bool) -> io::Result<Option<&'a [u8]>> {
        let flags = if peek { RecvFlags::PEEK } else { RecvFlags::empty() };
        match net::recv(&self.0, &mut *buffer, flags) {
            Ok((length, _)) => Ok(Some(&buffer[..length])),
            Err(Errno::WOULDBLOCK) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads as many datagrams as are waiting and fit.
    pub fn receive_many(&self, into: &mut Datagrams) -> io::Result<()> {
        let mut vectors = into
            .slots
            .each_mut()
            .map(|slot| libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() });
        let mut headers = vectors.each_mut().map(|vector| {
            // SAFETY: the header has only integers and pointers, for which zero is valid.
            let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            header
        });
        let fd = self.0.as_raw_fd();
        let count = headers.len() as u32;
        // SAFETY: each of the `count` headers points to its own vector and slot, all of which
        // outlive the call.
        let result = unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), count, 0, ptr::null_mut()) };
        into.filled = match checked(result) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            count => count?,
        };
        for (length, header) in into.lengths.iter_mut().zip(&headers[..into.filled]) {
            *length = header.msg_len as usize;
        }
        Ok(())
    }

    /// Turns on one of netlink's own options.
    fn turn_on(&self, option: c_int) -> io::Result<()> {
        let on: c_int = 1;
        let value = (&raw const on).cast();
        let size = size_of_val(&on) as libc::socklen_t;
        // SAFETY: the pointer is to a live integer of the stated size.
        let result =
            unsafe { libc::setsockopt(self.0.as_raw_fd(), libc::SOL_NETLINK, option, value, size) };
        checked(result).map(drop)
    }
}

impl Datagrams {
    const COUNT: usize = 64;
    /// A queued packet's attributes and header come to under 200 bytes.
    const SIZE: usize = 512;

    pub fn new() -> Self {
        let slots = Box::new([[0; Self::SIZE]; Self::COUNT]);
        Self { slots, lengths: [0; Self::COUNT], filled: 0 }
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().zip(&self.lengths[..self.filled]).map(|(slot, &length)| &slot[..length])
    }

    /// Whether the last read may have left datagrams behind.
    pub fn is_full(&self) -> bool {
        self.filled == Self::COUNT
    }
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
