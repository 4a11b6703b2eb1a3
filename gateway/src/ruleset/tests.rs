//! Runs packets through a ruleset, with a small interpreter in place of the kernel.

use std::sync::LazyLock;

use super::*;
use crate::config::{Direction, OnFailure};
use crate::labels::STOPPED;
use crate::marks::{Question, Stamp};

const FOREIGN: u32 = 0x8000_00a5;
const CLEARED: Stamp = Stamp::Cleared(Generation::FIRST);
static CLEARANCE: LazyLock<Clearance> = LazyLock::new(Clearance::random);

/// A forwarded packet: its mark, its flow's label, and the other tests that are true of it.
struct Trial {
    facts: Vec<Clause>,
    mark: u32,
    /// A flow that is older than the rules has none.
    label: Option<u128>,
}

impl Trial {
    /// The first packet of a flow.
    fn first(side: Side, facts: &[Clause]) -> Self {
        let always = [Interface(side, wan()), Family(V4), First(true)];
        Self { facts: [facts, &always].concat(), mark: FOREIGN, label: Some(0) }
    }

    /// A later one.
    fn later(side: Side, label: Option<u128>, facts: &[Clause]) -> Self {
        let always = [Interface(side, wan()), Family(V4), First(false)];
        Self { facts: [facts, &always].concat(), mark: FOREIGN, label }
    }

    /// The clause that ends a chain, unless the packet falls off its end.
    fn run(&mut self, config: &Config, chain: &str) -> Option<Clause> {
        let site = Site { interfaces: vec![wan()], ..Site::default() };
        let ruleset = Ruleset::new(config, &site, Generation::FIRST, *CLEARANCE);
        for rule in &ruleset.chains.iter().find(|found| found.name == chain).unwrap().rules {
            for clause in rule {
                let mut goes_on = true;
                match *clause {
                    MarkIs(mask, value) => goes_on = self.mark & mask == value,
                    MarkIsNot(mask, value) => goes_on = self.mark & mask != value,
                    LabelIs(mask, value) => goes_on = self.label.unwrap_or(0) & mask == value,
                    SetMark(mask, value) => self.mark = self.mark & !mask ^ value,
                    AddLabel(bits) => self.label = self.label.map(|label| label | bits),
                    Insert(key, set, _) => self.facts.push(Member(key, set)),
                    Absent(key, set) => goes_on = !self.facts.contains(&Member(key, set)),
                    Count(_) => {}
                    Jump(ref chain) => {
                        if let Some(end) = self.run(config, chain) {
                            return Some(end);
                        }
                    }
                    Goto(ref chain) => return self.run(config, chain),
                    Return => return None,
                    Accept | Drop | SendReset | SendProhibited | Queue { .. } => {
                        return Some(clause.clone());
                    }
                    _ => goes_on = self.facts.contains(clause),
                }
                if !goes_on {
                    break;
                }
            }
        }
        None
    }

    /// The question and whether it bypasses a dead gateway, if the packet is queued.
    fn asks(&mut self, config: &Config) -> Option<(Question, bool)> {
        let Some(Queue { bypass, .. }) = self.run(config, "forward") else { return None };
        Some((Marks::default().question(self.mark).unwrap(), bypass))
    }

    fn answer(&mut self, stamp: Stamp) -> Option<Clause> {
        self.mark = Marks::default().stamped(self.mark, stamp);
        self.run(&Config::default(), "forward_answer")
    }
}

fn wan() -> InterfacePattern {
    InterfacePattern::Name("wan".into())
}

fn other_clearance() -> u128 {
    std::iter::repeat_with(Clearance::random).find(|other| *other != *CLEARANCE).unwrap().bits()
}

