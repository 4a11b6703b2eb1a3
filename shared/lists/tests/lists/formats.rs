//! Detection, and each family of formats.

use blindwall_lists::Format;

use crate::{
    accept, accept_with, assert_reads, column, format, listed, refuse, refuse_with, sample, summary,
};

#[test]
fn each_sample_is_detected_and_read() {
    let (net, span, v6) = ("192.0.2.0/24", "203.0.113.16-203.0.113.40", "2001:db8:1::/48");
    for (name, expected, ranges) in [
        ("plain.txt", Format::Plain, vec![net, "198.51.100.7", "198.51.100.64/26", span, v6]),
        ("ranges.tsv", Format::Ranges, vec![net, "198.51.100.0/24"]),
        ("guardian.p2p", Format::PeerGuardian, vec![net, span]),
        ("emule.dat", Format::Emule, vec![net, span]),
        ("table.csv", Format::Csv, vec!["192.0.2.1", "198.51.100.7", "2001:db8::7"]),
        ("indicators.csv", Format::Csv, vec!["192.0.2.1", "198.51.100.7"]),
        ("records.jsonl", Format::Json, vec![net, v6]),
        ("cloud.json", Format::Json, vec![net, "198.51.100.7", v6]),
        ("decisions.json", Format::Json, vec!["192.0.2.1", "198.51.100.0/25"]),
        ("sets.ipset", Format::Ipset, vec![net, "198.51.100.7", v6]),
        ("sets.nft", Format::Nftables, vec![net, span, v6]),
        ("bundle.json", Format::Json, vec!["192.0.2.1", "198.51.100.7", v6]),
        ("event.json", Format::Json, vec!["192.0.2.1", "198.51.100.7"]),
        ("decisions.csv", Format::Csv, vec!["192.0.2.1", "198.51.100.0/25"]),
        ("actions.csv", Format::Csv, vec!["192.0.2.0/25", "198.51.100.7"]),
        ("zeek.intel", Format::Csv, vec!["192.0.2.1", "198.51.100.0/25"]),
        ("report.txt", Format::Plain, vec!["192.0.2.1", "198.51.100.7"]),
        ("rules.iptables", Format::Iptables, vec!["192.0.2.0/25", "198.51.100.7", span]),
        ("nginx.conf", Format::Nginx, vec!["192.0.2.1", "198.51.100.7", v6]),
        ("hosts.deny", Format::HostsDeny, vec!["192.0.2.0/25", "198.51.100.7", v6]),
        ("export.rsc", Format::Mikrotik, vec!["192.0.2.0/25", "198.51.100.7", v6]),
        ("groups.rules", Format::Suricata, vec!["192.0.2.0/25", "198.51.100.7", v6]),
        ("delegated.txt", Format::Rir, vec![net, span, v6]),
    ] {
        let list = sample(name);
        assert_reads(&list, &ranges.join(" "));
        assert_eq!(accept(&list).format, expected, "{name}");
        let told = format(expected.to_string().parse().unwrap());
        assert_eq!(listed(&accept_with(&list, &told)), ranges.join(" "), "{name}");
        refuse_with("Service unavailable, try later\n", &told, "");
    }
    assert!("xml".parse::<Format>().unwrap_err().to_string().contains("plain, ranges"));
}

#[test]
fn tables_come_with_any_separator_title_and_header() {
    for table in [
        "ip,note\n192.0.2.1,a\n192.0.2.2,b",
        "Blocked hosts,\nMade,2030-01-01\n,\nnote,IP Address\na,192.0.2.1\n,\n,192.0.2.2",
        "sep=,\nGrund,Quelle\n\"a, b\",192.0.2.1\nc, 192.0.2.2 ",
        "2030-01-01,192.0.2.1\n2030-01-02,192.0.2.2",
        "\"192.0.2.1\",\"a\"\n\"192.0.2.2\",\"b\"",
        "Blocked IPs\n192.0.2.1 # a\n192.0.2.2",
        "id,ip,action\n1,Ip:192.0.2.1,ban\n2,Range:192.0.2.2/32,ban",
    ] {
        for separator in [",", ";", "\t", "|"] {
            assert_reads(&table.replace(',', separator), "192.0.2.1 192.0.2.2");
        }
    }
    assert_reads("count  address\n3      192.0.2.1\n12     192.0.2.2", "192.0.2.1 192.0.2.2");
}

