//! One connection from a gateway or an admin.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use blindwall_mpc::PartySet;
use blindwall_node::frames::{IDLE, Inbox, LARGE_FRAME, LinkError, Outbox, SMALL_FRAME};
use blindwall_node::tls::{self, Credential, Stream};
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::{
    ClientMessage, HEARTBEAT, Lookup, MAX_BATCH, Refusal, Reply, Request, ServerMessage, Status,
};
use blindwall_protocol::rights::{Lookups, Rights};
use blindwall_protocol::vote::BatchId;
use prometheus::IntCounter;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::JoinSet;

use super::admin::AdminService;
use super::lookup::LookupService;
use super::quota::Quotas;
use crate::egress::Egress;
use crate::metrics::Metrics;
use crate::state::Chain;
use crate::store::Store;
use crate::threads::lock;

/// The bytes that one connection's unfinished requests may take up.
const ROOM: usize = 2 * LARGE_FRAME;

/// What all connections from clients share.
pub struct Clients {
    pub lookups: LookupService,
    pub admin: AdminService,
    pub quotas: Quotas,
    pub chain: watch::Receiver<Chain>,
    pub store: Arc<Store>,
    pub egress: Arc<Egress>,
    pub metrics: Arc<Metrics>,
}

impl Clients {
    fn is_enrolled(&self, caller: &Credential) -> bool {
        let chain = self.chain.borrow();
        chain.head().deal.enrolled(caller.name).is_some_and(|enrolled| caller.is(&enrolled.member))
    }
}

struct Connection {
    clients: Arc<Clients>,
    caller: Credential,
    rights: Rights,
    dialect: Dialect,
    outbox: Outbox,
    /// The peers to accuse in the next heartbeat.
    accused: Mutex<PartySet>,
    probes: IntCounter,
    limited: IntCounter,
}

/// Serves a caller whose certificate says that it is a client, until either side ends the link.
pub async fn serve(clients: Arc<Clients>, stream: Stream, caller: Credential) {
    let dialect = tls::dialect(&stream).unwrap_or(Dialect::First);
    let (reader, mut writer) = tokio::io::split(stream);
    let name = caller.name;
    let outbox = Outbox::default();
    let seat = if clients.is_enrolled(&caller) {
        clients.quotas.seat(name)
    } else {
        Err(Refusal::NotEnrolled)
    };
    let refusal = match seat {
        Ok(_seat) => {
            let rights = name.role.rights();
            let connection = Arc::new(Connection {
                clients: clients.clone(),
                caller,
                rights,
                dialect,
                outbox: outbox.clone(),
                accused: Mutex::default(),
                probes: clients.metrics.probes.with_label_values(&[name.to_string()]),
                limited: clients.metrics.limited.with_label_values(&[name.to_string()]),
            });
            let inbox =
                Inbox::new(reader, if rights.manages_lists { LARGE_FRAME } else { SMALL_FRAME });
            // In this order a reply is written in the same turn as its request is read.
            let ended = tokio::select! {
                biased;
                revoked = connection.announce() => Ok(revoked),
                ended = connection.listen(inbox) => ended,
                error = outbox.drain(&mut writer) => Err(error),
            };
            match ended {
                Ok(refusal) => refusal,
                Err(error) => return tracing::debug!(%name, %error, "the client is gone"),
            }
        }
        Err(refusal) => refusal,
    };
    tracing::debug!(%name, %refusal, "turning the client away");
    clients.metrics.rejected.inc();
    clients.egress.to_client(&outbox, ServerMessage::Goodbye(refusal));
    let _ = tokio::time::timeout(IDLE, outbox.flush(writer)).await;
}

impl Connection {
    /// Sends each new version and a heartbeat, until the caller is revoked.
    async fn announce(&self) -> Refusal {
        let mut chain = self.clients.chain.clone();
        let mut share_state = self.clients.store.watch_state();
        let mut announced = None;
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        heartbeat.reset();
        while self.clients.is_enrolled(&self.caller) {
            let shares = *share_state.borrow_and_update();
            // An admin builds on what is decided. A gateway must not move to where nobody can answer.
            let is_ready = |version| self.rights.manages_lists || Some(version) <= shares.version();
            let mut news: Vec<_> = {
                let chain = chain.borrow_and_update();
                let ready =
                    chain.heads().rev().skip_while(|certified| !is_ready(certified.head.version));
                let unheard =
                    ready.take_while(|certified| Some(certified.head.version) > announced);
                // A new connection needs only the latest.
                unheard.take(if announced.is_some() { usize::MAX } else { 1 }).cloned().collect()
            };
            while let Some(certified) = news.pop() {
                announced = Some(certified.head.version);
                self.send(ServerMessage::Head(certified));
            }
            if self.rights.manages_lists {
                self.send(ServerMessage::Clock(blindwall_node::unix_millis()));
            }
            let accused = std::mem::take(&mut *lock(&self.accused));
            self.send(ServerMessage::Status(Status { shares, accused }));
            tokio::select! {
                Ok(()) = chain.changed() => {}
                _ = share_state.changed() => {}
                _ = heartbeat.tick() => {}
            }
        }
        Refusal::NotEnrolled
    }

