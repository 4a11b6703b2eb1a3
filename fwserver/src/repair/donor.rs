//! A peer's side of a repair.

use std::sync::Arc;

use blindwall_mpc::{Gf251, Party, Scheme};
use blindwall_node::seeds::Seeds;
use blindwall_protocol::encode;
use blindwall_protocol::message::{Computation, Piece, RepairPart, Step};

use super::chunk;
use crate::vaults::Vault;

pub struct Donor {
    pub me: Party,
    pub scheme: Arc<dyn Scheme>,
    pub seeds: Seeds,
}

impl Donor {
    /// The answer to a peer's request for one piece. It is empty if we lack that piece.
    pub fn answer(&self, vault: &Vault, asker: Party, part: RepairPart) -> Step {
        let payload = self.blinded(vault, asker, part).unwrap_or_default();
        Step { computation: Computation::Repair(part), step: 0, payload }
    }

    fn blinded(&self, vault: &Vault, asker: Party, part: RepairPart) -> Option<Vec<u8>> {
        let (deal, mut piece) = vault.store.memory.with_current(|shares| {
            let bytes = match part.piece {
                Piece::Chunk(index) => {
                    shares.read(part.version, chunk(index, shares.bytes().len()))?
                }
                Piece::Undoing(timer) => shares.undoing(part.version, timer)?.as_bytes().to_vec(),
            };
            Some((shares.deal, Gf251::from_bytes(&bytes)?.to_vec()))
        })?;
        // An owner chooses its deal's id. If that made the label, it could have its own known shares
        // blinded like another vault's, and a server that saw both could take the blinding off.
        let mut label = encode(&(deal, part));
        if !vault.name.is_main() {
            label.extend(encode(&vault.name));
        }
        self.scheme.repair()?.blind(self.me, &self.seeds, asker, &label, &mut piece).ok()?;
        Some(Gf251::as_bytes(&piece).to_vec())
    }
}
