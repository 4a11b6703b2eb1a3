//! Asking a shared filter whether it lists some places.
//!
//! A batch's *results* are columns, each with one value for every probe. The first is from the Bloom
//! filter. If there is a table, one follows for each element of a row.

use blindwall_mpc::{Context, Csprng, Gf251, PartySet, Scheme};
use serde::{Deserialize, Serialize};

use super::{ComputeError, Filter};
use crate::place::Place;

/// The probes that are read together: few enough that their lines stay in the nearest cache.
const BLOCK: usize = 32;

/// How the servers combine a probe's cells into its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evaluation {
    /// Add them, with no talk among servers (Algorithm 9).
    Sum,
    /// Multiply them (Algorithm 10). The asker deals the triples, and so can bend the results.
    Product,
}

/// One server's shares of all that a batch of probes reads.
pub struct Probes {
    /// The bits of each probe's cells, one probe after another.
    bits: Vec<u8>,
    /// The sums of each probe's three rows, in columns.
    rows: Vec<Gf251>,
    hashes: usize,
    lanes: usize,
}

impl Filter {
    /// How many results this many probes have.
    pub fn results(self, probes: usize) -> usize {
        probes * (1 + self.width())
    }

    /// The Bloom filter's result for a place that it lists. No honest result is higher.
    pub fn listed_result(self, evaluation: Evaluation) -> Gf251 {
        match evaluation {
            Evaluation::Sum => Gf251::new(self.bloom.geometry.hashes() as u64),
            Evaluation::Product => Gf251::ONE,
        }
    }

    /// What the asker must deal each server for this many probes, which may be nothing.
    pub fn deal_probe_material(
        self,
        scheme: &dyn Scheme,
        evaluation: Evaluation,
        probes: usize,
        rng: &mut Csprng,
    ) -> Vec<Vec<u8>> {
        match evaluation {
            Evaluation::Sum => vec![Vec::new(); scheme.parties()],
            Evaluation::Product => scheme.deal_product(probes, self.bloom.geometry.hashes(), rng),
        }
    }

    /// Reads what these probes need from a server's `shares`, which hold `lanes` bytes a slot.
    pub fn read(self, shares: &[u8], lanes: usize, places: &[Place]) -> Probes {
        if lanes > 1 {
            return self.read_with(shares, lanes, places, |slot| &shares[slot * lanes..][..lanes]);
        }
        let geometry = self.bloom.geometry;
        let stored = &shares[..geometry.cells()];
        let bits = if let Some(lines) = self.lines() {
            let mut picks = Vec::with_capacity(places.len() * lines.stripes());
            places.iter().for_each(|&place| picks.extend(lines.picks(place)));
            let mut bits = Vec::with_capacity(picks.len());
            for picks in picks.chunks(BLOCK * lines.stripes()) {
                warm_up(stored, picks.iter().map(|pick| pick.line_start()));
                bits.extend(picks.iter().map(|pick| pick.read(stored)));
            }
            bits.into_flattened()
        } else {
            // No read here depends on another, so their cache misses overlap.
            let mut bits = Vec::with_capacity(places.len() * geometry.hashes());
            for &place in places {
                bits.extend(geometry.cells_of(place).map(|cell| stored[cell]));
            }
            bits
        };
        Probes { bits, rows: self.sum_rows(shares, 1, places), hashes: geometry.hashes(), lanes }
    }

