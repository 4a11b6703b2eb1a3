//! The tokens of one vault's verdicts, and the search for those that a patch touches.

use std::collections::HashSet;

use blindwall_filter::Token;

/// Tokens are kept in pages of this many rows. One array that grew by doubling would leave half as
/// much again with the allocator.
const PAGE_ROWS: usize = 512;

/// The bits of a token that a [`Sieve`] looks at first. Its table must fit the fastest CPU cache.
const SIEVE_BITS: u32 = 14;

/// A row of `width` tokens for each peer. A row that was never set has zeros.
#[derive(Default)]
pub struct Column {
    width: usize,
    pages: Vec<Box<[Token]>>,
}

/// Tokens to search for.
pub struct Sieve {
    /// This rules out nearly all others with one read.
    may_match: [bool; 1 << SIEVE_BITS],
    tokens: HashSet<Token>,
}

impl Column {
    pub fn new(width: usize) -> Self {
        Self { width, pages: Vec::new() }
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// How many tokens it has taken memory for.
    pub fn size(&self) -> usize {
        self.pages.len() * PAGE_ROWS * self.width
    }

    /// A row that has been set.
    pub fn row(&self, row: usize) -> &[Token] {
        &self.pages[row / PAGE_ROWS][row % PAGE_ROWS * self.width..][..self.width]
    }

    /// There must be `width` tokens.
    pub fn set_row(&mut self, row: usize, tokens: &[Token]) {
        while self.pages.len() <= row / PAGE_ROWS {
            self.pages.push(vec![Token([0; Token::ELEMENTS]); PAGE_ROWS * self.width].into());
        }
        let page = &mut self.pages[row / PAGE_ROWS];
        page[row % PAGE_ROWS * self.width..][..self.width].copy_from_slice(tokens);
    }

    /// The rows that have one of these tokens, once for each that they have.
    pub fn search(&self, sieve: &Sieve) -> Vec<usize> {
        let mut rows = Vec::new();
        for (number, page) in self.pages.iter().enumerate() {
            let mut next = 0;
            while let Some(offset) = page[next..].iter().position(|token| sieve.may_have(token)) {
                next += offset;
                if sieve.tokens.contains(&page[next]) {
                    rows.push(number * PAGE_ROWS + next / self.width);
                }
                next += 1;
            }
        }
        rows
    }
}

impl Sieve {
    pub fn new(tokens: &[Token]) -> Self {
        let mut may_match = [false; 1 << SIEVE_BITS];
        tokens.iter().for_each(|token| may_match[Self::start(token)] = true);
        Self { may_match, tokens: tokens.iter().copied().collect() }
    }

    fn may_have(&self, token: &Token) -> bool {
        self.may_match[Self::start(token)]
    }

    fn start(&Token([first, second, _]): &Token) -> usize {
        usize::from(u16::from_le_bytes([first, second])) % (1 << SIEVE_BITS)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_search_finds_what_comparing_every_token_does() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut token = || Token([(); 3].map(|()| rng.random_range(1..20)));
        let rows: Vec<_> = (0..3 * PAGE_ROWS + 1).map(|_| [(); 7].map(|()| token())).collect();
        let mut column = Column::new(7);
        rows.iter().enumerate().rev().for_each(|(row, tokens)| column.set_row(row, tokens));
        assert!(rows.iter().enumerate().all(|(row, tokens)| column.row(row) == tokens));

        let edges =
            [rows[0][0], rows[PAGE_ROWS - 1][6], rows[PAGE_ROWS][0], rows[3 * PAGE_ROWS][6]];
        let touched = [&edges[..], &[(); 28].map(|()| token())].concat();
        let mut found = column.search(&Sieve::new(&touched));
        found.dedup();
        let is_touched = |&row: &usize| rows[row].iter().any(|token| touched.contains(token));
        assert_eq!(found, Vec::from_iter((0..rows.len()).filter(is_touched)));
    }
}
