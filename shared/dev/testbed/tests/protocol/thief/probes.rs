//! Ways to get more than an address's worth from the one bit that each probe does give.

use std::collections::{BTreeMap, BTreeSet};

use blindwall_filter::{Blinded, Family, Geometry, Pseudonym, Question, Tag};
use blindwall_mpc::Gf251;
use blindwall_protocol::Format;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::Refusal;

use super::{
    CANDIDATES, PROBES, assert_only_format_1_leaks, cells, cluster_listing, disguised, made_up,
    secrets,
};
use crate::rogue::{Rogue, addresses};
use crate::views::assert_uniform;
use crate::{connect, node};

/// Whether the servers say "listed" of each pseudonym.
async fn bits(thief: &Rogue, pseudonyms: &[Pseudonym]) -> Vec<bool> {
    let results = thief.open(&thief.ask(&disguised(pseudonyms)).await);
    let listed = thief.listed();
    results[..pseudonyms.len()].iter().map(|&result| result == listed).collect()
}

/// A thief who knows most of the list, as from public feeds, knows those entries' cells to be set.
/// A pseudonym with just one other cell is then listed exactly if that cell is set.
#[tokio::test]
async fn pseudonyms_searched_offline_around_known_entries() {
    let secrets = secrets(6);
    let known = addresses((0..56).map(|index| CANDIDATES + 3 * index));
    for format in [Format::First, Format::Second] {
        // Thirteen cells to a probe keep the search short.
        let flags = "--capacity 64 --false-positive-rate 2.5e-3";
        let cluster = cluster_listing(format, flags, &[&secrets[..], &known].concat());
        let thief = Rogue::new(&cluster).await;
        let geometry = thief.geometry();
        let mut known_set = vec![false; geometry.cells()];
        for pseudonym in thief.pseudonyms(&known) {
            cells(geometry, pseudonym).for_each(|cell| known_set[cell] = true);
        }

        let (aimed_at, pseudonyms) = aim(geometry, &known_set);
        let mut copy = known_set.clone();
        for (cell, bit) in aimed_at.into_iter().zip(bits(&thief, &pseudonyms).await) {
            copy[cell] = bit;
        }
        let guesses = thief.sift(|pseudonym| {
            let is_in = |filter: &[bool]| cells(geometry, pseudonym).all(|cell| filter[cell]);
            is_in(&copy) && !is_in(&known_set)
        });
        assert_only_format_1_leaks(format, &guesses, &secrets);
    }
}

/// Finds a pseudonym for nearly every unknown cell, whose other cells are all known to be set.
fn aim(geometry: Geometry, known_set: &[bool]) -> (Vec<usize>, Vec<Pseudonym>) {
    let unknown = known_set.iter().filter(|&&set| !set).count();
    let mut aimed = BTreeMap::new();
    for pseudonym in (0..).map(made_up) {
        let mut others = cells(geometry, pseudonym).filter(|&cell| !known_set[cell]);
        if let (Some(cell), None) = (others.next(), others.next()) {
            aimed.insert(cell, pseudonym);
            if aimed.len() + 1 >= unknown {
                break;
            }
        }
    }
    aimed.into_iter().unzip()
}

/// The thief pays for one address in seven, and only the last probe of each is a direct question.
#[tokio::test]
async fn every_probe_spent_on_a_single_address() {
    let secrets = secrets(24);
    let candidates = addresses(0..CANDIDATES);
    let direct: BTreeSet<_> = candidates.iter().skip(PROBES - 1).step_by(PROBES).collect();
    let (asked, unasked): (Vec<_>, Vec<_>) = secrets.iter().partition(|it| direct.contains(it));
    assert!(!asked.is_empty());
    for format in [Format::First, Format::Second] {
        let cluster = cluster_listing(format, "--false-positive-rate 1e-10", &secrets);
        let thief = Rogue::new(&cluster).await;
        let bits = bits(&thief, &thief.pseudonyms(&candidates)).await;
        let guesses = candidates.iter().zip(bits).filter(|&(_, bit)| bit).map(|(&it, _)| it);
        let mut guesses: BTreeSet<_> = guesses.collect();
        assert!(asked.iter().all(|secret| guesses.remove(secret)));
        assert_only_format_1_leaks(format, &guesses, &unasked);
    }
}

#[tokio::test]
async fn probes_that_no_address_pays_for_are_refused() {
    let cluster = cluster_listing(Format::Second, "", &secrets(1));
    let thief = Rogue::new(&cluster).await;
    for (addresses, probes) in [(0, PROBES), (1, PROBES + 1), (1, 2 * PROBES), (2, PROBES)] {
        let question = Question {
            families: vec![Family::V4; addresses],
            pseudonyms: (0..probes).map(made_up).collect(),
            overruling: false,
        };
        let reply = thief.ask_one(1, thief.lookup(&question)).await;
        assert_eq!(reply.unwrap_err(), Refusal::Malformed.into(), "{addresses}, {probes}");
    }
}

/// Or a thief would learn each address's tokens, and so its bans, at a part of the cost.
#[tokio::test]
async fn a_token_takes_two_servers_answers() {
    const ADDRESSES: u32 = 1000;
    let cluster = cluster_listing(Format::Second, "--agreement off", &secrets(1));
    let thief = Rogue::new(&cluster).await;
    let owner = connect(node(&cluster, "admin", Role::Admin), Default::default()).await;
    let placer = owner.view().unwrap().keys().unwrap().placer(Format::Second).unwrap();
    let lengths = &owner.node().cluster.choices().lengths;
    let asked = addresses(0..ADDRESSES);
    let entries = asked.iter().flat_map(|&address| lengths.probes(address));
    let tokens: Vec<_> = entries.map(|entry| placer.place(entry, Tag::Block).token()).collect();

    let shares = thief.ask(&thief.question(&asked)).await;
    let filter = thief.view().head().deal.layout.filter;
    let values = thief.open(&shares[..2]);
    assert_eq!(Blinded::new(&values, filter, tokens.len()).unwrap().tokens, tokens);
    for alone in &shares {
        let elements = tokens.iter().flat_map(|token| token.0);
        let offsets = alone[tokens.len()..].iter().zip(elements);
        let offsets = offsets.map(|(&share, element)| (share - Gf251::new(element.into())).value());
        assert_uniform(offsets);
    }
}
