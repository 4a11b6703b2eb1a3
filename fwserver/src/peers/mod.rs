//! The links between servers. Of each pair, the lower id dials.

mod mailbox;
mod transcript;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{Holding, PeerMessage, Session, Step};
use blindwall_protocol::tls::{Credential, Dialer, Stream};
use blindwall_protocol::wire::{Inbox, LARGE_FRAME, LinkError, Outbox};
use tokio::sync::{Notify, Semaphore};

pub use self::mailbox::{Exchange, Mailbox};
pub use self::transcript::{Transcript, Transcripts};
use crate::agreed::Event;
use crate::repair;
use crate::server::{Server, lock};

/// The bytes of one peer's messages that may wait for the log.
const LOG_QUOTA: usize = 2 * LARGE_FRAME;

/// The most of them in number. The log takes all peers' messages in turn, and each may cost it a
/// signature check.
const LOG_MESSAGES: usize = 64;

/// A peer's steps wait under this many separate quotas: one for updates and repairs, and the rest
/// for the lookups of different clients, so that one client's litter cannot crowd out the others.
const STEP_QUOTAS: usize = 8;
const STEP_QUOTA: usize = 16 << 20;

/// What a waiting step costs beside its payload.
const STEP_OVERHEAD: usize = 256;

/// How long a peer's link rests after each request to resend, and for each byte resent.
const RESEND_PAUSE: Duration = Duration::from_millis(1);
const RESEND_PAUSE_PER_BYTE: Duration = Duration::from_nanos(50);

pub struct Peers(Vec<Peer>);

struct Peer {
    link: Mutex<Option<Link>>,
    /// What it last said of its shares.
    holding: Mutex<Option<Holding>>,
    log_quota: Arc<Semaphore>,
    step_quotas: [Arc<Semaphore>; STEP_QUOTAS],
    repair_quota: Arc<Semaphore>,
    /// Held while blinding for it, so that its requests take one core at most.
    repairing: Mutex<()>,
}

struct Link {
    outbox: Outbox,
    replaced: Arc<Notify>,
}

impl Peers {
    pub fn new(servers: usize) -> Self {
        let quota = |permits| Arc::new(Semaphore::new(permits));
        let peer = |_| Peer {
            link: Mutex::default(),
            holding: Mutex::default(),
            log_quota: quota(LOG_QUOTA),
            step_quotas: std::array::from_fn(|_| quota(STEP_QUOTA)),
            repairing: Mutex::default(),
            repair_quota: quota(4 * repair::WINDOW),
        };
        Self((0..servers).map(peer).collect())
    }

    /// The version of a peer's shares, by its own account.
    pub fn applied(&self, peer: Party) -> Option<u64> {
        lock(&self.0[peer.index()].holding).and_then(Holding::version)
    }

    pub fn is_linked(&self, peer: Party) -> bool {
        lock(&self.0[peer.index()].link).is_some()
    }
}

impl Server {
    /// Sends to those of the peers whose links are up.
    pub fn send(&self, to: PartySet, message: &PeerMessage) {
        for (party, peer) in
            self.node.cluster.parties().zip(&self.peers.0).filter(|(party, _)| to.contains(*party))
        {
            if let Some(link) = &*lock(&peer.link) {
                self.egress.to_peer(&link.outbox, party, message);
            }
        }
    }

    pub fn broadcast(&self, message: &PeerMessage) {
        self.send(self.others().collect(), message);
    }

    /// Tells every peer how far our shares are.
    pub fn report_progress(&self) {
        let holding = *self.holding.borrow();
        self.broadcast(&PeerMessage::Progress(holding));
    }
}

/// Keeps a link up to every higher server.
pub fn dial(server: &Arc<Server>) {
    for peer in server.others().filter(|&peer| peer > server.me) {
        let server = server.clone();
        tokio::spawn(async move {
            let mut dialer = Dialer::new(peer, &server.node.addresses()[peer.index()]);
            let mut reported = String::new();
            loop {
                match dialer.dial(&server.node.tls).await.map_err(|error| error.to_string()) {
                    Ok((stream, _)) => converse(&server, peer, stream).await,
                    Err(problem) if problem == reported => {}
                    Err(problem) => {
                        tracing::warn!(server = peer.id(), problem, "cannot reach the peer");
                        reported = problem;
                    }
                }
            }
        });
    }
}

