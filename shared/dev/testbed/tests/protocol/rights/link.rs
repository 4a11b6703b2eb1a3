//! One bare connection to a server, which shows all that the server sends.

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::frames::{Inbox, LARGE_FRAME, LinkError, Outbox};
use blindwall_node::tls::{Dialer, Stream};
use blindwall_protocol::VaultName;
use blindwall_protocol::message::{
    ClientMessage, PeerMessage, Refusal, Reply, Request, ServerMessage, VaultMessage,
};
use tokio::io::{ReadHalf, WriteHalf};

pub struct Link {
    inbox: Inbox<ReadHalf<Stream>>,
    writer: WriteHalf<Stream>,
    sent: u64,
}

impl Link {
    pub async fn open(node: &Node, server: Party) -> Self {
        let mut dialer = Dialer::new(server, &node.addresses()[server.index()]);
        let (reader, writer) = tokio::io::split(dialer.dial(&node.tls).await.unwrap().0);
        Self { inbox: Inbox::new(reader, LARGE_FRAME), writer, sent: 0 }
    }

    pub async fn send(&mut self, vault: VaultName, request: Request) {
        self.sent += 1;
        let outbox = Outbox::default();
        outbox.send(&ClientMessage::Request { id: self.sent, vault, request });
        // A server that has turned the caller away may have closed the link. Reading shows that.
        outbox.flush(&mut self.writer).await.ok();
    }

    pub async fn next(&mut self) -> ServerMessage {
        self.inbox.next().await.unwrap()
    }

    /// How the last request ended.
    pub async fn outcome(&mut self) -> Result<Reply, Refusal> {
        loop {
            match self.next().await {
                ServerMessage::Reply { id, result } if id == self.sent => return result,
                ServerMessage::Goodbye(refusal) => return Err(refusal),
                _ => {}
            }
        }
    }

    /// Requires what a peer gets for talking nonsense: heartbeats, the lineage and the log at most, then the end.
    pub async fn assert_cut_off(&mut self) {
        loop {
            match self.inbox.next().await {
                Ok(
                    PeerMessage::Vault(_, VaultMessage::Progress(_))
                    | PeerMessage::Log(_)
                    | PeerMessage::Lineage(_),
                ) => {}
                Err(LinkError::Closed | LinkError::Io(_)) => return,
                other => panic!("a server was sent {other:?}"),
            }
        }
    }
}
