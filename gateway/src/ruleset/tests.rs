//! Runs packets through a ruleset, with a small interpreter in place of the kernel.

use super::*;
use crate::config::OnFailure;
use crate::marks::Question;

const FOREIGN: u32 = 0x8000_00a5;
const CLEARED: Stamp = Stamp::Cleared(Generation::FIRST);

/// A forwarded packet: its marks, and the other tests that hold for it.
struct Trial {
    facts: Vec<Clause>,
    marks: [u32; 2],
}

impl Trial {
    fn new(side: Side, flow: Option<Stamp>, facts: &[Clause]) -> Self {
        let flow = flow.map_or(0, |stamp| Marks::default().bits(stamp));
        let facts = [facts, &[Interface(side, "wan".into()), Family(V4)]].concat();
        Self { facts, marks: [FOREIGN, FOREIGN | flow] }
    }

    /// The clause that ends a chain, unless the packet falls off its end.
    fn run(&mut self, config: &Config, chain: &str) -> Option<Clause> {
        let site = Site { interfaces: vec!["wan".into()], ..Site::default() };
        let ruleset = Ruleset::new(config, &site, Generation::FIRST);
        for rule in &ruleset.chains.iter().find(|found| found.name == chain).unwrap().rules {
            for clause in rule {
                let holds = match *clause {
                    Is(mark, mask, value) => self.marks[mark as usize] & mask == value,
                    IsNot(mark, mask, value) => self.marks[mark as usize] & mask != value,
                    Write(mark, mask, value) => {
                        self.marks[mark as usize] = self.marks[mark as usize] & !mask ^ value;
                        true
                    }
                    Count(_) => true,
                    Jump(ref chain) => match self.run(config, chain) {
                        None => true,
                        end => return end,
                    },
                    Goto(ref chain) => return self.run(config, chain),
                    Return => return None,
                    Accept | Drop | SendReset | SendProhibited | Queue { .. } => {
                        return Some(clause.clone());
                    }
                    _ => self.facts.contains(clause),
                };
                if !holds {
                    break;
                }
            }
        }
        None
    }

    /// The question and whether it bypasses a dead gateway, if the packet is queued.
    fn asks(&mut self, config: &Config) -> Option<(Question, bool)> {
        let Some(Queue { bypass, .. }) = self.run(config, "forward") else { return None };
        Some((Marks::default().question(self.marks[0]).unwrap(), bypass))
    }

    fn answer(&mut self, stamp: Stamp) -> Option<Clause> {
        self.marks[0] = Marks::default().stamped(self.marks[0], stamp);
        self.run(&Config::default(), "forward_answer")
    }
}

#[test]
fn a_cleared_flow_stays_in_the_kernel_and_other_bits_survive() {
    let config = Config::default();
    let mut trial = Trial::new(Source, None, &[]);
    let question = Question { source: true, destination: false, open: false };
    assert_eq!(trial.asks(&config), Some((question, false)));
    assert_eq!(trial.answer(CLEARED), None);
    assert_eq!(trial.marks, [FOREIGN, FOREIGN | config.mark_mask.bits(CLEARED)]);
    assert_eq!(trial.run(&config, "forward"), None);

    trial.facts.push(Member(Source, Set::Blocked(V4)));
    assert_eq!(trial.run(&config, "forward"), Some(Drop));
}

#[test]
fn no_packet_mark_is_taken_for_an_answer() {
    for bits in 0..32 {
        let mut trial = Trial::new(Source, None, &[]);
        trial.marks[0] |= bits << 24;
        assert_eq!(trial.asks(&Config::default()).map(|(_, bypass)| bypass), Some(false));
    }
}

#[test]
fn an_answer_from_another_generation_clears_no_flow() {
    let marks = Marks::default();
    let mut trial = Trial::new(Source, None, &[]);
    trial.answer(Stamp::Cleared(marks.after(Generation::FIRST)));
    assert_eq!(trial.marks[1], FOREIGN | marks.bits(Stamp::Provisional));
}

#[test]
fn only_open_flows_bypass_a_dead_gateway_under_drop() {
    let earlier = Stamp::Cleared(Marks::default().after(Generation::FIRST));
    let accept = Config { on_failure: OnFailure::Accept, ..Config::default() };
    for (flow, facts, open) in [
        (None, &[][..], false),
        (None, &[Established], true),
        (Some(earlier), &[], true),
        (Some(Stamp::Provisional), &[], true),
        (Some(Stamp::Refused), &[Established], false),
        (Some(CLEARED), &[Related, Foreseen], false),
    ] {
        let question = Question { source: false, destination: true, open };
        let asks = |config: &Config| Trial::new(Destination, flow, facts).asks(config);
        assert_eq!(asks(&Config::default()), Some((question, open)), "{flow:?} {facts:?}");
        assert_eq!(asks(&accept), Some((question, true)));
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
            let asks = Trial::new(side, None, &[Reply(reply)]).asks(&config).is_some();
            assert_eq!(asks, inbound == (direction == Direction::Inbound));
        }
    }
}

#[test]
fn a_routers_error_never_clears_the_flow_that_it_is_about() {
    let config = Config::default();
    let error = [Related, Protocol(ICMP[0])];
    let mut trial = Trial::new(Source, Some(Stamp::Provisional), &error);
    assert_eq!(trial.run(&config, "forward"), Some(Accept));

    let mut trial = Trial::new(Source, Some(Stamp::Refused), &error);
    assert!(trial.asks(&config).is_some());
    trial.answer(CLEARED);
    assert_eq!(trial.marks[1], FOREIGN | config.mark_mask.bits(Stamp::Refused));
}
