//! Counting the admins' approvals of a change, until there are enough.

use blindwall_protocol::charter::{Amendment, MAX_NAMED};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::Member;
use blindwall_protocol::motion::Motion;
use blindwall_protocol::roster::{Pending, Roster};

use super::{Invalid, require};

/// The most changes that one admin can have waiting. Its oldest gives way, and never another's.
const MAX_PENDING: usize = 8;

/// A motion's change, with its approvals so far and the mover's own.
pub fn count(roster: &Roster, mover: &Member, motion: &Motion) -> Result<Pending, Invalid> {
    let change = &motion.change;
    let is_endorsed = match motion.endorsement {
        Some(signature) => {
            change.amends_charter() && mover.signed(&roster.charter.to_sign(change), &signature)
        }
        None => !change.amends_charter(),
    };
    require(is_endorsed, Invalid::Unsigned)?;
    if change.amends_charter() {
        roster.charter.changed(change)?;
    }
    let earlier = roster.pending.iter().find(|pending| pending.change == *change);
    let mut approvers = earlier.map(|pending| pending.approvers.clone()).unwrap_or_default();
    if approvers.iter().all(|(name, _)| *name != mover.name) {
        approvers.push((mover.name, motion.endorsement));
    }
    Ok(Pending { change: change.clone(), approvers })
}

/// The roster in which a change waits for more approvals.
pub fn keep(mut roster: Roster, pending: Pending) -> Result<Roster, Invalid> {
    require(pending.change.named() <= MAX_NAMED, Flaw::TooLarge)?;
    roster.pending.retain(|other| other.change != pending.change);
    let is_its_own = |other: &Pending| other.approvers[0].0 == pending.approvers[0].0;
    if roster.pending.iter().filter(|other| is_its_own(other)).count() == MAX_PENDING
        && let Some(oldest) = roster.pending.iter().position(is_its_own)
    {
        roster.pending.remove(oldest);
    }
    roster.pending.push(pending);
    Ok(roster)
}

/// Ends the wait for a change that has been made in `roster`, and amends the charter if it should.
pub fn settle(
    roster: &mut Roster,
    Pending { change, approvers }: Pending,
) -> Result<Option<Amendment>, Invalid> {
    // An approval was given for the members as they were.
    roster.pending.retain(|other| other.change != change && !change.changes_membership());
    if !change.amends_charter() {
        return Ok(None);
    }
    let signatures = approvers.into_iter().filter_map(|(name, signature)| Some((name, signature?)));
    let amendment = Amendment::Motion(change, signatures.collect());
    roster.charter = roster.charter.amended(&amendment)?;
    Ok(Some(amendment))
}
