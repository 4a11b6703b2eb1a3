//! A deal in the clear: the filter and the ledger's pages, before they are shared. No I/O.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use blindwall_filter::{Deltas, MAX_ENTRIES, PlainFilter};
use blindwall_lists::{Action, Rule};
use blindwall_protocol::cluster::{Choices, Cluster};
use blindwall_protocol::deal::DealKeys;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::TimerId;
use blindwall_protocol::{Format, VaultName, encode};
use zeroize::Zeroizing;

use super::expansion::{Expansion, OverLimit, repeats_modestly};
use super::rules::{Difference, renewed, same_rule};
use super::timers::Timers;
use crate::ledger::{self, ChangeTimes, LedgerKey, PAGE_TEXT, Text, Totals, codec};

/// The entries of capacity for each bucket, which leaves about 24 bytes for a rule.
const BUCKET_ENTRIES: u32 = 256;

const NO_OWNER: &str = "these are not an owner's keys";

/// What a deal's shape depends on, beside its rules.
#[derive(Clone, Copy)]
pub struct Blueprint<'a> {
    pub choices: &'a Choices,
    pub format: Format,
    /// See [`Deal::overrules`](blindwall_protocol::deal::Deal::overrules).
    pub overrules: bool,
    /// The vault's limit on entries.
    pub limit: u32,
    /// How many repair seeds each server gets.
    pub seeds: u16,
}

impl<'a> Blueprint<'a> {
    /// For a vault's next deal, as the roster stands.
    pub fn of(cluster: &'a Cluster, roster: &Roster, vault: VaultName) -> Self {
        Self {
            choices: cluster.choices(),
            seeds: cluster.seeds(roster.format),
            format: roster.format,
            overrules: vault.is_main() && roster.vaults.len() > 1,
            limit: roster.vault(vault).map_or(MAX_ENTRIES, |vault| vault.limit),
        }
    }

    /// With no allow rule yet.
    pub fn expansion(self, keys: &DealKeys) -> Result<Expansion<'a>> {
        let placer = keys.placer(self.format).context(NO_OWNER)?;
        Ok(Expansion::new(&self.choices.lengths, placer, self.overrules))
    }

    fn over_limit(self, excess: String) -> OverLimit {
        OverLimit(match self.limit {
            MAX_ENTRIES => format!("{excess}, which is the limit; nothing was changed"),
            _ => format!(
                "{excess}, which is the vault's limit; an admin raises it with `blindwall vault limit`. Nothing was changed"
            ),
        })
    }

    fn too_many_pages(self) -> OverLimit {
        self.over_limit(format!(
            "the rules need over {} pages of ledger",
            Layout::most_pages(self.limit)
        ))
    }
}

pub struct Plan<'a> {
    pub layout: Layout,
    pub key: LedgerKey,
    pub filter: PlainFilter,
    pub timers: Timers,
    /// For the dealer to fill in.
    pub changed: ChangeTimes,
    expansion: Expansion<'a>,
    allow: Vec<Rule>,
    buckets: Vec<Vec<Rule>>,
    /// The text of every page but the totals, whose place is left empty.
    pages: Vec<Text>,
}

/// What a plan changed in catching up.
pub struct Amendment {
    pub deltas: Deltas,
    pub pages: Vec<u32>,
}

impl<'a> Plan<'a> {
    /// In the smallest size class that takes the rules, doubled `doublings` times. Its counts may
    /// not [fit](Self::fits).
    pub fn new(
        blueprint: Blueprint<'a>,
        keys: &DealKeys,
        mut rules: Vec<Rule>,
        doublings: u32,
    ) -> Result<Self> {
        let Blueprint { choices, format, limit, seeds, .. } = blueprint;
        let key = LedgerKey::new(keys).context(NO_OWNER)?;
        let expansion = blueprint.expansion(keys)?.under(&rules);
        let timers = Timers::new(rules.iter(), &expansion, &key)?;
        let entries = expansion.all_entries(&rules);
        let mut allow: Vec<Rule> =
            rules.extract_if(.., |rule| rule.action == Action::Allow).collect();
        codec::arrange(&mut allow);

        let needed = entries.len() + timers.rises().map(|(_, delta)| delta as usize).sum::<usize>();
        if needed > limit as usize {
            bail!(blueprint.over_limit(format!("the rules make over {limit} filter entries")));
        }
        let doublings =
            doublings + (needed as u32).div_ceil(choices.capacity).next_power_of_two().ilog2();
        let capacity = (u64::from(choices.capacity) << doublings).min(limit.into()) as u32;
        let shape = choices.filter_of(capacity)?;

        // Building the filter waits on memory, so the ledger is laid out meanwhile.
        let (filter, spread) = std::thread::scope(|scope| {
            let building = scope.spawn(|| shape.build(&entries));
            let spread =
                spread(blueprint, rules, &key, &timers.untimed, capacity.div_ceil(BUCKET_ENTRIES));
            (building.join().expect("building does not panic"), spread)
        });
        let (buckets, texts) = spread?;

        let mut allow_text = Zeroizing::new(codec::encode(&allow, |_| false));
        let allow_pages = allow_text.len().div_ceil(PAGE_TEXT).next_power_of_two();
        allow_text.resize(allow_pages * PAGE_TEXT, 0);
        let layout = Layout {
            format,
            filter: shape,
            allow_pages: allow_pages as u32,
            buckets: buckets.len() as u32,
            seeds,
        };
        if !layout.is_within(limit) {
            bail!(blueprint.too_many_pages());
        }
        let mut pages = vec![Text::default()];
        pages.extend(
            allow_text.chunks(PAGE_TEXT).map(|text| Zeroizing::new(text.to_vec())).chain(texts),
        );
        let changed = ChangeTimes::default();
        Ok(Self { layout, key, filter, timers, changed, expansion, allow, buckets, pages })
    }

