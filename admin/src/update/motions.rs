//! Changing the roster, for as long as other admins' motions come first.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blindwall_client::Client;
use blindwall_protocol::charter::MAX_NAMED;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{Format, Version};

use super::contention::Backoff;
use crate::session::{Ending, Session};

const ROSTER_TIME: Duration = Duration::from_secs(2);

pub const NOT_UPGRADED: &str =
    "this cluster still has the format of release 1; run `blindwall upgrade` first";

/// Carries the motion that `change` makes for the latest roster, and gives the version that it
/// made. None if `change` finds nothing to do.
pub async fn carry(
    session: &Session,
    mut change: impl FnMut(&Roster) -> Result<Option<Change>>,
) -> Result<Option<Version>> {
    ensure_admin(session)?;
    let mut backoff = Backoff::default();
    loop {
        restore(session).await?;
        let roster = session.roster()?;
        ensure!(roster.format > Format::First, NOT_UPGRADED);
        let Some(change) = change(&roster)? else { return Ok(None) };
        let changes_members = matches!(change, Change::Enroll(_) | Change::Revoke(_));
        match session.carry(&roster, change).await? {
            Ending::Applied(version) => {
                session.note.record(&*session.roster()?, changes_members);
                return Ok(Some(version));
            }
            Ending::Outdated => backoff.wait().await,
        }
    }
}

pub fn ensure_admin(session: &Session) -> Result<()> {
    let me = session.node.name();
    ensure!(me.role.rights().governs, "only an admin can do that, and this is {me}");
    Ok(())
}

/// Fails if the servers have gone back to before one of them was replaced. An update would then be
/// sealed to the retired key.
async fn ensure_seats_stand(session: &Session) -> Result<()> {
    let retired = session.node.lineage().charter().retired.len();
    let have_stood =
        |client: &Client| client.roster().is_none_or(|it| it.charter.retired.len() >= retired);
    // The lineage comes just before the roster that goes with it.
    ensure!(
        session.client().until(Instant::now() + ROSTER_TIME, have_stood).await,
        "the servers were emptied, or have gone back to before one of them was replaced; restore their data, or make a new cluster with `blindwall init` and `import` the lists"
    );
    Ok(())
}

/// Puts the roster back as this admin last noted it, if the servers have gone back to an older one.
/// In format 1 the next deal does that by itself.
pub async fn restore(session: &Session) -> Result<()> {
    session.require_roster().await?;
    ensure_seats_stand(session).await?;
    let mut roster = session.roster()?;
    if roster.format == Format::First || !session.node.name().role.rights().governs {
        return Ok(());
    }
    let rightful = session.note.rightful(&roster)?;
    loop {
        let missing = rightful.iter().filter(|member| {
            roster.enrolled(member.name).is_none() && !roster.revoked.contains(&member.name)
        });
        let missing: Vec<_> = missing.take(MAX_NAMED).cloned().collect();
        let intruders = roster.members.iter().filter(|it| !rightful.contains(&it.member));
        let intruders: Vec<_> =
            intruders.map(|enrolled| enrolled.member.name).take(MAX_NAMED).collect();
        let change = match (missing.is_empty(), intruders.is_empty()) {
            (true, true) => return Ok(()),
            (_, false) => Change::Revoke(intruders),
            (false, true) => Change::Enroll(missing),
        };
        let ending = session.carry(&roster, change).await?;
        roster = session.roster()?;
        // After another admin's motion, a member that we never noted may be one that it just enrolled.
        if ending != Ending::Applied(roster.version) {
            return Ok(());
        }
    }
}
