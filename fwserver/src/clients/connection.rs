//! One connection from a client, and the requests that come over it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use blindwall_mpc::PartySet;
use blindwall_node::frames::{IDLE, Inbox, LARGE_FRAME, LinkError, Outbox, SMALL_FRAME};
use blindwall_node::tls::{self, Credential, Stream};
use blindwall_protocol::identity::Member;
use blindwall_protocol::message::{
    ClientMessage, Lookup, MAX_BATCH, Presence, Refusal, Reply, Request, ServerMessage,
};
use blindwall_protocol::rights::{Access, Lookups, Rights};
use blindwall_protocol::roster::{Enrolled, Roster};
use blindwall_protocol::vote::BatchId;
use blindwall_protocol::{Digest, VaultName};
use prometheus::IntCounter;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use super::{Clients, owners, proposals};
use crate::threads::lock;
use crate::vaults::Vault;

/// The bytes that one connection's unfinished requests may take up, for each vault.
const ROOM: usize = 2 * LARGE_FRAME;

/// The same for a gateway's lookups in a vault other than `main`.
const SMALL_ROOM: usize = ROOM / 8;

pub(super) struct Connection {
    pub clients: Arc<Clients>,
    pub member: Member,
    pub rights: Rights,
    pub outbox: Outbox,
    /// The peers to accuse in the next heartbeat.
    pub accused: Mutex<PartySet>,
    /// The digest of the last charter that the caller was sent.
    pub shown: Mutex<Digest>,
    probes: IntCounter,
    limited: IntCounter,
}

