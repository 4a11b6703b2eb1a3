//! The output of `iptables-save` and `iptables -S`, and scripts of `iptables` commands.
//!
//! An address is listed if a rule drops all that comes from it, or all that goes to it.

use std::collections::HashMap;
use std::io::Read;

use super::shell::{self, unquoted};
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::left_out::Reason;
use crate::limits::MAX_RANGES;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

pub(crate) fn starts(line: &str) -> bool {
    let words = arguments(line);
    let has_target = words.iter().any(|word| matches!(*word, "-j" | "--jump"));
    matches!(words[..], ["*filter" | "*raw" | "*mangle" | "*nat"])
        || has_target
            && words.first().is_some_and(|first| first.len() > 1 && first.starts_with('-'))
}

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    let mut chains = Chains::default();
    // A rule may jump to a chain that is filled further down, so none is judged before the end.
    let mut rules = Vec::new();
    let mut size = 0;
    let mut in_table = false;
    lines::for_each_command(input, |number, line| {
        let words = arguments(line);
        let has = |flags: &[&str]| words.iter().any(|word| flags.contains(word));
        match words.first().and_then(|first| first.chars().next()) {
            Some('*') => in_table = true,
            _ if words == ["COMMIT"] => in_table = false,
            None | Some(':') => {}
            Some('-') if has(&["-D", "--delete", "-R", "--replace"]) => {
                return Err(Cause::Exception(number, "deletes a rule"));
            }
            Some('-') if has(&["-A", "--append", "-I", "--insert"]) => {
                let rule = Rule::parse(number, &words, options.comments);
                chains.add(&rule);
                size += 1 + rule.peers.len();
                rules.push(rule);
            }
            Some('-') => {}
            Some(_) => tally.add(number, Finding::invalid("not an iptables command"))?,
        }
        if size > 2 * MAX_RANGES { Err(Cause::TooManyRanges) } else { Ok(()) }
    })?;
    if in_table {
        return Err(Cause::Truncated("the last table has no COMMIT".into()));
    }
    for rule in rules {
        rule.add_to(&mut tally, chains.action(&rule.target), options.action)?;
    }
    Ok(tally)
}

/// The words of a line, without the program's name or the counters of `iptables-save -c`.
fn arguments(line: &str) -> Vec<&str> {
    let is_prefix =
        |word: &&str| *word == "sudo" || word.ends_with("tables") || word.starts_with(['$', '[']);
    shell::words(line, &[';'])
        .into_iter()
        .take_while(|word| *word != ";")
        .skip_while(is_prefix)
        .collect()
}

#[derive(Default)]
struct Rule {
    line: u64,
    chain: String,
    target: String,
    /// The addresses that it names, and whether they are negated.
    peers: Vec<(Finding, bool)>,
    /// It matches only some of their traffic.
    partial: bool,
    comment: Option<String>,
}

impl Rule {
    fn parse(line: u64, words: &[&str], keep_comment: bool) -> Self {
        let mut rule = Self { line, ..Self::default() };
        let mut sources = Vec::new();
        let mut destinations = Vec::new();
        let mut words = words.iter().copied().peekable();
        while let Some(first) = words.next() {
            let flag = if first == "!" { words.next().unwrap_or_default() } else { first };
            // Old versions put the `!` after the flag.
            let negated = first == "!" || words.next_if_eq(&"!").is_some();
            let value = words.next_if(|word| !word.starts_with('-') && *word != "!");
            let value = unquoted(value.unwrap_or_default());
            let addresses = || {
                let everyone = |text: &&str| matches!(*text, "0.0.0.0/0" | "0/0" | "::/0");
                value
                    .split(',')
                    .filter(move |text| !everyone(text))
                    .map(|text| (parse_cell(text), negated))
            };
            match flag {
                "-A" | "--append" | "-I" | "--insert" => rule.chain = value.into(),
                "-j" | "--jump" | "-g" | "--goto" => rule.target = value.into(),
                "-s" | "--source" | "--src" | "--src-range" => sources.extend(addresses()),
                "-d" | "--destination" | "--dst" | "--dst-range" => {
                    destinations.extend(addresses())
                }
                "--comment" => rule.comment = keep_comment.then(|| value.into()),
                _ => rule.partial |= narrows(flag, value, negated),
            }
        }
        // On the way in, the destination is the machine itself.
        let inbound = matches!(&*rule.chain, "INPUT" | "PREROUTING");
        rule.partial |= !destinations.is_empty() && (inbound || !sources.is_empty());
        rule.peers = if sources.is_empty() { destinations } else { sources };
        rule
    }

    fn add_to(
        &self,
        tally: &mut Tally,
        action: Option<Action>,
        wanted: Action,
    ) -> Result<(), Cause> {
        if self.peers.is_empty() {
            return tally.add(self.line, Finding::LeftOut(Reason::NoAddress));
        }
        self.peers.iter().try_for_each(|(finding, negated)| {
            let stance = Stance::of_rule(action, *negated, self.partial);
            let details = Details::comment(self.comment.as_deref());
            tally.add_with(self.line, finding.given(Some(stance), wanted), details)
        })
    }
}

/// Whether an option keeps a rule from applying to every new connection of its addresses.
fn narrows(flag: &str, value: &str, negated: bool) -> bool {
    match flag {
        "-t" | "--table" | "-w" | "--wait" | "-c" | "--reject-with" => false,
        "-m" | "--match" => !matches!(value, "comment" | "iprange" | "state" | "conntrack"),
        "-i" | "--in-interface" | "-o" | "--out-interface" => negated,
        "-p" | "--protocol" => negated || value != "all",
        "--state" | "--ctstate" => negated || !value.contains("NEW"),
        // The position after `-I CHAIN`.
        _ => flag.parse::<u32>().is_err(),
    }
}

/// What each of the user's chains does, if it does the same with every packet.
#[derive(Default)]
struct Chains(HashMap<String, Option<Action>>);

impl Chains {
    fn add(&mut self, rule: &Rule) {
        let is_total = rule.peers.is_empty() && !rule.partial;
        let fate = match verdict(&rule.target) {
            Some(action) if is_total => Some(action),
            Some(Action::Allow) => None,
            _ => return,
        };
        // A chain that only returns, as fail2ban's empty ones do, decides nothing.
        let fate = fate.filter(|_| rule.target != "RETURN");
        self.0.entry(rule.chain.clone()).or_insert(fate);
    }

    fn action(&self, target: &str) -> Option<Action> {
        verdict(target).or_else(|| *self.0.get(target)?)
    }
}

fn verdict(target: &str) -> Option<Action> {
    match target {
        "DROP" | "REJECT" | "TARPIT" => Some(Action::Block),
        "ACCEPT" | "RETURN" => Some(Action::Allow),
        _ => None,
    }
}
