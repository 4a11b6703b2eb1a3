//! Synthetic lists, and questions about them whose answers are known.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};

use tempfile::NamedTempFile;

use crate::traffic::FLOODER;

/// [`FLOODER`], then single addresses scattered over the reserved 240.0.0.0/4, which no packet bears.
#[derive(Clone, Copy)]
pub struct List {
    pub rules: u32,
    /// Lists of different editions have only the flooder in common.
    edition: u32,
}

impl List {
    pub fn new(rules: u32) -> Self {
        Self { rules, edition: 0 }
    }

    /// A list of the same size, with other addresses.
    pub fn next_edition(self) -> Self {
        Self { edition: self.edition + 1, ..self }
    }

    pub fn addresses(self) -> impl Iterator<Item = Ipv4Addr> {
        (0..self.rules).map(move |number| self.address(number))
    }

    fn address(self, number: u32) -> Ipv4Addr {
        if number == 0 { FLOODER } else { scattered(self.edition * self.rules + number) }
    }

    /// An address that is in no list, and differs for each number.
    pub fn unlisted(number: u32) -> Ipv4Addr {
        scattered((1 << 27) + number)
    }

    /// A file with one address a line.
    pub fn file(self) -> NamedTempFile {
        temporary(&self.addresses().map(|address| format!("{address}\n")).collect::<String>())
    }

    /// Addresses to ask about, which are listed and unlisted by turns.
    pub fn questions(self, count: u32) -> Vec<IpAddr> {
        let pick = |number| match number % 2 {
            0 => self.address(number / 2 % self.rules),
            _ => Self::unlisted(number),
        };
        (0..count).map(|number| pick(number).into()).collect()
    }

    /// Requires the right answers to [`Self::questions`], up to a filter's false-positive rate.
    pub fn check(listed: &[bool], count: usize, rate: f64) {
        assert_eq!(listed.len(), count, "answers are missing");
        assert!(listed.iter().step_by(2).all(|&listed| listed), "a listed address was let through");
        let mistaken = listed.iter().skip(1).step_by(2).filter(|&&listed| listed).count();
        let expected = rate * count as f64 / 2.0;
        let plausible = expected + 6.0 * expected.sqrt() + 2.0;
        assert!(mistaken as f64 <= plausible, "{mistaken} unlisted addresses were blocked");
    }
}

pub fn temporary(text: &str) -> NamedTempFile {
    let mut file = NamedTempFile::new().expect("cannot make a temporary file");
    file.write_all(text.as_bytes()).expect("cannot write a temporary file");
    file
}

/// Multiplying by an odd number permutes the block, so no address repeats.
fn scattered(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xf000_0000 | number.wrapping_mul(0x09e3_779b))
}