/// Serves a caller whose certificate says that it is a client, until either side ends the link.
pub async fn serve(clients: Arc<Clients>, stream: Stream, caller: Credential) {
    let dialect = tls::dialect(&stream);
    let (reader, mut writer) = tokio::io::split(stream);
    let name = caller.name;
    let outbox = Outbox::speaking(dialect);
    let member =
        clients.roster().enrolled(name).map(|it| it.member.clone()).filter(|it| caller.is(it));
    let shown = Mutex::new(clients.node.cluster.description.id);
    clients.show_lineage(&outbox, &shown);
    let seated = clients
        .has_seat()
        .and(member.ok_or(Refusal::NotEnrolled))
        .and_then(|member| Ok((member, clients.quotas.seat(name, dialect)?)));
    let refusal = match seated {
        Ok((member, _seat)) => {
            let rights = name.role.rights();
            let connection = Arc::new(Connection {
                clients: clients.clone(),
                member,
                rights,
                outbox: outbox.clone(),
                accused: Mutex::default(),
                shown,
                probes: clients.metrics.probes.with_label_values(&[name.to_string()]),
                limited: clients.metrics.limited.with_label_values(&[name.to_string()]),
            });
            let limit = if rights.owns_vaults { LARGE_FRAME } else { SMALL_FRAME };
            // In this order a reply is written in the same turn as its request is read.
            let ended = tokio::select! {
                biased;
                revoked = connection.announce() => Ok(revoked),
                ended = connection.listen(Inbox::new(reader, limit).speaking(dialect)) => ended,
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

impl Clients {
    fn roster(&self) -> Arc<Roster> {
        self.decisions.borrow().state.roster().clone()
    }

    pub(super) fn has_seat(&self) -> Result<(), Refusal> {
        self.node.is_seated(&self.node.credential).then_some(()).ok_or(Refusal::Unseated)
    }

    /// Sends the lineage, unless its charter is the one that was last `shown`.
    pub(super) fn show_lineage(&self, outbox: &Outbox, shown: &Mutex<Digest>) {
        let mut shown = lock(shown);
        let lineage = self.node.lineage();
        if std::mem::replace(&mut *shown, lineage.charter().digest) != lineage.charter().digest {
            self.egress.to_client(outbox, ServerMessage::Lineage(lineage.amendments().clone()));
        }
    }

    fn census(&self) -> Reply {
        let roster = self.roster();
        let presence = |Enrolled { member, budget, .. }: &Enrolled| {
            let spent =
                roster.vaults.iter().map(|it| self.budgets.spent(member.name, it.name, *budget));
            Presence {
                name: member.name,
                dialect: self.quotas.dialect(member.name),
                report: self.quotas.report(member.name),
                spent: spent.max().unwrap_or(0),
            }
        };
        Reply::Census(roster.members.iter().map(presence).collect())
    }
}

impl Connection {
    /// Takes requests until the link fails, or the caller breaks the protocol.
    async fn listen(
        self: &Arc<Self>,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
    ) -> Result<Refusal, LinkError> {
        let mut last_id = 0;
        // Lookups that wait in a spoiled vault must not use up the room of the others.
        let mut rooms = BTreeMap::new();
        // These two go with the connection, which ends its requests and withdraws its proposals.
        let mut tasks = JoinSet::new();
        let mut stages = BTreeMap::new();
        loop {
            let message = inbox.next().await?;
            stages.retain(|&vault, _| {
                self.clients.vaults.get(vault).is_some_and(|it| self.access(&it) == Access::Owner)
            });
            let (id, vault, request) = match message {
                ClientMessage::Request { id, vault, request } => (id, vault, request),
                ClientMessage::Report(report) => {
                    self.clients.quotas.note_report(self.member.name, report);
                    continue;
                }
                ClientMessage::Ping => continue,
            };
            // Each batch is voted on once.
            if std::mem::replace(&mut last_id, id) >= id {
                return Ok(Refusal::Malformed);
            }
            let vault = match self.admit(vault, &request) {
                Ok(vault) => vault,
                Err(refusal) => {
                    self.reply(id, Err(refusal));
                    continue;
                }
            };
            while tasks.try_join_next().is_some() {}
            let room = rooms
                .entry(vault.name)
                .or_insert_with(|| Arc::new(Semaphore::new(self.room(&vault))));
            let permit = room.clone().try_acquire_many_owned(cost(&request) as u32);
            let this = self.clone();
            match (request, permit) {
                // These must keep their order, and reading no further meanwhile slows the sender.
                (Request::Stage(request), _) => {
                    let limit = self.clients.roster().vault(vault.name).map_or(0, |it| it.limit);
                    let stage = stages.entry(vault.name).or_default();
                    let scheme = &*self.clients.node.cluster.scheme;
                    self.reply(id, owners::stage(&vault, limit, scheme, stage, request).await)
                }
                (Request::Census, _) => self.reply(id, Ok(self.clients.census())),
                (Request::History, _) => self.reply(id, Ok(self.history())),
                (_, Err(_)) => self.reply(id, Err(Refusal::Busy)),
                (Request::Lookup(lookup), Ok(permit)) => {
                    tasks.spawn(async move { this.look_up(&vault, id, lookup, permit).await });
                }
                (Request::Read { version, pages }, Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(id, owners::read(&vault, version, &pages).await);
                        drop(permit);
                    });
                }
                (Request::Turn, Ok(permit)) => {
                    tasks.spawn(async move {
                        owners::take_turn(&vault, |reply| this.reply(id, Ok(reply))).await;
                        drop(permit);
                    });
                }
                (Request::Propose(update), Ok(permit)) => {
                    tasks.spawn(async move {
                        this.reply(
                            id,
                            proposals::propose(&this.clients, this.member.name, &vault, update)
                                .await,
                        );
                        drop(permit);
                    });
                }
            }
        }
    }

    /// The vault that a request is about, if the caller may make it.
    fn admit(&self, vault: VaultName, request: &Request) -> Result<Arc<Vault>, Refusal> {
        let vault = self.clients.vaults.get(vault).ok_or(Refusal::NoSuchVault)?;
        self.rights.permit(request, self.access(&vault)).then_some(vault).ok_or(Refusal::Forbidden)
    }

    fn access(&self, vault: &Vault) -> Access {
        vault.chain.borrow().head().deal.access(&self.member)
    }

    /// A contributor is shown what admins did, as that concerns it, and only its own vaults' updates.
    fn history(&self) -> Reply {
        let state = self.clients.decisions.borrow().state.clone();
        let owned =
            state.vaults().values().filter(|it| it.head.deal.access(&self.member) == Access::Owner);
        let owned: Vec<_> = owned.map(|vault| vault.head.vault).collect();
        let is_shown = |vault| self.rights.sees_all_vaults || owned.contains(&vault);
        let records =
            state.chronicle().records().iter().filter(|it| it.deed.vault().is_none_or(is_shown));
        Reply::History(records.cloned().collect())
    }

    fn room(&self, vault: &Vault) -> usize {
        if self.rights.owns_vaults || vault.name.is_main() { ROOM } else { SMALL_ROOM }
    }

    async fn look_up(&self, vault: &Vault, id: u64, lookup: Lookup, permit: OwnedSemaphorePermit) {
        if let Err(refusal) = self.charge(vault.name, &lookup) {
            return self.reply(id, Err(refusal));
        }
        let batch = BatchId { client: self.member.name, stream: lookup.stream, sequence: id };
        let reply = |answer: Result<_, _>| self.reply(id, answer.map(Reply::Answer));
        // Waiting for a silent peer must not use up the room that new batches need.
        let may_linger = || permit.semaphore().available_permits() > self.room(vault) / 2;
        let wrong = self.clients.lookups.serve(vault, batch, lookup, reply, may_linger).await;
        // Elsewhere the owner may have dealt the wrong shares.
        if vault.name.is_main() {
            *lock(&self.accused) |= wrong;
        }
    }

    /// Counts a batch against the caller's rate and budget, if it has them.
    fn charge(&self, vault: VaultName, Lookup { question, .. }: &Lookup) -> Result<(), Refusal> {
        let Clients { quotas, budgets, .. } = &*self.clients;
        let name = self.member.name;
        let probes = question.probes();
        if probes > MAX_BATCH || question.families.len() > probes {
            return Err(Refusal::Malformed);
        }
        if self.rights.lookups != Lookups::Unmetered
            && !quotas.spend(name, probes.max(1), Instant::now())
        {
            self.limited.inc_by(probes as u64);
            return Err(Refusal::RateLimited);
        }
        if self.rights.lookups == Lookups::Budgeted {
            let budget = self.clients.roster().enrolled(name).ok_or(Refusal::NotEnrolled)?.budget;
            if !budgets.spend(name, vault, budget, question.families.len()) {
                return Err(Refusal::OverBudget);
            }
        }
        self.probes.inc_by(probes as u64);
        Ok(())
    }

    fn reply(&self, id: u64, result: Result<Reply, Refusal>) {
        self.send(ServerMessage::Reply { id, result });
    }

    pub fn send(&self, message: ServerMessage) {
        // A proof may rest on servers that the caller has yet to hear of.
        if !matches!(message, ServerMessage::Reply { result: Ok(Reply::Answer(_)), .. }) {
            self.clients.show_lineage(&self.outbox, &self.shown);
        }
        self.clients.egress.to_client(&self.outbox, message);
    }
}

/// Roughly the memory that a request takes up until it is answered.
fn cost(request: &Request) -> usize {
    match request {
        Request::Lookup(lookup) => {
            4096 + 64 * lookup.question.probes() + 3 * lookup.material.len() + lookup.mask.len()
        }
        Request::Read { .. } | Request::Turn => SMALL_FRAME / 2,
        Request::Propose(_) | Request::Stage(_) => LARGE_FRAME / 2,
        Request::Census | Request::History => 0,
    }
}
