//! Streaming a deal's shares to the servers, leaving behind any that fail or drag.

use std::collections::VecDeque;
use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_client::Call;
use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::message::{Request, Stage};

use crate::session::Session;

/// The requests in flight.
const WINDOW: usize = 16;

/// How long a quorum may take over one request. The longest writes and syncs all the shares.
const STEP_TIME: Duration = Duration::from_secs(300);

/// How long in all the deal waits for a server once a quorum is done, on top of half its own time.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Staging<'a> {
    session: &'a Session,
    servers: PartySet,
    /// Why each of the others was left behind.
    dropped: Vec<(Party, String)>,
    in_flight: VecDeque<Call>,
    started: Instant,
    /// For each server, so that one cannot use up the patience meant for another.
    waited: Vec<Duration>,
}

impl<'a> Staging<'a> {
    pub fn new(session: &'a Session) -> Self {
        let (dropped, in_flight) = Default::default();
        let waited = vec![Duration::ZERO; session.cluster().scheme.parties()];
        Self {
            session,
            servers: session.reachable(),
            dropped,
            in_flight,
            started: Instant::now(),
            waited,
        }
    }

    /// Sends each server its part of a request, once there is room in the window.
    pub async fn send(&mut self, mut request: impl FnMut(Party) -> Stage) -> Result<()> {
        if self.in_flight.len() == WINDOW {
            self.finish_oldest(Duration::MAX).await?;
        }
        self.in_flight.push_back(
            self.session
                .client
                .call(self.servers.iter().map(|server| (server, Request::Stage(request(server))))),
        );
        Ok(())
    }

    /// Waits for every request. A server may take `grace` longer than the quorum over each.
    pub async fn finish(&mut self, grace: Duration) -> Result<()> {
        while !self.in_flight.is_empty() {
            self.finish_oldest(grace).await?;
        }
        Ok(())
    }

    /// The servers that will lack the deal, and why.
    pub fn left_out(&self) -> impl Iterator<Item = (Party, &str)> {
        let reason = |server| {
            self.dropped.iter().find(|(dropped, _)| *dropped == server).map(|(_, why)| why.as_str())
        };
        let missing =
            self.session.cluster().parties().filter(|&server| !self.servers.contains(server));
        missing.map(move |server| (server, reason(server).unwrap_or("it is unreachable")))
    }

    async fn finish_oldest(&mut self, grace: Duration) -> Result<()> {
        let Some(mut call) = self.in_flight.pop_front() else { return Ok(()) };
        let needed = self.session.cluster().update_quorum();
        let (sent, mut done, mut quorate) = (Instant::now(), PartySet::default(), None::<Instant>);
        while self.servers.len() >= needed {
            let awaited = self.servers.iter().filter(|&server| !done.contains(server));
            let Some(least_time) = awaited.max_by_key(|server| self.waited[server.index()]) else {
                break;
            };
            let deadline = match quorate {
                Some(since) => since + self.patience(least_time).min(grace),
                None => sent + STEP_TIME,
            };
            match call.next(deadline).await {
                Some((server, _)) if !self.servers.contains(server) => {}
                Some((server, Ok(_))) => {
                    done.insert(server);
                    self.waited[server.index()] +=
                        quorate.map_or(Duration::ZERO, |since| since.elapsed());
                    quorate = quorate.or((done.len() >= needed).then(Instant::now));
                }
                Some((server, Err(failure))) => self.drop_server(server, failure.to_string()),
                None => self.drop_server(least_time, "it is too slow".into()),
            }
        }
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

    /// How much longer the deal may wait for this server.
    fn patience(&self, server: Party) -> Duration {
        let waited = self.waited[server.index()];
        (PATIENCE + self.started.elapsed().saturating_sub(waited) / 2).saturating_sub(waited)
    }

    fn drop_server(&mut self, server: Party, why: String) {
        self.servers.remove(server);
        self.dropped.push((server, why));
    }
}
