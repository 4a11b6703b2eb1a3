//! Streaming a deal's shares to the servers: waiting for a turn, and for every server that makes
//! progress. A sound server that is left out has no shares until it has rebuilt them, and if another
//! is lying meanwhile there are no verdicts.

use std::collections::VecDeque;
use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_client::{Call, Failure};
use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::Format;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{Refusal, Request, Stage};

use super::contention::Backoff;
use crate::output::{note, warn};
use crate::session::{Need, Session};

/// The requests in flight.
const WINDOW: usize = 16;

/// How long a quorum may take over one request. The longest writes and syncs all the shares.
const QUORUM_TIME: Duration = Duration::from_secs(300);

/// A server that confirms nothing for this long, while a quorum has, is left out.
const STALL_TIME: Duration = Duration::from_secs(5);

/// The bytes a second that even a slow disk writes.
const SLOW_DISK: u64 = 5 << 20;

/// How long a few servers may claim to have no room while a quorum has some. A connection that
/// died with a stage open is cleared within this time.
const LONE_BUSY_TIME: Duration = Duration::from_secs(12);

/// How long to wait for a turn while no update at all gets through.
const IDLE_TURN_TIME: Duration = Duration::from_secs(600);

/// A place to stage a deal on each server. Dropping it gives the places up.
pub struct Staging<'a> {
    session: &'a Session,
    servers: PartySet,
    /// Why each of the others was left out.
    dropped: Vec<(Party, String)>,
    in_flight: VecDeque<Pending>,
    /// Whether only a quorum is awaited for now. Requests that it has confirmed then wait in `trailing`.
    hurried: bool,
    trailing: VecDeque<Pending>,
    /// For each server, how long the deal has waited for it alone.
    waited: [Duration; Party::MAX],
    /// The bytes of each server's shares.
    size: usize,
}

/// One request to all the servers.
struct Pending {
    call: Call,
    confirmed: PartySet,
    /// How much longer than a quorum a server may take over it.
    patience: Duration,
}

impl<'a> Staging<'a> {
    /// Servers stage only a few deals at once. This takes a place with an empty one, before the
    /// ledger is read, so that waiting commands do no work that the winner would undo.
    pub async fn wait_for_turn(session: &'a Session) -> Result<Self> {
        let mut backoff = Backoff::default();
        let mut progress = (None, Instant::now());
        let mut lone_since = None;
        loop {
            let version = Some(session.require(Need::Deal).await?.head().version);
            let mut staging = Self::new(session);
            let busy = staging.ask_for_room().await;
            let quorum_has_room = staging.servers.len() >= session.cluster().update_quorum();
            lone_since = quorum_has_room.then(|| lone_since.unwrap_or_else(Instant::now));
            if busy.is_empty() || lone_since.is_some_and(|since| since.elapsed() > LONE_BUSY_TIME) {
                staging.require_quorum()?;
                return Ok(staging);
            }
            drop(staging);
            if progress.0 != version {
                progress = (version, Instant::now());
            } else if progress.1.elapsed() > IDLE_TURN_TIME {
                bail!(
                    "other commands have been staging deals for ten minutes, and none has finished; nothing was changed, so stop them or try again"
                );
            }
            backoff.wait().await;
        }
    }

    fn new(session: &'a Session) -> Self {
        Self {
            session,
            servers: session.reachable(),
            dropped: Vec::new(),
            in_flight: VecDeque::new(),
            hurried: false,
            trailing: VecDeque::new(),
            waited: Default::default(),
            size: 0,
        }
    }

    /// Leaves out the servers that give no room, and tells which of them may have some later.
    async fn ask_for_room(&mut self) -> PartySet {
        let begin =
            Stage::Begin { deal: DealId(rand::random()), layout: Layout::empty(Format::First) };
        let mut call = self.call(|_| begin.clone());
        let health = self.session.client().health();
        let turned_away = health.iter().filter(|health| health.refusal == Some(Refusal::Busy));
        let mut busy: PartySet = turned_away.map(|health| health.server).collect();
        let deadline = Instant::now() + STALL_TIME;
        while let Some((server, response)) = call.next(deadline).await {
            if let Err(failure) = response {
                if failure == Failure::Refused(Refusal::Busy) {
                    busy.insert(server);
                }
                self.leave_out(server, failure.to_string());
            }
        }
        // Those that are silent stay in, and show at the next request whether they are only slow.
        busy
    }

    /// Makes room for the real deal, on every server that can be reached by now.
    pub async fn begin(&mut self, deal: DealId, layout: Layout) -> Result<()> {
        let dropped: PartySet = self.dropped.iter().map(|(server, _)| *server).collect();
        self.servers |= self.session.reachable() - dropped;
        self.size = layout.offsets(self.session.cluster().scheme.lanes()).size();
        self.send(|_| Stage::Begin { deal, layout }).await
    }

