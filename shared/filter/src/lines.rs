//! A Bloom filter whose cells lie in few cache lines.
//!
//! Beside a table the Bloom filter is small, yet its scattered reads would be most of a probe's
//! work. So there an entry's cells come in *lines* of 64: it takes one line from each *stripe* of
//! the filter, and one cell from each quarter of that line. At the default rate a probe then reads
//! 5 lines in place of 28, for a fifth more cells.

use crate::bloom::Geometry;
use crate::place::Place;

/// The cells in a line, and those of them that an entry sets.
const LINE: u32 = 64;
const PICKS: u8 = 4;
const QUARTER: usize = 16;

const MAX_STRIPES: u8 = 12;

#[derive(Clone, Copy)]
pub(crate) struct Lines {
    stripes: u8,
    /// The lines in each stripe.
    length: u32,
}

/// An entry's cells in one line.
#[derive(Clone, Copy)]
pub(crate) struct Pick {
    line: u32,
    /// Four bits for each quarter.
    within: u16,
}

impl Pick {
    #[inline]
    pub fn line_start(self) -> usize {
        self.line as usize * LINE as usize
    }

    /// What a filter holds in these cells.
    #[inline]
    pub fn read(self, filter: &[u8]) -> [u8; PICKS as usize] {
        let line = &filter[self.line_start()..][..LINE as usize];
        Self { line: 0, ..self }.cells().map(|cell| line[cell])
    }

    #[inline]
    pub fn cells(self) -> [usize; PICKS as usize] {
        std::array::from_fn(|quarter| {
            let within = usize::from(self.within >> (4 * quarter)) % QUARTER;
            self.line_start() + quarter * QUARTER + within
        })
    }
}

impl Lines {
    /// The fewest stripes with which `capacity` entries wrongly list a probe with probability at
    /// most `rate`, in at most a fifth more room than any number of stripes would take.
    pub fn new(capacity: u32, rate: f64) -> Self {
        let all = Vec::from_iter((1..=MAX_STRIPES).map(|it| Self::shortest(it, capacity, rate)));
        let least = all.iter().map(|lines| lines.cells()).min().unwrap_or(0);
        *all.iter().find(|lines| lines.cells() <= least + least / 5).expect("the least is one")
    }

    /// None if the cells do not divide into lines and stripes.
    pub fn of(geometry: Geometry) -> Option<Self> {
        let stripes = geometry.hashes / PICKS;
        let lines =
            Self { stripes, length: geometry.cells.checked_div(LINE * u32::from(stripes))? };
        (lines.geometry() == geometry).then_some(lines)
    }

    pub fn geometry(self) -> Geometry {
        Geometry { cells: self.cells() as u32, hashes: self.stripes * PICKS }
    }

    pub fn stripes(self) -> usize {
        self.stripes.into()
    }

    /// A place's cells in each stripe.
    #[inline]
    pub fn picks(self, place: Place) -> impl Iterator<Item = Pick> {
        place.mixes(self.stripes).enumerate().map(move |(stripe, hash)| {
            let line = ((u128::from(hash) * u128::from(self.length)) >> 64) as u32;
            Pick { line: stripe as u32 * self.length + line, within: hash as u16 }
        })
    }

    fn cells(self) -> u64 {
        u64::from(self.stripes) * u64::from(self.length) * u64::from(LINE)
    }

    fn shortest(stripes: u8, capacity: u32, rate: f64) -> Self {
        let mut lengths = 1..u32::MAX / 2;
        while !lengths.is_empty() {
            let length = lengths.start.midpoint(lengths.end);
            let is_enough = Self { stripes, length }.rate(capacity) <= rate;
            lengths = if is_enough { lengths.start..length } else { length + 1..lengths.end };
        }
        Self { stripes, length: lengths.start }
    }

    /// The exact false-positive rate. In one stripe, it is the chance that all four cells are set,
    /// by inclusion and exclusion over those that no entry has set. Stripes are independent.
    fn rate(self, entries: u32) -> f64 {
        let all_missed = |cells: i32| {
            let spared = (1.0 - (QUARTER as f64).recip()).powi(cells);
            (f64::from(entries) * ((spared - 1.0) / f64::from(self.length)).ln_1p()).exp_m1()
        };
        // Each term is less one, for precision. Those ones add up to nothing.
        let terms = [(1, -4.0), (2, 6.0), (3, -4.0), (4, 1.0)];
        let in_a_stripe: f64 = terms.iter().map(|&(cells, ways)| ways * all_missed(cells)).sum();
        in_a_stripe.powi(self.stripes.into())
    }
}
