//! One connection from a gateway or an admin.

mod admin;
mod lookup;
mod quota;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{
    ClientMessage, HEARTBEAT, Refusal, Reply, Request, ServerMessage, Status,
};
use blindwall_protocol::tls::{Credential, Stream};
use blindwall_protocol::wire::{IDLE, Inbox, LARGE_FRAME, LinkError, Outbox, SMALL_FRAME};
use prometheus::IntCounter;
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub use self::quota::Quotas;
use crate::server::Server;

/// The bytes that one connection's unfinished requests may hold.
const BUDGET: usize = 2 * LARGE_FRAME;

struct Connection {
    server: Arc<Server>,
    caller: Credential,
    outbox: Outbox,
    /// The peers to accuse in the next heartbeat, as bits.
    accused: AtomicU16,
    probes: IntCounter,
}

/// Serves a caller whose certificate says that it is a gateway or an admin.
pub async fn serve(server: Arc<Server>, stream: Stream, caller: Credential) {
    let (reader, mut writer) = tokio::io::split(stream);
    let (name, outbox) = (caller.name, Outbox::default());
    let seat = if is_enrolled(&server, &caller) {
        server.quotas.seat(name)
    } else {
        Err(Refusal::NotEnrolled)
    };
    let refusal = match seat {
        Ok(_seat) => {
            let probes = server.metrics.probes.with_label_values(&[name.to_string()]);
            // From zero, so that the first refusals show as an increase.
            server.metrics.limited.with_label_values(&[name.to_string()]);
            let connection = Arc::new(Connection {
                server: server.clone(),
                caller,
                outbox: outbox.clone(),
                accused: 0.into(),
                probes,
            });
            let inbox = Inbox::new(
                reader,
                if name.role == Role::Admin { LARGE_FRAME } else { SMALL_FRAME },
            );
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
    server.metrics.rejected.inc();
    server.egress.to_client(&outbox, ServerMessage::Goodbye(refusal));
    let _ = tokio::time::timeout(IDLE, outbox.flush(writer)).await;
}

fn is_enrolled(server: &Server, caller: &Credential) -> bool {
    server
        .chain
        .borrow()
        .head()
        .deal
        .enrolled(caller.name)
        .is_some_and(|enrolled| caller.is(&enrolled.member))
}

impl Connection {
    /// Sends each new version and a heartbeat, until the caller is revoked.
    async fn announce(&self) -> Refusal {
        let server = &self.server;
        let (mut chain, mut holding) = (server.chain.subscribe(), server.holding.subscribe());
        let (mut heartbeat, mut announced) = (tokio::time::interval(HEARTBEAT), None);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        heartbeat.reset();
        while is_enrolled(server, &self.caller) {
            let now_holding = *holding.borrow_and_update();
            // An admin builds on what is decided. A gateway must not move to where nobody can answer.
            let limit = if self.caller.name.role == Role::Admin {
                Some(u64::MAX)
            } else {
                now_holding.version()
            };
            let mut news: Vec<_> = {
                let chain = chain.borrow_and_update();
                let reached =
                    chain.notices().rev().skip_while(|notice| Some(notice.head.version) > limit);
                let unheard = reached.take_while(|notice| Some(notice.head.version) > announced);
                unheard.take(if announced.is_some() { usize::MAX } else { 1 }).cloned().collect()
            };
            while let Some(notice) = news.pop() {
                announced = Some(notice.head.version);
                self.send(ServerMessage::Notice(notice));
            }
            self.send(ServerMessage::Status(Status {
                holding: now_holding,
                accused: self.accused.swap(0, Ordering::Relaxed),
            }));
            tokio::select! {
                _ = chain.changed() => {}
                _ = holding.changed() => {}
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
        let (budget, mut last_id) = (Arc::new(Semaphore::new(BUDGET)), 0);
        // Dropped with the connection, which ends the requests and withdraws the proposals.
        let (mut tasks, mut staging) = (JoinSet::new(), None);
        loop {
            let ClientMessage::Request { id, request } = inbox.next().await? else { continue };
            // Each batch is voted on once.
            if std::mem::replace(&mut last_id, id) >= id {
                return Ok(Refusal::Malformed);
            }
            while tasks.try_join_next().is_some() {}
            let permit = budget.clone().try_acquire_many_owned(cost(&request) as u32);
            let (this, is_admin) = (self.clone(), self.caller.name.role == Role::Admin);
            match (request, permit) {
                (Request::Read { .. } | Request::Stage(_) | Request::Propose(_), _)
                    if !is_admin =>
                {
                    self.reply(id, Err(Refusal::Forbidden))
                }
                // Steps must keep their order, and reading no further meanwhile slows the sender.
                (Request::Stage(step), _) => {
                    self.reply(id, admin::stage(&self.server, &mut staging, step).await)
                }
                (_, Err(_)) => self.reply(id, Err(Refusal::Busy)),
                (Request::Lookup(lookup), Ok(permit)) => {
                    tasks.spawn(async move { lookup::serve(&this, id, lookup, permit).await });
                }
                (Request::Read { version, pages }, Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(id, admin::read(&this.server, version, &pages).await);
                        drop(permit);
                    });
                }
                (Request::Propose(update), Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(id, admin::propose(&this.server, update).await);
                        drop(permit);
                    });
                }
            }
        }
    }

    fn reply(&self, id: u64, result: Result<Reply, Refusal>) {
        self.send(ServerMessage::Reply { id, result });
    }

    fn send(&self, message: ServerMessage) {
        self.server.egress.to_client(&self.outbox, message);
    }
}

/// Roughly the memory that a request holds until it is answered.
fn cost(request: &Request) -> usize {
    match request {
        Request::Lookup(lookup) => {
            4096 + 64 * lookup.pseudonyms.len() + 3 * lookup.material.len() + lookup.mask.len()
        }
        Request::Read { .. } => SMALL_FRAME / 2,
        Request::Propose(_) | Request::Stage(_) => LARGE_FRAME / 2,
    }
}
