//! Keeping a link up to each other server, and passing on what comes over it. Of each pair of
//! servers, the lower id dials. A link starts with the lineage, since either end may have missed a change.

mod quota;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_mpc::Party;
use blindwall_node::Node;
use blindwall_node::dial::SeatDialer;
use blindwall_node::frames::{IDLE, Inbox, LARGE_FRAME, LinkError, Outbox};
use blindwall_node::tls::{self, Credential, Stream};
use blindwall_protocol::Version;
use blindwall_protocol::lineage::{Amendments, Astray};
use blindwall_protocol::message::{Computation, PeerMessage, Step, VaultMessage};
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;

use self::quota::{Quota, rest_after_resending};
use crate::agreed::{Event, LogHandle};
use crate::metrics::Metrics;
use crate::peers::Links;
use crate::repair::Donor;
use crate::threads::lock;
use crate::vaults::{Vault, Vaults};

/// How often a server that has moved calls a peer that has not found it.
const REMINDER: Duration = Duration::from_secs(1);

/// How long a peer's link rests after it sends a lineage, which costs us more than it does the peer.
const LINEAGE_REST: Duration = Duration::from_millis(1);

/// The most callers at once that have yet to prove that they have a seat.
const MAX_STRANGERS: usize = 16;

pub struct PeerLinks {
    node: Arc<Node>,
    links: Arc<Links>,
    vaults: Arc<Vaults>,
    log: LogHandle,
    donor: Donor,
    metrics: Arc<Metrics>,
    strangers: Semaphore,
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
        let strangers = Semaphore::new(MAX_STRANGERS);
        let this = Arc::new(Self {
            node,
            links,
            vaults,
            log,
            donor,
            metrics,
            strangers,
            quotas,
            donating,
        });
        for peer in this.links.others().iter().filter(|&peer| peer > this.links.me) {
            tokio::spawn(this.clone().dial(peer));
        }
        for peer in this.links.others().iter().filter(|&peer| peer < this.links.me) {
            tokio::spawn(this.clone().remind(peer));
        }
        tokio::spawn(this.clone().heartbeat());
        this
    }

    /// Takes a link from a caller whose certificate says that it is a server.
    pub async fn accept(self: Arc<Self>, mut stream: Stream, caller: Credential) {
        let stranger = (!self.node.is_seated(&caller)).then(|| self.strangers.try_acquire());
        let Ok(stranger) = stranger.transpose() else { return };
        self.introduce(&mut stream).await;
        let is_seated = self.node.vet(&mut stream, &caller, lineage_in).await.is_ok();
        drop(stranger);
        match caller.name.party().filter(|_| is_seated) {
            Some(peer) if peer < self.links.me => self.converse(peer, &caller, stream).await,
            Some(_) => _ = self.node.hear_lineage(&mut stream, lineage_in).await,
            None => self.metrics.rejected.inc(),
        }
    }

    async fn dial(self: Arc<Self>, peer: Party) {
        let mut dialer = SeatDialer::new(self.node.clone(), peer);
        let mut reported = String::new();
        while !self.node.is_retired() {
            match dialer.dial(lineage_in).await.map_err(|error| error.to_string()) {
                Ok((mut stream, credential)) => {
                    self.introduce(&mut stream).await;
                    self.converse(peer, &credential, stream).await
                }
                Err(problem) if problem == reported => {}
                Err(problem) => {
                    tracing::warn!(server = peer.id(), problem, "cannot reach the peer");
                    reported = problem;
                }
            }
        }
    }

    /// Calls a lower server that has not dialed us, as it may have been down when we moved.
    async fn remind(self: Arc<Self>, peer: Party) {
        let mut dialer = SeatDialer::new(self.node.clone(), peer);
        while !self.node.is_retired() {
            tokio::time::sleep(REMINDER).await;
            let has_moved =
                self.node.lineage().charter().seats[self.links.me.index()].address.is_some();
            if has_moved
                && !self.links.linked().contains(peer)
                && let Ok((mut stream, _)) = dialer.dial(lineage_in).await
            {
                self.introduce(&mut stream).await;
                let _ = self.node.hear_lineage(&mut stream, lineage_in).await;
            }
        }
    }

    /// Sends the lineage. If that fails, so will whatever is done with the link next.
    async fn introduce(&self, stream: &mut Stream) {
        let amendments = self.node.lineage().amendments().clone();
        let outbox = Outbox::speaking(tls::dialect(stream));
        if !amendments.is_empty() && outbox.send(&PeerMessage::Lineage(amendments)) {
            let _ = tokio::time::timeout(IDLE, outbox.flush(stream)).await;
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

    async fn converse(self: &Arc<Self>, peer: Party, credential: &Credential, stream: Stream) {
        let dialect = tls::dialect(&stream);
        let link = self.links.attach(peer, dialect);
        tracing::info!(server = peer.id(), "linked to the peer");
        self.note_link(peer, true);
        self.report_progress();

        let (reader, writer) = tokio::io::split(stream);
        let error = tokio::select! {
            Err(error) = self.listen(peer, Inbox::new(reader, LARGE_FRAME).speaking(dialect)) => error.to_string(),
            error = link.outbox.drain(writer) => error.to_string(),
            () = self.node.unseated(credential) => "it was replaced".into(),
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
                // Our own log has the last word on one that parts from ours.
                PeerMessage::Lineage(amendments) => {
                    if self.node.learn(&amendments) == Err(Astray::Forged) {
                        return Err(LinkError::Malformed);
                    }
                    tokio::time::sleep(LINEAGE_REST).await;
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

fn lineage_in(message: PeerMessage) -> Option<Amendments> {
    match message {
        PeerMessage::Lineage(amendments) => Some(amendments),
        PeerMessage::Log(_) | PeerMessage::Vault(..) => None,
    }
}
