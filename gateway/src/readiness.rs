//! Gathers the gateway's problems, and announces them in the log and the metrics.

use std::sync::Arc;
use std::time::Duration;

use blindwall_client::{Client, ServerHealth, ServerState};
use blindwall_protocol::message::Refusal;

use crate::gateway::Gateway;
use crate::problem::{Problem, Reason, readiness};

/// How often problems are looked for.
const INTERVAL: Duration = Duration::from_millis(250);

/// Everything that is wrong at this moment, the gravest first.
pub fn problems(gateway: &Gateway) -> Vec<Problem> {
    let mut problems = gateway.survey.borrow().problems.clone();
    problems.extend(gateway.health().err().map(|text| Reason::Unhealthy.because(text)));
    let lookups = match gateway.client() {
        Some(client) => why_no_verdicts(client),
        None => Some(Reason::Keys.because(&*gateway.key_error.borrow())),
    };
    problems.extend(lookups.map(|Problem { reason, text }| {
        reason.because(format!("the failure policy applies, because {text}"))
    }));
    problems.sort_by_key(|problem| problem.reason);
    problems
}

/// Why this client can get no verdicts, if it cannot.
pub fn why_no_verdicts(client: &Client) -> Option<Problem> {
    let servers = client.health();
    let cluster = &client.node().cluster;
    // One server's word is not enough, since it may lie.
    let refusals = servers.iter().filter(|server| server.refusal == Some(Refusal::NotEnrolled));
    let turned_away = refusals.count() >= cluster.scheme.threshold();
    if turned_away || client.view().is_some_and(|view| view.keys().is_none()) {
        return Some(Reason::NotEnrolled.because(format!(
            "{} is not enrolled, or was revoked: give this machine a new folder from \
             `blindwall enroll gateway`",
            client.node().name()
        )));
    }
    let absent = |server: &&ServerHealth| {
        matches!(server.state, ServerState::Unreachable | ServerState::Behind)
    };
    let absent = servers.iter().filter(absent);
    let absent: Vec<_> = absent
        .map(|server| format!("server {} is {}", server.server, server.state.as_str()))
        .collect();
    if client.in_contact() && servers.len() - absent.len() >= cluster.lookup_quorum() {
        return None;
    }
    let detail =
        if absent.is_empty() { String::new() } else { format!(" ({})", absent.join(", ")) };
    Some(Reason::NoQuorum.because(format!("too few servers answer{detail}")))
}

/// Keeps the metrics current, and logs each warning and each change of readiness once.
pub async fn announce(gateway: Arc<Gateway>) -> ! {
    let mut announced: Option<Vec<Problem>> = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let problems = problems(&gateway);
        gateway.metrics.show(&problems);

        let before = announced.as_deref();
        let is_new = |problem| before.is_none_or(|before| !before.contains(problem));
        for warning in problems.iter().filter(|found| found.reason.is_warning() && is_new(found)) {
            tracing::warn!("{}", warning.text);
        }
        match readiness(&problems) {
            state if before.map(readiness).as_ref() == Some(&state) => {}
            Ok(()) => tracing::info!("ready"),
            Err(reason) => tracing::warn!("not ready: {reason}"),
        }
        announced = Some(problems);
    }
}
