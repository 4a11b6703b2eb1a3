//! Refusing what is more likely a broken download, a hostile file or a slip than a wish.

use anyhow::{Result, bail, ensure};
use blindwall_filter::{Family, Range, RangeSet};
use blindwall_lists::{Action, Parsed, Rule};

use crate::output::counted;

/// Refuses new rules for a list that are so few as to suggest a broken download.
pub fn check_size(old: &[Rule], new: &[Rule]) -> Result<()> {
    ensure!(
        !new.is_empty(),
        "the new list is empty; check the source, or pass --force to empty the list"
    );
    ensure!(
        new.len() * 2 >= old.len(),
        "the new list has {}, under half of the {} that it had; check the source, or pass --force",
        counted(new.len(), "rule"),
        old.len()
    );
    Ok(())
}

/// Refuses new rules for a list that turn it around, or cover nearly everything.
pub fn check_meaning(old: &[Rule], new: &[Rule]) -> Result<()> {
    let Some(action) = new.first().map(|rule| rule.action) else { return Ok(()) };
    let swaps = !old.is_empty()
        && new.iter().all(|rule| rule.action == action)
        && old.iter().all(|rule| rule.action != action);
    ensure!(
        !swaps,
        "this would swap its block rules and allow rules for the other kind; choose another --list, or pass --force"
    );
    check_breadth(new.iter().map(|rule| rule.range))
}

pub fn check_breadth(ranges: impl Iterator<Item = Range> + Clone) -> Result<()> {
    // Most lists are far too small for their overlaps to matter.
    let size = |(first, last): (u128, u128)| (last - first).saturating_add(1);
    if ranges.clone().map(|range| size(range.bounds())).fold(0, u128::saturating_add) < 1 << 31 {
        return Ok(());
    }
    let union: RangeSet = ranges.collect();
    for (family, name) in [(Family::V4, "IPv4"), (Family::V6, "IPv6")] {
        if union.addresses(family) >= 1 << (family.bits() - 1) {
            bail!(
                "the entries cover half or more of all {name} addresses; check them, or pass --force"
            );
        }
    }
    Ok(())
}

/// `blindwall list` annotates every line, and a publisher none. A mix is a line slipped into a list.
pub fn check_unmixed(parsed: &Parsed) -> Result<()> {
    match parsed.rules.first() {
        Some(rule) if !parsed.ranges.is_empty() => bail!(
            "it mixes {} with {} annotated with a list and an action, such as `{} list={}` for {}; load the two kinds \
             apart, or load it from its URL or as a feed, where such annotations are only comments",
            counted(parsed.ranges.len(), "plain line"),
            parsed.rules.len(),
            rule.action,
            rule.list,
            rule.range
        ),
        _ => Ok(()),
    }
}

/// An allow rule wins over every list, so a file may bring a new one only if the operator said so.
/// A cluster with no rules has nothing to weaken. `old` is the rules of the list, sorted.
pub fn check_no_new_allow(old: &[Rule], new: &[Rule]) -> Result<()> {
    let lasts_as_long = |rule: &Rule| {
        let found =
            old.binary_search_by_key(&(rule.range, Action::Allow), |old| (old.range, old.action));
        found.is_ok_and(|index| {
            old[index].deadline.unwrap_or(u64::MAX) >= rule.deadline.unwrap_or(u64::MAX)
        })
    };
    match new.iter().find(|rule| rule.action == Action::Allow && !lasts_as_long(rule)) {
        Some(rule) => bail!(
            "the source brings a new allow rule, for {}, which would unblock that in every list; if you wrote it, pass --allow",
            rule.range
        ),
        None => Ok(()),
    }
}