#[test]
fn a_cleared_flow_stays_in_the_kernel_and_other_bits_survive() {
    let config = Config::default();
    let mut trial = Trial::first(Source, &[]);
    let question = Question { source: true, destination: false, open: false };
    assert_eq!(trial.asks(&config), Some((question, false)));
    assert_eq!(trial.answer(CLEARED), None);
    assert_eq!((trial.mark, trial.label), (FOREIGN, Some(CLEARANCE.bits())));
    assert_eq!(trial.run(&config, "forward"), Some(Accept));

    trial.facts.push(Member(Key::Address(Source, V4), Set::Blocked(V4)));
    assert_eq!(trial.run(&config, "forward"), Some(Drop));
}

#[test]
fn a_flow_whose_label_cannot_take_the_clearance_is_cleared_by_its_peer() {
    let config = Config::default();
    for label in [None, Some(other_clearance())] {
        let mut trial = Trial::later(Source, label, &[]);
        assert!(trial.asks(&config).is_some());
        assert_eq!(trial.answer(CLEARED), None);
        assert_eq!(trial.run(&config, "forward"), None);

        // The peer's new flows still ask, so that they meet the failure policy.
        trial.facts.retain(|fact| matches!(fact, Member(..)));
        assert!(Trial::first(Source, &trial.facts).asks(&config).is_some());
    }
}

#[test]
fn a_flood_stamp_has_the_kernel_block_the_peer_on_its_side() {
    for side in [Source, Destination] {
        let mut trial = Trial::first(side, &[]);
        assert_eq!(trial.answer(Stamp::Flooding(side)), Some(Drop));
        assert_eq!(trial.run(&Config::default(), "forward"), Some(Drop));
    }
}

#[test]
fn no_packet_mark_is_taken_for_an_answer() {
    for bits in 0..32 {
        let mut trial = Trial::first(Source, &[]);
        trial.mark |= bits << 24;
        assert_eq!(trial.asks(&Config::default()).map(|(_, bypass)| bypass), Some(false));
    }
}

#[test]
fn an_answer_from_another_generation_clears_no_flow() {
    let marks = Marks::default();
    let mut trial = Trial::first(Source, &[]);
    trial.answer(Stamp::Cleared(marks.after(Generation::FIRST)));
    assert!(Trial::later(Source, trial.label, &[]).asks(&Config::default()).is_some());
}

#[test]
fn only_open_flows_bypass_a_dead_gateway_under_drop() {
    let accept = Config { on_failure: OnFailure::Accept, ..Config::default() };
    let trials = || {
        [
            (Trial::first(Destination, &[]), false),
            (Trial::first(Destination, &[Related]), false),
            (Trial::later(Destination, None, &[]), true),
            (Trial::later(Destination, Some(0), &[]), true),
            (Trial::later(Destination, Some(other_clearance()), &[]), true),
            (Trial::later(Destination, Some(STOPPED), &[]), false),
        ]
    };
    for (config, fails_open) in [(Config::default(), false), (accept, true)] {
        for (mut trial, open) in trials() {
            let question = Question { source: false, destination: true, open };
            assert_eq!(
                trial.asks(&config),
                Some((question, open || fails_open)),
                "{:?}",
                trial.facts
            );
        }
    }
}

#[test]
fn direction_goes_by_who_opened_the_flow() {
    for (side, reply, inbound) in [
        (Source, false, true),
        (Destination, true, true),
        (Source, true, false),
        (Destination, false, false),
    ] {
        for direction in [Direction::Inbound, Direction::Outbound] {
            let config = Config { direction, ..Config::default() };
            let asks = Trial::later(side, Some(0), &[Reply(reply)]).asks(&config).is_some();
            assert_eq!(asks, inbound == (direction == Direction::Inbound));
        }
    }
}

#[test]
fn a_routers_error_never_clears_the_flow_that_it_is_about() {
    let config = Config::default();
    let error = [Related, Protocol(ICMP[0])];
    let mut trial = Trial::later(Source, Some(0), &error);
    assert_eq!(trial.run(&config, "forward"), Some(Accept));

    let mut trial = Trial::later(Source, Some(STOPPED), &error);
    assert!(trial.asks(&config).is_some());
    trial.answer(CLEARED);
    assert_eq!(trial.label, Some(STOPPED));
    assert!(trial.asks(&config).is_some());
}
