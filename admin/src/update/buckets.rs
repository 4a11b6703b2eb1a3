//! Spreading block rules over the ledger's buckets.

use std::collections::BTreeSet;

use blindwall_filter::Filter;
use blindwall_lists::{Action, Rule};
use blindwall_protocol::layout::Layout;
use blindwall_protocol::update::TimerId;
use rayon::prelude::*;
use zeroize::Zeroizing;

use super::blueprint::Blueprint;
use super::expansion::OverLimit;
use crate::ledger::{LedgerKey, PAGE_TEXT, Text, codec};

/// The Bloom filter's capacity for each bucket. That leaves 24 bytes for a rule, as these have
/// deadlines, comments and authors of their own.
const COUNTED_IN_A_BUCKET: u32 = 256;

/// The table's, which leaves 8 bytes. A loaded IPv4 address or network takes 6.
const TABLED_IN_A_BUCKET: u32 = 768;

/// A bucket's page, unless its rules overflow it.
pub fn bucket_text<'r>(
    rules: impl IntoIterator<Item = &'r Rule>,
    key: &LedgerKey,
    untimed: &BTreeSet<TimerId>,
) -> Option<Text> {
    let mut rules = Vec::from_iter(rules);
    codec::arrange(&mut rules);
    let text = Zeroizing::new(codec::encode(&rules, |rule| key.is_among(rule, untimed)));
    Some(text).filter(|text| text.len() <= PAGE_TEXT)
}

/// The pages of the block rules: as many as go with this filter, doubled until each bucket fits.
pub fn spread(
    blueprint: Blueprint,
    filter: Filter,
    rules: &[Rule],
    key: &LedgerKey,
    untimed: &BTreeSet<TimerId>,
) -> Result<Vec<Text>, OverLimit> {
    let tabled = filter.table_capacity();
    let mut count = (filter.capacity() - tabled).div_ceil(COUNTED_IN_A_BUCKET)
        + tabled.div_ceil(TABLED_IN_A_BUCKET);
    while count <= Layout::most_pages(blueprint.limit) {
        let mut buckets = sort_into(count, rules, key);
        let text = |bucket: &[&Rule]| bucket_text(bucket.iter().copied(), key, untimed);
        let texts = buckets.par_iter().enumerate().map(|(index, it)| text(it).ok_or(index));
        let overfull = match texts.collect() {
            Ok(texts) => return Ok(texts),
            Err(index) => &mut buckets[index],
        };

        // More buckets cannot part the rules of one range.
        overfull.sort_by_key(|rule| rule.range);
        let mut ranges = overfull.chunk_by(|a, b| a.range == b.range);
        if let Some(rules) = ranges.find(|rules| text(rules).is_none()) {
            let range = rules[0].range;
            return Err(OverLimit(format!(
                "{range} is in too many lists with long comments; remove some"
            )));
        }
        count *= 2;
    }
    Err(blueprint.too_many_pages())
}

fn sort_into<'r>(count: u32, rules: &'r [Rule], key: &LedgerKey) -> Vec<Vec<&'r Rule>> {
    let bucket =
        |rule: &Rule| (rule.action == Action::Block).then(|| key.bucket(rule.range, count));
    let indices: Vec<_> = rules.par_iter().map(bucket).collect();
    let average = rules.len() / count as usize;
    let mut buckets = Vec::from_iter((0..count).map(|_| Vec::with_capacity(average + average / 6)));
    for (rule, index) in rules.iter().zip(indices) {
        if let Some(index) = index {
            buckets[index as usize].push(rule);
        }
    }
    buckets
}
