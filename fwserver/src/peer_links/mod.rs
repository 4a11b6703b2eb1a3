//! Keeping a link up to each other server, and passing on what comes over it. Of each pair of
//! servers, the lower id dials.

mod quota;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::frames::{Inbox, LARGE_FRAME, LinkError};
use blindwall_node::tls::{self, Credential, Dialer, Stream};
use blindwall_protocol::Version;
use blindwall_protocol::message::{Computation, PeerMessage, Step, VaultMessage};
use tokio::io::AsyncRead;

use self::quota::{Quota, rest_after_resending};
use crate::agreed::{Event, LogHandle};
use crate::metrics::Metrics;
use crate::peers::Links;
use crate::repair::Donor;
use crate::threads::lock;
use crate::vaults::{Vault, Vaults};

pub struct PeerLinks {
    node: Arc<Node>,
    links: Arc<Links>,
    vaults: Arc<Vaults>,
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
        links: Arc<Links>,
        vaults: Arc<Vaults>,
        log: LogHandle,
        donor: Donor,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let (quotas, donating) = Default::default();
        let this = Arc::new(Self { node, links, vaults, log, donor, metrics, quotas, donating });
        for peer in this.links.others().iter().filter(|&peer| peer > this.links.me) {
            tokio::spawn(this.clone().dial(peer));
        }
        tokio::spawn(this.clone().heartbeat());
        this
    }

    /// Takes a link from a caller whose certificate says that it is a server.
    pub async fn accept(self: Arc<Self>, stream: Stream, caller: Credential) {
        let servers = &self.node.cluster.description.servers;
        let genuine = |peer: &Party| *peer < self.links.me && caller.is(&servers[peer.index()]);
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
            self.report_progress();
            self.vaults.all().values().for_each(|vault| vault.peers.mailbox.sweep());
        }
    }

    fn report_progress(&self) {
        for vault in self.vaults.all().values() {
            vault.peers.broadcast(VaultMessage::Progress(vault.store.state()));
        }
    }

    async fn converse(self: &Arc<Self>, peer: Party, stream: Stream) {
        let dialect = tls::dialect(&stream);
        let link = self.links.attach(peer, dialect);
        tracing::info!(server = peer.id(), "linked to the peer");
        self.note_link(peer, true);
        self.report_progress();

        let (reader, writer) = tokio::io::split(stream);
        let error = tokio::select! {
            Err(error) = self.listen(peer, Inbox::new(reader, LARGE_FRAME).speaking(dialect)) => error,
            error = link.outbox.drain(writer) => error,
            () = link.replaced.notified() => return,
        };
        if self.links.detach(peer, &link) {
            tracing::warn!(server = peer.id(), %error, "lost the link to the peer");
            self.note_link(peer, false);
        }
    }

    fn note_link(&self, peer: Party, up: bool) {
        self.metrics.peers.set(self.links.linked().len() as i64);
        self.log.send(Event::Link(peer, up));
    }

    async fn listen(
        self: &Arc<Self>,
        from: Party,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
    ) -> Result<(), LinkError> {
        loop {
            match inbox.next().await? {
                PeerMessage::Log(bytes) => {
                    let permit = self.quotas[from.index()].log_message(bytes.len()).await;
                    self.log.send(Event::Message(from, bytes, permit));
                }
                // What is about a vault that we have yet to start comes again, or is asked for.
                PeerMessage::Vault(name, message) => {
                    if let Some(vault) = self.vaults.get(name) {
                        self.take(from, vault, message).await;
                    }
                }
            }
        }
    }

    async fn take(self: &Arc<Self>, from: Party, vault: Arc<Vault>, message: VaultMessage) {
        let quota = &self.quotas[from.index()];
        match message {
            VaultMessage::Progress(shares) => vault.peers.note_shares(from, shares),
            VaultMessage::Step(step) => {
                if let Some(permit) = quota.step(vault.name, &step) {
                    vault.peers.mailbox.deliver(from, step, permit);
                }
            }
            VaultMessage::Resend(version) => {
                tokio::time::sleep(rest_after_resending(resend(&vault, from, version))).await;
            }
            VaultMessage::Repair(part) => {
                let Some(permit) = quota.repair(vault.name) else { return };
                let this = self.clone();
                tokio::task::spawn_blocking(move || {
                    let _turn = (lock(&this.donating[from.index()]), permit);
                    let step = this.donor.answer(&vault, from, part);
                    vault.peers.send(from.into(), VaultMessage::Step(step));
                });
            }
        }
    }
}

/// Sends a peer again what we sent it for an update, and counts the bytes.
fn resend(vault: &Vault, peer: Party, version: Version) -> usize {
    let mut bytes = 0;
    for (step, payload) in vault.store.transcripts.sent_to(peer, version) {
        bytes += payload.len();
        let step = Step { computation: Computation::Update(version), step, payload };
        vault.peers.send(peer.into(), VaultMessage::Step(step));
    }
    bytes
}
