//! A peer's side of a repair.

use std::sync::Arc;

use blindwall_mpc::{Gf251, Party, Scheme};
use blindwall_node::seeds::Seeds;
use blindwall_protocol::message::{Computation, Piece, RepairPart, Step};
use blindwall_protocol::{Format, encode, seeds};
use zeroize::Zeroizing;

use super::chunk;
use crate::vaults::Vault;

pub struct Donor {
    pub me: Party,
    pub scheme: Arc<dyn Scheme>,
    /// Those that `init` wrote, for deals of format 1.
    pub seeds: Seeds,
}

impl Donor {
    /// The answer to a peer's request for one piece. It is empty if we lack that piece.
    pub fn answer(&self, vault: &Vault, asker: Party, part: RepairPart) -> Step {
        let payload = self.piece(vault, asker, part).unwrap_or_default();
        Step { computation: Computation::Repair(part), step: 0, payload }
    }

    fn piece(&self, vault: &Vault, asker: Party, part: RepairPart) -> Option<Vec<u8>> {
        let repair = self.scheme.repair()?;
        let memory = vault.store.memory.read();
        let shares = memory.current.as_ref()?;
        let bytes = match part.piece {
            Piece::Chunk(index) => shares.read(part.version, chunk(index, shares.offsets()))?,
            Piece::Undoing(timer) => shares.undoing(part.version, timer)?.as_bytes().to_vec(),
            Piece::Seeds => {
                return Some(seeds::common(repair, shares.seeds(), self.me, asker).to_vec());
            }
        };
        let seeds = match shares.layout.format {
            Format::First => self.seeds.clone(),
            Format::Second => Zeroizing::new(shares.seeds().as_chunks().0.to_vec()),
        };
        let label = encode(&(shares.deal, part));
        drop(memory);

        let mut piece = Gf251::from_bytes(&bytes)?.to_vec();
        repair.blind(self.me, &seeds, asker, &label, &mut piece).ok()?;
        Some(Gf251::as_bytes(&piece).to_vec())
    }
}