/// Takes a link from a caller whose certificate says that it is a server.
pub async fn accept(server: Arc<Server>, stream: Stream, caller: Credential) {
    let genuine = |peer: &Party| {
        *peer < server.me && caller.is(&server.node.cluster.description.servers[peer.index()])
    };
    match caller.name.party().filter(genuine) {
        Some(peer) => converse(&server, peer, stream).await,
        None => server.metrics.rejected.inc(),
    }
}

/// Once a second: keeps idle links open, and drops messages that nobody came for.
pub async fn heartbeat(server: Arc<Server>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        server.report_progress();
        server.mailbox.sweep();
    }
}

async fn converse(server: &Arc<Server>, party: Party, stream: Stream) {
    let peer = &server.peers.0[party.index()];
    let (outbox, replaced) = (Outbox::default(), Arc::new(Notify::new()));
    match lock(&peer.link).replace(Link { outbox: outbox.clone(), replaced: replaced.clone() }) {
        Some(old) => old.replaced.notify_one(),
        None => server.metrics.peers.inc(),
    }
    tracing::info!(server = party.id(), "linked to the peer");
    server.log.send(Event::Link(party, true));
    server.report_progress();

    let (reader, writer) = tokio::io::split(stream);
    let error = tokio::select! {
        Err(error) = listen(server, party, Inbox::new(reader, LARGE_FRAME)) => error,
        error = outbox.drain(writer) => error,
        () = replaced.notified() => return,
    };
    if lock(&peer.link).take_if(|link| link.outbox.is(&outbox)).is_some() {
        tracing::warn!(server = party.id(), %error, "lost the link to the peer");
        server.metrics.peers.dec();
        server.log.send(Event::Link(party, false));
    }
}

async fn listen(
    server: &Arc<Server>,
    from: Party,
    mut inbox: Inbox<impl tokio::io::AsyncRead + Unpin>,
) -> Result<(), LinkError> {
    let peer = &server.peers.0[from.index()];
    loop {
        match inbox.next().await? {
            PeerMessage::Progress(holding) => *lock(&peer.holding) = Some(holding),
            PeerMessage::Log(bytes) => {
                let cost = bytes.len().max(LOG_QUOTA / LOG_MESSAGES) as u32;
                if let Ok(permit) = peer.log_quota.clone().acquire_many_owned(cost).await {
                    server.log.send(Event::Message(from, bytes, permit));
                }
            }
            PeerMessage::Step(step) => {
                let quota = peer.step_quotas[quota_of(step.session)].clone();
                if let Ok(permit) =
                    quota.try_acquire_many_owned((step.payload.len() + STEP_OVERHEAD) as u32)
                {
                    server.mailbox.deliver(from, step, permit);
                }
            }
            PeerMessage::Resend(version) => {
                let mut pause = RESEND_PAUSE;
                for (step, payload) in server.transcripts.sent_to(from, version) {
                    pause += RESEND_PAUSE_PER_BYTE * payload.len() as u32;
                    let step = Step { session: Session::Update(version), step, payload };
                    server.send(PartySet::from_iter([from]), &PeerMessage::Step(step));
                }
                // A few bytes ask for many, so asking must not be free.
                tokio::time::sleep(pause).await;
            }
            PeerMessage::Repair(part) => {
                if let Ok(permit) = peer.repair_quota.clone().try_acquire_owned() {
                    let server = server.clone();
                    tokio::task::spawn_blocking(move || {
                        let _turn = (lock(&server.peers.0[from.index()].repairing), permit);
                        repair::help(&server, from, part);
                    });
                }
            }
        }
    }
}

fn quota_of(session: Session) -> usize {
    match session {
        Session::Update(_) | Session::Repair(_) => 0,
        Session::Lookup(batch) if batch.client.role == Role::Admin => 1,
        Session::Lookup(batch) => 2 + usize::from(batch.client.number) % (STEP_QUOTAS - 2),
    }
}
