//! Rules as bytes. Millions must fit in padded pages, so the form is tight: a count, then for each
//! rule a byte of flags and only the fields that the flags announce.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use blindwall_filter::{Family, Range};
use blindwall_lists::{Action, ListName, Origin, Rule, Stamp};
use borsh::BorshDeserialize;
use ipnet::IpNet;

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

/// Puts rules in the order in which they take the least room.
pub fn arrange(rules: &mut [Rule]) {
    rules.sort_by(|a, b| (&a.list, a.origin.0).cmp(&(&b.list, b.origin.0)));
}

/// Rules of one action, best [arranged](arrange) first.
pub fn encode(rules: &[Rule], is_untimed: impl Fn(&Rule) -> bool) -> Vec<u8> {
    let mut bytes = (rules.len() as u32).to_le_bytes().to_vec();
    let mut list = None;
    let mut stamp = None;
    for rule in rules {
        let length = rule.range.prefix_length();
        let names_list = list.replace(&rule.list) != Some(&rule.list);
        let gives_origin = std::mem::replace(&mut stamp, rule.origin.0) != rule.origin.0;
        let flags = [
            (IPV6, rule.range.family() == Family::V6),
            (SPAN, length.is_none()),
            (DEADLINE, rule.deadline.is_some()),
            (COMMENT, rule.comment.is_some()),
            (LIST, names_list),
            (UNTIMED, rule.deadline.is_some() && is_untimed(rule)),
            (ORIGIN, gives_origin),
        ];
        bytes.push(flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag).sum());
        put_address(&mut bytes, rule.range.first());
        match length {
            Some(length) => bytes.push(length),
            None => put_address(&mut bytes, rule.range.last()),
        }
        bytes.extend(rule.deadline.iter().flat_map(|deadline| deadline.to_le_bytes()));
        let texts = [
            rule.comment.as_ref().map(|comment| comment.as_str()),
            names_list.then(|| rule.list.as_str()),
        ];
        for text in texts.into_iter().flatten() {
            bytes.push(text.len() as u8);
            bytes.extend(text.as_bytes());
        }
        if gives_origin {
            bytes.extend(blindwall_protocol::encode(&stamp.map(|it| (it.author, it.time))));
        }
    }
    bytes
}

/// The rules at the start of the bytes, each with whether it is untimed. What follows is padding.
pub fn decode(mut bytes: &[u8], action: Action) -> Option<Vec<(Rule, bool)>> {
    let bytes = &mut bytes;
    let mut list: Option<ListName> = None;
    let mut origin = Origin::UNKNOWN;
    let count = take::<u32>(bytes)?;
    let next = |_| {
        let flags = take::<u8>(bytes)?;
        let first = take_address(bytes, flags)?;
        let range = match flags & SPAN {
            0 => IpNet::new(first, take(bytes)?).ok()?.into(),
            _ => Range::new(first, take_address(bytes, flags)?).ok()?,
        };
        let deadline = if flags & DEADLINE == 0 { None } else { Some(take(bytes)?) };
        let comment =
            if flags & COMMENT == 0 { None } else { Some(take_text(bytes)?.parse().ok()?) };
        if flags & LIST != 0 {
            list = Some(take_text(bytes)?.parse().ok()?);
        }
        if flags & ORIGIN != 0 {
            origin = Origin(take::<Option<_>>(bytes)?.map(|(author, time)| Stamp { author, time }));
        }
        let rule = Rule { range, list: list.clone()?, action, deadline, comment, origin };
        Some((rule, flags & UNTIMED != 0))
    };
    (0..count).map(next).collect()
}

fn put_address(bytes: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => bytes.extend(address.octets()),
        IpAddr::V6(address) => bytes.extend(address.octets()),
    }
}

fn take<T: BorshDeserialize>(bytes: &mut &[u8]) -> Option<T> {
    T::deserialize(bytes).ok()
}

fn take_address(bytes: &mut &[u8], flags: u8) -> Option<IpAddr> {
    Some(match flags & IPV6 {
        0 => Ipv4Addr::from_octets(take(bytes)?).into(),
        _ => Ipv6Addr::from_octets(take(bytes)?).into(),
    })
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let length = take::<u8>(bytes)?;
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

    #[test]
    fn every_kind_of_rule_comes_back_and_no_cut_form_does() {
        let rules = [
            rule("192.0.2.7", "a", None, None),
            rule("192.0.2.10-192.0.2.20", "a", Some(1 << 41), None),
            rule("::/0", "b", None, Some("für\n=1")),
            rule("::fffe:0:1-::ffff:192.0.2.1", "a", Some(1), Some(&"x".repeat(200))),
        ];
        let bytes = encode(&rules, |rule| rule.deadline == Some(1));
        let decoded = decode(&[&bytes[..], &[0; 9]].concat(), Action::Block).unwrap();
        let (decoded, untimed): (Vec<_>, Vec<_>) = decoded.into_iter().unzip();
        assert_eq!(decoded, rules);
        assert_eq!(untimed, [false, false, false, true]);
        assert!((0..bytes.len()).all(|length| decode(&bytes[..length], Action::Block).is_none()));
    }

    #[test]
    fn rules_that_were_added_together_share_one_stamp() {
        let stamped = |list, time: Option<u32>| Rule {
            origin: Origin(time.map(|time| Stamp { author: [3, 2, 0], time })),
            ..rule("192.0.2.7", list, None, None)
        };
        let mut rules =
            [stamped("a", Some(9)), stamped("b", None), stamped("a", None), stamped("a", Some(9))];
        arrange(&mut rules);
        let bytes = encode(&rules, |_| false);
        let each = [
            "10c0000207200161",
            "40c0000207200103020009000000",
            "00c000020720",
            "50c000020720016200",
        ];
        assert_eq!(hex::encode(&bytes), format!("04000000{}", each.concat()));
        let decoded = decode(&bytes, Action::Block).unwrap();
        let stamps = Vec::from_iter(decoded.iter().map(|(rule, _)| rule.origin.0));
        assert_eq!(stamps, rules.map(|rule| rule.origin.0));
        assert!((0..bytes.len()).all(|length| decode(&bytes[..length], Action::Block).is_none()));
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let rules =
            [rule("192.0.2.0/24", "a", None, None), rule("192.0.2.7", "a", Some(2), Some("x"))];
        assert_eq!(
            hex::encode(encode(&rules, |_| false)),
            "0200000010c00002001801610cc00002072002000000000000000178"
        );
    }
}
