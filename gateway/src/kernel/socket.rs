//! A netlink socket that never blocks.
//!
//! The kernel handles a request inside the call that sends it, and fills a dump inside the calls
//! that read it. So a socket with nothing to read has had its whole reply.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::{mem, ptr};

use libc::c_int;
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
    pub fn open(protocol: c_int) -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the call takes no pointers.
        let fd = checked(unsafe { libc::socket(libc::AF_NETLINK, kind, protocol) } as isize)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let socket = Self(unsafe { OwnedFd::from_raw_fd(fd as RawFd) });
        // An error need not repeat the request that caused it.
        socket.set(libc::SOL_NETLINK, libc::NETLINK_CAP_ACK, 1)?;
        Ok(socket)
    }

    /// Asks for buffers of `bytes`. In a user namespace the system's limits cap them.
    pub fn reserve(&self, bytes: usize) -> io::Result<()> {
        let bytes = c_int::try_from(bytes).unwrap_or(c_int::MAX);
        let options =
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)];
        options.into_iter().try_for_each(|(forced, capped)| {
            self.set(libc::SOL_SOCKET, forced, bytes)
                .or_else(|_| self.set(libc::SOL_SOCKET, capped, bytes))
        })
    }

    /// Keeps a full buffer from failing the next read. [`Self::overflows`] still counts.
    pub fn tolerate_overflow(&self) -> io::Result<()> {
        self.set(libc::SOL_NETLINK, libc::NETLINK_NO_ENOBUFS, 1)
    }

    /// How many datagrams have found the buffer full. The count wraps.
    pub fn overflows(&self) -> io::Result<u32> {
        let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let mut size = size_of_val(&info) as libc::socklen_t;
        let (fd, value) = (self.0.as_raw_fd(), info.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `size` bytes, which is the size of `info`.
        let result =
            unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut size) };
        checked(result as isize).map(|_| info[libc::SK_MEMINFO_DROPS as usize])
    }

    /// A handle by which the current runtime learns that there is something to read.
    pub fn watch(&self) -> io::Result<AsyncFd<OwnedFd>> {
        let copy = self.0.try_clone()?;
        // SAFETY: the handle owns this descriptor, which therefore stays open and the same.
        Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        // SAFETY: the pointer and the length are those of one slice.
        checked(unsafe { libc::send(self.0.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), 0) })
            .map(drop)
    }

    /// Reads one datagram, or only looks at it if `peek`. `None` means that there is none.
    pub fn receive<'a>(&self, buffer: &'a mut [u8], peek: bool) -> io::Result<Option<&'a [u8]>> {
        let flags = if peek { libc::MSG_PEEK } else { 0 };
        // SAFETY: the pointer and the length are those of one exclusive slice.
        let result = unsafe {
            libc::recv(self.0.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len(), flags)
        };
        Ok(unless_empty(result)?.map(|length| &buffer[..length]))
    }

    /// Reads as many datagrams as are waiting and fit.
    pub fn receive_many(&self, into: &mut Datagrams) -> io::Result<()> {
        let mut vectors = into
            .slots
            .each_mut()
            .map(|slot| libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() });
        let mut headers = vectors.each_mut().map(|vector| {
            // SAFETY: the header holds only integers and pointers, for which zero is valid.
            let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            header
        });
        let (fd, count) = (self.0.as_raw_fd(), headers.len() as u32);
        // SAFETY: each of the `count` headers points to its own vector and slot, all of which
        // outlive the call.
        let result = unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), count, 0, ptr::null_mut()) };
        into.filled = unless_empty(result as isize)?.unwrap_or(0);
        for (length, header) in into.lengths.iter_mut().zip(&headers[..into.filled]) {
            *length = header.msg_len as usize;
        }
        Ok(())
    }

    fn set(&self, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
        let (value, size) = ((&raw const value).cast(), size_of::<c_int>() as libc::socklen_t);
        // SAFETY: the pointer is to a live integer of the stated size.
        checked(unsafe { libc::setsockopt(self.0.as_raw_fd(), level, option, value, size) } as isize)
            .map(drop)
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

/// The user that this process's sockets belong to.
pub fn owner() -> u32 {
    // SAFETY: the call takes no arguments and cannot fail.
    unsafe { libc::geteuid() }
}

fn checked(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn unless_empty(result: isize) -> io::Result<Option<usize>> {
    match checked(result) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
