//! Reaching whoever has a server's seat now, and telling it from those who had it before.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use blindwall_mpc::Party;
use blindwall_protocol::charter::Charter;
use blindwall_protocol::dialect::Wire;
use blindwall_protocol::lineage::{Amendments, Astray};

use crate::Node;
use crate::frames::{Inbox, SMALL_FRAME};
use crate::tls::{self, Credential, Dialer, Stream};

/// How long a server may take over its lineage. One that is known to be retired gets less, since its
/// successor is not dialed meanwhile.
const LINEAGE_TIME: Duration = Duration::from_secs(5);
const RETIRED_TIME: Duration = Duration::from_secs(1);

/// Dials one seat again and again. The charter's address for it is tried first, and then the one in
/// this machine's configuration, which may be a way round a NAT, or an operator's hint.
pub struct SeatDialer {
    node: Arc<Node>,
    seat: Party,
    dialers: Vec<(String, Dialer)>,
}

impl SeatDialer {
    /// Has yet to dial.
    pub fn new(node: Arc<Node>, seat: Party) -> Self {
        Self { node, seat, dialers: Vec::new() }
    }

    /// One attempt at each address, until one answers with the seat's key. `lineage_in` takes the
    /// amendments from a message that has them. The error is that of the first address.
    pub async fn dial<T: Wire>(
        &mut self,
        lineage_in: impl Fn(T) -> Option<Amendments>,
    ) -> io::Result<(Stream, Credential)> {
        let mut addresses =
            vec![self.node.address(self.seat), self.node.addresses()[self.seat.index()].clone()];
        addresses.dedup();
        if self.dialers.iter().map(|(address, _)| address).ne(&addresses) {
            self.dialers =
                addresses.into_iter().map(|it| (it.clone(), Dialer::new(self.seat, &it))).collect();
        }
        let mut failure = None;
        for (_, dialer) in &mut self.dialers {
            let attempt = async {
                let (mut stream, server) = dialer.dial(&self.node.tls).await?;
                self.node.vet(&mut stream, &server, &lineage_in).await?;
                Ok((stream, server))
            };
            match attempt.await {
                Ok(link) => return Ok(link),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.expect("there is at least one address"))
    }
}

impl Node {
    /// Fails unless the server at the other end has a seat. If its key is news, its first message
    /// must prove that. If it is retired, that message may still tell who came after it.
    pub async fn vet<T: Wire>(
        &self,
        stream: &mut Stream,
        server: &Credential,
        lineage_in: impl Fn(T) -> Option<Amendments>,
    ) -> io::Result<()> {
        if self.is_seated(server) {
            return Ok(());
        }
        let is_retired = || self.lineage().charter().retired.contains(&server.key);
        let patience = if is_retired() { RETIRED_TIME } else { LINEAGE_TIME };
        if let Ok(heard) =
            tokio::time::timeout(patience, self.hear_lineage(stream, lineage_in)).await
        {
            heard.map_err(io::Error::other)?;
        }
        match is_retired() {
            _ if self.is_seated(server) => Ok(()),
            true => Err(io::Error::other("the machine there was replaced; start its successor")),
            false => Err(io::Error::other("its key is not that of this server")),
        }
    }

    /// Reads a link's next message, and learns from it if it has amendments.
    pub async fn hear_lineage<T: Wire>(
        &self,
        stream: &mut Stream,
        lineage_in: impl Fn(T) -> Option<Amendments>,
    ) -> Result<(), Astray> {
        let dialect = tls::dialect(stream);
        let mut inbox = Inbox::new(stream, SMALL_FRAME).speaking(dialect);
        let first = tokio::time::timeout(LINEAGE_TIME, inbox.next()).await;
        first
            .ok()
            .and_then(Result::ok)
            .and_then(lineage_in)
            .map_or(Ok(()), |amendments| self.learn(&amendments))
    }

    /// Ends once a server no longer has its seat, and its link must go.
    pub async fn unseated(&self, server: &Credential) {
        let _ = self.watch_lineage().wait_for(|lineage| !has_seat(lineage.charter(), server)).await;
    }

    /// Whether this machine is a server that has been replaced.
    pub fn is_retired(&self) -> bool {
        self.lineage().charter().retired.contains(&self.credential.key)
    }

    /// Whether the latest charter gives a server its seat.
    pub fn is_seated(&self, server: &Credential) -> bool {
        has_seat(self.lineage().charter(), server)
    }
}

fn has_seat(charter: &Charter, server: &Credential) -> bool {
    charter.seats.iter().any(|seat| server.is(&seat.member))
}
