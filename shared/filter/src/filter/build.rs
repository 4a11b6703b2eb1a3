//! A filter in the clear, as an admin builds it for a deal.

use std::ops::Range;

use blindwall_mpc::Gf251;
use zeroize::Zeroizing;

use super::{Bounds, Deltas, Filter};
use crate::place::Place;
use crate::table::PlainTable;

/// A filter's secret contents.
#[derive(PartialEq, Eq)]
pub struct PlainFilter {
    filter: Filter,
    entries: u32,
    counts: Zeroizing<Vec<u8>>,
    table: Option<PlainTable>,
}

impl Filter {
    /// The contents that list these entries in the Bloom filter, beside a `table` of the right shape
    /// if there is to be one. An entry that comes twice must be removed twice.
    pub fn build(self, entries: &[Place], table: Option<PlainTable>) -> PlainFilter {
        assert_eq!(self.table, table.as_ref().map(|it| it.table), "the table is of another filter");
        let mut counts = Zeroizing::new(vec![0u8; self.bloom.geometry.cells()]);
        let cells: &mut [u8] = &mut counts;
        for &entry in entries {
            self.cells_of(entry).for_each(|cell| cells[cell] = cells[cell].saturating_add(1));
        }
        let entries = entries.len().try_into().unwrap_or(u32::MAX);
        PlainFilter { filter: self, entries, counts, table }
    }
}

impl PlainFilter {
    /// What is public about it.
    pub fn shape(&self) -> Filter {
        self.filter
    }

    /// The values of a run of slots. None if a count is too high for the field.
    pub fn secrets(&self, slots: Range<usize>) -> Option<Zeroizing<Vec<Gf251>>> {
        let cells = self.counts.len();
        let rows = self.table.as_ref().map_or(&[][..], |table| &table.slots);
        let part = |start: usize, length: usize| {
            let clamp = |slot: usize| slot.saturating_sub(start).min(length);
            clamp(slots.start)..clamp(slots.end)
        };
        let bits = self.counts[part(0, cells)].iter();

        let mut secrets = Zeroizing::new(Vec::with_capacity(slots.len()));
        secrets.extend(bits.map(|&count| if count > 0 { Gf251::ONE } else { Gf251::ZERO }));
        secrets.extend_from_slice(Gf251::from_bytes(&self.counts[part(cells, cells)])?);
        secrets.extend_from_slice(&rows[part(2 * cells, rows.len())]);
        Some(secrets)
    }

    /// Adds and removes entries of the Bloom filter. None if a count leaves its range, which spoils the contents.
    pub fn adjust(&mut self, deltas: &Deltas) -> Option<()> {
        for (entry, delta) in deltas.iter() {
            self.entries = self.entries.checked_add_signed(delta)?;
            for cell in self.filter.cells_of(entry) {
                self.counts[cell] = u8::try_from(i32::from(self.counts[cell]) + delta).ok()?;
            }
        }
        Some(())
    }

    /// How full the Bloom filter is.
    pub fn bounds(&self) -> Bounds {
        Bounds::of(self.entries, &self.counts)
    }
}
