//! The rules that apply to every format: what is allowed is never blocked, and nothing is guessed.

use std::net::Ipv4Addr;

use blindwall_lists::{Action, Format, Options};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{
    accept, accept_with, assert_reads, column, format, left_out, listed, refuse, refuse_with,
    sample,
};

/// Lists that block `BAD` and say `WORD` of `GOOD`.
const SAYING: [&str; 13] = [
    "BAD\nGOOD WORD",
    "BAD REJECT we do not accept mail\nGOOD\tWORD",
    "BAD\nWORD GOOD",
    "WORD GOOD\ndeny BAD",
    "1,BAD,x\n2,GOOD,WORD",
    "ip;status\nBAD;\nGOOD;WORD",
    "ip,policy\nBAD,drop\nGOOD,WORD (office)",
    r#"[{"ip": "BAD"}, {"ip": "GOOD", "status": "WORD"}]"#,
    r#"[{"a": {"ip": "BAD"}}, {"a": {"ip": "GOOD"}, "mode": "WORD"}]"#,
    r#"[{"ips": ["BAD"], "action": "deny"}, {"ips": ["GOOD"], "action": "WORD"}]"#,
    r#"{"BAD": "x", "GOOD": "WORD"}"#,
    r#"{"BAD": {"n": 1}, "GOOD": {"status": "WORD"}}"#,
    r#"[["BAD", "x"], ["GOOD", "WORD"]]"#,
];

fn to_allow() -> Options {
    Options { action: Action::Allow, ..Options::default() }
}

#[test]
fn a_row_that_allows_is_cut_out_of_what_is_blocked() {
    for word in ["allow", "ACCEPT", "Permit", "OK", "whitelist", "whitelisted"] {
        for list in SAYING {
            let list = list.replace("BAD", "192.0.2.0/24").replace("GOOD", "192.0.2.128/25");
            let list = list.replace("WORD", word);
            assert_reads(&list, "192.0.2.0/25");
            assert_eq!(left_out(&accept(&list), "allowed"), 1, "{list}");
        }
    }
}

#[test]
fn flags_negations_and_names_except_too() {
    for list in [
        "BAD\n! GOOD",
        "ip,note\n!GOOD,a\nBAD,b",
        "ip,is_whitelisted\nBAD,0\nGOOD,1",
        "# ip,whitelisted\nBAD,no\nGOOD,yes",
        "allowed_ip,blocked_ip\nGOOD,BAD",
        "Blocked IPs\nBAD\nAllowed IPs\nIPv4:\nGOOD",
        "[whitelist]\nGOOD\n[blacklist]\nBAD",
        r#"["BAD", "!GOOD"]"#,
        r#"[{"ip": "BAD", "negate": false}, {"ip": "GOOD", "negate": true}]"#,
        r#"[{"ip": "BAD", "tags": ["ssh"]}, {"ip": "GOOD", "tags": ["whitelist"]}]"#,
        r#"{"allowList": ["GOOD"], "denyList": ["BAD"]}"#,
        r#"{"BAD": ["ssh"], "GOOD": ["whitelist"]}"#,
        "ip,status\nBAD,blocked\nGOOD,not blocked",
        "ip,list\nBAD,scanners\nGOOD,office_whitelist",
        "BAD 1;\nGOOD 0;",
        "victim_ip,attacker_ip\nGOOD,BAD",
        "add whitelist GOOD\nadd bad BAD",
    ] {
        assert_reads(
            &list.replace("BAD", "192.0.2.0/24").replace("GOOD", "192.0.2.128/25"),
            "192.0.2.0/25",
        );
    }
}

#[test]
fn a_word_about_something_else_allows_nothing() {
    for list in [
        "192.0.2.1 not allowed",
        r#"{"status": "ok", "ok": true, "data": [{"ip": "192.0.2.1", "region": "OK"}]}"#,
        r#"{"default_action": "allow", "ips": ["192.0.2.1"]}"#,
        r#"{"action": "allow", "rules": [{"ip": "192.0.2.1", "action": "block"}]}"#,
        "ip,action\n0.0.0.0/0,allow\n192.0.2.1,block",
        r#"{"status": "request accepted", "data": ["192.0.2.1"]}"#,
        "add not_allowed 192.0.2.1",
    ] {
        assert_reads(list, "192.0.2.1");
    }
}