    /// Sends each server its own request, once there is room in the window.
    pub async fn send(&mut self, mut request: impl FnMut(Party) -> Stage) -> Result<()> {
        if self.in_flight.len() >= WINDOW {
            self.finish_oldest().await?;
        }
        let mut patience = STALL_TIME;
        let disk_time = Duration::from_secs(self.size as u64 / SLOW_DISK);
        let call = self.call(|server| {
            let request = request(server);
            if matches!(request, Stage::Persist { .. }) {
                patience = STALL_TIME + disk_time;
            }
            request
        });
        self.in_flight.push_back(Pending { call, confirmed: PartySet::default(), patience });
        Ok(())
    }

    /// From now on waits only for a quorum. The other servers stay in the deal, and are sent everything.
    pub fn hurry(&mut self) {
        self.hurried = true;
    }

    /// Waits until every server has confirmed every request or has been left out; in a hurry, only
    /// until a quorum has.
    pub async fn finish(&mut self) -> Result<()> {
        while !self.in_flight.is_empty() {
            self.finish_oldest().await?;
        }
        Ok(())
    }

    /// Waits for the servers that a hurry left behind.
    pub async fn await_stragglers(&mut self) -> Result<()> {
        self.hurried = false;
        self.trailing.append(&mut self.in_flight);
        self.in_flight = std::mem::take(&mut self.trailing);
        self.finish().await
    }

    /// Warns of each server that lacks the deal.
    pub fn report(&self) {
        for (server, why) in self.left_out() {
            warn(format_args!("server {server} missed the new shares, as {why}"));
        }
    }

    async fn finish_oldest(&mut self) -> Result<()> {
        let Some(mut pending) = self.in_flight.pop_front() else { return Ok(()) };
        self.await_quorum(&mut pending).await?;
        if self.hurried {
            self.trailing.push_back(pending);
            return Ok(());
        }
        let since = Instant::now();
        let deadline = since + pending.patience;
        while !(self.servers - pending.confirmed).is_empty() {
            match self.hear_one(&mut pending, deadline).await {
                Some(server) => self.note_delay(server, since.elapsed()),
                None => (self.servers - pending.confirmed)
                    .iter()
                    .for_each(|server| self.leave_out(server, "it stopped making progress".into())),
            }
        }
        self.require_quorum()
    }

    async fn await_quorum(&mut self, pending: &mut Pending) -> Result<()> {
        let deadline = Instant::now() + QUORUM_TIME;
        while (pending.confirmed & self.servers).len() < self.session.cluster().update_quorum() {
            self.require_quorum()?;
            if self.hear_one(pending, deadline).await.is_none() {
                (self.servers - pending.confirmed)
                    .iter()
                    .for_each(|server| self.leave_out(server, "it does not answer".into()));
            }
        }
        Ok(())
    }

    /// Takes the next response, and says whose it was. None if there is none before the deadline.
    async fn hear_one(&mut self, pending: &mut Pending, deadline: Instant) -> Option<Party> {
        let (server, response) = pending.call.next(deadline).await?;
        match response {
            Ok(_) => drop(pending.confirmed.insert(server)),
            Err(failure) if self.servers.contains(server) => {
                self.leave_out(server, failure.to_string())
            }
            Err(_) => {}
        }
        Some(server)
    }

    /// Names a server once it has cost the deal a noticeable time, as it may be dragging on purpose.
    fn note_delay(&mut self, server: Party, delay: Duration) {
        let waited = &mut self.waited[server.index()];
        if *waited <= STALL_TIME && *waited + delay > STALL_TIME {
            note(format_args!("waiting for server {server}, which is slower than the others"));
        }
        *waited += delay;
    }

    fn call(&self, mut request: impl FnMut(Party) -> Stage) -> Call {
        self.session
            .client()
            .call(self.servers.iter().map(|server| (server, Request::Stage(request(server)))))
    }

    fn require_quorum(&self) -> Result<()> {
        let needed = self.session.cluster().update_quorum();
        if self.servers.len() < needed {
            let mut reasons = String::new();
            self.left_out()
                .try_for_each(|(server, why)| write!(reasons, "\n  server {server}: {why}"))?;
            bail!(
                "fewer than {needed} servers stored the new shares; nothing was changed{reasons}"
            );
        }
        Ok(())
    }

    /// The servers that will lack the deal, and why.
    fn left_out(&self) -> impl Iterator<Item = (Party, &str)> {
        let reason = |server| {
            self.dropped.iter().find(|(dropped, _)| *dropped == server).map(|(_, why)| why.as_str())
        };
        let missing =
            self.session.cluster().parties().filter(|&server| !self.servers.contains(server));
        missing.map(move |server| (server, reason(server).unwrap_or("it is unreachable")))
    }

    fn leave_out(&mut self, server: Party, why: String) {
        self.servers.remove(server);
        self.dropped.push((server, why));
    }
}

impl Drop for Staging<'_> {
    /// A stage that was made durable stays on the server's disk for as long as the log may choose it.
    fn drop(&mut self) {
        let abandon = |server| (server, Request::Stage(Stage::ABANDON));
        self.session.client().call(self.session.cluster().parties().map(abandon));
    }
}
