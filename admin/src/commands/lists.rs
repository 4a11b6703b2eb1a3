//! Replacing whole lists, for `load`, `sync` and `import`.

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use blindwall_lists::{Action, ListName, Origin, Parsed, Rule, Stamp};
use blindwall_node::unix_millis;
use blindwall_protocol::Version;
use rayon::prelude::*;
use serde::Serialize;

use super::{guards, json};
use crate::cli::MANUAL_LIST;
use crate::ledger::Ledger;
use crate::output::{Form, counted, note, say};
use crate::session::{Need, Session};
use crate::update::{self, Blueprint, Contents, Difference, OverLimit, StartFrom, same_rule};

/// The new rules of some lists.
#[derive(Default)]
pub struct Lists(pub BTreeMap<ListName, Vec<Rule>>);

/// How lists are replaced.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub from: StartFrom,
    /// Whether the lists that are not named are deleted.
    pub delete_others: bool,
    /// Whether to refuse a list that looks like a broken download.
    pub guarded: bool,
    /// The lists that are known to be whole, however few their rules, and whose deadlines waver.
    /// Their rules come and go one by one, so they stay out of the table.
    pub from_services: &'a BTreeSet<ListName>,
    /// Whether the new rules may hold allow rules that the list lacks.
    pub new_allows: bool,
    /// Whether the other lists go ahead when one is refused.
    pub go_on: bool,
    pub dry_run: bool,
}

/// What the operator chose for the lines of a source that have no annotation.
#[derive(Clone, Copy)]
pub struct Terms {
    pub action: Action,
    /// Whether the source's own deadlines count.
    pub deadlines: bool,
}

/// What a replacement did, or would do.
#[derive(Default)]
pub struct Replaced {
    /// None if no update was made.
    pub version: Option<Version>,
    pub lists: BTreeMap<ListName, Counts>,
    pub refused: BTreeMap<ListName, anyhow::Error>,
    /// After a dry run, each rule that would go or come.
    preview: Option<Vec<Difference>>,
}

/// What became of one list's rules. One whose deadline or comment changed is `altered`.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub rules: usize,
    pub added: usize,
    pub removed: usize,
    pub altered: usize,
}

impl Lists {
    /// Takes a source's rules in. Those that name no list go to `list`, as do all if `forced`. Those
    /// whose deadline is not after `now` are left out.
    pub fn take_in(
        &mut self,
        parsed: Parsed,
        list: &ListName,
        forced: bool,
        terms: Terms,
        now: u64,
    ) {
        let stands = |rule: &Rule| rule.deadline.is_none_or(|deadline| deadline > now);
        if forced || !parsed.ranges.is_empty() || parsed.rules.is_empty() {
            let plain = |&range| Rule {
                range,
                list: list.clone(),
                action: terms.action,
                deadline: parsed.deadline(range).filter(|_| terms.deadlines),
                comment: parsed.comment(range).cloned(),
                origin: Origin::UNKNOWN,
            };
            let rules = parsed.ranges.iter().map(plain).filter(stands);
            let taken = self.0.entry(list.clone()).or_default();
            taken.reserve(parsed.ranges.len());
            taken.extend(rules);
        }
        for rule in parsed.rules {
            let list = if forced { list.clone() } else { rule.list.clone() };
            let rule = Rule { list: list.clone(), ..rule };
            self.0.entry(list).or_default().extend(Some(rule).filter(stands));
        }
    }

    /// Replaces the lists in one deal.
    pub async fn replace(mut self, session: &Session, policy: Policy<'_>) -> Result<Replaced> {
        self.tidy();
        let blueprint = || -> Result<_> {
            Ok(Blueprint::of(session.cluster(), &*session.roster()?, session.vault()))
        };
        if policy.dry_run {
            let present = match policy.from {
                StartFrom::Ledger => Ledger::read_all(session, Need::Ledger).await?.rules()?,
                StartFrom::Nothing => Vec::new(),
            };
            let mut rules = present.clone();
            let mut replaced =
                self.apply(&mut rules, policy, update::stamp(session), Some(blueprint()?))?;
            let difference = |list: &ListName| {
                let is_in = |rule: &&Rule| rule.list == *list;
                Difference::between(present.iter().filter(is_in), rules.iter().filter(is_in))
            };
            replaced.preview = Some(replaced.lists.keys().map(difference).collect());
            return Ok(replaced);
        }
        match self.deal(session, policy, None).await {
            // Trying each list by itself costs a deal's work for each, so it is done only when needed.
            Err(error) if error.is::<OverLimit>() => {
                self.deal(session, policy, Some(blueprint()?)).await
            }
            replaced => replaced,
        }
    }

