//! Asking a shared filter whether it lists some places.

use blindwall_mpc::{Context, Csprng, Gf251, PartySet, Scheme};
use serde::{Deserialize, Serialize};

use super::{ComputeError, Filter};
use crate::place::Place;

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
    hashes: usize,
    lanes: usize,
}

impl Filter {
    /// The result of a probe whose place is listed. No honest result is higher.
    pub fn listed_result(self, evaluation: Evaluation) -> Gf251 {
        match evaluation {
            Evaluation::Sum => Gf251::new(self.geometry.hashes() as u64),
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
            Evaluation::Product => scheme.deal_product(probes, self.geometry.hashes(), rng),
        }
    }

    /// Reads what these probes need from a server's `shares`, which hold `lanes` bytes a slot.
    pub fn read(self, shares: &[u8], lanes: usize, places: &[Place]) -> Probes {
        if lanes > 1 {
            return self.read_with(lanes, places, |slot| &shares[slot * lanes..][..lanes]);
        }
        // No read here depends on another, so their cache misses overlap.
        let stored = &shares[..self.geometry.cells()];
        let mut bits = Vec::with_capacity(places.len() * self.geometry.hashes());
        for &place in places {
            bits.extend(self.geometry.cells_of(place).map(|cell| stored[cell]));
        }
        Probes { bits, hashes: self.geometry.hashes(), lanes }
    }

    /// The same, more slowly, from a function that gives the `lanes` bytes of any slot.
    pub fn read_with<'a>(
        self,
        lanes: usize,
        places: &[Place],
        slot: impl Fn(usize) -> &'a [u8],
    ) -> Probes {
        let mut bits = Vec::with_capacity(places.len() * self.geometry.hashes() * lanes);
        for cell in places.iter().flat_map(|&place| self.geometry.cells_of(place)) {
            bits.extend_from_slice(slot(cell));
        }
        Probes { bits, hashes: self.geometry.hashes(), lanes }
    }
}

impl Probes {
    /// The shares that were read.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bits
    }

    /// This server's share of each probe's result. `committee` is the servers that the asker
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
        Ok(scheme.product(context, bits, self.hashes, material, committee).await?)
    }

    /// The same, for an evaluation that needs no other server.
    pub fn evaluate_alone(&self, evaluation: Evaluation) -> Option<Vec<Gf251>> {
        match evaluation {
            Evaluation::Sum => Some(self.sums()),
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
