//! What a patch must know about the filter without seeing it.

use borsh::{BorshDeserialize, BorshSerialize};

use super::Filter;
use crate::place::Place;

/// The cells fall into this many classes, by their index modulo it.
const CLASSES: usize = 4096;

/// The highest count that the field can hold.
const HIGHEST: u8 = 250;

/// Upper bounds on how full a Bloom filter is. They are exact at a deal and then drift up, since timed
/// rules lapse with no admin there to note it.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Bounds {
    entries: u32,
    /// On the counts in each class of cells. One that wrapped to zero would let its entries through.
    ceilings: [u8; CLASSES],
}

impl Bounds {
    pub(super) fn of(entries: u32, counts: &[u8]) -> Self {
        let mut ceilings = [0; CLASSES];
        for counts in counts.chunks(CLASSES) {
            ceilings
                .iter_mut()
                .zip(counts)
                .for_each(|(ceiling, &count)| *ceiling = count.max(*ceiling));
        }
        Self { entries, ceilings }
    }

    /// The Bloom filter holds at most this many entries.
    pub fn entries(&self) -> u32 {
        self.entries
    }

    /// No entry is in the filter more often than this.
    pub fn repeats(&self) -> u8 {
        self.ceilings.into_iter().max().unwrap_or(0)
    }

    /// This entry is in the filter no more often than this.
    pub fn repeats_of(&self, filter: Filter, entry: Place) -> u8 {
        filter.cells_of(entry).map(|cell| self.ceilings[cell % CLASSES]).min().unwrap_or(0)
    }

    /// Allows for an entry being added `delta` times, or removed if that is negative.
    pub fn adjust(&mut self, filter: Filter, entry: Place, delta: i32) {
        self.entries = self.entries.saturating_add_signed(delta);
        for cell in filter.cells_of(entry) {
            let ceiling = &mut self.ceilings[cell % CLASSES];
            *ceiling = ceiling.saturating_add(delta.clamp(0, u8::MAX.into()) as u8);
        }
    }

    /// Whether the false-positive rate holds, and no count can have wrapped.
    pub fn fit(&self, filter: Filter) -> bool {
        self.entries <= filter.bloom.capacity && self.repeats() <= HIGHEST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_stop_fitting_before_a_count_can_wrap_or_the_filter_overfills() {
        let filter = Filter::new(1000, 1e-3, 1).unwrap();
        let geometry = filter.bloom.geometry;
        let mut counts = vec![0; geometry.cells()];
        counts[geometry.cells_of(Place(7)).next().unwrap()] = 200;

        let fitting = |entries, entry: fn(u64) -> u64| {
            let mut bounds = Bounds::of(entries, &counts);
            let add = |&index: &u64| {
                bounds.adjust(filter, Place(entry(index)), 1);
                bounds.fit(filter)
            };
            (0..1000).take_while(add).count()
        };
        assert_eq!(fitting(200, |_| 7), 50);
        assert_eq!(fitting(990, |index| 100 + index), 10);
    }
}