    pub fn into_rules(self) -> Vec<Rule> {
        self.allow.into_iter().chain(self.buckets.into_iter().flatten()).collect()
    }

    /// The first page. Its bounds allow for the entries that lapses will bring back.
    pub fn totals(&self) -> Totals {
        let mut bounds = self.filter.bounds();
        self.timers
            .rises()
            .for_each(|(entry, delta)| bounds.adjust(self.layout.filter, entry, delta));
        let first_untimed = self.timers.untimed.first().map(|id| id.deadline);
        Totals { bounds, first_untimed, changed: self.changed.clone() }
    }

    /// Whether the entries are within the capacity, and no count can wrap.
    pub fn fits(&self) -> bool {
        self.totals().bounds.fit(self.layout.filter)
    }

    pub fn page(&self, page: u32) -> Text {
        match page {
            ledger::TOTALS_PAGE => Zeroizing::new(encode(&self.totals())),
            _ => self.pages[page as usize].clone(),
        }
    }

    /// Takes in the changes to block rules that others made meanwhile, as if they came after this
    /// deal. None if they do not fit, and then the plan is spoilt.
    pub fn catch_up(&mut self, difference: &Difference) -> Option<Amendment> {
        let mut deltas = Deltas::default();
        let mut rewritten = BTreeSet::new();
        let removals = difference.removed.iter().map(|rule| (rule, false));
        for (rule, is_added) in removals.chain(difference.added.iter().map(|rule| (rule, true))) {
            let index = self.key.bucket(rule.range, self.layout.buckets);
            let bucket = &mut self.buckets[index as usize];
            let before = bucket.len() as i32;
            match (bucket.iter_mut().find(|ours| same_rule(ours, rule)), is_added) {
                (Some(ours), true) => *ours = renewed(ours, rule.clone()),
                (None, true) => bucket.push(rule.clone()),
                (_, false) => bucket.retain(|ours| ours != rule),
            }
            deltas.add(self.expansion.entries(rule.range), bucket.len() as i32 - before);
            rewritten.insert(index);
        }
        self.filter.adjust(&deltas)?;

        // A rule that came or went may take another's timer, or free one.
        let rules = self.allow.iter().chain(self.buckets.iter().flatten());
        let timers = Timers::new(rules, &self.expansion, &self.key).ok()?;
        let switched: BTreeSet<_> =
            timers.untimed.symmetric_difference(&self.timers.untimed).copied().collect();
        let has_switched = |bucket: &[Rule]| {
            !switched.is_empty() && bucket.iter().any(|rule| self.key.is_among(rule, &switched))
        };
        rewritten.extend(
            (0..self.layout.buckets).filter(|&index| has_switched(&self.buckets[index as usize])),
        );
        self.timers = timers;

        let mut pages = vec![ledger::TOTALS_PAGE];
        for index in rewritten {
            let page = ledger::bucket_pages(self.layout).start + index;
            let bucket = &mut self.buckets[index as usize];
            self.pages[page as usize] = bucket_text(bucket, &self.key, &self.timers.untimed)?;
            pages.push(page);
        }
        let bounds = self.totals().bounds;
        let filter = self.layout.filter;
        (bounds.fit(filter) && repeats_modestly(&bounds, filter, &deltas))
            .then_some(Amendment { deltas, pages })
    }
}

/// A bucket's page, unless its rules overflow it.
pub fn bucket_text(
    rules: &mut [Rule],
    key: &LedgerKey,
    untimed: &BTreeSet<TimerId>,
) -> Option<Text> {
    codec::arrange(rules);
    let text = Zeroizing::new(codec::encode(rules, |rule| key.is_among(rule, untimed)));
    Some(text).filter(|text| text.len() <= PAGE_TEXT)
}

