//! Whether the numbers beside a list's addresses are the sizes of networks.
//!
//! In `192.0.2.0 24` the number may be a prefix length, a count of addresses, or a count of
//! attacks. A network starts at a multiple of its size, which other numbers fit only by chance.

use std::net::Ipv4Addr;

use crate::error::Cause;
use crate::finding::Finding;

/// How many bits of alignment are taken for more than chance.
const CONVINCING: i64 = 4;
/// What one number that cannot be a size counts against the rest.
const MISFIT: i64 = -6;

/// The evidence from one column.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sizes {
    /// The bits of alignment that reading the numbers as prefix lengths would explain.
    as_lengths: i64,
    /// The same, for counts of addresses.
    as_counts: i64,
    numbers: u64,
    /// The numbers that would make a network of 256 addresses or more.
    striking: u64,
}

impl Sizes {
    /// Whether a column of this name could have sizes at all.
    pub fn may_be_in(name: &str) -> bool {
        let name = name.to_ascii_lowercase();
        !name.ends_with("port") && !name.ends_with("id")
    }

    /// Reads a number. A mask in hexadecimal, or a wildcard mask, gives its prefix length.
    pub fn number(text: &str) -> Option<u32> {
        let length = |mask: u32| ipnet::ipv4_mask_to_prefix(mask.into()).ok().map(u32::from);
        if !text.starts_with(|first: char| first.is_ascii_digit() || first == '/') {
            None
        } else if let Some(hex) = text.strip_prefix("0x") {
            length(u32::from_str_radix(hex, 16).ok()?)
        } else if text.starts_with("0.") {
            length(!text.parse::<Ipv4Addr>().ok()?.to_bits())
        } else {
            // A spreadsheet may have made it `24.0`.
            text.strip_suffix(".0").unwrap_or(text).trim_start_matches('/').parse().ok()
        }
    }

    pub fn add(&mut self, address: Finding, number: u32) {
        let Some(range) = address.written().map(|written| written.range) else { return };
        let (first, last) = range.bounds();
        if first != last {
            return;
        }
        let bits = u32::from(range.family().bits());
        let aligned = |host_bits: &u32| *host_bits <= first.trailing_zeros();
        let as_length = bits.checked_sub(number).filter(|_| number > 0).filter(aligned);
        let round = number.is_power_of_two() || number > 0 && number.is_multiple_of(256);
        // Half of all addresses are even, so a count of two proves nothing.
        let as_count = round.then(|| number.trailing_zeros()).filter(aligned);
        let as_count = as_count.map(|host_bits| if host_bits < 2 { 0 } else { host_bits });
        self.as_lengths += as_length.map_or(MISFIT, i64::from);
        self.as_counts += as_count.map_or(MISFIT, i64::from);
        self.numbers += 1;
        self.striking += u64::from(as_length.max(as_count) >= Some(8));
    }

    /// Refuses likely sizes. If the operator has named the format, it gives a warning instead.
    pub fn check(
        &self,
        place: impl FnOnce() -> String,
        format: &'static str,
        told: bool,
    ) -> Result<Option<String>, Cause> {
        let likely = self.as_lengths.max(self.as_counts) >= CONVINCING
            || self.striking > 0 && 10 * self.striking >= self.numbers;
        match (likely, told) {
            (false, _) => Ok(None),
            (true, true) => Ok(Some(format!(
                "{} may be a prefix length or a count; only single addresses are listed",
                place()
            ))),
            (true, false) => Err(Cause::MayBeSizes { place: place(), format }),
        }
    }
}