#[test]
fn a_header_may_be_a_comment() {
    let table = "# \"tags\",\"ioc_value\",\"ioc_type\"\n#\n\"a,b\", \"192.0.2.1:443\", \"ip:port\"\n\
                 \"c\", \"bad.example\", \"domain\"\n# 2 entries";
    assert_reads(table, "192.0.2.1");
    assert_eq!(summary(&accept(table))["ignored"], 1);
}

#[test]
fn addresses_among_indicators_are_found_however_late() {
    let others = "domain,bad.example\n".repeat(20_000);
    assert_reads(&format!("type,value\n{others}ip-src,192.0.2.1"), "192.0.2.1");
    refuse(format!("type,value\n{others}ip-src,192.0.2"), "line 20002");
}

#[test]
fn an_entry_may_span_two_columns() {
    for list in [
        "192.0.2.0\t192.0.2.255\t24\t170\t-",
        "192.0.2.0 192.0.2.255",
        "192.0.2.0;192.0.2.255;ZZ",
        "\"192.0.2.0\",\"192.0.2.255\",\"ZZ\"",
        "country,ip_to,ip_from\nZZ,192.0.2.255,192.0.2.0",
        "192.000.002.000 , 192.000.002.255 , 000 , a\n192.0.2.1 , 192.0.2.1 , 255 , b",
        "network,prefix_length\n192.0.2.0,24",
        "name,address,mask\nlab,192.0.2.0,255.255.255.0",
        r#"[{"startAddress": "192.0.2.0", "endAddress": "192.0.2.255"}]"#,
        r#"[{"address": "192.0.2.0", "netmask": "255.255.255.0"}]"#,
        r#"[{"network": "192.0.2.0", "cidr": 24}]"#,
    ] {
        assert_reads(list, "192.0.2.0/24");
    }
    assert_reads("start,end\n224.0.0.0,255.255.255.255", "224.0.0.0/3");
    let singles = "192.0.2.1 192.0.2.1\n192.0.2.3 192.0.2.3\n192.0.2.8 192.0.2.11";
    assert_reads(singles, "192.0.2.1 192.0.2.3 192.0.2.8/30");
    assert_reads("ip,length\n192.0.2.1,20", "192.0.2.1");
    refuse("192.0.2.0,24\n198.51.100.0,25", "may be a prefix length");
}

