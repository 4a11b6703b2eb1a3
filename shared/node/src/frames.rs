//! Frames: a little-endian `u32` length, then one message in Borsh, in the link's dialect.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_protocol::dialect::{Dialect, Wire};
use borsh::BorshSerialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

/// The largest frame to or from a gateway, and from a server to an owner.
pub const SMALL_FRAME: usize = 4 << 20;

/// The largest frame from an owner or between servers.
pub const LARGE_FRAME: usize = 32 << 20;

/// A link that is silent for this long is dead. Both ends speak at least once a second.
pub const IDLE: Duration = Duration::from_secs(10);

/// Buffers that grew past this are given back after use.
const KEPT_BUFFER: usize = 512 << 10;

/// Why a link ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The peer hung up.
    #[error("the other end closed the connection")]
    Closed,
    /// The transport failed.
    #[error("{0}")]
    Io(io::Error),
    /// The peer stalled.
    #[error("nothing came for {} seconds", IDLE.as_secs())]
    Idle,
    /// The peer announced more than it may send.
    #[error("a frame of {0} bytes is over the limit of {1}")]
    Oversized(usize, usize),
    /// The peer sent something that is no message.
    #[error("a frame could not be decoded")]
    Malformed,
    /// The peer does not read as fast as we write.
    #[error("the queue of unsent messages is full")]
    Overflow,
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        // Frames carry their lengths, so a close without TLS's goodbye hides nothing.
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Closed } else { Self::Io(error) }
    }
}

/// The reading half of a link.
pub struct Inbox<R> {
    stream: R,
    frame: Vec<u8>,
    limit: usize,
    dialect: Dialect,
}

impl<R: AsyncRead + Unpin> Inbox<R> {
    /// Reads frames of at most `limit` bytes.
    pub fn new(stream: R, limit: usize) -> Self {
        Self { stream, frame: Vec::new(), limit, dialect: Dialect::default() }
    }

    /// For a link whose handshake chose this dialect.
    pub fn speaking(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// The next message. The link is unusable if this future is dropped midway.
    pub async fn next<T: Wire>(&mut self) -> Result<T, LinkError> {
        // Frames that are already decrypted need no system call, so a flood of them would never yield.
        tokio::task::coop::consume_budget().await;
        let length = unless_idle(self.stream.read_u32_le()).await? as usize;
        if length > self.limit {
            return Err(LinkError::Oversized(length, self.limit));
        }
        // Memory grows with what arrives, not with what is announced.
        while self.frame.len() < length {
            let missing = length - self.frame.len();
            self.frame.reserve(missing.min(KEPT_BUFFER));
            if unless_idle((&mut self.stream).take(missing as u64).read_buf(&mut self.frame))
                .await?
                == 0
            {
                return Err(LinkError::Closed);
            }
        }
        let message = match self.dialect {
            Dialect::First => borsh::from_slice::<T::First>(&self.frame).map(Into::into),
            Dialect::Second => borsh::from_slice(&self.frame),
        };
        recycle(&mut self.frame);
        message.map_err(|_| LinkError::Malformed)
    }
}

async fn unless_idle<T>(read: impl Future<Output = io::Result<T>>) -> Result<T, LinkError> {
    Ok(tokio::time::timeout(IDLE, read).await.map_err(|_| LinkError::Idle)??)
}

fn recycle(buffer: &mut Vec<u8>) {
    buffer.clear();
    buffer.shrink_to(KEPT_BUFFER);
}

/// The writing half of a link. Sending never waits: messages gather in a buffer, and whatever has
/// gathered goes out in one write.
#[derive(Clone, Default)]
pub struct Outbox(Arc<Queue>);

#[derive(Default)]
struct Queue {
    dialect: Dialect,
    unsent: Mutex<Vec<u8>>,
    filled: Notify,
    overflowed: Notify,
}

impl Outbox {
    /// For a link whose handshake chose this dialect.
    pub fn speaking(dialect: Dialect) -> Self {
        Self(Arc::new(Queue { dialect, ..Queue::default() }))
    }

    /// The link's dialect.
    pub fn dialect(&self) -> Dialect {
        self.0.dialect
    }

    /// Queues a message. False if the link's dialect has no words for it.
    pub fn send(&self, message: &impl Wire) -> bool {
        match self.0.dialect {
            Dialect::First => message.to_first().map(|first| self.push(&first)).is_some(),
            Dialect::Second => {
                self.push(message);
                true
            }
        }
    }

    /// Past twice [`LARGE_FRAME`] the link ends instead, because a gap in the stream would go
    /// unnoticed and a reconnection does not.
    fn push(&self, message: &impl BorshSerialize) {
        let mut unsent = self.0.unsent.lock().expect("no panic holds the lock");
        let start = unsent.len();
        if start > 2 * LARGE_FRAME {
            return self.0.overflowed.notify_one();
        }
        unsent.extend([0; 4]);
        message.serialize(&mut *unsent).expect("writing to memory cannot fail");
        let length = (unsent.len() - start - 4) as u32;
        unsent[start..start + 4].copy_from_slice(&length.to_le_bytes());
        self.0.filled.notify_one();
    }

    /// Whether both write to one link.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Writes messages as they are queued, until the link fails.
    pub async fn drain(&self, mut stream: impl AsyncWrite + Unpin) -> LinkError {
        let writing = async {
            let mut spare = Vec::new();
            loop {
                self.0.filled.notified().await;
                if let Err(error) = self.write(&mut stream, &mut spare).await {
                    return error.into();
                }
            }
        };
        tokio::select! {
            biased;
            error = writing => error,
            () = self.0.overflowed.notified() => LinkError::Overflow,
        }
    }

    /// Writes what is queued now.
    pub async fn flush(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        self.write(&mut stream, &mut Vec::new()).await
    }

    async fn write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        spare: &mut Vec<u8>,
    ) -> io::Result<()> {
        std::mem::swap(&mut *self.0.unsent.lock().expect("no panic holds the lock"), spare);
        stream.write_all(spare).await?;
        recycle(spare);
        stream.flush().await
    }
}

#[cfg(test)]
mod tests {
    use blindwall_protocol::message::PeerMessage;

    use super::*;

    #[tokio::test]
    async fn messages_of_any_size_arrive_whole_and_in_order() {
        let messages = [vec![], vec![7u8; 3 * KEPT_BUFFER], vec![1, 2, 3]];
        let (outbox, mut bytes) = (Outbox::default(), Vec::new());
        assert!(messages.iter().all(|message| outbox.send(&PeerMessage::Log(message.clone()))));
        outbox.flush(&mut bytes).await.unwrap();

        let mut inbox = Inbox::new(&bytes[..], SMALL_FRAME);
        for message in messages {
            assert!(matches!(inbox.next().await, Ok(PeerMessage::Log(bytes)) if bytes == message));
        }
        assert!(matches!(inbox.next::<PeerMessage>().await, Err(LinkError::Closed)));
    }

    #[tokio::test]
    async fn an_oversized_frame_is_refused_before_it_is_read() {
        let mut inbox = Inbox::new(&[0xff; 4][..], SMALL_FRAME);
        assert!(matches!(inbox.next::<PeerMessage>().await, Err(LinkError::Oversized(..))));
    }

    #[tokio::test]
    async fn a_peer_that_never_reads_ends_the_link() {
        let (outbox, (near, _far)) = (Outbox::default(), tokio::io::duplex(64));
        (0..4).for_each(|_| outbox.push(&vec![0u8; LARGE_FRAME]));
        assert!(matches!(outbox.drain(near).await, LinkError::Overflow));
    }
}
