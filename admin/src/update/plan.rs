//! A deal in the clear: the filter's counts and the ledger's pages, before they are shared. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use blindwall_filter::{Deltas, MAX_ENTRIES, PlainFilter, Pseudonym};
use blindwall_lists::{Action, Rule};
use blindwall_protocol::cluster::Choices;
use blindwall_protocol::encode;
use blindwall_protocol::head::DealKeys;
use blindwall_protocol::layout::{Layout, MAX_PAGES};
use blindwall_protocol::update::TimerId;
use zeroize::Zeroizing;

use super::expansion::{Expansion, lapses};
use super::{Difference, renewed, same_rule};
use crate::ledger::{self, LedgerKey, PAGE_TEXT, Text, codec};

/// The entries of capacity for each bucket, which leaves about 24 bytes for a rule.
const BUCKET_ENTRIES: u32 = 256;

/// The highest count in a deal. It leaves room for patches below the prime.
const HIGHEST_COUNT: u8 = 200;

pub struct Plan<'a> {
    pub layout: Layout,
    pub key: LedgerKey,
    pub filter: PlainFilter,
    pub lapses: BTreeMap<TimerId, Deltas>,
    expansion: Expansion<'a>,
    allow: Vec<Rule>,
    buckets: Vec<Vec<Rule>>,
    /// The text of every page.
    pages: Vec<Text>,
}

/// What a plan changed in catching up.
pub struct Amendment {
    pub deltas: Deltas,
    pub pages: Vec<u32>,
}

impl<'a> Plan<'a> {
    pub fn new(choices: &'a Choices, keys: &DealKeys, mut rules: Vec<Rule>) -> Result<Self> {
        let key = LedgerKey::new(keys).context("these are not an admin's keys")?;
        let expansion = Expansion::new(&choices.lengths, keys.pseudonyms(), &rules);
        let lapses = lapses(rules.iter(), &expansion, &key)?;
        let mut allow: Vec<Rule> =
            rules.extract_if(.., |rule| rule.action == Action::Allow).collect();
        allow.sort_by(|a, b| a.list.cmp(&b.list));

        let entries = rules
            .iter()
            .flat_map(|rule| expansion.entries(rule.range))
            .take(MAX_ENTRIES as usize + 1);
        let entries: Vec<Pseudonym> = entries.collect();
        let needed = entries.len() + rises(&lapses).map(|(_, step)| step as usize).sum::<usize>();
        ensure!(
            needed <= MAX_ENTRIES as usize,
            "the rules make over {MAX_ENTRIES} filter entries, which is the limit; nothing was changed"
        );
        let capacity = (choices.capacity
            << (needed as u32).div_ceil(choices.capacity).next_power_of_two().ilog2())
        .min(MAX_ENTRIES);
        let shape = choices.filter_of(capacity)?;

        // Counting waits on memory, so the ledger is laid out meanwhile.
        let (filter, spread) = std::thread::scope(|scope| {
            let building = scope.spawn(|| shape.build(&entries));
            let spread = spread(rules, &key, capacity.div_ceil(BUCKET_ENTRIES));
            (building.join().expect("building does not panic"), spread)
        });
        let (buckets, texts) = spread?;

        let mut allow_text = Zeroizing::new(codec::encode(&allow));
        let allow_pages = allow_text.len().div_ceil(PAGE_TEXT).next_power_of_two();
        allow_text.resize(allow_pages * PAGE_TEXT, 0);
        let layout = Layout {
            filter: shape,
            allow_pages: allow_pages as u32,
            buckets: buckets.len() as u32,
        };
        ensure!(
            layout.pages() <= MAX_PAGES,
            "the rules need over {MAX_PAGES} pages of ledger, which is the limit"
        );
        let mut pages = vec![Text::default()];
        pages.extend(
            allow_text.chunks(PAGE_TEXT).map(|text| Zeroizing::new(text.to_vec())).chain(texts),
        );

        let mut plan = Self { layout, key, filter, lapses, expansion, allow, buckets, pages };
        if plan.write_totals().is_none() {
            bail!(
                "over {HIGHEST_COUNT} rules cover the same addresses, which is the limit; remove the repeats"
            );
        }
        Ok(plan)
    }

    pub fn page(&self, page: u32) -> &[u8] {
        &self.pages[page as usize]
    }

    /// Takes in the changes to block rules that others made meanwhile, as if they came after this
    /// deal. None if they do not fit, and then the plan is spoilt.
    pub fn catch_up(&mut self, difference: &Difference) -> Option<Amendment> {
        let (mut deltas, mut pages) = (Deltas::default(), BTreeSet::new());
        let removals = difference.removed.iter().map(|rule| (rule, false));
        for (rule, is_added) in removals.chain(difference.added.iter().map(|rule| (rule, true))) {
            let index = self.key.bucket(rule.range, self.layout.buckets);
            let bucket = &mut self.buckets[index as usize];
            let before = bucket.len() as i32;
            match (bucket.iter_mut().find(|held| same_rule(held, rule)), is_added) {
                (Some(held), true) => *held = renewed(held, rule.clone()),
                (None, true) => bucket.push(rule.clone()),
                (_, false) => bucket.retain(|held| held != rule),
            }
            deltas.add(self.expansion.entries(rule.range), bucket.len() as i32 - before);

            let page = ledger::bucket_pages(self.layout).start + index;
            self.pages[page as usize] = bucket_text(bucket)?;
            pages.insert(page);
        }
        self.filter.adjust(&deltas)?;
        self.lapses = lapses(
            self.allow.iter().chain(self.buckets.iter().flatten()),
            &self.expansion,
            &self.key,
        )
        .ok()?;
        self.write_totals()?;
        pages.insert(ledger::TOTALS_PAGE);
        Some(Amendment { deltas, pages: pages.into_iter().collect() })
    }

