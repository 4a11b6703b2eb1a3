//! Keeping the filter's counts from wrapping when many rules cover the same addresses.
//!
//! Whether counts fit depends on the key, as two much-repeated entries may share a cell. Whether rules
//! are *accepted* must not, or a cluster could reach a state that it then fails to deal. So a change is
//! judged by how often it repeats an entry, and a deal that fits badly just draws other keys.

use anyhow::{Result, bail};
use blindwall_lists::Rule;
use blindwall_mpc::Csprng;
use blindwall_protocol::deal::DealKeys;

use super::blueprint::Blueprint;
use super::expansion::{Expansion, MAX_REPEATS, OverLimit};
use super::origins;
use super::plan::Plan;

/// Entries repeated up to this often practically never fill a cell between them.
pub const HARMLESS_REPEATS: usize = 30;

/// How many keys are tried before the filter is made larger, or the rules refused.
const KEYS_FOR_EACH_SIZE: u32 = 8;

/// How many keys are tried for a table. Most succeed, even when it is full.
const KEYS_FOR_A_TABLE: u32 = 64;

/// How much some rules repeat their entries.
#[derive(Clone, Copy, Default)]
struct Crowding {
    /// The repeats of the most repeated entry.
    most: usize,
    /// The repeats past the harmless ones, of all entries together.
    excess: usize,
}

impl Crowding {
    /// The worse of now and of when all timed allow rules have lapsed.
    fn of(expansion: &Expansion, rules: &[Rule]) -> Self {
        let mut worst = Self::default();
        for has_lapsed in [false, true] {
            let standing = rules.iter().filter(|rule| !has_lapsed || rule.deadline.is_none());
            let mut entries = expansion.under(standing).all_entries(rules, |_| true);
            entries.sort_unstable();
            let repeats = || entries.chunk_by(|a, b| a == b).map(<[_]>::len);
            worst.most = repeats().fold(worst.most, usize::max);
            worst.excess = worst
                .excess
                .max(repeats().map(|count| count.saturating_sub(HARMLESS_REPEATS)).sum());
        }
        worst
    }
}

/// A plan for the rules whose counts fit, and its keys. `before` gives the rules that the cluster
/// has now; whatever is no more crowded than those is never refused for crowding. Without it,
/// these rules themselves are taken to be acceptable.
pub fn plan<'a>(
    blueprint: Blueprint<'a>,
    rules: &[Rule],
    before: Option<impl FnOnce() -> Result<Vec<Rule>>>,
    rng: &mut Csprng,
) -> Result<(Plan<'a>, DealKeys)> {
    let (plan, keys) = draw(blueprint, rules, 0, rng)?;
    if plan.totals().bounds.repeats() <= MAX_REPEATS {
        return Ok((plan, keys));
    }

    drop(plan);
    let expansion = blueprint.expansion(&keys)?;
    let now = Crowding::of(&expansion, rules);
    let before = before
        .map(|before| before())
        .transpose()?
        .map_or(now, |rules| Crowding::of(&expansion, &rules));
    if now.most > before.most.max(MAX_REPEATS.into()) {
        bail!(OverLimit(format!(
            "over {MAX_REPEATS} rules cover the same addresses, which is the limit; remove the repeats"
        )));
    }
    let most_doublings = if now.excess > before.excess { 0 } else { 8 };
    for attempt in 0..KEYS_FOR_EACH_SIZE * (most_doublings + 1) {
        let (plan, keys) = draw(blueprint, rules, attempt / KEYS_FOR_EACH_SIZE, rng)?;
        if plan.fits() {
            return Ok((plan, keys));
        }
    }
    bail!(OverLimit(
        "too many addresses are each covered by dozens of rules; remove the repeats".into()
    ))
}

/// A plan under the first fresh keys with which its table can be built.
fn draw<'a>(
    blueprint: Blueprint<'a>,
    rules: &[Rule],
    doublings: u32,
    rng: &mut Csprng,
) -> Result<(Plan<'a>, DealKeys)> {
    for _ in 0..KEYS_FOR_A_TABLE {
        let keys = DealKeys::generate(rng);
        if let Some(plan) = Plan::new(blueprint, &keys, rules, doublings, rng)? {
            return Ok((plan, keys));
        }
    }
    bail!("the table could not be built under any key; nothing was changed, so try again")
}

/// Fails if a deal of these rules, after those `before`, would be refused. It costs about as much.
pub fn check_limits(blueprint: Blueprint, mut rules: Vec<Rule>, before: &[Rule]) -> Result<()> {
    origins::suit_to(blueprint.format, &mut rules);
    plan(blueprint, &rules, Some(|| Ok(before.to_vec())), &mut Csprng::from_os()).map(drop)
}

#[cfg(test)]
mod tests {
    use super::super::plan::tests::{blueprint, feed, loaded, rule};
    use super::*;

    fn repeats(address: &str, count: u8) -> Vec<Rule> {
        (0..count).map(|list| rule(address, &list.to_string(), None)).collect()
    }

    #[test]
    fn counts_that_could_wrap_are_refused() {
        let check = |count| check_limits(blueprint(), repeats("192.0.2.7", count), &[]);
        assert!(check(100).is_ok());
        assert!(check(201).is_err_and(|error| error.to_string().contains("over 200")));
    }

    #[test]
    fn a_table_takes_no_more_repeats_than_the_bloom_filter_could() {
        let check = |count| {
            let repeated = repeats("192.0.2.7", count).into_iter().map(loaded);
            check_limits(blueprint(), repeated.chain(feed(2000)).collect(), &[])
        };
        assert!(check(2).is_ok() && check(200).is_ok());
        assert!(check(201).is_err_and(|error| error.to_string().contains("over 200")));
    }

    #[test]
    fn what_the_cluster_has_can_be_dealt_again_under_any_luck() {
        // More repeats than a change may bring, as release 1 allowed, and many entries that must not meet.
        let mut rules = repeats("192.0.2.7", 240);
        (0..12).for_each(|host| rules.extend(repeats(&format!("198.51.100.{host}"), 150)));
        for seed in 0..8 {
            let planned = plan(
                blueprint(),
                &rules,
                Some(|| Ok(rules.clone())),
                &mut Csprng::from_seed([seed; 32]),
            );
            assert!(planned.unwrap().0.fits());
        }
        let more = [rules.clone(), vec![rule("192.0.2.7", "more", None)]].concat();
        assert!(check_limits(blueprint(), more, &rules).is_err());
    }
}
