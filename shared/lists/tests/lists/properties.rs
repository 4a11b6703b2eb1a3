//! Seeded properties: what is written is read back, and nothing makes the reader panic.

use std::net::{IpAddr, Ipv4Addr};

use blindwall_filter::Range;
use blindwall_lists::{Action, Format, Options, Rule, parse, parse_range, write_export};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{accept, accept_with, samples};

fn span(one: IpAddr, other: IpAddr) -> Range {
    Range::new(one.min(other), one.max(other)).unwrap()
}

fn v4_range() -> impl Strategy<Value = Range> {
    let address = |bits| Ipv4Addr::from_bits(bits).into();
    (0..0xff00_0000u32, any::<u32>(), 0..=32u32).prop_map(move |(first, other, length)| {
        let hosts = u32::MAX.checked_shr(length).unwrap_or(0);
        match other % 2 {
            0 => span(address(first & !hosts), address(first | hosts)),
            _ => span(address(first), address(other)),
        }
    })
}

fn range() -> impl Strategy<Value = Range> {
    let v6 = |bits: u128| IpAddr::V6(bits.into());
    let v6_range = (any::<u128>(), 0..128u32).prop_map(move |(a, n)| span(v6(a << n), v6(a)));
    prop_oneof![v4_range(), v6_range]
}

fn rule() -> impl Strategy<Value = Rule> {
    let awkward = select(vec!["\"", "\\", "]", " comment=", "#", "=", ",", "\r", "[.]", "\u{a0}"]);
    let piece = prop_oneof![awkward.prop_map(String::from), any::<char>().prop_map(String::from)];
    let deadline = proptest::option::of(0..253_402_300_800_000u64);
    let action = select(vec![Action::Block, Action::Allow]);
    (range(), "[a-zA-Z0-9][a-z0-9._-]{0,63}", action, deadline, vec(piece, 0..20)).prop_map(
        |(range, list, action, deadline, comment)| {
            let (list, comment) = (list.parse().unwrap(), comment.concat().parse().ok());
            Rule { range, list, action, deadline, comment, origin: Default::default() }
        },
    )
}

/// A sample with a few pieces cut out, and punctuation or stray bytes put in their place.
fn mangled_sample() -> impl Strategy<Value = Vec<u8>> {
    let mut paths: Vec<_> = samples().read_dir().unwrap().map(|f| f.unwrap().path()).collect();
    paths.sort();
    let files: Vec<_> = paths.iter().map(|path| std::fs::read(path).unwrap()).collect();
    let byte = prop_oneof![select(&b"\"{}[],;:#/-=.|\\ \t\r\n09"[..]), any::<u8>()];
    let edits = vec((any::<Index>(), 0..12usize, vec(byte, 0..4)), 1..6);
    (select(files), edits).prop_map(|(mut bytes, edits)| {
        for (at, cut, new) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + cut), new);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn a_printed_range_reads_back(range in range()) {
        prop_assert_eq!(parse_range(&range.to_string()).map(|written| written.range), Ok(range));
    }

    #[test]
    fn rule_lines_and_exports_read_back(rules in vec(rule(), 0..6), now: u64) {
        let lines: Vec<_> = rules.iter().map(|rule| rule.line(now).to_string()).collect();
        prop_assert!(!lines.concat().contains(char::is_control));
        prop_assert_eq!(&accept(lines.join("\n")).rules, &rules);
        let mut export = Vec::new();
        write_export(&mut export, &rules, now).unwrap();
        prop_assert_eq!(&accept(export).rules, &rules);
    }

    #[test]
    fn every_format_carries_the_same_ranges(ranges in vec(v4_range(), 1..8)) {
        for (before, row, after) in [
            ("", "RANGE ; note\n", ""),
            ("start end\n", "FIRST LAST\n", ""),
            ("", "a: b:FIRST-LAST\n", ""),
            ("", "FIRST - LAST , 100 , a\n", ""),
            ("Title\nid;network\n", "1;RANGE\n", ""),
            ("", "{\"net\": \"RANGE\"}\n", ""),
            ("", "add bad RANGE\n", ""),
            ("define bad = {", "RANGE,", "}"),
            ("/ip firewall address-list\n", "add list=bad address=RANGE\n", ""),
            ("", "-A INPUT -m iprange --src-range FIRST-LAST -j DROP\n", ""),
        ] {
            let rows = ranges.iter().map(|range| {
                (row.replace("RANGE", &range.to_string()))
                    .replace("FIRST", &range.first().to_string())
                    .replace("LAST", &range.last().to_string())
            });
            let list = format!("{before}{}{after}", rows.collect::<String>());
            let strict = Options { strict: true, ..Options::default() };
            prop_assert_eq!(&accept_with(&list, &strict).ranges, &ranges, "{}", list);
        }
    }

    #[test]
    fn any_outcome_is_safe_to_print(
        bytes in mangled_sample(),
        format in proptest::option::of(select(&Format::ALL[..])),
        column in proptest::option::weighted(0.2, select(vec!["*", "2", "1,2", "value"])),
    ) {
        let options = Options { format, column: column.map(Into::into), ..Options::default() };
        let printed = match parse(&bytes, &options) {
            Ok(parsed) => parsed.report().to_string().replace("\n  ", " "),
            Err(error) => error.to_string(),
        };
        prop_assert!(!printed.contains(char::is_control), "{:?}", printed);
    }
}