    /// The same, more slowly, with the Bloom filter's slots as `slot` gives them. The table is the
    /// same at every version of a deal.
    pub fn read_with<'a>(
        self,
        shares: &[u8],
        lanes: usize,
        places: &[Place],
        slot: impl Fn(usize) -> &'a [u8],
    ) -> Probes {
        let geometry = self.bloom.geometry;
        let mut bits = Vec::with_capacity(places.len() * geometry.hashes() * lanes);
        for cell in places.iter().flat_map(|&place| self.cells_of(place)) {
            bits.extend_from_slice(slot(cell));
        }
        let rows = self.sum_rows(shares, lanes, places);
        Probes { bits, rows, hashes: geometry.hashes(), lanes }
    }

    #[inline(always)]
    fn sum_rows(self, shares: &[u8], lanes: usize, places: &[Place]) -> Vec<Gf251> {
        let Some(table) = self.table else { return Vec::new() };
        let segments = table.segments();
        let stored = &shares[self.first_row_slot() * lanes..];
        let row_bytes = table.width() * lanes;
        let starts = |&place: &Place| segments.rows_of(place).map(|row| row * row_bytes);
        let starts: Vec<_> = places.iter().map(starts).collect();

        let column = places.len() * lanes;
        let mut sums = vec![Gf251::ZERO; column * table.width()];
        for (block, starts) in starts.chunks(BLOCK).enumerate() {
            warm_up(stored, starts.as_flattened().iter().copied());
            for (element, sums) in sums.chunks_exact_mut(column).enumerate() {
                let shares = sums[block * BLOCK * lanes..].chunks_exact_mut(lanes);
                for (share, rows) in shares.zip(starts) {
                    for (lane, sum) in share.iter_mut().enumerate() {
                        let read = |row| u16::from(stored[row + element * lanes + lane]);
                        let [a, b, c] = rows.map(read);
                        *sum = Gf251::new((a + b + c).into());
                    }
                }
            }
        }
        sums
    }
}

/// Brings some bytes into the cache. A loop that does nothing else has many misses under way at once.
#[inline(always)]
fn warm_up(bytes: &[u8], offsets: impl Iterator<Item = usize>) {
    std::hint::black_box(offsets.fold(0, |all, offset| all ^ bytes[offset]));
}

/// Whether each probe is listed, from a batch's results. `listed` is the Bloom filter's result for
/// that, and a table of this `width` says so with zeros in all its columns.
///
/// Only the first `blocks` probes are of block rules. A table has no others, so its hit on a later
/// probe can only be a false one.
pub fn listed_probes(results: &[Gf251], width: usize, listed: Gf251, blocks: usize) -> Vec<bool> {
    let probes = results.len() / (1 + width);
    let (bloom, table) = results.split_at(probes);
    let mut in_table = Vec::from_iter((0..probes).map(|probe| width > 0 && probe < blocks));
    for column in table.chunks_exact(probes.max(1)) {
        in_table.iter_mut().zip(column).for_each(|(all, &result)| *all &= result == Gf251::ZERO);
    }
    bloom.iter().zip(in_table).map(|(&result, in_table)| in_table | (result == listed)).collect()
}

impl Probes {
    /// The shares of bits that were read.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bits
    }

    /// How many elements were read, counting each sum of rows as one.
    pub fn elements(&self) -> usize {
        self.bits.len() + self.rows.len()
    }

    /// This server's shares of the results. `committee` is the servers that the asker
    /// takes to be up.
    pub async fn evaluate(
        &self,
        scheme: &dyn Scheme,
        evaluation: Evaluation,
        context: &mut Context<'_>,
        material: &[u8],
        committee: PartySet,
    ) -> Result<Vec<Gf251>, ComputeError> {
        if let Some(shares) = self.evaluate_alone(evaluation) {
            return Ok(shares);
        }
        let bits = Gf251::from_bytes(&self.bits).ok_or(ComputeError::DamagedShare)?;
        let products = scheme.product(context, bits, self.hashes, material, committee).await?;
        Ok([&products[..], &self.rows].concat())
    }

    /// The same, for an evaluation that needs no other server.
    pub fn evaluate_alone(&self, evaluation: Evaluation) -> Option<Vec<Gf251>> {
        match evaluation {
            Evaluation::Sum => Some([&self.sums()[..], &self.rows].concat()),
            Evaluation::Product => None,
        }
    }

    /// Each probe's shares add up to a share of how many of its cells are set.
    fn sums(&self) -> Vec<Gf251> {
        fn total<'a>(bits: impl Iterator<Item = &'a u8>) -> Gf251 {
            Gf251::new(bits.map(|&bit| u32::from(bit)).sum::<u32>().into())
        }
        let probes = self.bits.chunks_exact(self.hashes * self.lanes);
        match self.lanes {
            1 => probes.map(|bits| total(bits.iter())).collect(),
            lanes => probes
                .flat_map(|bits| {
                    (0..lanes).map(move |lane| total(bits[lane..].iter().step_by(lanes)))
                })
                .collect(),
        }
    }
}
