//! Turning a change of rules into what the servers apply: a patch when it is small, else a deal.
//!
//! An update is built on one version, and loses if another takes the next. It is then built again on
//! the newer one, for as long as it takes: every loss is another owner's progress.

mod base;
mod blueprint;
mod buckets;
mod contention;
mod crowding;
mod deal;
mod expansion;
mod holders;
mod homes;
mod motions;
mod origins;
mod patch;
mod plan;
mod rules;
mod staging;
mod timers;

use std::collections::BTreeSet;

use anyhow::Result;
use blindwall_filter::Range;
use blindwall_lists::Rule;
use blindwall_protocol::Version;

pub use self::base::StartFrom;
pub use self::blueprint::Blueprint;
use self::contention::{Backoff, Queue};
pub use self::crowding::check_limits;
pub use self::deal::Contents;
use self::deal::Dealt;
pub use self::expansion::OverLimit;
pub use self::holders::{grant, mismatch, refresh as refresh_holders};
pub use self::motions::{NOT_UPGRADED, carry, ensure_admin};
use self::origins::Origins;
pub use self::origins::stamp;
use self::patch::{Patched, Untimed};
pub use self::rules::{Difference, renewed, same_rule};
use self::staging::Staging;
use crate::session::Session;

/// What came of an edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edited {
    /// It changed nothing, so no update was made.
    Nothing,
    /// A patch made this version.
    Patched(Version),
    /// A deal made this version.
    Dealt(Version),
}

impl Edited {
    /// The version that the update made.
    pub fn version(self) -> Option<Version> {
        match self {
            Self::Nothing => None,
            Self::Patched(version) | Self::Dealt(version) => Some(version),
        }
    }
}

/// How an edit of a few ranges may be made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Means {
    /// A patch if one will do. Even trying shows the servers which ledger pages the ranges are in.
    PatchOrDeal,
    /// A deal, if anything changes.
    Deal,
    /// A deal even if nothing changes, so that the servers cannot tell.
    AlwaysDeal,
}

/// Deals the contents as `edit` leaves them, unless it returns false. It is called again, on newer
/// contents, whenever another deal comes first.
pub async fn deal(
    session: &Session,
    from: StartFrom,
    mut edit: impl FnMut(&mut Contents) -> Result<bool>,
) -> Result<Edited> {
    let mut backoff = Backoff::default();
    loop {
        match deal::attempt(session, Staging::wait_for_turn(session).await?, from, &mut edit)
            .await?
        {
            Dealt::At(version) => return Ok(Edited::Dealt(version)),
            Dealt::Unneeded => return Ok(Edited::Nothing),
            Dealt::Overtaken => backoff.wait().await,
        }
    }
}

/// As [`edit`], but it gives None where that would deal. The caller must itself remove the rules that
/// are due and have no timer.
pub async fn patch(
    session: &Session,
    ranges: &[Range],
    mut edit: impl FnMut(&mut Vec<Rule>) -> Result<()>,
) -> Result<Option<Edited>> {
    let mut queue = Queue::default();
    loop {
        match patch::attempt(session, ranges, Untimed::Caller, &mut edit).await? {
            Patched::At(version) => return Ok(Some(Edited::Patched(version))),
            Patched::Unneeded => return Ok(Some(Edited::Nothing)),
            Patched::NeedsDeal(_) => return Ok(None),
            Patched::Overtaken => queue.wait(session).await,
        }
    }
}

/// Applies an edit of the rules for some ranges. The edit sees at least every rule for those ranges,
/// and every allow rule. It is called again whenever it must be redone on a newer version.
pub async fn edit(
    session: &Session,
    ranges: &[Range],
    means: Means,
    mut edit: impl FnMut(&mut Vec<Rule>) -> Result<()>,
) -> Result<Edited> {
    let wanted = BTreeSet::from_iter(ranges);
    let concerned = |rules: &[Rule]| -> Vec<Rule> {
        rules.iter().filter(|rule| wanted.contains(&rule.range)).cloned().collect()
    };
    let mut backoff = Backoff::default();
    let mut queue = Queue::default();
    loop {
        let patched = match means {
            Means::PatchOrDeal => {
                patch::attempt(session, ranges, Untimed::NextUpdate, &mut edit).await?
            }
            Means::Deal | Means::AlwaysDeal => Patched::NeedsDeal(None),
        };
        let dealt = match patched {
            Patched::At(version) => return Ok(Edited::Patched(version)),
            Patched::Unneeded => return Ok(Edited::Nothing),
            Patched::Overtaken => {
                queue.wait(session).await;
                continue;
            }
            Patched::NeedsDeal(unfit_deal) => {
                let staging = Staging::wait_for_turn(session).await?;
                let deal_in_force = session.client().view().map(|view| view.head().deal.id);
                if unfit_deal.is_some_and(|unfit| Some(unfit) != deal_in_force) {
                    // Another owner's deal came while we waited, and may have made room for a patch.
                    continue;
                }
                let mut edit_all = |contents: &mut Contents| {
                    let before = concerned(&contents.rules);
                    edit(&mut contents.rules)?;
                    let after = contents.rules.iter_mut().filter(|it| wanted.contains(&it.range));
                    Origins::of(&before).apply(after, stamp(session));
                    let difference = Difference::between(&before, &concerned(&contents.rules));
                    contents.changed.extend(difference.rules().map(|rule| rule.list.clone()));
                    Ok(means == Means::AlwaysDeal || !difference.is_empty())
                };
                deal::attempt(session, staging, StartFrom::Ledger, &mut edit_all).await?
            }
        };
        match dealt {
            Dealt::At(version) => return Ok(Edited::Dealt(version)),
            Dealt::Unneeded => return Ok(Edited::Nothing),
            Dealt::Overtaken => backoff.wait().await,
        }
    }
}
