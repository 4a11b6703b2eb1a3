//! `budget`: how many addresses each gateway may ask about, and what that leaves to a thief.

use std::num::NonZeroU32;

use anyhow::{Context, Result, ensure};
use blindwall_filter::Evaluation;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::Name;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::Roster;
use serde::Serialize;
use serde_json::json;

use crate::cli::SetBudget;
use crate::output::{Form, counted, note, say, warn};
use crate::session::Session;
use crate::update;

/// The seconds that a thief with one gateway's key needs to ask about all of IPv4.
#[derive(Clone, Copy, Serialize)]
pub struct Sweep {
    ipv4_addresses: u64,
    /// With one question for each /24.
    ipv4_networks: u64,
}

impl Sweep {
    pub fn new(cluster: &Cluster, budget: Budget) -> Self {
        let seconds = |bits: u32| budget.time_for(cluster.cost_to_a_thief(1 << bits)).as_secs();
        Self { ipv4_addresses: seconds(32), ipv4_networks: seconds(24) }
    }

    pub fn sentence(self) -> String {
        format!(
            "A thief with its key would need {} to ask about every IPv4 address, and {} to ask about every /24.",
            roughly(self.ipv4_addresses),
            roughly(self.ipv4_networks)
        )
    }
}

#[derive(Serialize)]
struct Row {
    gateway: Name,
    /// None in an upgraded cluster, until it is set.
    #[serde(flatten)]
    budget: Option<Budget>,
    sweep_seconds: Option<Sweep>,
}

pub async fn run(session: &Session, set: &SetBudget, form: Form) -> Result<()> {
    if let (Some(gateway), Some(rate)) = (set.gateway, set.rate) {
        update::carry(session, |roster| {
            let present = budget_of(roster, gateway)?;
            let budget = Budget {
                rate,
                burst: set.burst.unwrap_or(present.unwrap_or(Budget::DEFAULT).burst),
            };
            Ok((present != Some(budget)).then_some(Change::Budget(gateway, budget)))
        })
        .await?;
    }
    let roster = session.require_roster().await?;
    let shown =
        roster.gateways().filter(|it| set.gateway.is_none_or(|name| name == it.member.name));
    let rows = shown.map(|enrolled| Row {
        gateway: enrolled.member.name,
        budget: enrolled.budget,
        sweep_seconds: enrolled.budget.map(|budget| Sweep::new(session.cluster(), budget)),
    });
    let rows: Vec<_> = rows.collect();
    form.show(&json!({ "budgets": rows }), || {
        for Row { gateway, budget, sweep_seconds } in &rows {
            say(match budget.zip(*sweep_seconds) {
                Some((Budget { rate, burst }, sweep)) => {
                    format!("{gateway}: {}, with a burst of {burst}. {}", pace(rate), sweep.sentence())
                }
                None => format!("{gateway}: no budget, so only the servers' `probes_per_second` would slow a thief with its key."),
            });
        }
    });
    if rows.is_empty() {
        note("no gateway is enrolled");
    }
    warn_of_product(session.cluster());
    Ok(())
}

/// A budget's rate, in words.
pub fn pace(rate: NonZeroU32) -> String {
    format!("{rate} {} a second", if rate.get() == 1 { "address" } else { "addresses" })
}

pub fn warn_of_product(cluster: &Cluster) {
    if cluster.choices().evaluation == Evaluation::Product {
        warn(
            "under `--evaluation product` a stolen gateway can bend its questions, and so learn more than one bit for each probe; the default, `sum`, does not allow that",
        );
    }
}

fn budget_of(roster: &Roster, name: Name) -> Result<Option<Budget>> {
    let names = Vec::from_iter(roster.gateways().map(|it| it.member.name.to_string()));
    ensure!(!names.is_empty(), "no gateway is enrolled; add one with `blindwall enroll gateway`");
    let gateway = roster.gateways().find(|enrolled| enrolled.member.name == name);
    Ok(gateway
        .with_context(|| {
            format!("{name} is not an enrolled gateway; these are: {}", names.join(", "))
        })?
        .budget)
}

/// Rounded down, to the largest unit of which there are two.
fn roughly(seconds: u64) -> String {
    let units =
        [("year", 365 * 86_400), ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)];
    match units.into_iter().find(|(_, length)| seconds >= 2 * length) {
        Some((unit, length)) => counted((seconds / length) as usize, unit),
        None => "no time at all".into(),
    }
}
