//! Keeping one server's link up, and passing on what it says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_mpc::Party;

use crate::health::VaultReport;
use crate::metrics::Fault;
use crate::{Failure, Shared};
use blindwall_node::frames::{Inbox, LinkError, Outbox, SMALL_FRAME};
use blindwall_node::tls::{self, Dialer, Stream};
use blindwall_protocol::VaultName;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::message::{ClientMessage, ServerMessage, Status};
use blindwall_protocol::roster::MAX_VAULTS;

const UNDECIDED: &str = "it announced a version that the log never decided";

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
        link.vaults.clear();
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
        shared.metrics.show(&shared.health(VaultName::MAIN));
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
        shared.metrics.show(&shared.health(VaultName::MAIN));
    }
}

/// Runs an established link, and says why it ended.
async fn converse(shared: &Shared, server: Party, stream: Stream) -> String {
    let dialect = tls::dialect(&stream);
    let (reader, writer) = tokio::io::split(stream);
    let mut inbox = Inbox::new(reader, SMALL_FRAME).speaking(dialect);
    let outbox = Outbox::speaking(dialect);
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
                    if !shared.learn_head(server, &certified) {
                        return UNDECIDED.to_owned();
                    }
                }
                Ok(ServerMessage::Roster(certified)) => {
                    if !shared.learn_roster(server, &certified) {
                        return UNDECIDED.to_owned();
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

fn hear(shared: &Shared, server: Party, Status { vaults, accused }: Status) {
    shared.accuse(server, accused);
    let (mut state, now) = (shared.state(), Instant::now());
    let heard = vaults.into_iter().take(MAX_VAULTS).map(|status| {
        let latest = state.view(status.vault).map(|view| view.head().version).unwrap_or_default();
        let before = state.links[server.index()].vaults.get(&status.vault);
        let current = match status.shares.version() >= Some(latest) {
            true => Some(now),
            false => before.and_then(|before| before.current),
        };
        let spending = Spending::new(status.spent, now);
        (status.vault, VaultReport { shares: status.shares, spending, current })
    });
    let vaults = heard.collect();
    let link = &mut state.links[server.index()];
    link.vaults = vaults;
    link.problem = None;
    link.refusal = None;
    let first = link.heard.replace(now).is_none();
    shared.heed_spending(&mut state, now);
    drop(state);
    if first {
        tracing::info!(server = server.id(), "linked to the server");
        shared.metrics.show(&shared.health(VaultName::MAIN));
    }
    shared.news.send_replace(());
}
