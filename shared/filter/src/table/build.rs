//! Solving for a table's rows.
//!
//! A row that only one entry reads can be set last, to whatever suits that entry. Taking the entry
//! away may leave other rows with a single reader, and so on. If this *peeling* uses every entry
//! up, the rows are then set in the opposite order.

use blindwall_mpc::{Csprng, Gf251};
use zeroize::Zeroizing;

use super::{Segments, Table, fingerprint};
use crate::place::Place;

/// A table's secret contents.
#[derive(PartialEq, Eq)]
pub struct PlainTable {
    pub(crate) table: Table,
    /// The rows, end to end.
    pub(crate) slots: Zeroizing<Vec<Gf251>>,
}

impl Table {
    /// The contents that list these entries, which must be distinct and are best sorted. None if
    /// they cannot be peeled; under another key they have other places.
    pub fn build(self, entries: &[Place], rng: &mut Csprng) -> Option<PlainTable> {
        let segments = self.segments();
        let Peeled { order, readers } = peel(segments, entries)?;

        // Rows that no entry sets must be random too, or their number would give that of the entries.
        let mut slots = Zeroizing::new(Gf251::random(rng, self.slots()));
        let width = self.width();
        for &own in order.iter().rev() {
            let own = own as usize;
            let entry = Place(readers[own]);
            let [a, b, c] = segments.rows_of(entry).map(|row| row * width);
            for (index, wanted) in fingerprint(entry).take(width).enumerate() {
                let sum = slots[a + index] + slots[b + index] + slots[c + index];
                slots[own * width + index] += wanted - sum;
            }
        }
        Some(PlainTable { table: self, slots })
    }
}

struct Peeled {
    /// The row of each entry, in the order of peeling.
    order: Zeroizing<Vec<u32>>,
    /// At each of those rows, its entry.
    readers: Zeroizing<Vec<u64>>,
}

fn peel(segments: Segments, entries: &[Place]) -> Option<Peeled> {
    // Each row's readers are XORed together, which names the reader once there is only one.
    let mut readers = Zeroizing::new(vec![0_u64; segments.rows()]);
    let mut counts = Zeroizing::new(vec![0_u8; segments.rows()]);
    for &entry in entries {
        for row in segments.rows_of(entry) {
            readers[row] ^= entry.0;
            counts[row] = counts[row].checked_add(1)?;
        }
    }

    let mut order = Zeroizing::new(Vec::with_capacity(entries.len()));
    let mut to_visit = Vec::new();
    for frontier in 0..segments.rows() {
        to_visit.push(frontier);
        while let Some(own) = to_visit.pop() {
            if counts[own] != 1 {
                continue;
            }
            order.push(own as u32);
            let entry = readers[own];
            for row in segments.rows_of(Place(entry)) {
                readers[row] ^= entry;
                counts[row] -= 1;
                // The frontier will come to the later rows by itself.
                if counts[row] == 1 && row < frontier {
                    to_visit.push(row);
                }
            }
            readers[own] = entry;
        }
    }
    (order.len() == entries.len()).then_some(Peeled { order, readers })
}
