//! `approvals`, `pending` and `approve`: the changes that take more than one admin.

use anyhow::{Context, Result, ensure};
use blindwall_protocol::VaultName;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::Roster;
use serde_json::json;

use super::{keys, overview, servers};
use crate::output::{Awaiting, Form, confirm, counted, note, say, warn};
use crate::session::Session;
use crate::update;

pub async fn show_or_set(session: &Session, count: Option<u8>, form: Form) -> Result<()> {
    if let Some(count) = count {
        update::carry(session, |roster| {
            let admins = roster.charter.admins.len();
            ensure!(
                usize::from(count) <= admins,
                "there {} only {}; enroll more first",
                if admins == 1 { "is" } else { "are" },
                counted(admins, "admin")
            );
            Ok((roster.charter.approvals != count).then_some(Change::Approvals(count)))
        })
        .await?;
    }
    let roster = session.require_roster().await?;
    let approvals = roster.charter.approvals;
    let admins = roster.members.iter().filter(|it| it.member.name.role.rights().governs).count();
    form.show(&json!({ "approvals": approvals, "admins": admins }), || {
        say(format_args!(
            "a change of members takes {}, and there {} {admins}",
            counted(approvals.into(), "admin"),
            if admins == 1 { "is" } else { "are" }
        ))
    });
    warn_of_few_admins(&roster);
    Ok(())
}

pub fn warn_of_few_admins(roster: &Roster) {
    let approvals = usize::from(roster.charter.approvals);
    if approvals > 1 && roster.charter.admins.len() <= approvals {
        warn(format_args!(
            "every admin must approve each change of members, so one lost key would freeze them; enroll admins until there are {}",
            approvals + 1
        ));
    }
}

pub async fn pending(session: &Session, form: Form) -> Result<()> {
    let all = Awaiting::all(&*session.require_roster().await?);
    form.show(&json!({ "pending": all }), || all.iter().for_each(say));
    if all.is_empty() {
        note("no change waits for approval");
    }
    Ok(())
}

pub async fn approve(session: &Session, id: &str, force: bool, form: Form) -> Result<()> {
    let session = &session.in_vault(VaultName::MAIN);
    update::ensure_admin(session)?;
    let find = |roster: &Roster| {
        let pending =
            roster.pending.iter().find(|pending| pending.id().eq_ignore_ascii_case(id.trim()));
        pending.map(|pending| pending.change.clone()).with_context(|| {
            format!("no change {id:?} waits; it was made, or lapsed when the members changed. `blindwall pending` shows those that do")
        })
    };
    let change = find(&*session.require_roster().await?)?;
    if let (Change::Replace { server, .. }, false) = (&change, force) {
        servers::ensure_dispensable(session, server.name).await?;
    }
    ensure!(
        confirm(format_args!("Approve this: {change}?")) != Some(false),
        "nothing was approved"
    );
    // The id is a hash of the change, so whatever is found again is what was shown.
    update::carry(session, |roster| find(roster).map(Some)).await?;
    form.show(&json!({ "approved": id, "change": change.to_string() }), || {
        say(format_args!("approved and done: {change}"))
    });

    if matches!(change, Change::Replace { .. }) {
        return servers::after_replacing(session, &change).await;
    }
    keys::follow(session, &change).await?;
    overview::warn_of_vaults(&overview::vaults(session, &*session.roster()?).await);
    Ok(())
}
