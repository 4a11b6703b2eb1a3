//! Rules as bytes. Millions must fit in padded pages, so the form is tight: a count, then for each
//! rule a byte of flags and only the fields that the flags announce.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use blindwall_filter::{Family, Range};
use blindwall_lists::{Action, ListName, Origin, Rule, Stamp};

use super::PAGE_TEXT;

const IPV6: u8 = 1;
/// A last address follows the first, and not a prefix length.
const SPAN: u8 = 2;
const DEADLINE: u8 = 4;
const COMMENT: u8 = 8;
/// The rule names its list. Otherwise it is in the list of the rule before.
const LIST: u8 = 16;
/// The rule has a deadline, but the servers have no timer for it.
const UNTIMED: u8 = 32;
/// The rule gives its origin. Otherwise it has that of the rule before, and the first has none.
/// Release 1 does not know this flag, so no rule of format 1 has an origin.
const ORIGIN: u8 = 64;

/// The flags that an origin starts with.
const STAMPED: u8 = 1;
const LOADED: u8 = 2;

/// Puts rules in the order in which they take the least room.
pub fn arrange(rules: &mut [&Rule]) {
    rules.sort_by(|a, b| match a.list == b.list {
        true => parts(a.origin).cmp(&parts(b.origin)),
        false => a.list.cmp(&b.list),
    });
}

/// Rules of one action, best [arranged](arrange) first.
pub fn encode(rules: &[&Rule], is_untimed: impl Fn(&Rule) -> bool) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PAGE_TEXT);
    bytes.extend((rules.len() as u32).to_le_bytes());
    let mut list = None;
    let mut origin = Origin::UNKNOWN;
    for &rule in rules {
        let length = rule.range.prefix_length();
        let names_list = list.replace(&rule.list) != Some(&rule.list);
        let gives_origin = parts(std::mem::replace(&mut origin, rule.origin)) != parts(rule.origin);
        bytes.push(flags([
            (IPV6, rule.range.family() == Family::V6),
            (SPAN, length.is_none()),
            (DEADLINE, rule.deadline.is_some()),
            (COMMENT, rule.comment.is_some()),
            (LIST, names_list),
            (UNTIMED, rule.deadline.is_some() && is_untimed(rule)),
            (ORIGIN, gives_origin),
        ]));
        put_address(&mut bytes, rule.range.first());
        match length {
            Some(length) => bytes.push(length),
            None => put_address(&mut bytes, rule.range.last()),
        }
        if let Some(deadline) = rule.deadline {
            bytes.extend(deadline.to_le_bytes());
        }
        if let Some(comment) = &rule.comment {
            put_text(&mut bytes, comment.as_str());
        }
        if names_list {
            put_text(&mut bytes, rule.list.as_str());
        }
        if gives_origin {
            put_origin(&mut bytes, origin);
        }
    }
    bytes
}

/// Gives `each` the rules at the start of the bytes, with whether they are untimed. What follows
/// them is padding.
pub fn decode(mut bytes: &[u8], action: Action, mut each: impl FnMut(Rule, bool)) -> Option<()> {
    let bytes = &mut bytes;
    let mut list: Option<ListName> = None;
    let mut origin = Origin::UNKNOWN;
    for _ in 0..u32::from_le_bytes(take(bytes)?) {
        let [flags] = take(bytes)?;
        let first = take_address(bytes, flags)?;
        let range = match flags & SPAN {
            0 => Range::network(first, *bytes.split_off_first()?)?,
            _ => Range::new(first, take_address(bytes, flags)?).ok()?,
        };
        let deadline =
            if flags & DEADLINE == 0 { None } else { Some(u64::from_le_bytes(take(bytes)?)) };
        let comment =
            if flags & COMMENT == 0 { None } else { Some(take_text(bytes)?.parse().ok()?) };
        if flags & LIST != 0 {
            list = Some(take_text(bytes)?.parse().ok()?);
        }
        if flags & ORIGIN != 0 {
            origin = take_origin(bytes)?;
        }
        let rule = Rule { range, list: list.clone()?, action, deadline, comment, origin };
        each(rule, flags & UNTIMED != 0);
    }
    Some(())
}

/// At most how many rules are at the start of the bytes.
pub fn count(mut bytes: &[u8]) -> usize {
    take(&mut bytes).map_or(0, |count| bytes.len().min(u32::from_le_bytes(count) as usize))
}

/// Origins themselves all compare as equal.
fn parts(origin: Origin) -> (Option<Stamp>, bool) {
    (origin.stamp, origin.is_loaded)
}