    async fn deal(
        &self,
        session: &Session,
        policy: Policy<'_>,
        limits: Option<Blueprint<'_>>,
    ) -> Result<Replaced> {
        let mut replaced = Replaced::default();
        let edit = |contents: &mut Contents| {
            replaced = self.apply(&mut contents.rules, policy, update::stamp(session), limits)?;
            let changed = replaced
                .lists
                .iter()
                .filter(|(_, counts)| counts.added + counts.removed + counts.altered > 0);
            contents.changed.extend(changed.map(|(list, _)| list.clone()));
            contents.checked = limits.is_some();
            Ok(policy.delete_others || !replaced.lists.is_empty())
        };
        let version = update::deal(session, policy.from, edit).await?.version();
        Ok(Replaced { version, ..replaced })
    }

    /// Sorts each list, and keeps the longest-lived of any rule that is repeated.
    fn tidy(&mut self) {
        let rank =
            |rule: &Rule| (Reverse(rule.deadline.unwrap_or(u64::MAX)), rule.comment.is_none());
        for rules in self.0.values_mut() {
            rules.par_sort_unstable_by(|a, b| order(a, b).then_with(|| rank(a).cmp(&rank(b))));
            rules.dedup_by(|a, b| same_rule(a, b));
        }
    }

    /// Puts each list that is not refused in place of its namesake among the cluster's `rules`. With
    /// `limits`, a list is also refused if the cluster could not be dealt with it.
    fn apply(
        &self,
        rules: &mut Vec<Rule>,
        policy: Policy<'_>,
        stamp: Stamp,
        limits: Option<Blueprint>,
    ) -> Result<Replaced> {
        let mut replaced = Replaced::default();
        let had_rules = !rules.is_empty();
        if policy.delete_others {
            for gone in rules.extract_if(.., |rule| !self.0.contains_key(&rule.list)) {
                replaced.lists.entry(gone.list).or_default().removed += 1;
            }
        }

        for (list, new) in &self.0 {
            // The old rules go to the end, where the new ones take over their memory.
            let others = move_to_end(rules, list);
            rules[others..].par_sort_unstable_by(order);
            let former = &rules[others..];
            let is_from_service = policy.from_services.contains(list);
            let steadied = is_from_service.then(|| steadied(former, new));
            let new = steadied.as_ref().unwrap_or(new);
            let is_loaded = !is_from_service && list.as_str() != MANUAL_LIST;
            let (counts, stamps) = compare(former, new, stamp);
            let stored = new
                .iter()
                .zip(stamps)
                .map(|(rule, stamp)| Rule { origin: Origin { stamp, is_loaded }, ..rule.clone() });

            let vet = || -> Result<()> {
                if had_rules && !policy.new_allows {
                    guards::check_no_new_allow(former, new)?;
                }
                if policy.guarded && !is_from_service {
                    guards::check_size(former, new)?;
                }
                if policy.guarded {
                    guards::check_meaning(former, new)?;
                }
                let Some(blueprint) = limits else { return Ok(()) };
                // A list still to come stays as it was if it is refused, so that must remain possible.
                let is_to_come = |other: &ListName| other > list && self.0.contains_key(other);
                let kept =
                    rules[..others].iter().filter(|it| policy.go_on || !is_to_come(&it.list));
                update::check_limits(
                    blueprint,
                    kept.cloned().chain(stored.clone()).collect(),
                    rules,
                )
            };
            match vet().map_err(|error| error.context(format!("list {list} stays as it was"))) {
                Ok(()) => {
                    replaced.lists.insert(list.clone(), counts);
                    rules.truncate(others);
                    rules.reserve_exact(new.len());
                    rules.extend(stored);
                }
                Err(error) if policy.go_on => drop(replaced.refused.insert(list.clone(), error)),
                Err(error) => return Err(error),
            }
        }
        Ok(replaced)
    }
}

/// The order of the rules within a list.
fn order(a: &Rule, b: &Rule) -> Ordering {
    a.range.cmp(&b.range).then(a.action.cmp(&b.action))
}

/// Moves a list's rules behind all others, and says how many others there are.
fn move_to_end(rules: &mut [Rule], list: &ListName) -> usize {
    let mut others = 0;
    for index in 0..rules.len() {
        if rules[index].list != *list {
            rules.swap(others, index);
            others += 1;
        }
    }
    others
}