    /// None if a count is too high, or the entries too many.
    fn write_totals(&mut self) -> Option<()> {
        let mut totals = self.filter.bounds();
        let modest = totals.repeats() <= HIGHEST_COUNT;
        rises(&self.lapses)
            .for_each(|(entry, delta)| totals.adjust(self.layout.filter, entry, delta));
        self.pages[ledger::TOTALS_PAGE as usize] = Zeroizing::new(encode(&totals));
        (modest && totals.fit(self.layout.filter)).then_some(())
    }
}

/// A bucket's page, unless its rules overflow it.
pub fn bucket_text(rules: &mut [Rule]) -> Option<Text> {
    rules.sort_by(|a, b| a.list.cmp(&b.list));
    Some(Zeroizing::new(codec::encode(rules))).filter(|text| text.len() <= PAGE_TEXT)
}

/// The entries that come back when timed allow rules lapse.
fn rises(lapses: &BTreeMap<TimerId, Deltas>) -> impl Iterator<Item = (Pseudonym, i32)> {
    lapses.values().flat_map(Deltas::iter).filter(|&(_, step)| step > 0)
}

/// Deals block rules into `count` buckets, or twice as many until each fits its page.
fn spread(
    mut rules: Vec<Rule>,
    key: &LedgerKey,
    mut count: u32,
) -> Result<(Vec<Vec<Rule>>, Vec<Text>)> {
    loop {
        let (total, share) = (rules.len(), rules.len() / count as usize);
        let mut buckets: Vec<Vec<Rule>> =
            (0..count).map(|_| Vec::with_capacity(share + share / 6)).collect();
        rules
            .into_iter()
            .for_each(|rule| buckets[key.bucket(rule.range, count) as usize].push(rule));
        if let Some(texts) = buckets.iter_mut().map(|bucket| bucket_text(bucket)).collect() {
            return Ok((buckets, texts));
        }
        // With room to spare, only the rules of a single range can still overflow.
        ensure!(
            (count as usize) < total && count < MAX_PAGES,
            "one range is in too many lists with long comments; remove some"
        );
        (rules, count) = (buckets.into_iter().flatten().collect(), count * 2);
    }
}

#[cfg(test)]
mod tests {
    use blindwall_filter::Evaluation;
    use blindwall_mpc::{Csprng, Decoder, SchemeKind};
    use blindwall_protocol::cluster::FilterKind;

    use super::*;

    fn choices() -> Choices {
        Choices {
            scheme: SchemeKind::Shamir,
            threshold: 2,
            decoder: Decoder::BerlekampWelch,
            evaluation: Evaluation::Sum,
            agreement: true,
            filter: FilterKind::CountingBloom,
            capacity: 1024,
            false_positive_rate: 1e-7,
            lengths: Default::default(),
        }
    }

    fn keys() -> DealKeys {
        DealKeys::generate(&mut Csprng::from_seed([1; 32]))
    }

    fn rule(entry: &str, list: &str, deadline: Option<u64>) -> Rule {
        let range = blindwall_lists::parse_range(entry).unwrap().range;
        Rule { range, list: list.parse().unwrap(), action: Action::Block, deadline, comment: None }
    }

    #[test]
    fn catching_up_gives_the_plan_of_the_changed_rules_and_shortens_none() {
        let (kept, gone) = (rule("192.0.2.0/25", "a", None), rule("192.0.2.0/24", "a", Some(7)));
        let came = rule("198.51.100.1", "b", Some(9));
        let shorter = Rule { deadline: Some(8), ..kept.clone() };
        let choices = choices();

        let mut plan = Plan::new(&choices, &keys(), vec![kept.clone(), gone.clone()]).unwrap();
        plan.catch_up(&Difference { removed: vec![gone], added: vec![shorter, came.clone()] })
            .unwrap();
        let direct = Plan::new(&choices, &keys(), vec![kept, came]).unwrap();
        assert!(plan.filter == direct.filter && plan.pages == direct.pages);
        assert_eq!(plan.lapses, direct.lapses);
    }

    #[test]
    fn counts_that_could_wrap_are_refused() {
        let repeats =
            |count| (0..count).map(|list: u8| rule("192.0.2.7", &list.to_string(), None)).collect();
        assert!(Plan::new(&choices(), &keys(), repeats(100)).is_ok());
        assert!(
            Plan::new(&choices(), &keys(), repeats(201))
                .is_err_and(|error| error.to_string().contains("over 200"))
        );
    }
}
