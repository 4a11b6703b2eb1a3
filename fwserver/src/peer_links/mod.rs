//! Keeping a link up to each other server, and passing on what comes over it. Of each pair of
//! servers, the lower id dials.

mod quota;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::frames::{Inbox, LARGE_FRAME, LinkError};
use blindwall_node::tls::{Credential, Dialer, Stream};
use blindwall_protocol::Version;
use blindwall_protocol::message::{Computation, PeerMessage, Step};
use tokio::io::AsyncRead;

use self::quota::{Quota, rest_after_resending};
use crate::agreed::{Event, LogHandle};
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::repair::Donor;
use crate::store::Store;
use crate::threads::lock;

pub struct PeerLinks {
    node: Arc<Node>,
    peers: Arc<Peers>,
    store: Arc<Store>,
    log: LogHandle,
    donor: Donor,
    metrics: Arc<Metrics>,
    quotas: [Quota; Party::MAX],
    /// Locked while blinding for a peer, so that its requests take one core at most.
    donating: [Mutex<()>; Party::MAX],
}

impl PeerLinks {
    /// Starts dialing every higher server, and the heartbeat.
    pub fn start(
        node: Arc<Node>,
        peers: Arc<Peers>,
        store: Arc<Store>,
        log: LogHandle,
        donor: Donor,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let (quotas, donating) = Default::default();
        let links = Arc::new(Self { node, peers, store, log, donor, metrics, quotas, donating });
        for peer in links.peers.others().iter().filter(|&peer| peer > links.peers.me) {
            tokio::spawn(links.clone().dial(peer));
        }
        tokio::spawn(links.clone().heartbeat());
        links
    }

    /// Takes a link from a caller whose certificate says that it is a server.
    pub async fn accept(self: Arc<Self>, stream: Stream, caller: Credential) {
        let servers = &self.node.cluster.description.servers;
        let genuine = |peer: &Party| *peer < self.peers.me && caller.is(&servers[peer.index()]);
        match caller.name.party().filter(genuine) {
            Some(peer) => self.converse(peer, stream).await,
            None => self.metrics.rejected.inc(),
        }
    }

    async fn dial(self: Arc<Self>, peer: Party) {
        let mut dialer = Dialer::new(peer, &self.node.addresses()[peer.index()]);
        let mut reported = String::new();
        loop {
            match dialer.dial(&self.node.tls).await.map_err(|error| error.to_string()) {
                Ok((stream, _)) => self.converse(peer, stream).await,
                Err(problem) if problem == reported => {}
                Err(problem) => {
                    tracing::warn!(server = peer.id(), problem, "cannot reach the peer");
                    reported = problem;
                }
            }
        }
    }

    /// Once a second: keeps idle links open, and drops messages that nobody came for.
    async fn heartbeat(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.peers.broadcast(&PeerMessage::Progress(self.store.state()));
            self.peers.mailbox.sweep();
        }
    }

    async fn converse(self: &Arc<Self>, peer: Party, stream: Stream) {
        let link = self.peers.attach(peer);
        tracing::info!(server = peer.id(), "linked to the peer");
        self.note_link(peer, true);
        self.peers.broadcast(&PeerMessage::Progress(self.store.state()));

        let (reader, writer) = tokio::io::split(stream);
        let error = tokio::select! {
            Err(error) = self.listen(peer, Inbox::new(reader, LARGE_FRAME)) => error,
            error = link.outbox.drain(writer) => error,
            () = link.replaced.notified() => return,
        };
        if self.peers.detach(peer, &link) {
            tracing::warn!(server = peer.id(), %error, "lost the link to the peer");
            self.note_link(peer, false);
        }
    }

    fn note_link(&self, peer: Party, up: bool) {
        self.metrics.peers.set(self.peers.linked().len() as i64);
        self.log.send(Event::Link(peer, up));
    }

    async fn listen(
        self: &Arc<Self>,
        from: Party,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
    ) -> Result<(), LinkError> {
        let quota = &self.quotas[from.index()];
        loop {
            match inbox.next().await? {
                PeerMessage::Progress(shares) => self.peers.note_shares(from, shares),
                PeerMessage::Log(bytes) => {
                    let permit = quota.log_message(bytes.len()).await;
                    self.log.send(Event::Message(from, bytes, permit));
                }
                PeerMessage::Step(step) => {
                    if let Some(permit) = quota.step(&step) {
                        self.peers.mailbox.deliver(from, step, permit);
                    }
                }
                PeerMessage::Resend(version) => {
                    let bytes = self.resend(from, version);
                    tokio::time::sleep(rest_after_resending(bytes)).await;
                }
                PeerMessage::Repair(part) => {
                    let Some(permit) = quota.repair() else { continue };
                    let this = self.clone();
                    tokio::task::spawn_blocking(move || {
                        let _turn = (lock(&this.donating[from.index()]), permit);
                        let step = this.donor.answer(&this.store.memory, from, part);
                        this.peers.send(from.into(), &PeerMessage::Step(step));
                    });
                }
            }
        }
    }

    /// Sends a peer again what we sent it for an update, and counts the bytes.
    fn resend(&self, peer: Party, version: Version) -> usize {
        let mut bytes = 0;
        for (step, payload) in self.store.transcripts.sent_to(peer, version) {
            bytes += payload.len();
            let step = Step { computation: Computation::Update(version), step, payload };
            self.peers.send(peer.into(), &PeerMessage::Step(step));
        }
        bytes
    }
}
