//! A deal in the clear: the filter and the ledger's pages, before they are shared. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use blindwall_filter::{Deltas, PlainFilter};
use blindwall_lists::{Action, Origin, Rule};
use blindwall_mpc::Csprng;
use blindwall_protocol::deal::DealKeys;
use blindwall_protocol::encode;
use blindwall_protocol::layout::Layout;
use zeroize::Zeroizing;

use super::blueprint::{Blueprint, NO_OWNER};
use super::buckets::{bucket_text, spread};
use super::expansion::{Expansion, repeats_modestly};
use super::homes::Homes;
use super::rules::{Difference, renewed, same_rule};
use super::timers::Timers;
use crate::ledger::{self, ChangeTimes, LedgerKey, PAGE_TEXT, Text, Totals, codec};

pub struct Plan<'a> {
    pub layout: Layout,
    pub key: LedgerKey,
    pub filter: PlainFilter,
    pub timers: Timers,
    /// For the dealer to fill in.
    pub changed: ChangeTimes,
    expansion: Expansion<'a>,
    limit: u32,
    tabled: u32,
    /// The rules that the timers follow from. The others, of which there may be millions, are kept
    /// only in their pages.
    timely: Vec<Rule>,
    /// The text of every page but the totals, whose place is left empty.
    pages: Vec<Text>,
}

/// What a plan changed in catching up.
pub struct Amendment {
    pub deltas: Deltas,
    pub pages: Vec<u32>,
}

/// Some of a plan's buckets, by page.
type Buckets = BTreeMap<u32, Vec<Rule>>;

impl<'a> Plan<'a> {
    /// In the smallest size classes that take the rules, with the Bloom filter's doubled `doublings`
    /// times. Its counts may not [fit](Self::fits). None if its table needs other keys.
    pub fn new(
        blueprint: Blueprint<'a>,
        keys: &DealKeys,
        rules: &[Rule],
        doublings: u32,
        rng: &mut Csprng,
    ) -> Result<Option<Self>> {
        let Blueprint { format, limit, seeds, .. } = blueprint;
        let key = LedgerKey::new(keys).context(NO_OWNER)?;
        let timely = Timers::concerned(rules);
        let expansion = blueprint.expansion(keys)?.under(&timely);
        let timers = Timers::new(&timely, &expansion, &key)?;
        let homes = Homes::new(blueprint, &expansion, rules, &timers, doublings)?;
        let (shape, tabled) = (homes.shape, homes.tabled());
        let (filter, buckets) = rayon::join(
            || homes.build(rng),
            || spread(blueprint, shape, rules, &key, &timers.untimed),
        );
        let buckets = buckets?;
        let allow_pages = allow_pages(&timely);
        let layout = Layout {
            format,
            filter: shape,
            allow_pages: allow_pages.len() as u32,
            buckets: buckets.len() as u32,
            seeds,
        };
        if !layout.is_within(limit) {
            bail!(blueprint.too_many_pages());
        }
        let pages = [Text::default()].into_iter().chain(allow_pages).chain(buckets).collect();
        let changed = ChangeTimes::default();
        let Some(filter) = filter else { return Ok(None) };
        Ok(Some(Self {
            layout,
            key,
            filter,
            timers,
            changed,
            expansion,
            limit,
            tabled,
            timely,
            pages,
        }))
    }

    /// The first page. Its bounds allow for the entries that lapses will bring back.
    pub fn totals(&self) -> Totals {
        let mut bounds = self.filter.bounds();
        self.timers
            .rises()
            .for_each(|(entry, delta)| bounds.adjust(self.layout.filter, entry, delta));
        let first_untimed = self.timers.untimed.first().map(|id| id.deadline);
        Totals { bounds, first_untimed, changed: self.changed.clone(), tabled: self.tabled }
    }

    /// Whether the entries are within the capacity, and no count can wrap.
    pub fn fits(&self) -> bool {
        self.totals().fit(self.layout.filter, self.limit)
    }