#[test]
fn an_allowlist_is_read_for_a_caller_who_allows() {
    assert_eq!(listed(&accept_with(sample("actions.csv"), &to_allow())), "192.0.2.128/25");
    let table = "ip,action\n192.0.2.1,allow\n192.0.2.2,block\n192.0.2.3,";
    assert_eq!(listed(&accept_with(table, &to_allow())), "192.0.2.1 192.0.2.3");
    for list in
        ["add whitelist 192.0.2.1", r#"{"allowed": ["192.0.2.1"]}"#, "trusted_ip,note\n192.0.2.1,a"]
    {
        refuse(list, "load it with --allow");
        refuse_with(list, &column("*"), "load it with --allow");
        assert_eq!(listed(&accept_with(list, &to_allow())), "192.0.2.1");
    }
}

#[test]
fn a_verdict_that_comes_too_late_to_apply_is_refused() {
    let addresses = "\"192.0.2.1\",".repeat(70_000);
    refuse(
        format!(r#"{{"ips": [{addresses} "192.0.2.2"], "action": "allow"}}"#),
        "not to be listed",
    );
    assert_eq!(
        accept(format!(r#"{{"ips": [{addresses} "192.0.2.2"], "action": "ban"}}"#)).len(),
        70_001
    );
}

#[test]
fn a_number_that_may_be_a_size_is_never_dropped() {
    for (list, told) in [
        ("192.0.2.0 256\n198.51.100.0 128", Format::Plain),
        ("192.0.2.7 32\n192.0.2.128 25\n192.0.2.9", Format::Plain),
        ("192.0.2.7 5\n198.51.100.0 24", Format::Plain),
        ("192.0.2.0 netmask 0xffffff00", Format::Plain),
        ("2001:db8::,32", Format::Plain),
        ("ip,country,count\n192.0.2.0,ZZ,256", Format::Csv),
        ("name,ip,wildcard\nlab,192.0.2.0,0.0.0.255", Format::Csv),
        (r#"[{"ip": "192.0.2.0", "size": 256}]"#, Format::Json),
        (r#"[["192.0.2.0", 24]]"#, Format::Json),
        (r#"{"192.0.2.0": 24}"#, Format::Json),
    ] {
        refuse(
            list,
            &format!(
                "prefix length or a count of addresses; if so, write each network as ADDRESS/LENGTH or FIRST-LAST, and if not, give --format {told}"
            ),
        );
        refuse_with(list, &column("*"), "may be a prefix length");
        let report = accept_with(list, &format(told)).report().to_string();
        assert!(report.contains("only single addresses are listed"), "{report}");
    }
    let attacks: String =
        (0..=255).map(|host| format!("192.0.2.{host} {}\n", 24 + host % 9)).collect();
    assert_eq!(accept(attacks).len(), 256);
}

#[test]
fn the_report_says_what_was_chosen() {
    for (name, note) in [
        ("table.csv", "read column 'dst_ip'"),
        ("ranges.tsv", "read columns 'Start', 'End' as start and end"),
        ("cloud.json", "read fields 'ipv6_prefixes.ipv6_prefix', 'prefixes.ip_prefix'"),
        ("export.rsc", "read set 'bad'"),
        ("event.json", "read as MISP attributes"),
    ] {
        let report = accept(sample(name)).report().to_string();
        assert!(report.contains(&format!("\n  note: {note}")), "{report}");
    }
}

#[test]
fn other_indicators_are_counted_and_are_not_invalid() {
    let parsed = accept(sample("report.txt"));
    assert_eq!((left_out(&parsed, "other_indicator"), left_out(&parsed, "heading")), (4, 4));
    assert_reads(&format!("192.0.2.1\n{}", "bad.example\n".repeat(5000)), "192.0.2.1");
    assert_reads("ioc,seen\nbad.example,a\nhttp://bad.example/,b\n192.0.2.1,c", "192.0.2.1");
    assert_reads(r#"["bad.example", "a@bad.example", "192.0.2.1"]"#, "192.0.2.1");
    refuse("bad.example\nworse.example", "domains, hashes or URLs and no address");
    refuse(
        "Access denied\nfeed.example\nYour IP\n192.0.2.1\nError 1020",
        "does not look like a list",
    );
}

#[test]
fn a_lone_host_name_among_many_addresses_is_a_mistake() {
    let addresses = "192.0.2.1\n".repeat(10);
    let report = |more: &str| accept(format!("{addresses}{more}")).report().to_string();
    assert!(report("bad.example").contains("skipped line 11: not an IP address"));
    for more in ["bad[.]example", "bad.example\nworse.example", "Domains\nbad.example"] {
        assert!(!report(more).contains("skipped"), "{more}");
    }
}

#[test]
fn an_address_after_a_bullet_or_label_counts_if_it_is_defanged() {
    let report = "TRAFFIC:\n- File name: a.zip\n- 192.0.2[.]1 port 443 - bad[.]example\n\
                  C2: 192.0.2[.]2\nVictim: 192.0.2[.]3";
    assert_reads(report, "192.0.2.1 192.0.2.2");
    refuse("- 192.0.2.1\n+ 192.0.2.2", "does not look like a list");
}

#[test]
fn what_cannot_be_read_is_named() {
    for (text, name) in [
        ("access-list 1 deny 192.0.2.0 0.0.0.255", "Cisco"),
        ("Require all granted\nRequire not ip 192.0.2.1\nRequire ip 192.0.2.2", "Apache"),
        ("To  Action  From\nAnywhere  DENY  192.0.2.1", "ufw"),
        ("vars:\n  address-groups:\n    HOME_NET: \"[192.0.2.0/24]\"", "your own networks"),
        ("block in from 192.0.2.1 to any\npass in from 192.0.2.2 to any", "pf ruleset"),
        ("<stix:STIX_Package>", "STIX 1"),
    ] {
        refuse(text, name);
        refuse_with(text, &column("2"), name);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(500)
    })]

    /// An address is listed if some row blocks it and none of the exceptions beats that row.
    #[test]
    fn exceptions_agree_with_a_plain_model(rows in vec((0..3u8, 0..16u8, 0..16u8), 1..8)) {
        let host = |last| Ipv4Addr::new(192, 0, 2, last);
        let rows: Vec<_> = rows.iter().map(|&(kind, a, b)| (kind, a.min(b)..=a.max(b))).collect();
        let lines = rows.iter().map(|(kind, span)| {
            let prefix = ["", "!", "allow "][usize::from(*kind)];
            format!("{prefix}{}-{}\n", host(*span.start()), host(*span.end()))
        });
        let parsed = accept_with(lines.collect::<String>(), &format(Format::Plain));
        for last in 0..16 {
            let covering = || rows.iter().enumerate().filter(|(_, (_, span))| span.contains(&last));
            let expected = covering().filter(|(_, (kind, _))| *kind == 0).any(|(at, (_, block))| {
                !covering().filter(|(_, (kind, _))| *kind != 0).any(|(other, (kind, span))| {
                    let surrounds = span != block && span.start() <= block.start() && block.end() <= span.end();
                    !surrounds || *kind == 2 && other < at
                })
            });
            let found = parsed.ranges.iter().any(|range| range.contains(host(last).into()));
            prop_assert_eq!(found, expected, "{}", last);
        }
    }
}

#[test]
fn what_a_spreadsheet_does_to_a_cell_changes_no_meaning() {
    let misp = "type,value,to_ids\nip-dst,192.0.2.0/24,1.0\nip-dst,198.51.100.7,0.0";
    for list in [
        misp,
        "ip,action\n192.0.2.0/24,Block.\n198.51.100.7,\u{ff41}\u{ff4c}\u{ff4c}\u{ff4f}\u{ff57}",
        "ip,prefix\n192.0.2.0,24.0",
        r#"{"ip": "192.0.2.0", "prefix": 24.0}"#,
    ] {
        assert_reads(list, "192.0.2.0/24");
    }
    refuse(misp.replace(",0.0", ",FALSCH"), "neither true nor false");
}
