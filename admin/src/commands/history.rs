//! `history`: who changed what, and when.

use anyhow::{Result, ensure};
use blindwall_protocol::chronicle::{Deed, Record};
use blindwall_protocol::identity::Name;
use blindwall_protocol::{Format, VaultName};
use serde::Serialize;
use serde_json::json;

use super::json::timestamp;
use crate::output::{Form, counted, joined, note, say};
use crate::session::Session;
use crate::update::NOT_UPGRADED;

#[derive(Serialize)]
struct Line {
    time: String,
    member: Name,
    /// None for what an admin did to the roster.
    vault: Option<VaultName>,
    did: String,
}

/// With `only`, it shows just what that vault's owners did.
pub async fn run(session: &Session, only: Option<VaultName>, form: Form) -> Result<()> {
    let roster = session.require_roster().await?;
    ensure!(roster.format > Format::First, NOT_UPGRADED);
    let has_vaults = roster.vaults.len() + roster.deleted.len() > 1;
    let records = session.history().await?;
    let shown = records.iter().filter(|record| only.is_none() || record.deed.vault() == only);
    let line = |Record { time, signer, deed, .. }: &Record| Line {
        time: timestamp(time / 1000),
        member: *signer,
        vault: deed.vault(),
        did: describe(deed, has_vaults),
    };
    let lines: Vec<_> = shown.map(line).collect();
    form.show(&json!({ "history": lines }), || {
        lines
            .iter()
            .for_each(|Line { time, member, did, .. }| say(format_args!("{time} {member} {did}")))
    });
    if lines.is_empty() {
        note("nothing is on record");
    }
    Ok(())
}

fn describe(deed: &Deed, has_vaults: bool) -> String {
    let what = |vault| if has_vaults { format!("the vault {vault}") } else { "the lists".into() };
    match deed {
        Deed::Patched(vault, 1) => format!("changed a few rules of {}", what(vault)),
        Deed::Patched(vault, count) => {
            format!(
                "changed a few rules of {}, {} within the hour",
                what(vault),
                counted(*count as usize, "time")
            )
        }
        Deed::Dealt(vault, left_out) if left_out.is_empty() => {
            format!("rewrote {}", what(vault))
        }
        Deed::Dealt(vault, left_out) => {
            format!("rewrote {}, without {}", what(vault), joined(left_out))
        }
        Deed::Granted(vault, members) => {
            format!("gave the keys of {} to {}", what(vault), joined(members))
        }
        Deed::Approved(change) => format!("approved: {change}"),
        Deed::Changed(change) => format!("did: {change}"),
    }
}