    pub fn page(&self, page: u32) -> Text {
        match page {
            ledger::TOTALS_PAGE => Zeroizing::new(encode(&self.totals())),
            _ => self.pages[page as usize].clone(),
        }
    }

    /// Takes in the changes to block rules that others made meanwhile, as if they came after this
    /// deal. None if they do not fit or take a rule out of the table, and then the plan is spoilt.
    pub fn catch_up(&mut self, difference: &Difference) -> Option<Amendment> {
        let mut deltas = Deltas::default();
        let mut buckets = Buckets::new();
        for rule in &difference.removed {
            let bucket = self.open(rule, &mut buckets)?;
            if let Some(ours) = bucket.extract_if(.., |ours| ours == rule).next() {
                if ledger::is_tabled(self.layout, &ours) {
                    return None;
                }
                deltas.add(self.expansion.entries(rule.range), -1);
            }
        }
        for rule in &difference.added {
            let bucket = self.open(rule, &mut buckets)?;
            if let Some(ours) = bucket.iter_mut().find(|ours| same_rule(ours, rule)) {
                let origin = Origin { is_loaded: ours.origin.is_loaded, ..rule.origin };
                *ours = Rule { origin, ..renewed(ours, rule.clone()) };
            } else {
                bucket.push(rule.clone());
                deltas.add(self.expansion.entries(rule.range), 1);
            }
        }
        self.filter.adjust(&deltas)?;
        self.retime(&mut buckets)?;

        for (&page, rules) in &buckets {
            self.pages[page as usize] = bucket_text(rules, &self.key, &self.timers.untimed)?;
        }
        let pages = [ledger::TOTALS_PAGE].into_iter().chain(buckets.into_keys()).collect();
        let totals = self.totals();
        let filter = self.layout.filter;
        (totals.fit(filter, self.limit) && repeats_modestly(&totals.bounds, filter, &deltas))
            .then_some(Amendment { deltas, pages })
    }

    /// Works the timers out again for these changed buckets. A rule that came or went may take
    /// another's timer, or free one, so that one's bucket joins them.
    fn retime(&mut self, buckets: &mut Buckets) -> Option<()> {
        let mut timely = std::mem::take(&mut self.timely);
        timely.retain(|rule| {
            rule.action == Action::Allow || !buckets.contains_key(&self.page_of(rule))
        });
        timely.extend(buckets.values().flatten().cloned());
        let timely = Timers::concerned(&timely);
        let timers = Timers::new(&timely, &self.expansion, &self.key).ok()?;
        let switched: BTreeSet<_> =
            timers.untimed.symmetric_difference(&self.timers.untimed).copied().collect();
        for rule in timely.iter().filter(|rule| self.key.is_among(rule, &switched)) {
            self.open(rule, buckets)?;
        }
        self.timely = timely;
        self.timers = timers;
        Some(())
    }

    /// The bucket of a block rule, which is read from its page unless it is among these already.
    fn open<'b>(&self, rule: &Rule, buckets: &'b mut Buckets) -> Option<&'b mut Vec<Rule>> {
        let page = self.page_of(rule);
        if !buckets.contains_key(&page) {
            let rules = buckets.entry(page).or_default();
            codec::decode(&self.pages[page as usize], Action::Block, |rule, _| rules.push(rule))?;
        }
        buckets.get_mut(&page)
    }

    fn page_of(&self, rule: &Rule) -> u32 {
        ledger::page_of(&self.key, self.layout, rule.range)
    }
}

/// The pages of the allow rules among these, padded to a power of two.
fn allow_pages(rules: &[Rule]) -> Vec<Text> {
    let mut allow = Vec::from_iter(rules.iter().filter(|rule| rule.action == Action::Allow));
    codec::arrange(&mut allow);
    let mut text = Zeroizing::new(codec::encode(&allow, |_| false));
    let pages = text.len().div_ceil(PAGE_TEXT).next_power_of_two();
    text.resize(pages * PAGE_TEXT, 0);
    text.chunks(PAGE_TEXT).map(|text| Zeroizing::new(text.to_vec())).collect()
}

#[cfg(test)]
pub mod tests;