    /// Takes requests until the link fails, or the caller breaks the protocol.
    async fn listen(
        self: &Arc<Self>,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
    ) -> Result<Refusal, LinkError> {
        let room = Arc::new(Semaphore::new(ROOM));
        let mut last_id = 0;
        // These two go with the connection, which ends its requests and withdraws its proposals.
        let mut tasks = JoinSet::new();
        let mut stage = None;
        loop {
            let ClientMessage::Request { id, request } = inbox.next().await? else { continue };
            // Each batch is voted on once.
            if std::mem::replace(&mut last_id, id) >= id {
                return Ok(Refusal::Malformed);
            }
            if !self.rights.permit(&request) {
                self.reply(id, Err(Refusal::Forbidden));
                continue;
            }
            while tasks.try_join_next().is_some() {}
            let permit = room.clone().try_acquire_many_owned(cost(&request) as u32);
            let this = self.clone();
            match (request, permit) {
                // These must keep their order, and reading no further meanwhile slows the sender.
                (Request::Stage(request), _) => {
                    self.reply(id, self.clients.admin.stage(&mut stage, request).await)
                }
                (_, Err(_)) => self.reply(id, Err(Refusal::Busy)),
                (Request::Lookup(lookup), Ok(permit)) => {
                    tasks.spawn(async move { this.look_up(id, lookup, permit).await });
                }
                (Request::Read { version, pages }, Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(id, this.clients.admin.read(version, &pages).await);
                        drop(permit);
                    });
                }
                (Request::Propose(update), Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(id, this.clients.admin.propose(update).await);
                        drop(permit);
                    });
                }
            }
        }
    }

    async fn look_up(&self, id: u64, lookup: Lookup, permit: OwnedSemaphorePermit) {
        if let Err(refusal) = self.charge(lookup.pseudonyms.len()) {
            return self.reply(id, Err(refusal));
        }
        let batch = BatchId { client: self.caller.name, stream: lookup.stream, sequence: id };
        let reply = |answer: Result<_, _>| self.reply(id, answer.map(Reply::Answer));
        // Waiting for a silent peer must not use up the room that new batches need.
        let may_linger = || permit.semaphore().available_permits() > ROOM / 2;
        let liars = self.clients.lookups.serve(batch, lookup, reply, may_linger).await;
        *lock(&self.accused) |= liars;
    }

    /// Counts a batch's probes, against the caller's rate if it has one.
    fn charge(&self, probes: usize) -> Result<(), Refusal> {
        if probes > MAX_BATCH {
            return Err(Refusal::Malformed);
        }
        let affordable = match self.rights.lookups {
            Lookups::Unmetered => true,
            Lookups::Metered => {
                self.clients.quotas.spend(self.caller.name, probes.max(1), Instant::now())
            }
            Lookups::Refused => return Err(Refusal::Forbidden),
        };
        if !affordable {
            self.limited.inc_by(probes as u64);
            return Err(Refusal::RateLimited);
        }
        self.probes.inc_by(probes as u64);
        Ok(())
    }

    fn reply(&self, id: u64, result: Result<Reply, Refusal>) {
        self.send(ServerMessage::Reply { id, result });
    }

    fn send(&self, message: ServerMessage) {
        if let Some(message) = self.dialect.translate(message) {
            self.clients.egress.to_client(&self.outbox, message);
        }
    }
}

/// Roughly the memory that a request takes up until it is answered.
fn cost(request: &Request) -> usize {
    match request {
        Request::Lookup(lookup) => {
            4096 + 64 * lookup.pseudonyms.len() + 3 * lookup.material.len() + lookup.mask.len()
        }
        Request::Read { .. } => SMALL_FRAME / 2,
        Request::Propose(_) | Request::Stage(_) => LARGE_FRAME / 2,
    }
}
