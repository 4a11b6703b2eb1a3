//! What must change for a list to be as its feeds say. No I/O.

use std::cmp::Reverse;

use blindwall_filter::Range;
use blindwall_lists::{Action, Rule};

use super::pace::Urgency;
use crate::commands::lists::{DEADLINE_NOISE, is_alike};
use crate::update::same_rule;

/// The most changes to one list that are made by patches.
const MAX_PATCHED: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleChange {
    Add(Rule),
    Remove(Rule),
    /// Gives a rule another deadline or comment.
    Alter {
        old: Rule,
        new: Rule,
    },
}

impl RuleChange {
    pub fn rule(&self) -> &Rule {
        let (Self::Add(rule) | Self::Remove(rule) | Self::Alter { new: rule, .. }) = self;
        rule
    }

    pub fn urgency(&self) -> Urgency {
        match self {
            Self::Add(_) | Self::Remove(_) => Urgency::Urgent,
            Self::Alter { .. } => Urgency::CanWait,
        }
    }

    /// A rule that somebody has renewed meanwhile is not removed.
    pub fn apply(&self, rules: &mut Vec<Rule>) {
        match self {
            Self::Remove(old) => rules.retain(|rule| rule != old),
            Self::Add(new) | Self::Alter { new, .. } => {
                rules.retain(|rule| !same_rule(rule, new));
                rules.push(new.clone());
            }
        }
    }
}

pub fn key(rule: &Rule) -> (Range, Action) {
    (rule.range, rule.action)
}

/// The rules that stand among those listed, sorted by [`key`], with the longest-lived of each.
pub fn goal<'a>(listed: impl Iterator<Item = &'a Rule>, now: u64) -> Vec<Rule> {
    let stands = |rule: &&Rule| rule.deadline.is_none_or(|deadline| deadline > now);
    let mut goal: Vec<Rule> = listed.filter(stands).cloned().collect();
    goal.sort_by_key(|rule| {
        (key(rule), Reverse(rule.deadline.unwrap_or(u64::MAX)), rule.comment.is_none())
    });
    goal.dedup_by_key(|rule| key(rule));
    goal
}

/// The changes from `present` to `goal`, which are both sorted by [`key`]. A rule that the servers
/// are about to end by its timer is left to them.
pub fn between(
    present: &[Rule],
    goal: &[Rule],
    has_timer: impl Fn(&Rule) -> bool,
    now: u64,
) -> Vec<RuleChange> {
    let find = |rules: &[Rule], rule: &Rule| rules.binary_search_by_key(&key(rule), key).ok();
    let is_lapsing = |rule: &Rule| {
        rule.deadline.is_some_and(|deadline| deadline <= now + DEADLINE_NOISE) && has_timer(rule)
    };
    let arrivals = goal.iter().filter_map(|new| match find(present, new) {
        None => Some(RuleChange::Add(new.clone())),
        Some(old) => (!is_alike(&present[old], new, now))
            .then(|| RuleChange::Alter { old: present[old].clone(), new: new.clone() }),
    });
    let departures = present.iter().filter(|old| find(goal, old).is_none() && !is_lapsing(old));
    arrivals.chain(departures.cloned().map(RuleChange::Remove)).collect()
}

/// Parts the changes to one list into those to try as patches, and those that need a deal. New bans
/// are patched first, then removals, then alterations: each kind whole, while they stay few.
pub fn split(
    changes: Vec<RuleChange>,
    is_tabled: impl Fn(&Rule) -> bool,
) -> (Vec<RuleChange>, Vec<RuleChange>) {
    let can_be_patched = |change: &RuleChange| match change {
        _ if change.rule().action == Action::Allow => false,
        RuleChange::Add(_) => true,
        RuleChange::Remove(old) | RuleChange::Alter { old, .. } => !is_tabled(old),
    };
    let rank = |change: &RuleChange| match change {
        RuleChange::Add(_) => 0,
        RuleChange::Remove(_) => 1,
        RuleChange::Alter { .. } => 2,
    };
    let are_few = |last: &u8| changes.iter().filter(|it| rank(it) <= *last).count() <= MAX_PATCHED;
    let last_patched = (0..=2).rfind(are_few);
    changes.into_iter().partition(|it| Some(rank(it)) <= last_patched && can_be_patched(it))
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    const NOW: u64 = 1_000_000;
    const HOUR: u64 = 3_600_000;

    const KINDS: [fn(Rule) -> RuleChange; 3] =
        [RuleChange::Add, RuleChange::Remove, |new| RuleChange::Alter { old: new.clone(), new }];

    fn ban(number: u32, deadline: Option<u64>) -> Rule {
        let range = IpAddr::from(Ipv4Addr::from_bits(number)).into();
        Rule {
            range,
            list: "a".parse().unwrap(),
            action: Action::Block,
            deadline,
            comment: None,
            origin: Default::default(),
        }
    }

    #[test]
    fn a_range_lasts_as_long_as_its_longest_listing() {
        let listed = [
            ban(2, Some(NOW + 1)),
            ban(1, Some(NOW + 5)),
            ban(3, Some(NOW)),
            ban(1, Some(NOW + 9)),
            ban(2, None),
        ];
        assert_eq!(goal(listed.iter(), NOW), [ban(1, Some(NOW + 9)), ban(2, None)]);
    }

    #[test]
    fn only_a_real_difference_of_deadline_is_a_change() {
        for (old, new, is_change) in [
            (Some(HOUR), Some(HOUR + 30_000), false),
            (Some(HOUR), Some(HOUR + 40_000), true),
            (Some(99 * HOUR), Some(99 * HOUR + 61_000), true),
            (Some(5000), Some(4000), false),
            (Some(5000), Some(7000), true),
            (None, Some(HOUR), true),
            (None, None, false),
        ] {
            let [old, new] = [old, new].map(|left| [ban(1, left.map(|left| NOW + left))]);
            assert_eq!(
                between(&old, &new, |_| true, NOW).len(),
                usize::from(is_change),
                "{old:?} {new:?}"
            );
        }
    }

    #[test]
    fn a_due_rule_is_removed_only_if_no_timer_will() {
        let due = [ban(1, Some(NOW))];
        assert_eq!(between(&due, &[], |_| true, NOW), []);
        assert_eq!(between(&due, &[], |_| false, NOW), [RuleChange::Remove(due[0].clone())]);

        let mut renewed = vec![ban(1, Some(NOW + HOUR))];
        RuleChange::Remove(due[0].clone()).apply(&mut renewed);
        assert_eq!(renewed.len(), 1);
    }

    #[test]
    fn a_few_bans_do_not_wait_behind_many_other_changes() {
        let sizes = |counts: [u32; 3]| {
            let kinds = KINDS.into_iter().zip(counts);
            let changes =
                kinds.flat_map(|(kind, count)| (0..count).map(move |it| kind(ban(it, None))));
            let (patched, dealt) = split(changes.collect(), |_| false);
            (patched.len(), dealt.len())
        };
        assert_eq!(sizes([500, 10, 2]), (512, 0));
        assert_eq!(sizes([3, 4, 9000]), (7, 9000));
        assert_eq!(sizes([3, 9000, 1]), (3, 9001));
        assert_eq!(sizes([513, 1, 1]), (0, 515));
    }

    #[test]
    fn no_patch_is_tried_on_a_rule_in_the_table() {
        let changes = KINDS.map(|kind| kind(ban(1, None)));
        let (patched, dealt) = split(changes.to_vec(), |_| true);
        assert_eq!((&patched[..], &dealt[..]), changes.split_at(1));
    }
}
