//! The ledger's first page: what a patch must know about the filter without seeing it.

use blindwall_filter::{Geometry, Pseudonym};
use blindwall_protocol::layout::Layout;
use borsh::{BorshDeserialize, BorshSerialize};

/// The cells fall into this many classes, by their index modulo it.
const CLASSES: usize = 4096;

/// The highest count that the field can hold.
const HIGHEST: u8 = 250;

/// Upper bounds. They only fall at a deal, since bans lapse without an admin to note it.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Totals {
    /// On the entries in the filter.
    pub entries: u32,
    /// On the counts in each class of cells. One that wrapped to zero would let its entries through.
    ceilings: [u8; CLASSES],
}

impl Totals {
    pub fn of(entries: u32, counts: &[u8]) -> Self {
        let mut ceilings = [0; CLASSES];
        for counts in counts.chunks(CLASSES) {
            ceilings
                .iter_mut()
                .zip(counts)
                .for_each(|(ceiling, &count)| *ceiling = count.max(*ceiling));
        }
        Self { entries, ceilings }
    }

    pub fn highest(&self) -> u8 {
        self.ceilings.into_iter().max().unwrap_or(0)
    }

    /// Allows for a step in an entry's count.
    pub fn step(&mut self, geometry: Geometry, entry: Pseudonym, step: i32) {
        self.entries = self.entries.saturating_add_signed(step);
        for cell in geometry.cells_of(entry) {
            let ceiling = &mut self.ceilings[cell % CLASSES];
            *ceiling = ceiling.saturating_add(step.clamp(0, u8::MAX.into()) as u8);
        }
    }

    /// Whether the false-positive rate holds, and no count can have wrapped.
    pub fn fit(&self, layout: Layout) -> bool {
        self.entries <= layout.capacity && self.highest() <= HIGHEST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_stop_fitting_before_a_count_can_wrap_or_the_filter_overfills() {
        let geometry = Geometry::new(1000, 1e-3, 1).unwrap();
        let layout = Layout { capacity: 1000, geometry, allow_pages: 1, buckets: 1 };
        let mut counts = vec![0; geometry.cells()];
        counts[geometry.cells_of(Pseudonym(7)).next().unwrap()] = 200;

        let fitting = |entries, entry: fn(u64) -> u64| {
            let mut totals = Totals::of(entries, &counts);
            let add = |&index: &u64| {
                totals.step(geometry, Pseudonym(entry(index)), 1);
                totals.fit(layout)
            };
            (0..1000).take_while(add).count()
        };
        assert_eq!(fitting(200, |_| 7), 50);
        assert_eq!(fitting(990, |index| 100 + index), 10);
    }
}
