//! Adding and removing entries in a filter that is already shared.
//!
//! The admin shares how far each entry's count moves. Adding that to the entry's cells is local;
//! each cell's new bit, `[count >= 1]`, then takes a secure comparison among the servers.

use std::collections::{BTreeMap, btree_map};

use blindwall_mpc::{Context, Csprng, Gf251, Scheme, slice};
use borsh::{BorshDeserialize, BorshSerialize};
use rand::RngExt;
use zeroize::{Zeroize, ZeroizeOnDrop};

use super::{ComputeError, Filter};
use crate::place::Place;

/// How many times each of some entries is added, or removed if the number is negative.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Deltas(BTreeMap<Place, i32>);

impl Deltas {
    /// Moves each of the entries by `delta`.
    pub fn add(&mut self, entries: impl Iterator<Item = Place>, delta: i32) {
        entries.for_each(|entry| *self.0.entry(entry).or_default() += delta);
    }

    /// Forgets the entries whose moves cancel out.
    pub fn drop_zeros(&mut self) {
        self.0.retain(|_, delta| *delta != 0);
    }

    /// Adds random entries that do not move, up to a power of two. Sorting mixes them in.
    pub fn padded(mut self, rng: &mut Csprng) -> Self {
        while !self.0.len().is_power_of_two() {
            self.0.entry(Place(rng.random())).or_default();
        }
        self
    }

    /// Each entry with its delta, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Place, i32)> {
        self.0.iter().map(|(&entry, &delta)| (entry, delta))
    }

    /// The entries, in order. This is the public half of an adjustment.
    pub fn entries(&self) -> Vec<Place> {
        self.0.keys().copied().collect()
    }
}

/// One server's secret part in applying some [`Deltas`]: its share of each entry's delta, followed
/// by the dealer's material for recomputing the bits of those entries' cells.
#[derive(
    Clone, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize, Zeroize, ZeroizeOnDrop,
)]
pub struct Adjustment(Vec<u8>);

impl Adjustment {
    /// Takes bytes that [`Self::as_bytes`] gave, or that a repair rebuilt.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    /// The whole of it. Under a scheme that can repair, these are all shares.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn join(deltas: &[Gf251], material: &[u8]) -> Self {
        Self([Gf251::as_bytes(deltas), material].concat())
    }

    fn split(&self, delta_elements: usize) -> Option<(&[Gf251], &[u8])> {
        let (deltas, material) = self.0.split_at_checked(delta_elements)?;
        Some((Gf251::from_bytes(deltas)?, material))
    }
}

impl std::fmt::Debug for Adjustment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Adjustment({} bytes)", self.0.len())
    }
}

/// One server's shares of some slots, by slot.
pub type SlotShares = BTreeMap<usize, Vec<Gf251>>;

impl Filter {
    /// Each server's adjustment for these deltas.
    pub fn deal_adjustment(
        self,
        scheme: &dyn Scheme,
        deltas: &Deltas,
        rng: &mut Csprng,
    ) -> Vec<Adjustment> {
        let deltas: Vec<_> =
            deltas.iter().map(|(_, delta)| Gf251::new(delta.rem_euclid(251) as u64)).collect();
        let materials = scheme.deal_nonzero(deltas.len() * self.bloom.geometry.hashes(), rng);
        let shares = scheme.share(&deltas, rng);
        shares
            .iter()
            .zip(materials)
            .map(|(shares, material)| Adjustment::join(shares, &material))
            .collect()
    }

    /// The bytes in an adjustment of this many entries.
    pub fn adjustment_len(self, scheme: &dyn Scheme, entries: usize) -> usize {
        entries * scheme.lanes()
            + scheme.nonzero_material_len(entries * self.bloom.geometry.hashes())
    }

    /// One server's part in applying an adjustment. It puts its new shares into `changed`, and
    /// reads from `stored` only the slots that are not there yet, so adjustments can follow one another.
    pub async fn adjust(
        self,
        scheme: &dyn Scheme,
        context: &mut Context<'_>,
        entries: &[Place],
        adjustment: &Adjustment,
        stored: impl Fn(usize) -> Option<Vec<Gf251>>,
        changed: &mut SlotShares,
    ) -> Result<(), ComputeError> {
        let lanes = scheme.lanes();
        let (deltas, material) =
            adjustment.split(entries.len() * lanes).ok_or(ComputeError::MalformedAdjustment)?;

        let mut cells = Vec::new();
        for (&entry, delta) in entries.iter().zip(deltas.chunks(lanes)) {
            for cell in self.cells_of(entry) {
                let count = match changed.entry(self.count_slot(cell)) {
                    btree_map::Entry::Occupied(count) => count.into_mut(),
                    btree_map::Entry::Vacant(slot) => {
                        let count = stored(*slot.key()).ok_or(ComputeError::DamagedShare)?;
                        slot.insert(count)
                    }
                };
                slice::add(count, delta);
                cells.push(cell);
            }
        }
        // Counts are read only after every addition, as entries may share a cell.
        let counts: Vec<_> =
            cells.iter().flat_map(|&cell| &changed[&self.count_slot(cell)]).copied().collect();
        let bits = scheme.nonzero(context, &counts, material).await?;
        changed.extend(cells.into_iter().zip(bits.chunks(lanes).map(<[_]>::to_vec)));
        Ok(())
    }
}
