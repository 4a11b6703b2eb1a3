use blindwall_filter::{Evaluation, MAX_ENTRIES};
use blindwall_mpc::{Decoder, SchemeKind};
use blindwall_protocol::Format;
use blindwall_protocol::cluster::{Choices, FilterKind};

use super::*;
use crate::update::OverLimit;

pub fn blueprint() -> Blueprint<'static> {
    let choices = Box::leak(Box::new(choices()));
    Blueprint { choices, format: Format::Second, overrules: false, limit: MAX_ENTRIES, seeds: 0 }
}

fn choices() -> Choices {
    Choices {
        scheme: SchemeKind::Shamir,
        threshold: 2,
        decoder: Decoder::BerlekampWelch,
        evaluation: Evaluation::Sum,
        agreement: true,
        filter: FilterKind::Auto,
        capacity: 1024,
        false_positive_rate: 1e-7,
        lengths: Default::default(),
        budget: None,
        approvals: None,
    }
}

fn keys() -> DealKeys {
    DealKeys::generate(&mut Csprng::from_seed([1; 32]))
}

fn attempt(keys: &DealKeys, rules: &[Rule]) -> Result<Option<Plan<'static>>> {
    Plan::new(blueprint(), keys, rules, 0, &mut Csprng::from_seed([2; 32]))
}

fn planned(rules: &[Rule]) -> Plan<'static> {
    attempt(&keys(), rules).unwrap().unwrap()
}

pub fn loaded(rule: Rule) -> Rule {
    Rule { origin: Origin { stamp: None, is_loaded: true }, ..rule }
}

/// Loaded addresses from 240.0.0.0 on.
pub fn feed(rules: u32) -> Vec<Rule> {
    let address = |number| std::net::Ipv4Addr::from_bits(0xf000_0000 + number).to_string();
    (0..rules).map(|number| loaded(rule(&address(number), "feed", None))).collect()
}

pub fn rule(entry: &str, list: &str, deadline: Option<u64>) -> Rule {
    let range = blindwall_lists::parse_range(entry).unwrap().range;
    Rule {
        range,
        list: list.parse().unwrap(),
        action: Action::Block,
        deadline,
        comment: None,
        origin: Default::default(),
    }
}

#[test]
fn catching_up_gives_the_plan_of_the_changed_rules_and_shortens_none() {
    let (kept, gone) = (rule("192.0.2.0/25", "a", None), rule("192.0.2.0/24", "a", Some(7)));
    let came = rule("198.51.100.1", "b", Some(9));
    let shorter = Rule { deadline: Some(8), ..kept.clone() };
    let mut plan = planned(&[kept.clone(), gone.clone()]);
    plan.catch_up(&Difference { removed: vec![gone], added: vec![shorter, came.clone()] }).unwrap();
    let direct = planned(&[kept, came]);
    assert!(plan.filter == direct.filter && plan.pages == direct.pages);
    assert_eq!(plan.page(ledger::TOTALS_PAGE), direct.page(ledger::TOTALS_PAGE));
    assert_eq!(plan.timers, direct.timers);
}

#[test]
fn allow_rules_the_bans_under_them_and_then_the_earliest_get_the_timers() {
    let ban = |number: u32| {
        let address = std::net::Ipv4Addr::from_bits(0xf000_0000 + number);
        rule(&address.to_string(), "a", Some(100 + u64::from(number)))
    };
    // If its 512 bans were untimed, they would stand when it lapses, which is more than it may undo.
    let allow = Rule { action: Action::Allow, ..rule("240.0.16.0/23", "b", Some(1 << 40)) };
    let rules: Vec<_> = (1..4608).map(ban).chain([allow.clone()]).collect();
    let mut plan = planned(&rules);
    assert_eq!((plan.timers.lapses.len(), plan.timers.untimed.len()), (4096, 512));
    assert_eq!(plan.totals().first_untimed, ban(3584).deadline);
    assert_eq!(plan.timers.lapses[&plan.key.timer(&allow).unwrap()].iter().len(), 0);

    plan.catch_up(&Difference { removed: vec![], added: vec![ban(0)] }).unwrap();
    let direct = planned(&[rules, vec![ban(0)]].concat());
    assert_eq!(plan.totals().first_untimed, ban(3583).deadline);
    assert!(plan.filter == direct.filter && plan.pages == direct.pages);
}

