//! Files that have addresses in them, but that no reader here would understand.

use super::peer;
use super::sample::Sample;
use crate::error::{CHECK_DOWNLOAD, Cause};
use crate::meaning::cell::parse_cell;
use crate::meaning::sizes::Sizes;

const ONE_TO_A_LINE: &str = "write the networks to block one to a line, as ADDRESS/LENGTH";

/// Refuses a web page or other markup. A PeerGuardian name may start with `<` too.
pub(super) fn check_markup(sample: &Sample) -> Result<(), Cause> {
    if !sample.data.first().is_some_and(|line| line.starts_with('<') && !peer::is_guardian(line)) {
        Ok(())
    } else if sample.any(|line| line.contains("STIX_Package")) {
        Err(Cause::NotAList("STIX 1 in XML", "ask its publisher for STIX 2, which is JSON"))
    } else {
        Err(Cause::NotAList("an HTML or XML page", CHECK_DOWNLOAD))
    }
}

/// Refuses what would be misread as a plain list or a table, and names it.
pub(super) fn check(sample: &Sample) -> Result<(), Cause> {
    let refusal = sample.data.iter().find_map(|line| recognise(line)).or_else(|| {
        let what = "a table of ranges written as integers, like IP2Location's";
        sample.mostly(has_integer_range).then_some((what, "get its edition in CIDR notation"))
    });
    refusal.map_or(Ok(()), |(what, advice)| Err(Cause::NotAList(what, advice)))
}

/// What a line gives its file away as, and what to do instead.
fn recognise(line: &str) -> Option<(&'static str, &'static str)> {
    let is_address = |word: &str| parse_cell(word).has_address();
    let is_wildcard = |word: &str| word.starts_with("0.") && Sizes::number(word).is_some();
    let cisco = ("a Cisco access list", ONE_TO_A_LINE);
    Some(match line.split_whitespace().take(5).collect::<Vec<_>>()[..] {
        ["Chain", _, note, ..] if note.starts_with('(') => {
            ("the output of iptables -L", "give that of iptables-save")
        }
        ["ip" | "ipv6", "access-list" | "prefix-list", ..] | ["access-list", ..] => cisco,
        ["permit" | "deny", address, mask, ..] if is_address(address) && is_wildcard(mask) => cisco,
        ["Require", "ip", ..] | ["Require", "not", "ip", ..] => {
            ("Apache's access control", ONE_TO_A_LINE)
        }
        ["To", "Action", "From"] => ("the output of ufw status", "give that of iptables-save"),
        ["address-groups:"] | ["ipvar", _, _, ..] => (
            "the variables of Suricata or Snort, which name your own networks",
            "give a rules file",
        ),
        ["block" | "pass", "in" | "out" | "quick" | "drop" | "return", ..]
            if line.contains(" from ") =>
        {
            ("a pf ruleset", "give the output of pfctl -t TABLE -T show")
        }
        _ => return None,
    })
}

fn has_integer_range(line: &str) -> bool {
    let mut numbers =
        line.split([',', ';', '\t']).map(|cell| cell.trim_matches('"').parse::<u128>());
    match (numbers.next(), numbers.next()) {
        (Some(Ok(first)), Some(Ok(last))) => {
            first < last
                && first % 4 == 0
                && last % 4 == 3
                && !line.split(['"', ',']).any(|cell| parse_cell(cell).has_address())
        }
        _ => false,
    }
}
