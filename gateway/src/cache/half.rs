//! One half of the cache: a record for each peer, and the tokens of its verdicts in flat arrays.

use std::collections::HashSet;
use std::net::IpAddr;

use blindwall_filter::Token;
use blindwall_protocol::roster::MAX_VAULTS;
use indexmap::IndexMap;

use super::Record;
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
    columns: [Column; MAX_VAULTS],
}

/// One vault's tokens, `width` for each row. A row means nothing unless its verdict is current.
#[derive(Default)]
struct Column {
    width: usize,
    tokens: Vec<Token>,
}

/// Tokens to search for.
pub struct Sieve {
    /// For each value of a token's first two bytes. This rules out nearly all with one read.
    may_match: Box<[bool; 1 << 16]>,
    tokens: HashSet<Token>,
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
            let Column { width, tokens } = &columns[slot.index()];
            shelf.set_tokens(new_row, slot, &tokens[row * width..][..*width]);
        }
        shelf.records[new_row] = record;
        self.departed += 1;
    }

    /// Stops trusting a vault's verdicts that have one of these tokens, and adds their peers.
    pub fn doubt(&mut self, slot: Slot, sieve: &Sieve, peers: &mut Vec<IpAddr>) {
        for Shelf { records, columns } in &mut self.shelves {
            let Column { width, tokens } = &columns[slot.index()];
            for index in sieve.matches(tokens) {
                if let Some((peer, record)) = records.get_index_mut(index / width)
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

    pub fn peers(&self) -> usize {
        self.shelves.iter().map(|shelf| shelf.records.len()).sum::<usize>() - self.departed
    }

    pub fn tokens(&self) -> usize {
        let columns = self.shelves.iter().flat_map(|shelf| &shelf.columns);
        columns.map(|column| column.tokens.len()).sum()
    }

    fn shelf(&mut self, peer: IpAddr) -> &mut Shelf {
        &mut self.shelves[usize::from(peer.is_ipv6())]
    }
}

impl Shelf {
    fn set_tokens(&mut self, row: usize, slot: Slot, tokens: &[Token]) {
        let width = tokens.len();
        // Only a deal changes the width, and that puts the other rows in doubt anyway.
        if self.columns[slot.index()].width != width {
            self.doubt_all(slot);
            self.columns[slot.index()] = Column { width, tokens: Vec::new() };
        }
        let column = &mut self.columns[slot.index()].tokens;
        let end = (row + 1) * width;
        if column.len() < end {
            column.resize(end, Token([0; Token::ELEMENTS]));
        }
        column[end - width..end].copy_from_slice(tokens);
    }

    fn doubt_all(&mut self, slot: Slot) {
        self.records.values_mut().for_each(|record| record.known.current.set(slot, false));
    }
}

impl Sieve {
    pub fn new(tokens: &[Token]) -> Self {
        let mut may_match = Box::new([false; 1 << 16]);
        tokens.iter().for_each(|token| may_match[Self::start(token)] = true);
        Self { may_match, tokens: tokens.iter().copied().collect() }
    }

    /// The indices of those of `tokens` that are searched for.
    fn matches(&self, tokens: &[Token]) -> Vec<usize> {
        let is_match = |token| self.may_match[Self::start(token)] && self.tokens.contains(token);
        (0..).zip(tokens).filter(|(_, token)| is_match(token)).map(|(index, _)| index).collect()
    }

    fn start(&Token([first, second, _]): &Token) -> usize {
        u16::from_le_bytes([first, second]).into()
    }
}