#[test]
fn several_address_columns_are_never_guessed_between() {
    let rows = "192.0.2.1,198.51.100.7\n192.0.2.2,198.51.100.9\n";
    let table = format!("src,dst\n{rows}");
    refuse(&table, "'src', 'dst'; choose with --column");
    refuse(format!("from,to\n{rows}"), "--column");
    refuse(rows, "'1', '2'");
    assert_eq!(listed(&accept_with(&table, &column("DST"))), "198.51.100.7 198.51.100.9");
    assert_eq!(listed(&accept_with(&table, &column("1"))), "192.0.2.1 192.0.2.2");
    assert_eq!(accept_with(&table, &column("*")).len(), 4);
    assert_eq!(
        accept_with(rows, &format(Format::Ranges)).ranges[0].to_string(),
        "192.0.2.1-198.51.100.7"
    );
    refuse_with(&table, &column("ip"), "no column 'ip'; choose from 'src', 'dst'");
    assert_reads("ipv4,ipv6\n192.0.2.1,\n,2001:db8::1", "192.0.2.1 2001:db8::1");

    for list in [
        r#"{"good": ["192.0.2.1"], "bad": [{"bad": "192.0.2.2"}]}"#,
        "add good 192.0.2.1\nadd bad 192.0.2.2",
        "define good = 192.0.2.1\ndefine bad = { 192.0.2.2 }",
    ] {
        refuse(list, "--column");
        assert_eq!(listed(&accept_with(list, &column("bad"))), "192.0.2.2");
        assert_eq!(accept_with(list, &column("good, bad")).len(), 2);
    }
    refuse(r#"[["192.0.2.1", "192.0.2.9"]]"#, "'1', '2'");
    refuse(r#"{"a\u001b[2J": "192.0.2.1", "b": "192.0.2.2"}"#, r"'a\u{1b}[2J'");
}

#[test]
fn json_comes_in_many_shapes() {
    for list in [
        r#"["192.0.2.1", "192.0.2.2"]"#,
        r#"{"errors": [], "data": [{"ipAddress": "192.0.2.1"}, {"ipAddress": "192.0.2.2"}]}"#,
        r#"{"192.0.2.1": {"seen": 3}, "192.0.2.2": {"seen": 4}}"#,
        r#"[["192.0.2.1", 3], ["192.0.2.2", 4]]"#,
        r#"{"Event": {"Attribute": [{"type": "ip-dst", "value": "192.0.2.1", "comment": "192.0.2.9"},
            {"type": "url", "value": "http://192.0.2.8/"}],
            "Object": [{"Attribute": [{"type": "ip-src", "value": "192.0.2.2"}]}]}}"#,
    ] {
        assert_reads(list, "192.0.2.1 192.0.2.2");
    }
    let parsed = accept("[\n\"192.0.2.1\",\n\"192.0.2\",\n\"192.0.2.2\"]");
    assert_eq!(summary(&parsed)["first_skipped"][0]["line"], 3);
    refuse(r#"{"nftables": [{"range": ["192.0.2.1", "192.0.2.9"]}]}"#, "without -j");
}

#[test]
fn a_truncated_structure_is_refused() {
    let records = sample("records.jsonl");
    let (first, rest) = records.split_once('\n').unwrap();
    refuse(rest, "truncated: its trailer counts 2 records, but it holds 1");
    assert!(accept(first).report().to_string().contains("may be truncated"));
    let cloud = sample("cloud.json");
    for end in (1..cloud.trim_end().len()).filter(|end| cloud.is_char_boundary(*end)) {
        refuse(&cloud[..end], "truncated");
    }
    refuse("define bad = {\n192.0.2.1,\n192.0.2.1", "truncated");
    refuse("ip,note\n192.0.2.1,\"a\n192.0.2.2,b", "quote on line 2");
}

#[test]
fn firewall_dumps_and_scripts_are_read() {
    for list in [
        "create bad hash:ip netmask 24\nadd bad 192.0.2.0",
        "#!/bin/sh\nipset -N bad hash:net\nipset -exist add bad 192.0.2.0/24",
        "Name: bad\nType: hash:net\nHeader: family inet\nMembers:\n192.0.2.0/24 timeout 5",
        "define bad={192.0.2.0/24,}",
        "flush set inet f bad; add element inet f bad { 192.0.2.0/24 counter packets 0 bytes 0 }",
        "nft add element inet f bad \"{ 192.0.2.0/24 }\"",
        "define nets = { 192.0.2.0/24 }\ntable ip f {\nset bad { type ipv4_addr; elements = { $nets } }\n}",
    ] {
        assert_reads(list, "192.0.2.0/24");
    }
    let one_line = format!("add element ip f bad {{ {} }}", "192.0.2.1, ".repeat(50_000));
    assert_eq!(accept(one_line).len(), 50_000);
}

#[test]
fn what_a_list_cannot_say_is_not_read_as_a_block() {
    refuse("add bad 192.0.2.0/24\nadd bad 192.0.2.7 nomatch", "line 2 makes an exception");
    refuse("add bad 192.0.2.7\ndel bad 192.0.2.7", "line 2 deletes");
    refuse(
        "add element ip f s { 192.0.2.7 }\ndelete element ip f s { 192.0.2.7 }",
        "line 2 deletes",
    );
    refuse("create bad hash:ip,port\nadd bad 192.0.2.7,tcp:80", "more than an address");
    refuse("add element ip f s { 192.0.2.7 . 80 }", "more than an address");
    refuse("add element ip f s {\n\n192.0.2.7 : accept }", "line 3: a map's element");
}