#[test]
fn a_range_that_fills_a_page_by_itself_gets_one_and_no_more() {
    let commented = |lists: u8| {
        let comment = Some("x".repeat(200).parse().unwrap());
        let crowd = (0..lists).map(move |list| Rule {
            comment: comment.clone(),
            ..rule("192.0.2.7", &list.to_string(), None)
        });
        crowd
            .chain((0..20).map(|host| rule(&format!("2001:db8::{host}"), "other", None)))
            .collect::<Vec<_>>()
    };
    for seed in 0..20 {
        let keys = DealKeys::generate(&mut Csprng::from_seed([seed; 32]));
        assert!(attempt(&keys, &commented(29)).is_ok());
    }
    assert!(attempt(&keys(), &commented(30)).is_err_and(|error| error.is::<OverLimit>()));
}

#[test]
fn the_layout_is_the_same_for_every_list_of_a_size_class() {
    let layout = |rules| planned(&feed(rules)).layout;
    assert_eq!(layout(1024).filter.table, None);
    assert_eq!(layout(1025).filter.table.unwrap().capacity(), 2048);
    assert_eq!(layout(1025), layout(2048));
    assert_eq!(layout(4097), layout(8192));
    assert_ne!(layout(2048), layout(2049));
}

#[test]
fn only_settled_loaded_rules_go_into_the_table() {
    let allow = Rule { action: Action::Allow, ..rule("192.0.2.9", "friends", Some(9)) };
    let others = [
        rule("198.51.100.1", "manual", None),
        loaded(rule("198.51.100.2", "feed", Some(9))),
        // It makes three entries now, and a fourth when the allow rule lapses.
        loaded(rule("192.0.2.8/30", "feed", None)),
        allow,
    ];
    let totals = planned(&[feed(2000), others.into()].concat()).totals();
    assert_eq!((totals.tabled, totals.bounds.entries()), (2000, 6));
}

#[test]
fn catching_up_leaves_the_table_alone_or_gives_up() {
    // With the same entry in the Bloom filter, its counts are there to be wrongly lowered.
    let rules = [feed(2000), vec![rule("240.0.0.7", "manual", None)]].concat();
    let as_patched = Rule { origin: Origin::UNKNOWN, ..rules[7].clone() };
    let commented = Rule { comment: "seen again".parse().ok(), ..as_patched.clone() };
    let removal = |rule| Difference { removed: vec![rule], added: vec![] };
    assert!(planned(&rules).catch_up(&removal(as_patched)).is_none());

    let mut plan = planned(&rules);
    plan.catch_up(&Difference { removed: vec![], added: vec![commented.clone()] }).unwrap();
    assert!(plan.filter == planned(&rules).filter);
    assert!(plan.catch_up(&removal(commented)).is_none(), "the rule is still in the table");
}

#[test]
fn the_vaults_limit_is_on_table_and_bloom_filter_together() {
    let blueprint = Blueprint { limit: 2000, ..blueprint() };
    let rng = &mut Csprng::from_seed([2; 32]);
    let mut plan = Plan::new(blueprint, &keys(), &feed(1999), 0, rng).unwrap().unwrap();
    let addition = |entry| Difference { removed: vec![], added: vec![rule(entry, "a", None)] };
    assert!(plan.catch_up(&addition("192.0.2.1")).is_some());
    assert!(plan.catch_up(&addition("192.0.2.2")).is_none());
}
