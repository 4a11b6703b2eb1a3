//! Thousands of random changes to a few crowded addresses, compared with the model after each.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_testbed::{Cluster, Model, Span, wait_until};
use ipnet::IpNet;
use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::support::{all_numbered, has_table, listed, seeded, updates};

const STEPS: u32 = 1000;
const BAN: Duration = Duration::from_secs(1);
/// Addresses of each family that rules may cover. So few that most rules overlap or touch.
const CROWD: u8 = 48;
/// A list that no change touches. It outgrows the first size class, and so keeps every other loaded
/// one in a table.
const BALLAST: &str = "ballast";

#[test]
fn a_thousand_changes_match_the_model() {
    let cluster = Walk::new(1).run();
    assert!(!has_table(&cluster));
}

#[test]
fn a_thousand_changes_match_it_with_the_loaded_rules_in_a_table() {
    let mut walk = Walk::new(2);
    walk.cluster.load(BALLAST, all_numbered(0..257)).ok();
    walk.model.load(BALLAST, false, all_numbered(0..257));
    assert!(has_table(&walk.run()));
}

struct Walk {
    cluster: Cluster,
    model: Model,
    random: ChaCha8Rng,
    /// The earliest that the one pending timed rule may lapse.
    deadline: Option<Instant>,
}

impl Walk {
    fn new(stream: u64) -> Self {
        let cluster = Cluster::builder().flags("--false-positive-rate 1e-10").start();
        Self { cluster, model: Model::default(), random: seeded(stream), deadline: None }
    }

    fn run(mut self) -> Cluster {
        let everyone = [false, true].map(|ipv6| (0..=CROWD).map(move |n| address(ipv6, n)));
        let ballast = all_numbered(250..260).into_iter().map(|span| span.first);
        let everyone: Vec<_> = everyone.into_iter().flatten().chain(ballast).collect();
        for step in 0..STEPS {
            self.change();
            let mut verdicts = self.cluster.check(&everyone);
            let rules = (step % 10 == 0).then(|| listed(&self.cluster));
            if self.deadline.take_if(|deadline| *deadline <= Instant::now()).is_some() {
                self.model.unload("timed");
                wait_until("the rule lapses", || {
                    verdicts = self.cluster.check(&everyone);
                    listed(&self.cluster) == self.model
                        && verdicts == self.model.verdicts(&everyone)
                });
            } else if let Some(rules) = rules {
                assert_eq!(rules, self.model, "after step {step}");
            }
            assert_eq!(verdicts, self.model.verdicts(&everyone), "after step {step}");
        }
        self.cluster.wait_until_all_ok();
        assert!(updates(&self.cluster, "hold") > 0, "no deal had to catch up with a patch");
        self.cluster
    }

    fn change(&mut self) {
        let list = ["a", "b", "c"][self.random.random_range(0..3)];
        let span = self.span();
        let entry = span.to_string();
        match self.random.random_range(0..100) {
            0..5 => self.load(list),
            5..8 if self.model.rules.iter().any(|rule| rule.list == list) => {
                self.command(&["unload", list]);
                self.model.unload(list);
            }
            8..12 => {
                self.command(&["add", &entry, "--allow", "--list", "friends"]);
                self.model.add("friends", true, span);
            }
            12..14 => {
                self.command(&["add", &entry, "--list", list, "--reshare"]);
                self.model.add(list, false, span);
            }
            14..24 if self.deadline.is_none() => {
                self.deadline = Some(Instant::now() + BAN);
                let allow = self.random.random_ratio(1, 3);
                let lifetime = format!("{BAN:?}");
                let mut add = vec!["add", &entry, "--list", "timed", "--for", &lifetime];
                add.extend(allow.then_some("--allow"));
                self.command(&add);
                self.model.add("timed", allow, span);
            }
            24..58 => {
                self.command(&["add", &entry, "--list", list]);
                self.model.add(list, false, span);
            }
            choice => {
                let span = self.existing().filter(|_| choice < 95).unwrap_or(span);
                self.command(&["remove", &span.to_string()]);
                self.model.remove(span);
            }
        }
    }

    /// Patches come and go meanwhile. They leave the loaded list alone, so their order does not matter.
    fn load(&mut self, list: &str) {
        let spans: Vec<_> = (0..self.random.random_range(1..6)).map(|_| self.span()).collect();
        println!("load {list} {spans:?}");
        let load = self.cluster.load(list, &spans).spawn();
        for _ in 0..self.random.random_range(0..4) {
            let span = self.span();
            if self.random.random() || spans.contains(&span) {
                self.command(&["add", &span.to_string(), "--list", "meanwhile"]);
                self.model.add("meanwhile", false, span);
            } else {
                self.command(&["remove", &span.to_string()]);
                self.model.remove(span);
            }
        }
        load.wait().expect(0);
        self.model.load(list, false, spans);
    }

    fn span(&mut self) -> Span {
        let (ipv6, first) = (self.random.random(), self.random.random_range(0..CROWD));
        let start = address(ipv6, first);
        match self.random.random_range(0..5) {
            0 => self.existing().unwrap_or(start.into()),
            1 => {
                let length = IpNet::from(start).prefix_len() - self.random.random_range(1..=4);
                IpNet::new_assert(start, length).into()
            }
            2 => {
                let last = (first + self.random.random_range(1..6)).min(CROWD - 1);
                Span { first: start, last: address(ipv6, last) }
            }
            _ => start.into(),
        }
    }

    fn existing(&mut self) -> Option<Span> {
        let rules = self.model.rules.iter().filter(|rule| rule.list != BALLAST);
        rules.choose(&mut self.random).map(|rule| rule.span)
    }

    #[track_caller]
    fn command(&self, arguments: &[&str]) {
        println!("{}", arguments.join(" "));
        self.cluster.admin(arguments).ok();
    }
}

fn address(ipv6: bool, number: u8) -> IpAddr {
    if ipv6 {
        [0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()].into()
    } else {
        [192, 0, 2, number].into()
    }
}
