//! Streaming a deal's shares to the servers, leaving behind any that fail or drag.

use std::collections::VecDeque;
use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::client::Call;
use blindwall_protocol::message::{Request, Stage};

use crate::session::Session;

/// The steps in flight.
const WINDOW: usize = 8;

/// How long a quorum may take over one step. The longest writes and syncs all the shares.
const STEP_TIME: Duration = Duration::from_secs(300);

/// How long in all the deal waits for servers beyond a quorum, on top of half its own time.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Staging<'a> {
    session: &'a Session,
    servers: PartySet,
    /// Why each of the others was left behind.
    dropped: Vec<(Party, String)>,
    in_flight: VecDeque<Call>,
    started: Instant,
    waited: Duration,
}

impl<'a> Staging<'a> {
    pub fn new(session: &'a Session) -> Self {
        let (dropped, in_flight, waited) = Default::default();
        Self {
            session,
            servers: session.reachable(),
            dropped,
            in_flight,
            started: Instant::now(),
            waited,
        }
    }

    /// Sends each server its part of a step, once there is room in the window.
    pub async fn send(&mut self, mut step: impl FnMut(Party) -> Stage) -> Result<()> {
        if self.in_flight.len() == WINDOW {
            self.finish_oldest(Duration::MAX).await?;
        }
        self.in_flight.push_back(
            self.session
                .client
                .call(self.servers.iter().map(|server| (server, Request::Stage(step(server))))),
        );
        Ok(())
    }

    /// Waits for every step. A server may take `grace` longer than the quorum over each.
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
        let (mut deadline, mut done, mut quorate) =
            (Instant::now() + STEP_TIME, PartySet::default(), None);
        while self.servers.len() >= needed
            && self.servers.iter().any(|server| !done.contains(server))
        {
            if quorate.is_none() && done.len() >= needed {
                let own_time = self.started.elapsed().saturating_sub(self.waited);
                let now = *quorate.insert(Instant::now());
                deadline = now + (PATIENCE + own_time / 2).saturating_sub(self.waited).min(grace);
            }
            match call.next(deadline).await {
                Some((server, _)) if !self.servers.contains(server) => {}
                Some((server, Ok(_))) => drop(done.insert(server)),
                Some((server, Err(failure))) => self.drop_server(server, failure.to_string()),
                None => call
                    .awaited()
                    .iter()
                    .for_each(|server| self.drop_server(server, "it is too slow".into())),
            }
        }
        self.waited += quorate.map_or(Duration::ZERO, |since| since.elapsed());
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

    fn drop_server(&mut self, server: Party, why: String) {
        self.servers.remove(server);
        self.dropped.push((server, why));
    }
}
