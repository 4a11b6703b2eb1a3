//! Turning a change of rules into what the servers apply: a patch when it is small, else a deal.

mod deal;
mod expansion;
mod patch;
mod plan;
mod staging;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_lists::Rule;
use blindwall_protocol::Version;
use rand::RngExt;

pub use self::deal::{StartFrom, deal};
pub use self::patch::edit;

/// How long a command goes on rebuilding an update that others keep overtaking.
const CONTENTION_TIME: Duration = Duration::from_secs(120);

/// What came of an edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edited {
    /// It changed nothing, so no update was made.
    Nothing,
    /// Its update made this version.
    At(Version),
}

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

/// Paces the tries of an update that lost to another.
struct Contention {
    started: Instant,
    tries: u32,
}

impl Contention {
    fn new() -> Self {
        Self { started: Instant::now(), tries: 0 }
    }

    async fn lost(&mut self) -> Result<()> {
        self.tries += 1;
        if self.tries > 3 && self.started.elapsed() > CONTENTION_TIME {
            bail!("other updates kept coming first; nothing was changed, so try again");
        }
        let pause = rand::rng().random_range(0..=4 * self.tries.min(8));
        tokio::time::sleep(Duration::from_millis(pause.into())).await;
        Ok(())
    }
}
