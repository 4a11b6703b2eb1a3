//! Netlink's framing: messages that carry attributes.

use std::{io, iter};

use libc::c_int;

use super::socket::Socket;

const HEADER: usize = 16;
/// The flags of a request for every object of a kind.
pub const DUMP: c_int = libc::NLM_F_DUMP;

/// One message from the kernel.
pub struct Message<'a> {
    pub kind: u16,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    /// The failure that this message reports, if it does.
    pub fn error(&self) -> Option<io::Error> {
        let carries_code = matches!(c_int::from(self.kind), libc::NLMSG_ERROR | libc::NLMSG_DONE);
        let code = i32::from_ne_bytes(*self.body.first_chunk().filter(|_| carries_code)?);
        (code < 0).then(|| io::Error::from_raw_os_error(code.saturating_neg()))
    }

    /// The attributes of a netfilter message, which follow its family, version and resource.
    pub fn netfilter_attributes(&self) -> &'a [u8] {
        self.body.get(4..).unwrap_or_default()
    }
}

/// Sends `request`, shows `each` the replies, and returns the first failure among them.
pub fn exchange(socket: &Socket, request: &[u8], mut each: impl FnMut(Message)) -> io::Result<()> {
    socket.send(request)?;
    // The kernel fills at most 32 KiB at a time.
    let mut buffer = [0; 32 << 10];
    let mut failure = None;
    loop {
        match socket.receive(&mut buffer, false) {
            Ok(None) => return failure.map_or(Ok(()), Err),
            Ok(Some(datagram)) => {
                for message in messages(datagram) {
                    failure = failure.or(message.error());
                    if c_int::from(message.kind) >= libc::NLMSG_MIN_TYPE {
                        each(message);
                    }
                }
            }
            // Replies were lost. Read the rest, so that none is taken for the next request's.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => failure = Some(error),
            Err(error) => return Err(error),
        }
    }
}

pub fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    iter::from_fn(move || {
        let header: &[u8; HEADER] = bytes.first_chunk()?;
        let length = u32::from_ne_bytes(*header.first_chunk()?) as usize;
        let body = bytes.get(HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message { kind: u16::from_ne_bytes([header[4], header[5]]), body })
    })
}

/// Each attribute's kind and value.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (c_int, &[u8])> {
    iter::from_fn(move || {
        let &[a, b, c, d] = bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((c_int::from(u16::from_ne_bytes([c, d])) & libc::NLA_TYPE_MASK, value))
    })
}

pub fn attribute(bytes: &[u8], kind: c_int) -> Option<&[u8]> {
    attributes(bytes).find_map(|(found, value)| (found == kind).then_some(value))
}

/// The value of one of netfilter's numeric attributes.
pub fn big_endian(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_be_bytes)
}

/// Appends a request whose `prefix`, a multiple of four bytes long, is followed by `attributes`.
pub fn write(
    buffer: &mut Vec<u8>,
    kind: u16,
    flags: c_int,
    prefix: &[u8],
    attributes: &[(c_int, &[u8])],
) {
    let start = buffer.len();
    buffer.extend([0; 4]);
    buffer.extend(kind.to_ne_bytes());
    buffer.extend(((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
    buffer.extend([0; 8]);
    buffer.extend(prefix);
    for &(kind, value) in attributes {
        buffer.extend((4 + value.len() as u16).to_ne_bytes());
        buffer.extend((kind as u16).to_ne_bytes());
        buffer.extend(value);
        buffer.resize(buffer.len().next_multiple_of(4), 0);
    }
    let length = (buffer.len() - start) as u32;
    buffer[start..start + 4].copy_from_slice(&length.to_ne_bytes());
}

/// The kind of a netfilter subsystem's message.
pub const fn netfilter_kind(subsystem: c_int, message: c_int) -> u16 {
    (subsystem << 8 | message) as u16
}

/// What comes before a netfilter message's attributes.
pub fn netfilter_prefix(family: c_int, resource: u16) -> [u8; 4] {
    let [high, low] = resource.to_be_bytes();
    [family as u8, libc::NFNETLINK_V0 as u8, high, low]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_read_back_and_cut_ones_are_left_out() {
        let mut buffer = Vec::new();
        write(&mut buffer, 20, 0, &[0; 4], &[(1, b"odd"), (2 | libc::NLA_F_NESTED, b"even")]);
        let first = buffer.len();
        write(&mut buffer, 21, 0, &[0; 4], &[]);

        let message = messages(&buffer).next().unwrap();
        let found: Vec<_> = attributes(message.netfilter_attributes()).collect();
        assert_eq!(found, [(1, &b"odd"[..]), (2, &b"even"[..])]);
        for cut in 0..=buffer.len() {
            let whole = usize::from(cut >= first) + usize::from(cut == buffer.len());
            assert_eq!(messages(&buffer[..cut]).count(), whole);
        }
        assert_eq!(messages(&[0; 64]).count() + attributes(&[0; 64]).count(), 0);
    }
}
