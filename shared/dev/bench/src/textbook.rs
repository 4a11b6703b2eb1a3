//! The thesis's base case: a local Bloom filter in the clear, with one SipHash a cell.

use std::f64::consts::LN_2;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;

use crate::list::List;
use crate::report::timed;

/// A filter's size, as `init` is asked for it.
#[derive(Clone, Copy)]
pub struct Shape {
    pub capacity: u32,
    pub rate: f64,
}

impl Shape {
    /// The one with about this many cells and hashes.
    pub fn with(cells: u32, hashes: u32) -> Self {
        let hashes = f64::from(hashes);
        Self { capacity: (f64::from(cells) * LN_2 / hashes) as u32, rate: (-hashes).exp2() }
    }
}

/// With one cell in a byte it is laid out like a server's shares. With eight, it may fit a cache.
pub struct Textbook<const PER_BYTE: usize> {
    bytes: Vec<u8>,
    hashes: u64,
    rate: f64,
}

impl<const PER_BYTE: usize> Textbook<PER_BYTE> {
    pub fn new(Shape { capacity, rate }: Shape, list: List) -> Self {
        let hashes = -rate.log2();
        let bytes = vec![0; (f64::from(capacity) * hashes / LN_2) as usize / PER_BYTE];
        let mut filter = Self { bytes, hashes: hashes.round() as u64, rate };
        for address in list.addresses() {
            for hash in 0..filter.hashes {
                let (byte, bit) = filter.cell(address.into(), hash);
                filter.bytes[byte] |= bit;
            }
        }
        filter
    }

    /// The seconds that it takes to answer [`List::questions`]. As in Algorithm 9, every cell is read.
    pub fn ask(&self, questions: &[IpAddr]) -> f64 {
        let holds = |&address: &IpAddr| {
            let cells = (0..self.hashes).map(|hash| self.cell(address, hash));
            cells.fold(true, |all, (byte, bit)| all & (self.bytes[byte] & bit != 0))
        };
        let (seconds, listed) = timed(|| questions.iter().map(holds).collect::<Vec<_>>());
        List::check(&listed, questions.len(), self.rate);
        seconds
    }

    fn cell(&self, address: IpAddr, hash: u64) -> (usize, u8) {
        let hasher = SipHasher24::new_with_keys(hash, 0);
        let hash = match address {
            IpAddr::V4(address) => hasher.hash(&address.octets()),
            IpAddr::V6(address) => hasher.hash(&address.octets()),
        };
        let cell = (hash % (self.bytes.len() * PER_BYTE) as u64) as usize;
        (cell / PER_BYTE, 1 << (cell % PER_BYTE))
    }
}
