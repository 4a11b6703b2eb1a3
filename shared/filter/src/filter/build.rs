//! A filter in the clear, as an admin builds it for a deal.

use std::ops::Range;

use blindwall_mpc::Gf251;
use zeroize::Zeroizing;

use super::{Bounds, Deltas, Filter};
use crate::place::Place;

/// A filter's secret contents.
#[derive(PartialEq, Eq)]
pub struct PlainFilter {
    filter: Filter,
    entries: u32,
    counts: Zeroizing<Vec<u8>>,
}

impl Filter {
    /// The contents that list these entries. An entry that comes twice must be removed twice.
    pub fn build(self, entries: &[Place]) -> PlainFilter {
        let mut counts = Zeroizing::new(vec![0u8; self.geometry.cells()]);
        let cells: &mut [u8] = &mut counts;
        for &entry in entries {
            self.geometry
                .cells_of(entry)
                .for_each(|cell| cells[cell] = cells[cell].saturating_add(1));
        }
        PlainFilter { filter: self, entries: entries.len().try_into().unwrap_or(u32::MAX), counts }
    }
}

impl PlainFilter {
    /// The values of a run of slots. None if a count is too high for the field.
    pub fn secrets(&self, slots: Range<usize>) -> Option<Zeroizing<Vec<Gf251>>> {
        let cells = self.counts.len();
        let bits = &self.counts[slots.start.min(cells)..slots.end.min(cells)];
        let counts = &self.counts[slots.start.max(cells) - cells..slots.end.max(cells) - cells];

        let mut secrets = Zeroizing::new(Vec::with_capacity(slots.len()));
        secrets.extend(bits.iter().map(|&count| if count > 0 { Gf251::ONE } else { Gf251::ZERO }));
        secrets.extend_from_slice(Gf251::from_bytes(counts)?);
        Some(secrets)
    }

    /// Adds and removes entries. None if a count leaves its range, which spoils the contents.
    pub fn adjust(&mut self, deltas: &Deltas) -> Option<()> {
        for (entry, delta) in deltas.iter() {
            self.entries = self.entries.checked_add_signed(delta)?;
            for cell in self.filter.geometry.cells_of(entry) {
                self.counts[cell] = u8::try_from(i32::from(self.counts[cell]) + delta).ok()?;
            }
        }
        Some(())
    }

    /// How full it is.
    pub fn bounds(&self) -> Bounds {
        Bounds::of(self.entries, &self.counts)
    }
}
