//! One half of the cache: a record for each peer, and the tokens of its verdicts in flat arrays.

use std::net::IpAddr;

use blindwall_filter::Token;
use blindwall_protocol::roster::MAX_VAULTS;
use indexmap::IndexMap;

use super::Record;
use super::tokens::{Column, Sieve};
use crate::vaults::{Slot, VaultSet};

/// The families are kept apart, because their verdicts have different numbers of tokens.
#[derive(Default)]
pub struct Half {
    shelves: [Shelf; 2],
    /// The peers whose records have moved to the other half, and left an empty one here.
    departed: usize,
}

/// The peers of one family. A peer's row is its index in `records`.
#[derive(Default)]
struct Shelf {
    records: IndexMap<IpAddr, Record>,
    /// For each slot. A row means nothing unless its verdict is current.
    columns: [Column; MAX_VAULTS],
}

impl Half {
    pub fn get(&mut self, peer: IpAddr) -> Option<&mut Record> {
        self.shelf(peer).records.get_mut(&peer)
    }

    pub fn insert(&mut self, peer: IpAddr, record: Record) {
        self.shelf(peer).records.insert(peer, record);
    }

    pub fn set_tokens(&mut self, peer: IpAddr, slot: Slot, tokens: &[Token]) {
        let shelf = self.shelf(peer);
        if let Some(row) = shelf.records.get_index_of(&peer) {
            shelf.set_tokens(row, slot, tokens);
        }
    }

    /// Moves a peer's record and tokens to another half.
    pub fn hand_over(&mut self, peer: IpAddr, other: &mut Self) {
        let Shelf { records, columns } = self.shelf(peer);
        let Some((row, _, record)) = records.get_full_mut(&peer) else { return };
        let record = std::mem::take(record);
        let shelf = other.shelf(peer);
        let (new_row, _) = shelf.records.insert_full(peer, Record::default());
        for slot in record.known.current.iter() {
            shelf.set_tokens(new_row, slot, columns[slot.index()].row(row));
        }
        shelf.records[new_row] = record;
        self.departed += 1;
    }

    /// Stops trusting a vault's verdicts that have one of these tokens, and adds their peers.
    pub fn doubt(&mut self, slot: Slot, sieve: &Sieve, peers: &mut Vec<IpAddr>) {
        for Shelf { records, columns } in &mut self.shelves {
            for row in columns[slot.index()].search(sieve) {
                if let Some((peer, record)) = records.get_index_mut(row)
                    && record.known.current.contains(slot)
                {
                    record.known.current.set(slot, false);
                    peers.push(*peer);
                }
            }
        }
    }

    pub fn doubt_all(&mut self, slot: Slot) {
        self.shelves.iter_mut().for_each(|shelf| shelf.doubt_all(slot));
    }

    /// Drops all that these vaults have said.
    pub fn forget(&mut self, vaults: VaultSet) {
        for Shelf { records, columns } in &mut self.shelves {
            records.values_mut().for_each(|record| record.known.forget(vaults));
            vaults.iter().for_each(|slot| columns[slot.index()] = Column::default());
        }
    }

    /// Takes room for as many peers as another half has, so as not to grow to that step by step.
    pub fn reserve_like(&mut self, other: &Self) {
        for (shelf, other) in self.shelves.iter_mut().zip(&other.shelves) {
            shelf.records.reserve_exact(other.records.len().saturating_sub(shelf.records.len()));
        }
    }

    pub fn peers(&self) -> usize {
        self.shelves.iter().map(|shelf| shelf.records.len()).sum::<usize>() - self.departed
    }

    pub fn tokens(&self) -> usize {
        let columns = self.shelves.iter().flat_map(|shelf| &shelf.columns);
        columns.map(Column::size).sum()
    }

    fn shelf(&mut self, peer: IpAddr) -> &mut Shelf {
        &mut self.shelves[usize::from(peer.is_ipv6())]
    }
}

impl Shelf {
    fn set_tokens(&mut self, row: usize, slot: Slot, tokens: &[Token]) {
        // Only a deal changes the width, and that puts the other rows in doubt anyway.
        if self.columns[slot.index()].width() != tokens.len() {
            self.doubt_all(slot);
            self.columns[slot.index()] = Column::new(tokens.len());
        }
        self.columns[slot.index()].set_row(row, tokens);
    }

    fn doubt_all(&mut self, slot: Slot) {
        self.records.values_mut().for_each(|record| record.known.current.set(slot, false));
    }
}
