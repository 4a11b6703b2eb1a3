//! A stolen gateway that breaks the protocol to get at the list.
//!
//! Each strategy runs unchanged against both formats. Format 1 is the control, where it must work.
//! In format 2 a secret can still be guessed by chance, less than once in a million runs.

mod counts;
mod notices;
mod probes;

use std::collections::BTreeSet;
use std::net::IpAddr;

use blindwall_filter::{Family, Geometry, Lengths, Place, Pseudonym, Question};
use blindwall_mpc::Gf251;
use blindwall_protocol::Format;
use blindwall_protocol::message::MAX_BATCH;
use blindwall_testbed::Cluster;

use crate::rogue::{Rogue, addresses, start_in};

/// The secrets lie among this many addresses, so that the thief's offline work is quick.
const CANDIDATES: u32 = 4096;

/// The probes of an IPv4 address. The last is for the address itself.
const PROBES: usize = 7;

/// The most probes in a batch of IPv4 addresses.
const BATCH: usize = MAX_BATCH / PROBES * PROBES;

fn secrets(count: u32) -> Vec<IpAddr> {
    addresses((0..count).map(|index| 5 + 163 * index))
}

fn cluster_listing(format: Format, flags: &str, listed: &[IpAddr]) -> Cluster {
    let cluster = start_in(format, Cluster::builder().flags(flags));
    cluster.load("default", listed).ok();
    cluster
}

/// A pseudonym that stands for no address.
fn made_up(number: usize) -> Pseudonym {
    Pseudonym((number as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Passes pseudonyms off as those of IPv4 addresses. The last address is filled up.
fn disguised(pseudonyms: &[Pseudonym]) -> Question {
    let families = vec![Family::V4; pseudonyms.len().div_ceil(PROBES)];
    let mut pseudonyms = pseudonyms.to_vec();
    pseudonyms.resize(families.len() * PROBES, made_up(0));
    Question { families, pseudonyms, overruling: false }
}

/// What a gateway can work out by itself.
impl Rogue {
    fn geometry(&self) -> Geometry {
        let choices = self.client.node().cluster.choices();
        let capacity = self.view().head().deal.layout.filter.capacity();
        Geometry::new(capacity, choices.false_positive_rate, choices.lengths.most_probes()).unwrap()
    }

    /// The result that means "listed".
    fn listed(&self) -> Gf251 {
        match self.view().head().format() {
            Format::First => Gf251::new(self.geometry().hashes() as u64),
            Format::Second => Gf251::ZERO,
        }
    }

    /// The pseudonym of each address itself, without those of its networks.
    fn pseudonyms(&self, addresses: &[IpAddr]) -> Vec<Pseudonym> {
        let key = self.view().keys().unwrap().pseudonyms();
        let lengths = Lengths::default();
        addresses.iter().map(|&it| key.pseudonym(lengths.probes(it).last().unwrap())).collect()
    }

    /// The candidates whose pseudonyms pass a test, which asks the servers nothing.
    fn sift(&self, passes: impl Fn(Pseudonym) -> bool) -> BTreeSet<IpAddr> {
        let candidates = addresses(0..CANDIDATES);
        let named = self.pseudonyms(&candidates).into_iter().zip(candidates);
        named.filter(|&(pseudonym, _)| passes(pseudonym)).map(|(_, address)| address).collect()
    }
}

/// A pseudonym's cells, for all that a gateway knows.
fn cells(geometry: Geometry, pseudonym: Pseudonym) -> impl Iterator<Item = usize> {
    geometry.cells_of(Place::unkeyed(pseudonym))
}

/// Requires that the guesses hold most of the secrets and little else in format 1, and no secret in
/// format 2.
#[track_caller]
fn assert_only_format_1_leaks(format: Format, guesses: &BTreeSet<IpAddr>, secrets: &[IpAddr]) {
    let found = secrets.iter().filter(|secret| guesses.contains(secret)).count();
    let wrong = guesses.len() - found;
    println!("{format:?}: {found} of {} secrets, and {wrong} wrong guesses", secrets.len());
    match format {
        Format::First => assert!(2 * found >= secrets.len() && wrong < 20, "the control failed"),
        Format::Second => assert_eq!(found, 0, "secrets were recovered"),
    }
}
