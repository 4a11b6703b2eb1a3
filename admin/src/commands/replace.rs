//! Replacing whole lists, with the guards that `load` and `sync` share.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use anyhow::{Result, bail};
use blindwall_filter::{Family, Range, RangeSet};
use blindwall_lists::{Action, ListName, Parsed, Rule};
use blindwall_node::unix_millis;

use crate::cli::Caution;
use crate::ledger::Ledger;
use crate::output::{counted, note, say};
use crate::session::{Need, Session};
use crate::update::{self, Difference, Edited, StartFrom, same_rule};

/// The new rules of some lists.
#[derive(Default)]
pub struct Lists(pub BTreeMap<ListName, Vec<Rule>>);

/// The lists that a guard refused, and why.
pub type Refused = BTreeMap<ListName, anyhow::Error>;

/// What to do about the other lists when one is refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnRefusal {
    Stop,
    GoOn,
}

impl Lists {
    /// Takes a source's rules in. Those that name no list go to `list`, as do all if `forced`.
    pub fn take_in(&mut self, parsed: Parsed, list: &ListName, forced: bool, action: Action) {
        if forced || !parsed.ranges.is_empty() || parsed.rules.is_empty() {
            let plain =
                |range| Rule { range, list: list.clone(), action, deadline: None, comment: None };
            self.0.entry(list.clone()).or_default().extend(parsed.ranges.into_iter().map(plain));
        }
        let now = unix_millis();
        for rule in parsed.rules {
            let list = if forced { list.clone() } else { rule.list.clone() };
            let stands = rule.deadline.is_none_or(|deadline| deadline > now);
            self.0.entry(list.clone()).or_default().extend(stands.then_some(Rule { list, ..rule }));
        }
    }

    /// Sorts each list, and keeps the longest-lived of any rule that is repeated.
    pub fn tidy(&mut self) {
        for rules in self.0.values_mut() {
            rules.sort_unstable_by_key(|rule| {
                (
                    rule.range,
                    rule.action,
                    std::cmp::Reverse(rule.deadline.unwrap_or(u64::MAX)),
                    rule.comment.is_none(),
                )
            });
            rules.dedup_by(|a, b| same_rule(a, b));
        }
    }

    /// Replaces the lists in one deal, and reports on each.
    pub async fn replace(
        mut self,
        session: &Session,
        caution: Caution,
        on_refusal: OnRefusal,
    ) -> Result<Refused> {
        self.tidy();
        let mut refused = Refused::new();
        let mut vet = |present: &[Rule]| -> Result<Vec<&ListName>> {
            refused = if caution.force { Refused::new() } else { self.guard(present) };
            match refused.first_entry() {
                Some(first) if on_refusal == OnRefusal::Stop => Err(first.remove()),
                _ => Ok(self.0.keys().filter(|list| !refused.contains_key(list)).collect()),
            }
        };
        if caution.dry_run {
            let present = Ledger::read_all(session, Need::Ledger).await?.rules()?;
            self.preview(&vet(&present)?, &present)?;
            return Ok(refused);
        }
        let made = update::deal(session, StartFrom::Ledger, |contents| {
            let accepted = vet(&contents.rules)?;
            contents.rules.retain(|rule| accepted.binary_search(&&rule.list).is_err());
            accepted.iter().for_each(|&list| contents.rules.extend_from_slice(&self.0[list]));
            Ok(!accepted.is_empty())
        });
        if let Edited::At(version) = made.await? {
            for (list, rules) in self.0.iter().filter(|(list, _)| !refused.contains_key(list)) {
                say(format_args!(
                    "list {list}: {} (version {version})",
                    counted(rules.len(), "rule")
                ));
            }
        }
        Ok(refused)
    }

    fn guard(&self, present: &[Rule]) -> Refused {
        let check = |(list, new): (&ListName, &Vec<Rule>)| {
            let error = guard(present.iter().filter(|rule| rule.list == *list), new).err()?;
            Some((list.clone(), error.context(format!("list {list} stays as it was"))))
        };
        self.0.iter().filter_map(check).collect()
    }

    fn preview(&self, lists: &[&ListName], present: &[Rule]) -> io::Result<()> {
        let (mut out, now) = (BufWriter::new(io::stdout().lock()), unix_millis());
        for &list in lists {
            let Difference { removed, added } = Difference::between(
                present.iter().filter(|rule| rule.list == *list),
                &self.0[list],
            );
            removed.iter().try_for_each(|rule| writeln!(out, "- {}", rule.line(now)))?;
            added.iter().try_for_each(|rule| writeln!(out, "+ {}", rule.line(now)))?;
            out.flush()?;
            note(format_args!(
                "list {list}: would add {} and remove {}; nothing was changed",
                counted(added.len(), "rule"),
                removed.len()
            ));
        }
        Ok(())
    }
}

/// Refuses what is more likely a broken download or a slip than a wish.
fn guard<'a>(old: impl Iterator<Item = &'a Rule> + Clone, new: &[Rule]) -> Result<()> {
    let former = old.clone().count();
    if new.is_empty() {
        bail!(
            "the new list is empty; check the source, or pass --force, or use `blindwall unload`"
        );
    }
    if new.len() * 2 < former {
        bail!(
            "the new list has {}, under half of the {former} that it had; check the source, or pass --force",
            counted(new.len(), "rule")
        );
    }
    if former > 0
        && new.iter().all(|rule| rule.action == new[0].action)
        && old.into_iter().all(|rule| rule.action != new[0].action)
    {
        bail!(
            "this would swap its block rules and allow rules for the other kind; choose another --list, or pass --force"
        );
    }
    guard_breadth(new.iter().map(|rule| rule.range))
}

pub fn guard_breadth(ranges: impl Iterator<Item = Range>) -> Result<()> {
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

pub fn action(allow: bool) -> Action {
    if allow { Action::Allow } else { Action::Block }
}
