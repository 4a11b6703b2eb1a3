//! The address groups of Suricata's and Snort's rules.
//!
//! A rule lists its addresses if it is about them alone. One that looks at a packet's contents
//! says nothing against the rest of that host's traffic.

use std::io::Read;

use super::shell;
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

/// The options that describe a rule or thin out its alerts, and ask nothing of the contents.
const HARMLESS: [&str; 14] = [
    "msg",
    "sid",
    "gid",
    "rev",
    "reference",
    "classtype",
    "priority",
    "metadata",
    "target",
    "threshold",
    "tag",
    "fwsam",
    "flow",
    "flags",
];

pub(crate) fn starts(line: &str) -> bool {
    (line.contains("->") || line.contains("<>")) && Rule::parse(line).is_some()
}

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    lines::for_each_command(input, |number, line| {
        let Some(rule) =
            Rule::parse(line).filter(|_| lines::without_comment(after_options(line)).is_empty())
        else {
            return tally.add(number, Finding::invalid("not a whole Suricata rule"));
        };
        let details = Details::comment(rule.option("msg").filter(|_| options.comments));
        let findings = rule.findings(options.action);
        findings.into_iter().try_for_each(|finding| tally.add_with(number, finding, details))
    })?;
    Ok(tally)
}

/// What follows the closing parenthesis, or the whole line if there is none.
fn after_options(line: &str) -> &str {
    line.rsplit(')').next().unwrap_or_default()
}

struct Rule<'a> {
    action: Action,
    protocol: &'a str,
    source: End<'a>,
    destination: End<'a>,
    options: Vec<&'a str>,
}

#[derive(Clone, Copy)]
struct End<'a> {
    addresses: &'a str,
    ports: &'a str,
}

impl<'a> Rule<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (header, options) = line.split_once('(').unwrap_or((line, ""));
        let [action, protocol, from, from_ports, "->" | "<>" | "=>", to, to_ports] =
            shell::words(header, &[])[..]
        else {
            return None;
        };
        let action = match action {
            "pass" => Action::Allow,
            "alert" | "drop" | "sdrop" | "block" => Action::Block,
            _ if action.starts_with("reject") => Action::Block,
            _ => return None,
        };
        let mut escaped = false;
        let ends_option = |character| {
            let ends = character == ';' && !escaped;
            escaped = character == '\\' && !escaped;
            ends
        };
        let options = options.rsplit_once(')').unwrap_or_default().0;
        Some(Self {
            action,
            protocol,
            source: End { addresses: from, ports: from_ports },
            destination: End { addresses: to, ports: to_ports },
            options: options.split(ends_option).map(str::trim).filter(|o| !o.is_empty()).collect(),
        })
    }

    fn option(&self, name: &str) -> Option<&'a str> {
        let value = |option: &&'a str| option.strip_prefix(name)?.trim_start().strip_prefix(':');
        self.options.iter().find_map(value).map(|value| shell::unquoted(value.trim()))
    }

    fn findings(&self, wanted: Action) -> Vec<Finding> {
        let sources = members(self.source.addresses);
        let destinations = members(self.destination.addresses);
        let is_named = |members: &[(Finding, bool)]| members.iter().any(|(_, negated)| !negated);
        let (end, other, peers, both) = match is_named(&sources) || destinations.is_empty() {
            true => (self.source, self.destination, sources, is_named(&destinations)),
            false => (self.destination, self.source, destinations, false),
        };
        // Traffic from outside, or from anywhere to one port, is aimed at the operator's own server.
        let is_ours =
            other.addresses.contains("EXTERNAL") || other.addresses == "any" && end.ports != "any";
        let partial = both || is_ours || other.ports != "any" || self.looks_inside();

        let lists_some = is_named(&peers);
        let findings = peers.iter().map(|&(finding, negated)| {
            // The negations of a rule that lists nothing are no exceptions to other rules.
            let stance = match negated && (partial || !lists_some) {
                true => Stance::LeftOut(Reason::Negated),
                false => Stance::of_rule(Some(self.action), negated, partial),
            };
            let finding = if end.ports == "any" { finding } else { finding.with_port() };
            finding.given(Some(stance), wanted)
        });
        findings.chain(peers.is_empty().then_some(Finding::LeftOut(Reason::NoAddress))).collect()
    }

    fn looks_inside(&self) -> bool {
        let is_harmless = |option: &&str| {
            let (name, value) = option.split_once(':').unwrap_or((option, ""));
            HARMLESS.contains(&name.trim()) || name == "flowbits" && value.trim().starts_with("set")
        };
        !matches!(self.protocol, "ip" | "tcp" | "udp") || !self.options.iter().all(is_harmless)
    }
}

/// The addresses of a group such as `[A,![B,C],$HOME_NET]`, and whether each is negated.
fn members(group: &str) -> Vec<(Finding, bool)> {
    let mut members = Vec::new();
    // Whether each open bracket is negated, counting those around it.
    let mut open = vec![false];
    for piece in group.split_inclusive([',', '[', ']']) {
        let text = piece.trim_end_matches([',', '[', ']']).trim();
        let negated = text.starts_with('!') != (open.last() == Some(&true));
        let text = text.trim_start_matches(['!', ' ']);
        if !text.is_empty() && text != "any" && !text.starts_with('$') {
            members.push((parse_cell(text), negated));
        }
        match piece.chars().next_back() {
            Some('[') => open.push(negated),
            Some(']') => drop(open.pop()),
            _ => {}
        }
    }
    members
}