/// What changes from one list to another, both in [`order`], and each new rule's stamp: the one that
/// it had, or else `fresh`.
fn compare(old: &[Rule], new: &[Rule], fresh: Stamp) -> (Counts, Vec<Option<Stamp>>) {
    let mut kept = 0;
    let mut altered = 0;
    let mut rest = old.iter().peekable();
    let stamp = |rule| {
        while rest.next_if(|old| order(old, rule).is_lt()).is_some() {}
        let Some(old) = rest.next_if(|old| order(old, rule).is_eq()) else { return Some(fresh) };
        kept += 1;
        altered += usize::from(old != rule);
        old.origin.stamp
    };
    let stamps = new.iter().map(stamp).collect();
    (
        Counts { rules: new.len(), added: new.len() - kept, removed: old.len() - kept, altered },
        stamps,
    )
}

impl Replaced {
    /// Prints the result. As text, that is what a dry run would do or else what `summary` prints,
    /// and on standard error how many rules each list gained and lost.
    pub fn show(&self, form: Form, now: u64, summary: impl FnOnce(Version)) -> io::Result<()> {
        if form == Form::Json {
            say(self.to_json());
            return Ok(());
        }
        let mut out = BufWriter::new(io::stdout().lock());
        for Difference { removed, added } in self.preview.iter().flatten() {
            removed.iter().try_for_each(|rule| writeln!(out, "- {}", rule.line(now)))?;
            added.iter().try_for_each(|rule| writeln!(out, "+ {}", rule.line(now)))?;
        }
        out.flush()?;
        for (list, &Counts { added, removed, altered, .. }) in &self.lists {
            let others = if altered > 0 {
                format!(", and changed the deadline or comment of {altered}")
            } else {
                String::new()
            };
            note(match self.preview {
                Some(_) => format!(
                    "list {list}: would add {} and remove {}; nothing was changed",
                    counted(added + altered, "rule"),
                    removed + altered
                ),
                None => format!(
                    "list {list}: added {} and removed {removed}{others}",
                    counted(added, "rule")
                ),
            });
        }
        if let Some(version) = self.version {
            summary(version);
        }
        Ok(())
    }

    /// Prints a line with the new size of each list.
    pub fn say_sizes(&self, version: Version) {
        for (list, counts) in &self.lists {
            say(format_args!("list {list}: {} (version {version})", counted(counts.rules, "rule")));
        }
    }

    fn to_json(&self) -> serde_json::Value {
        let lists: BTreeMap<_, _> =
            self.lists.iter().map(|(list, counts)| (list.as_str(), counts)).collect();
        let refused: BTreeMap<_, _> = self
            .refused
            .iter()
            .map(|(list, error)| (list.as_str(), format!("{error:#}")))
            .collect();
        let mut json =
            serde_json::json!({ "version": self.version, "lists": lists, "refused": refused });
        if let Some(preview) = &self.preview {
            json["would_add"] =
                serde_json::json!(json::rules(preview.iter().flat_map(|it| &it.added)));
            json["would_remove"] =
                serde_json::json!(json::rules(preview.iter().flat_map(|it| &it.removed)));
        }
        json
    }
}

/// Deadlines closer than this many milliseconds are never told apart.
pub const DEADLINE_NOISE: u64 = 1500;

/// Whether a rule is as it was. CrowdSec gives the time left, so each reading puts a ban's deadline a
/// little elsewhere. A hundredth of the time left, up to a minute, is no change.
pub fn is_alike(old: &Rule, new: &Rule, now: u64) -> bool {
    let same_deadline = match (old.deadline, new.deadline) {
        (Some(old), Some(new)) => {
            old.abs_diff(new) <= (new.saturating_sub(now) / 100).clamp(DEADLINE_NOISE, 60_000)
        }
        (old, new) => old == new,
    };
    same_deadline && old.comment == new.comment
}

/// The new rules, with the old one in place of each that is alike. `old` is sorted.
fn steadied(old: &[Rule], new: &[Rule]) -> Vec<Rule> {
    let now = unix_millis();
    let steady = |rule: &Rule| {
        let found =
            old.binary_search_by_key(&(rule.range, rule.action), |old| (old.range, old.action));
        found
            .ok()
            .map(|index| &old[index])
            .filter(|old| is_alike(old, rule, now))
            .unwrap_or(rule)
            .clone()
    };
    new.iter().map(steady).collect()
}

pub fn action(allow: bool) -> Action {
    if allow { Action::Allow } else { Action::Block }
}
