//! Comparing rules, and sets of them.

use std::collections::BTreeSet;

use blindwall_lists::Rule;

/// Whether two rules are one, apart from their deadline and comment. The ledger holds no such pair.
pub fn same_rule(a: &Rule, b: &Rule) -> bool {
    (a.range, &a.list, a.action) == (b.range, &b.list, b.action)
}

/// The rule that results from adding `new` where `old` is the [`same_rule`]. Adding never shortens
/// a rule, nor loses its comment.
pub fn renewed(old: &Rule, new: Rule) -> Rule {
    let deadline = old.deadline.zip(new.deadline).map(|(old, new)| old.max(new));
    Rule { deadline, comment: new.comment.or_else(|| old.comment.clone()), ..new }
}

/// What went and what came, between two sets of rules.
#[derive(Default)]
pub struct Difference {
    pub removed: Vec<Rule>,
    pub added: Vec<Rule>,
}

impl Difference {
    pub fn between<'a>(
        old: impl IntoIterator<Item = &'a Rule>,
        new: impl IntoIterator<Item = &'a Rule>,
    ) -> Self {
        let (old, new) = (BTreeSet::from_iter(old), BTreeSet::from_iter(new));
        Self {
            removed: old.difference(&new).map(|&rule| rule.clone()).collect(),
            added: new.difference(&old).map(|&rule| rule.clone()).collect(),
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.removed.iter().chain(&self.added)
    }

    pub fn is_empty(&self) -> bool {
        self.rules().next().is_none()
    }
}
