//! Gathers the gateway's problems, and announces them in the log and the metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blindwall_client::{Client, ServerHealth, ServerState};
use blindwall_protocol::VaultName;
use blindwall_protocol::message::Refusal;

use crate::gateway::Gateway;
use crate::problem::{Problem, Reason, readiness};
use crate::vault_report::{self, VaultReport};
use crate::vaults::VaultState;

/// How often problems are looked for.
const INTERVAL: Duration = Duration::from_millis(250);

/// Everything that is wrong at this moment, the gravest first.
pub fn problems(gateway: &Gateway, vaults: &[VaultReport]) -> Vec<Problem> {
    let mut problems = gateway.survey.borrow().problems.clone();
    problems.extend(gateway.health().err().map(|text| Reason::Unhealthy.because(text)));
    let lookups = match gateway.client() {
        Some(client) => why_no_verdicts(client).or_else(|| vaults.is_empty().then(no_roster)),
        None => Some(Reason::Keys.because(&*gateway.key_error.borrow())),
    };
    // While `main` has no verdicts, the other vaults would only repeat its cause.
    if let (Some(client), None) = (gateway.client(), &lookups) {
        problems.extend(vault_problems(gateway, client, vaults));
    }
    problems.extend(lookups.map(|Problem { reason, text }| {
        reason.because(format!("the failure policy applies, because {text}"))
    }));
    problems.sort_by_key(|problem| problem.reason);
    problems
}

fn vault_problems(gateway: &Gateway, client: &Client, vaults: &[VaultReport]) -> Vec<Problem> {
    let is_starting = |vault: &VaultReport| matches!(vault.asked, Some((_, VaultState::Starting)));
    let has_started = gateway.has_started.fetch_or(!vaults.iter().any(is_starting), Relaxed);
    let names: Vec<_> = vaults.iter().map(|vault| vault.name).collect();
    vault_report::faults(vaults, !has_started)
        .chain(vault_report::shortage(vaults, &client.node().name().to_string()))
        .chain(vault_report::unknown_names(&gateway.config(), &names))
        .collect()
}

fn no_roster() -> Problem {
    Reason::NoQuorum.because("too few servers have said who is enrolled")
}

/// Why this client can get no verdicts from `main`, if it cannot.
pub fn why_no_verdicts(client: &Client) -> Option<Problem> {
    let servers = client.health();
    let cluster = &client.node().cluster;
    // One server's word is not enough, since it may lie.
    let refusals = servers.iter().filter(|server| server.refusal == Some(Refusal::NotEnrolled));
    let turned_away = refusals.count() >= cluster.scheme.threshold();
    let roster = client.roster();
    if turned_away || roster.as_ref().is_some_and(|roster| !roster.has(client.node().member())) {
        return Some(Reason::NotEnrolled.because(format!(
            "{} is not enrolled, or was revoked: give this machine a new folder from \
             `blindwall enroll gateway`",
            client.node().name()
        )));
    }
    if client.view().is_some_and(|view| view.keys().is_none()) {
        return Some(Reason::Keys.because(format!(
            "the list's key has not been sealed to {}: have an admin run `blindwall reshare`",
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
        return roster.is_none().then(no_roster);
    }
    let detail =
        if absent.is_empty() { String::new() } else { format!(" ({})", absent.join(", ")) };
    Some(Reason::NoQuorum.because(format!("too few servers answer{detail}")))
}

/// Keeps the metrics current, and logs each warning and each change of readiness once.
pub async fn announce(gateway: Arc<Gateway>) -> ! {
    let mut announced: Option<Vec<Problem>> = None;
    let mut shown = Vec::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let vaults = vault_report::gather(&gateway);
        let problems = problems(&gateway, &vaults);
        show_vaults(&gateway, &vaults, &mut shown);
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

/// Keeps the vaults' metrics current. `shown` has the vaults that have any.
fn show_vaults(gateway: &Gateway, vaults: &[VaultReport], shown: &mut Vec<VaultName>) {
    let metrics = &gateway.metrics.vaults;
    let before = std::mem::replace(shown, vaults.iter().map(|vault| vault.name).collect());
    before.into_iter().filter(|name| !shown.contains(name)).for_each(|name| metrics.remove(name));
    vaults.iter().for_each(|vault| metrics.show(vault));
    gateway.with_cache(|cache| {
        cache.change_vaults(|vaults| {
            for vault in vaults.iter_mut() {
                let denied = metrics.denied.with_label_values(&[vault.tenancy.name.as_str()]);
                denied.inc_by(vault.purse.take_denied());
            }
        });
    });
}
