//! STIX, MISP and CrowdSec, as files and as the replies of live services.

use std::time::Duration;

use blindwall_lists::{Decisions, Options, Page, Pages, Parsed, Service, parse_range};
use serde_json::{Value, json};

use crate::{accept, accept_with, column, gzip, left_out, listed, refuse, sample};

/// 2030-03-17T17:46:40Z.
const NOW: u64 = 1_900_000_000_000;

fn at_now() -> Options {
    Options { now: Some(NOW), strict: true, ..Options::default() }
}

fn indicator(id: u32, address: &str, more: Value) -> Value {
    let pattern = format!("[ipv4-addr:value = '{address}']");
    let mut object =
        json!({"type": "indicator", "id": format!("indicator--{id}"), "pattern": pattern});
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn bundle(objects: &[Value]) -> Parsed {
    accept_with(json!({"type": "bundle", "objects": objects}).to_string(), &at_now())
}

/// `A` and `B` stand for two addresses.
fn pattern(pattern: &str) -> Value {
    let pattern = pattern.replace("'A'", "'192.0.2.1'").replace("'B'", "'192.0.2.2'");
    indicator(1, "", json!({"pattern": pattern}))
}

fn deadline(parsed: &Parsed, range: &str) -> Option<u64> {
    parsed.deadline(parse_range(range).unwrap().range)
}

fn decision(id: u64, value: &str, duration: &str) -> Value {
    json!({"id": id, "scope": "Ip", "type": "ban", "value": value, "duration": duration, "scenario": "ssh"})
}

#[test]
fn a_pattern_lists_the_addresses_that_are_enough_to_match_it() {
    for text in [
        "[ipv4-addr:value='A' OR ipv4-addr:value = 'B']",
        "([ipv4-addr:value = 'A'] OR [url:value = 'http://x/\\'] OR (']) OR [ipv4-addr:value = 'B']",
        "[ipv4-addr:value = \"192.0.2.1\"] OR [IPv4-Addr:value = 'B']",
        "[ipv4-addr:value IN ('A','B') OR file:hashes.'SHA-256' = 'aa']",
        "[ipv4-addr:value ISSUBSET '192.0.2.1/32'] OR [network-traffic:src_ref.value = 'B']",
        "[network-traffic:dst_ref.type = 'ipv4-addr' AND network-traffic:dst_ref.value IN ('A', 'B')]",
        "[ipv4-addr:value IN ('A', 'B') OR ipv4-addr:value = '192.0.2.3' AND x:y[*].z > 1]",
    ] {
        assert_eq!(listed(&bundle(&[pattern(text)])), "192.0.2.1 192.0.2.2", "{text}");
    }
}

#[test]
fn a_pattern_that_demands_more_or_negates_is_left_out_and_counted() {
    for (text, reason) in [
        ("[network-traffic:dst_ref.value = 'A' AND network-traffic:dst_port = 443]", "conditional"),
        ("[(ipv4-addr:value = 'A' OR ipv4-addr:value = 'B') AND x:y = true]", "conditional"),
        ("[ipv4-addr:value = 'A'] AND [domain-name:value = 'bad.example']", "conditional"),
        ("[ipv4-addr:value = 'A'] OR [x:y = 1] FOLLOWEDBY [ipv4-addr:value = 'B']", "conditional"),
        ("[ipv4-addr:value = 'A'] REPEATS 5 TIMES WITHIN 60 SECONDS", "conditional"),
        (
            "[ipv4-addr:value = 'A'] START t'2020-01-01T00:00:00Z' STOP t'2021-01-01T00:00:00Z'",
            "conditional",
        ),
        ("[ipv4-addr:value ISSUPERSET 'A']", "conditional"),
        ("[ipv4-addr:value LIKE '192.0.2.%']", "conditional"),
        ("[domain-name:resolves_to_refs[*].value = 'A']", "conditional"),
        ("[ipv4-addr:value != 'A']", "negated"),
        ("[ipv4-addr:value NOT IN ('A')]", "negated"),
        ("[ipv4-addr:value = 'A' OR ipv4-addr:value NOT = 'B']", "negated"),
        ("[url:value = 'A']", "no_address"),
        ("[file:name = 'it's.exe']", "no_address"),
    ] {
        let parsed = bundle(&[pattern(text)]);
        assert_eq!((parsed.len(), left_out(&parsed, reason)), (0, 1), "{text}");
    }
    for broken in [
        "[ipv4-addr:value = 'A'",
        "[ipv4-addr:value = 'A'] x",
        &format!("{}ipv4-addr:value", "(".repeat(100_000)),
    ] {
        refuse(pattern(broken).to_string(), "not valid STIX");
    }
}

#[test]
fn a_pattern_may_be_long() {
    let addresses: Vec<_> = (0..5000).map(|host| format!("'2001:db8::{host:x}'")).collect();
    let text = format!("[ipv6-addr:value IN ({})]", addresses.join(", "));
    assert_eq!(bundle(&[pattern(&text)]).len(), 5000);
}

#[test]
fn an_indicator_counts_only_while_it_is_valid() {
    let parsed = bundle(&[
        indicator(1, "192.0.2.1", json!({"valid_until": "2030-03-17T17:46:40.001Z"})),
        indicator(2, "192.0.2.2", json!({"valid_until": "2030-03-17T17:46:40Z"})),
        indicator(3, "192.0.2.3", json!({"valid_from": "2030-03-17T17:46:41Z"})),
        indicator(
            4,
            "192.0.2.4",
            json!({"type": "Indicator", "valid_from": "2030-03-17T19:46:40+02:00"}),
        ),
        indicator(5, "192.0.2.5", json!({"revoked": true})),
        indicator(6, "192.0.2.6", json!({"indicator_types": ["benign"]})),
        indicator(7, "192.0.2.7", json!({"pattern_type": "snort"})),
    ]);
    assert_eq!(listed(&parsed), "192.0.2.1 192.0.2.4");
    for reason in ["expired", "not_yet_valid", "withdrawn", "allowed", "no_address"] {
        assert_eq!(left_out(&parsed, reason), 1, "{reason}");
    }
    assert_eq!(deadline(&parsed, "192.0.2.1"), Some(NOW + 1));
    assert_eq!(deadline(&parsed, "192.0.2.4"), None);
    refuse(indicator(1, "192.0.2.1", json!({"valid_until": "soon"})).to_string(), "cannot be read");
}

#[test]
fn a_repeated_range_has_its_latest_deadline_or_none() {
    let until = |id, address, time: &str| indicator(id, address, json!({"valid_until": time}));
    let parsed = bundle(&[
        until(1, "192.0.2.1", "2030-03-17T17:46:42Z"),
        until(2, "192.0.2.1", "2030-03-17T17:46:41Z"),
        until(3, "192.0.2.2", "2030-03-17T17:46:41Z"),
        indicator(4, "192.0.2.2", json!({})),
    ]);
    assert_eq!(deadline(&parsed, "192.0.2.1"), Some(NOW + 2000));
    assert_eq!(deadline(&parsed, "192.0.2.2"), None);
}

#[test]
fn an_observable_is_taken_only_on_request() {
    let text = sample("bundle.json");
    assert!(
        accept(&text)
            .report()
            .to_string()
            .contains("1 record with a bare observable; --column value")
    );
    assert_eq!(listed(&accept_with(&text, &column("value"))), "192.0.2.5");
    let seen = json!({"type": "observed-data", "id": "observed-data--1",
        "objects": {"0": {"type": "ipv4-addr", "value": "192.0.2.5"}}});
    assert!(bundle(&[seen]).is_empty());
}

#[test]
fn the_newest_version_counts_across_pages_in_any_order() {
    let old = json!({"modified": "2020-01-01T00:00:00.0001Z"});
    let new = json!({"modified": "2020-01-01T00:00:00.0002Z"});
    let revoked = json!({"modified": "2020-01-02T00:00:00Z", "revoked": true});
    let one = [indicator(1, "192.0.2.1", old.clone()), indicator(2, "192.0.2.2", old)];
    let two = [indicator(1, "192.0.2.9", new), indicator(2, "192.0.2.2", revoked)];
    for (first, second) in [(&one, &two), (&two, &one)] {
        let mut pages = Pages::new(Service::Taxii, &at_now());
        let token = "t".repeat(1000);
        let page = pages
            .add(json!({"more": true, "next": token, "objects": first}).to_string().as_bytes());
        assert_eq!(page.unwrap(), Page { records: 2, more: true, next: Some(token) });
        let page = pages.add(&gzip(json!({"more": false, "objects": second}).to_string())[..]);
        assert_eq!(page.unwrap(), Page { records: 2, more: false, next: None });
        let parsed = pages.finish().unwrap();
        assert_eq!((listed(&parsed), left_out(&parsed, "superseded")), ("192.0.2.9".into(), 2));
    }
}

#[test]
fn an_empty_page_is_told_from_a_reply_that_is_no_page() {
    for (service, empty) in [
        (Service::Taxii, "{}"),
        (Service::Taxii, r#"{"more": false, "objects": []}"#),
        (Service::Misp, r#"{"response": {"Attribute": []}}"#),
        (Service::Crowdsec, "null"),
    ] {
        let mut pages = Pages::new(service, &at_now());
        assert_eq!(pages.add(empty.as_bytes()).unwrap(), Page::default());
        assert!(pages.finish().unwrap().is_empty());
        for other in
            ["", r#"{"message": "no"}"#, r#"{"title": "a", "api_roots": []}"#, "<html>", "{"]
        {
            assert!(Pages::new(service, &at_now()).add(other.as_bytes()).is_err(), "{other}");
        }
    }
}

#[test]
fn the_pages_of_a_misp_search_make_one_list() {
    let mut pages = Pages::new(Service::Misp, &at_now());
    for (kind, value) in
        [("ip-dst", "192.0.2.1"), ("domain", "bad.example"), ("ip-src|port", "192.0.2.2|22")]
    {
        let attribute =
            json!({"type": kind, "value": value, "to_ids": true, "Event": {"info": "192.0.2.9"}});
        let reply = json!({"response": {"Attribute": [attribute]}}).to_string();
        assert_eq!(pages.add(reply.as_bytes()).unwrap().records, 1);
    }
    assert_eq!(listed(&pages.finish().unwrap()), "192.0.2.1 192.0.2.2");
}

#[test]
fn what_to_ids_leaves_out_is_reported_and_can_be_taken() {
    let table = "type,value,to_ids\nip-dst,192.0.2.2,0\ntarget-machine,192.0.2.4,0\nmd5,aa,0";
    let all = Options { ignore_to_ids: true, ..at_now() };
    for (text, with_override) in
        [(sample("event.json"), "192.0.2.1 192.0.2.2 198.51.100.7"), (table.into(), "192.0.2.2")]
    {
        let report = accept(&text).report().to_string();
        assert!(report.contains("1 record with to_ids false; --ignore-to-ids"), "{report}");
        assert_eq!(listed(&accept_with(&text, &all)), with_override);
    }
}

#[test]
fn crowdsecs_time_left_becomes_a_deadline() {
    let stream = json!({"new": [decision(1, "192.0.2.1", "3h59m57.6s")], "deleted": [decision(2, "192.0.2.2", "1h")]});
    for text in [stream.to_string(), sample("decisions.csv")] {
        let parsed = accept_with(text, &at_now());
        assert!(!listed(&parsed).contains("192.0.2.2"));
        assert_eq!(deadline(&parsed, "192.0.2.1"), Some(NOW + 14_397_600));
    }
}

#[test]
fn a_stream_reply_gives_its_bans_by_id() {
    let mut captcha = decision(3, "192.0.2.3", "1h");
    captcha["type"] = "captcha".into();
    let mut country = decision(4, "ZZ", "1h");
    country["scope"] = "Country".into();
    let new = [
        decision(1, "192.0.2.0/24", "1m0.5s"),
        decision(2, "192.0.2.2", "-2.6s"),
        captcha,
        country,
        decision(5, "192.0.2", "1h"),
    ];
    let reply = json!({"new": new, "deleted": [decision(6, "192.0.2.6", "-1h")]});
    let decisions = Decisions::read(reply.to_string().as_bytes()).unwrap();
    let [ban] = &decisions.new[..] else { panic!("{decisions:?}") };
    assert_eq!(
        (ban.id, ban.range.to_string(), ban.left),
        (1, "192.0.2.0/24".into(), Duration::from_millis(60_500))
    );
    assert_eq!(decisions.deleted.iter().map(|ban| ban.id).collect::<Vec<_>>(), [2, 6]);
    assert_eq!((decisions.left_out, decisions.invalid), (2, 1));
    assert_eq!(Decisions::read(json!(new).to_string().as_bytes()).unwrap().new, decisions.new);

    for empty in [r#"{"new": null, "deleted": []}"#, "null", "[]"] {
        assert_eq!(Decisions::read(empty.as_bytes()).unwrap(), Decisions::default());
    }
    for partial in [r#"{"new": []}"#, r#"{"new": [], "deleted": ["#, r#"["192.0.2.1"]"#, ""] {
        let error = Decisions::read(partial.as_bytes()).unwrap_err().to_string();
        assert!(!error.contains("192.0.2.1"), "{error}");
    }
}

#[test]
fn records_filed_under_their_numbers_are_one_column() {
    let record = |id: u32| {
        let indicator =
            json!([{"ioc_value": format!("[2001:db8::{id:x}]:443"), "ioc_type": "ip:port"}]);
        (id.to_string(), indicator)
    };
    assert_eq!(accept(Value::Object((0..5000).map(record).collect()).to_string()).len(), 5000);
}

#[test]
fn a_tables_types_are_found_by_their_cells() {
    let rows =
        "Description,About it,\ntool,netscan,\nip,192.0.2.1,\nfile_version,1.0.0.1,\nsha1,abc,\n";
    for header in ["Indicator,Data,Notes", "Indicator_type,Data,Note", "Art,Wert,Notiz"] {
        let parsed = accept_with(format!("{header}\nIP,192.0.2.2,\n{rows}"), &at_now());
        assert_eq!(listed(&parsed), "192.0.2.1 192.0.2.2", "{header}");
    }
    assert!(accept("Indicator,Data,Notes\ndomain,bad.example,\ntool,netscan,").is_empty());
}
