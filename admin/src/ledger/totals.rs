//! The ledger's first page: what a patch must know of the whole without reading it.

use blindwall_filter::{Bounds, Filter};
use blindwall_lists::ListName;
use borsh::{BorshDeserialize, BorshSerialize};

/// As many lists' times as fit in the page.
const MAX_CHANGE_TIMES: usize = 250;

/// Release 1 wrote only `bounds`. The zeros that pad its page read as the other fields being empty.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Totals {
    pub bounds: Bounds,
    /// No untimed rule is due before this. From then on an update must be a deal, which drops it.
    pub first_untimed: Option<u64>,
    pub changed: ChangeTimes,
    /// The entries in the table, each counted as often as rules bring it.
    pub tabled: u32,
}

impl Totals {
    /// The rules make at most this many entries.
    pub fn entries(&self) -> u32 {
        self.bounds.entries().saturating_add(self.tabled)
    }

    /// Whether the Bloom filter can take its entries, and a vault of this `limit` all of them.
    /// Without a table the capacity is limit enough.
    pub fn fit(&self, filter: Filter, limit: u32) -> bool {
        self.bounds.fit(filter) && (filter.table.is_none() || self.entries() <= limit)
    }
}

/// When each of the most recently changed lists changed, oldest first: a short hash of its name,
/// and the time in Unix seconds.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct ChangeTimes(Vec<([u8; 4], u32)>);

impl ChangeTimes {
    pub fn set(&mut self, list: &ListName, unix_millis: u64) {
        let tag = tag(list);
        self.0.retain(|(other, _)| *other != tag);
        if self.0.len() == MAX_CHANGE_TIMES {
            self.0.remove(0);
        }
        self.0.push((tag, (unix_millis / 1000).try_into().unwrap_or(u32::MAX)));
    }

    /// In Unix seconds.
    pub fn get(&self, list: &ListName) -> Option<u64> {
        let tag = tag(list);
        self.0.iter().find(|(other, _)| *other == tag).map(|&(_, time)| time.into())
    }
}

fn tag(list: &ListName) -> [u8; 4] {
    let [a, b, c, d, ..] = *blake3::hash(list.as_str().as_bytes()).as_bytes();
    [a, b, c, d]
}

#[cfg(test)]
mod tests {
    use blindwall_protocol::encode;

    use super::*;
    use crate::ledger::PAGE_TEXT;

    #[test]
    fn the_times_of_many_lists_fit_the_page_and_the_oldest_give_way() {
        let list = |number: u64| number.to_string().parse().unwrap();
        let mut totals = Totals {
            bounds: Filter::EMPTY.build(&[], None).bounds(),
            first_untimed: Some(1),
            changed: ChangeTimes::default(),
            tabled: 1,
        };
        (0..1000).for_each(|number| totals.changed.set(&list(number), number * 1000));
        assert!(encode(&totals).len() <= PAGE_TEXT);
        assert_eq!(
            [749, 750, 999].map(|number| totals.changed.get(&list(number))),
            [None, Some(750), Some(999)]
        );
    }
}
