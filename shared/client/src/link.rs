//! Keeping one server's link up, and passing on what it says.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use blindwall_mpc::Party;

use crate::health::{Link, VaultReport};
use crate::metrics::Fault;
use crate::{Failure, Shared, State};
use blindwall_node::dial::SeatDialer;
use blindwall_node::frames::{Inbox, LinkError, Outbox, SMALL_FRAME};
use blindwall_node::tls::{self, Credential, Stream};
use blindwall_protocol::VaultName;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::lineage::Astray;
use blindwall_protocol::message::{ClientMessage, Report, ServerMessage, Status};
use blindwall_protocol::roster::MAX_VAULTS;

const UNDECIDED: &str = "it announced a version that the log never decided";

const REPLACED: &str = "it was replaced; start its successor";

/// Connects to a server, and again whenever the link ends.
pub(crate) async fn maintain(shared: Arc<Shared>, server: Party) {
    let mut dialer = SeatDialer::new(shared.node.clone(), server);
    let lineage_in = |message| match message {
        ServerMessage::Lineage(amendments) => Some(amendments),
        _ => None,
    };
    loop {
        let problem = match dialer.dial(lineage_in).await {
            Ok((stream, credential)) => {
                shared.state().links[server.index()].meet(&credential);
                tokio::select! {
                    biased;
                    () = shared.node.unseated(&credential) => REPLACED.to_owned(),
                    problem = converse(&shared, server, &credential, stream) => problem,
                }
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
        let state = shared.state();
        for link in &state.links {
            link.outbox.iter().for_each(|outbox| _ = outbox.send(&ClientMessage::Ping));
            report(&shared, &state, link);
        }
        drop(state);
        shared.metrics.show(&shared.health(VaultName::MAIN));
    }
}

/// Runs an established link, and says why it ended.
async fn converse(
    shared: &Shared,
    server: Party,
    credential: &Credential,
    stream: Stream,
) -> String {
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
                Ok(ServerMessage::Lineage(amendments)) => {
                    if !shared.learn_lineage(server, &amendments) {
                        return Astray::Forged.to_string();
                    }
                    if !shared.node.is_seated(credential) {
                        return REPLACED.to_owned();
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

/// Tells a server that a gateway is using it, if that is so.
fn report(shared: &Shared, state: &State, link: &Link) {
    let (Some(monitors), Some(outbox)) = (shared.monitors.get(), &link.outbox) else { return };
    if link.is_used() {
        let release = [
            env!("CARGO_PKG_VERSION_MAJOR"),
            env!("CARGO_PKG_VERSION_MINOR"),
            env!("CARGO_PKG_VERSION_PATCH"),
        ];
        outbox.send(&ClientMessage::Report(Report {
            release: release.map(|part| part.parse().unwrap_or_default()),
            monitors: monitors.load(Relaxed),
            version: state
                .view(VaultName::MAIN)
                .map(|view| view.head().version)
                .unwrap_or_default(),
        }));
    }
}

fn hear(shared: &Shared, server: Party, Status { vaults, unlinked, accused }: Status) {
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
    let was_used = link.is_used();
    link.vaults = vaults;
    link.unlinked = unlinked;
    link.problem = None;
    link.refusal = None;
    let first = link.heard.replace(now).is_none();
    if !was_used {
        report(shared, &state, &state.links[server.index()]);
    }
    shared.heed_spending(&mut state, now);
    drop(state);
    if first {
        tracing::info!(server = server.id(), "linked to the server");
        shared.metrics.show(&shared.health(VaultName::MAIN));
    }
    shared.news.send_replace(());
}
