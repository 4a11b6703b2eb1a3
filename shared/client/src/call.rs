//! One request put to several servers, and their replies as they come.

use std::sync::Arc;
use std::time::Instant;

use blindwall_mpc::{Party, PartySet};
use tokio::sync::mpsc;

use crate::{Client, Shared, State};
use blindwall_protocol::message::{ClientMessage, Refusal, Reply, Request};

/// Why a server gave no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Its link is down.
    #[error("it is unreachable")]
    Unreachable,
    /// It said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

type Response = (Party, Result<Reply, Failure>);

/// The links' end of a [`Call`]. It lets one response through for each server.
pub(crate) struct Waiter {
    awaited: PartySet,
    responses: mpsc::UnboundedSender<Response>,
}

impl Waiter {
    pub(crate) fn respond(&mut self, server: Party, response: Result<Reply, Failure>) {
        if self.awaited.contains(server) {
            self.awaited.remove(server);
            // The receiver outlives the waiter, which its `Call` removes when dropped.
            let _ = self.responses.send((server, response));
        }
    }
}

/// A request in flight.
pub struct Call {
    shared: Arc<Shared>,
    pub(crate) id: u64,
    awaited: PartySet,
    responses: mpsc::UnboundedReceiver<Response>,
}

impl Client {
    /// Sends each server its own request, about this handle's vault.
    pub fn call(&self, requests: impl IntoIterator<Item = (Party, Request)>) -> Call {
        let (sender, responses) = mpsc::unbounded_channel();
        let requests: Vec<_> = requests.into_iter().collect();
        let awaited = requests.iter().map(|(server, _)| *server).collect();
        let mut waiter = Waiter { awaited, responses: sender };

        // One lock covers numbering and sending, since servers refuse numbers that do not rise.
        let state: &mut State = &mut self.shared.state();
        state.next_id += 1;
        let id = state.next_id;
        for (server, request) in requests {
            match &state.links[server.index()].outbox {
                Some(outbox) => {
                    if !outbox.send(&ClientMessage::Request { id, vault: self.vault, request }) {
                        waiter.respond(server, Err(Refusal::TooOld.into()));
                    }
                }
                None => waiter.respond(server, Err(Failure::Unreachable)),
            }
        }
        state.waiters.insert(id, waiter);
        Call { shared: self.shared.clone(), id, awaited, responses }
    }
}

impl Call {
    /// The next response, or none once all have come or the deadline has passed.
    pub async fn next(&mut self, deadline: Instant) -> Option<Response> {
        if self.awaited.is_empty() {
            return None;
        }
        let response =
            tokio::time::timeout_at(deadline.into(), self.responses.recv()).await.ok()??;
        self.awaited.remove(response.0);
        Some(response)
    }

    /// The servers that have not responded.
    pub fn awaited(&self) -> PartySet {
        self.awaited
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.shared.state().waiters.remove(&self.id);
    }
}
