//! Keeping one server's link up, and passing on what it says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_mpc::Party;

use crate::metrics::Fault;
use crate::{Failure, Shared};
use blindwall_node::frames::{Inbox, LinkError, Outbox, SMALL_FRAME};
use blindwall_node::tls::{Dialer, Stream};
use blindwall_protocol::message::{ClientMessage, ServerMessage, Status};

/// Connects to a server, and again whenever the link ends.
pub(crate) async fn maintain(shared: Arc<Shared>, server: Party) {
    let mut dialer = Dialer::new(server, &shared.node.addresses()[server.index()]);
    loop {
        let problem = match dialer.dial(&shared.node.tls).await {
            Ok((stream, credential)) => {
                shared.state().links[server.index()].expires = Some(credential.expires);
                converse(&shared, server, stream).await
            }
            Err(error) => {
                shared.state().links[server.index()].refusal = None;
                error.to_string()
            }
        };

        let mut state = shared.state();
        let link = &mut state.links[server.index()];
        link.outbox = None;
        if link.heard.take().is_some() {
            shared.metrics.fault(server, Fault::Unreachable);
        }
        if link.problem.as_ref() != Some(&problem) {
            tracing::warn!(server = server.id(), problem, "no link to the server");
            link.problem = Some(problem);
        }
        state
            .waiters
            .values_mut()
            .for_each(|waiter| waiter.respond(server, Err(Failure::Unreachable)));
        drop(state);
        shared.metrics.show(&shared.health());
        shared.news.send_replace(());
    }
}

/// Pings every server and refreshes the gauges, once a second.
pub(crate) async fn tick(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        for outbox in shared.state().links.iter().filter_map(|link| link.outbox.as_ref()) {
            outbox.send(&ClientMessage::Ping);
        }
        shared.metrics.show(&shared.health());
    }
}

/// Runs an established link, and says why it ended.
async fn converse(shared: &Shared, server: Party, stream: Stream) -> String {
    let (reader, writer) = tokio::io::split(stream);
    let (mut inbox, outbox) = (Inbox::new(reader, SMALL_FRAME), Outbox::default());
    shared.state().links[server.index()].outbox = Some(outbox.clone());
    let reading = async {
        loop {
            match inbox.next().await {
                Ok(ServerMessage::Reply { id, result }) => {
                    if let Some(waiter) = shared.state().waiters.get_mut(&id) {
                        waiter.respond(server, result.map_err(Failure::from));
                    }
                }
                Ok(ServerMessage::Status(status)) => hear(shared, server, status),
                Ok(ServerMessage::Head(certified)) => {
                    if !shared.learn(server, &certified) {
                        return "it announced a version that the log never decided".to_owned();
                    }
                }
                Ok(ServerMessage::Clock(unix_millis)) => {
                    shared.state().links[server.index()].clock =
                        Some((Instant::now(), unix_millis));
                }
                Ok(ServerMessage::Goodbye(refusal)) => {
                    shared.state().links[server.index()].refusal = Some(refusal);
                    return refusal.to_string();
                }
                Err(error) => {
                    // The link is authenticated, so only the server itself can have garbled it.
                    if matches!(error, LinkError::Malformed) {
                        shared.name_liars(server.into());
                    }
                    return error.to_string();
                }
            }
        }
    };
    tokio::select! {
        problem = reading => problem,
        error = outbox.drain(writer) => error.to_string(),
    }
}

fn hear(shared: &Shared, server: Party, Status { shares, accused }: Status) {
    shared.accuse(server, accused);
    let (mut state, now) = (shared.state(), Instant::now());
    let latest = state.view.as_ref().map(|view| view.head().version).unwrap_or_default();
    let link = &mut state.links[server.index()];
    if shares.version() >= Some(latest) {
        link.current = Some(now);
    }
    link.problem = None;
    link.refusal = None;
    let first = link.heard.replace((now, shares)).is_none();
    drop(state);
    if first {
        tracing::info!(server = server.id(), "linked to the server");
        shared.metrics.show(&shared.health());
    }
    shared.news.send_replace(());
}