fn flags<const N: usize>(flags: [(u8, bool); N]) -> u8 {
    flags.into_iter().map(|(flag, is_set)| flag * u8::from(is_set)).sum()
}

fn put_text(bytes: &mut Vec<u8>, text: &str) {
    bytes.push(text.len() as u8);
    bytes.extend(text.as_bytes());
}

fn put_origin(bytes: &mut Vec<u8>, origin: Origin) {
    bytes.push(flags([(STAMPED, origin.stamp.is_some()), (LOADED, origin.is_loaded)]));
    if let Some(Stamp { author, time }) = origin.stamp {
        bytes.extend(author);
        bytes.extend(time.to_le_bytes());
    }
}

fn put_address(bytes: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => bytes.extend(address.octets()),
        IpAddr::V6(address) => bytes.extend(address.octets()),
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_origin(bytes: &mut &[u8]) -> Option<Origin> {
    let [flags] = take(bytes)?;
    let stamp = match flags & STAMPED {
        0 => None,
        _ => Some(Stamp { author: take(bytes)?, time: u32::from_le_bytes(take(bytes)?) }),
    };
    Some(Origin { stamp, is_loaded: flags & LOADED != 0 })
}

fn take_address(bytes: &mut &[u8], flags: u8) -> Option<IpAddr> {
    Some(match flags & IPV6 {
        0 => Ipv4Addr::from_octets(take(bytes)?).into(),
        _ => Ipv6Addr::from_octets(take(bytes)?).into(),
    })
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let [length] = take(bytes)?;
    str::from_utf8(bytes.split_off(..usize::from(length))?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(entry: &str, list: &str, deadline: Option<u64>, comment: Option<&str>) -> Rule {
        let range = blindwall_lists::parse_range(entry).unwrap().range;
        Rule {
            range,
            list: list.parse().unwrap(),
            action: Action::Block,
            deadline,
            comment: comment.map(|text| text.parse().unwrap()),
            origin: Origin::UNKNOWN,
        }
    }

    fn decoded(bytes: &[u8]) -> Option<Vec<(Rule, bool)>> {
        let mut rules = Vec::new();
        decode(bytes, Action::Block, |rule, is_untimed| rules.push((rule, is_untimed)))?;
        Some(rules)
    }

    #[test]
    fn every_kind_of_rule_comes_back_and_no_cut_form_does() {
        let rules = [
            rule("192.0.2.7", "a", None, None),
            rule("192.0.2.10-192.0.2.20", "a", Some(1 << 41), None),
            rule("::/0", "b", None, Some("für\n=1")),
            rule("::fffe:0:1-::ffff:192.0.2.1", "a", Some(1), Some(&"x".repeat(200))),
        ];
        let bytes = encode(&rules.each_ref(), |rule| rule.deadline == Some(1));
        let padded = [&bytes[..], &[0; 9]].concat();
        let (back, untimed): (Vec<_>, Vec<_>) = decoded(&padded).unwrap().into_iter().unzip();
        assert_eq!(back, rules);
        assert_eq!(untimed, [false, false, false, true]);
        assert!((0..bytes.len()).all(|length| decoded(&bytes[..length]).is_none()));
    }

    #[test]
    fn rules_that_were_added_together_share_one_stamp() {
        let stamped = |list, time: Option<u32>| Rule {
            origin: Origin {
                stamp: time.map(|time| Stamp { author: [3, 2, 0], time }),
                is_loaded: list == "b",
            },
            ..rule("192.0.2.7", list, None, None)
        };
        let rules =
            [stamped("a", Some(9)), stamped("b", None), stamped("a", None), stamped("a", Some(9))];
        let mut rules = rules.each_ref();
        arrange(&mut rules);
        let bytes = encode(&rules, |_| false);
        let each = [
            "10c0000207200161",
            "40c0000207200103020009000000",
            "00c000020720",
            "50c000020720016202",
        ];
        assert_eq!(hex::encode(&bytes), format!("04000000{}", each.concat()));
        let origins = decoded(&bytes).unwrap().into_iter().map(|(rule, _)| parts(rule.origin));
        assert_eq!(Vec::from_iter(origins), rules.map(|rule| parts(rule.origin)));
        assert!((0..bytes.len()).all(|length| decoded(&bytes[..length]).is_none()));
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let rules =
            [rule("192.0.2.0/24", "a", None, None), rule("192.0.2.7", "a", Some(2), Some("x"))];
        assert_eq!(
            hex::encode(encode(&rules.each_ref(), |_| false)),
            "0200000010c00002001801610cc00002072002000000000000000178"
        );
    }
}