/// Sorts block rules into `count` buckets, or twice as many until each fits its page.
fn spread(
    blueprint: Blueprint,
    mut rules: Vec<Rule>,
    key: &LedgerKey,
    untimed: &BTreeSet<TimerId>,
    mut count: u32,
) -> Result<(Vec<Vec<Rule>>, Vec<Text>), OverLimit> {
    while count <= Layout::most_pages(blueprint.limit) {
        let average = rules.len() / count as usize;
        let mut buckets: Vec<Vec<Rule>> =
            (0..count).map(|_| Vec::with_capacity(average + average / 6)).collect();
        rules
            .into_iter()
            .for_each(|rule| buckets[key.bucket(rule.range, count) as usize].push(rule));
        let texts: Vec<_> =
            buckets.iter_mut().map_while(|bucket| bucket_text(bucket, key, untimed)).collect();
        let Some(overfull) = buckets.get_mut(texts.len()) else { return Ok((buckets, texts)) };

        // More buckets cannot part the rules of one range.
        overfull.sort_by_key(|rule| rule.range);
        let mut ranges = overfull.chunk_by_mut(|a, b| a.range == b.range);
        if let Some(rules) =
            ranges.find_map(|rules| bucket_text(rules, key, untimed).is_none().then_some(rules))
        {
            let range = rules[0].range;
            return Err(OverLimit(format!(
                "{range} is in too many lists with long comments; remove some"
            )));
        }
        rules = buckets.into_iter().flatten().collect();
        count *= 2;
    }
    Err(blueprint.too_many_pages())
}

#[cfg(test)]
pub mod tests {
    use blindwall_filter::Evaluation;
    use blindwall_mpc::{Csprng, Decoder, SchemeKind};
    use blindwall_protocol::cluster::FilterKind;

    use super::*;

    pub fn blueprint() -> Blueprint<'static> {
        let choices = Box::leak(Box::new(choices()));
        Blueprint {
            choices,
            format: Format::Second,
            overrules: false,
            limit: MAX_ENTRIES,
            seeds: 0,
        }
    }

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
            budget: None,
            approvals: None,
        }
    }

    fn keys() -> DealKeys {
        DealKeys::generate(&mut Csprng::from_seed([1; 32]))
    }

    pub fn rule(entry: &str, list: &str, deadline: Option<u64>) -> Rule {
        let range = blindwall_lists::parse_range(entry).unwrap().range;
        Rule {
            range,
            list: list.parse().unwrap(),
            action: Action::Block,
            deadline,
            comment: None,
            origin: Default::default(),
        }
    }

    #[test]
    fn catching_up_gives_the_plan_of_the_changed_rules_and_shortens_none() {
        let (kept, gone) = (rule("192.0.2.0/25", "a", None), rule("192.0.2.0/24", "a", Some(7)));
        let came = rule("198.51.100.1", "b", Some(9));
        let shorter = Rule { deadline: Some(8), ..kept.clone() };
        let mut plan =
            Plan::new(blueprint(), &keys(), vec![kept.clone(), gone.clone()], 0).unwrap();
        plan.catch_up(&Difference { removed: vec![gone], added: vec![shorter, came.clone()] })
            .unwrap();
        let direct = Plan::new(blueprint(), &keys(), vec![kept, came], 0).unwrap();
        assert!(plan.filter == direct.filter && plan.pages == direct.pages);
        assert_eq!(plan.page(ledger::TOTALS_PAGE), direct.page(ledger::TOTALS_PAGE));
        assert_eq!(plan.timers, direct.timers);
    }

    #[test]
    fn allow_rules_the_bans_under_them_and_then_the_earliest_get_the_timers() {
        let ban = |number: u32| {
            let address = std::net::Ipv4Addr::from_bits(0xf000_0000 + number);
            rule(&address.to_string(), "a", Some(100 + u64::from(number)))
        };
        // If its 512 bans were untimed, they would stand when it lapses, which is more than it may undo.
        let allow = Rule { action: Action::Allow, ..rule("240.0.16.0/23", "b", Some(1 << 40)) };
        let rules: Vec<_> = (1..4608).map(ban).chain([allow.clone()]).collect();
        let mut plan = Plan::new(blueprint(), &keys(), rules.clone(), 0).unwrap();
        assert_eq!((plan.timers.lapses.len(), plan.timers.untimed.len()), (4096, 512));
        assert_eq!(plan.totals().first_untimed, ban(3584).deadline);
        assert_eq!(plan.timers.lapses[&plan.key.timer(&allow).unwrap()].iter().len(), 0);

        plan.catch_up(&Difference { removed: vec![], added: vec![ban(0)] }).unwrap();
        let direct = Plan::new(blueprint(), &keys(), [rules, vec![ban(0)]].concat(), 0).unwrap();
        assert_eq!(plan.totals().first_untimed, ban(3583).deadline);
        assert!(plan.filter == direct.filter && plan.pages == direct.pages);
    }

    #[test]
    fn a_range_that_fills_a_page_by_itself_gets_one_and_no_more() {
        let commented = |lists: u8| {
            let comment = Some("x".repeat(200).parse().unwrap());
            let crowd = (0..lists).map(move |list| Rule {
                comment: comment.clone(),
                ..rule("192.0.2.7", &list.to_string(), None)
            });
            crowd
                .chain((0..20).map(|host| rule(&format!("2001:db8::{host}"), "other", None)))
                .collect::<Vec<_>>()
        };
        for seed in 0..20 {
            let keys = DealKeys::generate(&mut Csprng::from_seed([seed; 32]));
            assert!(Plan::new(blueprint(), &keys, commented(29), 0).is_ok());
        }
        assert!(
            Plan::new(blueprint(), &keys(), commented(30), 0)
                .is_err_and(|error| error.is::<OverLimit>())
        );
    }
}
