//! `upgrade`: taking a cluster that release 1 made to format 2.
//!
//! It is a single deal of the new format, so the cluster is never partly upgraded.

use anyhow::{Result, ensure};
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::{Format, VaultName};
use serde_json::json;

use super::overview::warn_of_missing_budgets;
use crate::cli::MANUAL_LIST;
use crate::output::{Form, say, warn};
use crate::session::{Need, Session};
use crate::update::{self, StartFrom};

pub async fn run(session: &Session, form: Form) -> Result<()> {
    let session = &session.in_vault(VaultName::MAIN);
    let mut version = None;
    if session.require_roster().await?.format == Format::First {
        session.require(Need::Deal).await?;
        check_machines(session).await?;
        let dealt = update::deal(session, StartFrom::Ledger, |contents| {
            contents.format = Format::Second;
            // Release 1 did not record how a rule came. A wrong guess only makes its removal a deal.
            for rule in &mut contents.rules {
                rule.origin.is_loaded = rule.list.as_str() != MANUAL_LIST;
            }
            Ok(true)
        });
        version = dealt.await?.version();
    }
    form.show(&json!({ "format": Format::Second.number(), "upgraded": version.is_some(), "version": version }), || {
        say(match version {
            Some(version) => format!("upgraded to format 2, and dealt fresh shares (version {version}); a gateway now learns one bit for each probe"),
            None => "the cluster already has format 2".into(),
        })
    });
    warn_of_missing_budgets(&*session.require_roster().await?);
    Ok(())
}

/// Fails unless every server, and every member that is connected, runs this release.
async fn check_machines(session: &Session) -> Result<()> {
    let mut unfit = Vec::new();
    for health in session.client().health() {
        match health.dialect.filter(|_| health.shares.is_some()) {
            Some(Dialect::Second) => {}
            Some(Dialect::First) => unfit.push(format!("server-{} is too old", health.server)),
            None => {
                unfit.push(format!("server-{} does not answer, and may be too old", health.server))
            }
        }
    }
    let census = session.census().await;
    let roster = session.roster()?;
    let dialect = |name| census.of(name).and_then(|presence| presence.dialect);
    let members = roster.members.iter().map(|enrolled| enrolled.member.name);
    unfit.extend(
        members
            .filter(|&name| dialect(name) == Some(Dialect::First))
            .map(|name| format!("{name} is too old")),
    );
    ensure!(
        unfit.is_empty(),
        "every machine must run this release first, and {}; nothing was changed",
        unfit.join(", and ")
    );
    for gateway in roster.gateways().map(|enrolled| enrolled.member.name) {
        if dialect(gateway).is_none() {
            warn(format_args!(
                "{gateway} is not connected; if it still runs release 1, it will get no verdicts until it is upgraded"
            ));
        }
    }
    Ok(())
}
