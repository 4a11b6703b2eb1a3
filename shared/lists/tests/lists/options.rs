//! Whether annotations count, and keeping the publisher's comments.

use blindwall_lists::{Annotations, Format, Options};

use crate::{accept, accept_with, listed, sample, summary};

fn as_data() -> Options {
    Options { annotations: Annotations::Ignore, strict: true, ..Options::default() }
}

/// The comment of each range, in order.
fn comments(list: &str) -> Vec<String> {
    let parsed = accept_with(list, &Options { comments: true, ..Options::default() });
    let comment = |range| parsed.comment(range).map_or("", |comment| comment.as_str()).to_owned();
    parsed.ranges.iter().copied().map(comment).collect()
}

#[test]
fn an_ignored_annotation_chooses_nothing() {
    let export = sample("export.txt");
    for format in [None, Some(Format::Plain), Some(Format::Export)] {
        let parsed = accept_with(&export, &Options { format, ..as_data() });
        assert_eq!(listed(&parsed), "192.0.2.0/24 192.0.2.7 2001:db8::7");
        assert!(parsed.rules.is_empty() && !parsed.is_export());
        assert!(summary(&parsed)["warnings"][0].as_str().unwrap().contains("only a comment"));
    }
}

#[test]
fn an_ignored_annotation_cannot_make_the_reader_fail() {
    for extra in [
        "# blindwall export, version 1",
        "# blindwall export, version 99",
        "# blindwall export ends, rules: 7",
        "192.0.2.1 # blindwall[allow list=",
        "192.0.2.1 # blindwall[block list=a until=never]",
    ] {
        for list in [format!("{extra}\n192.0.2.2"), format!("ip,note\n192.0.2.2,a\n{extra}")] {
            let parsed = accept_with(&list, &as_data());
            assert!(listed(&parsed).ends_with("192.0.2.2") && parsed.rules.is_empty(), "{list}");
        }
    }
}

#[test]
fn comments_are_kept_on_request() {
    let list =
        "192.0.2.1 # ssh; twice\n192.0.2.2 ; SBL123\n192.0.2.3 7 // c\n192.0.2.4\n192.0.2.5 #";
    assert_eq!(comments(list), ["ssh; twice", "SBL123", "c", "", ""]);
    let parsed = accept(list);
    assert_eq!(parsed.comment(parsed.ranges[0]), None);
    assert_eq!(comments("192.0.2.1 # first\n192.0.2.1 # second"), ["first", "first"]);
    assert_eq!(
        comments(&format!("192.0.2.1 # a{}", "é".repeat(200))),
        [format!("a{}", "é".repeat(99))]
    );
}

#[test]
fn a_records_description_is_its_comment() {
    for (name, first) in [
        ("table.csv", "loader, stage 2"),
        ("records.jsonl", "REF1"),
        ("guardian.p2p", "Example, Inc: lab #2"),
        ("emule.dat", "Example, Inc"),
        ("ranges.tsv", "Example Net"),
        ("sets.ipset", "nomatch for 203.0.113.1"),
        ("sets.nft", "a, b } # c"),
        ("bundle.json", "Café botnet"),
        ("event.json", "relay"),
        ("decisions.csv", "ssh-bf"),
        ("zeek.intel", "relay"),
        ("rules.iptables", "scanners -j ACCEPT"),
        ("nginx.conf", "relay"),
        ("hosts.deny", "scanners"),
        ("export.rsc", "scanners; address=203.0.113.2"),
        ("groups.rules", "scanners (group 1)"),
    ] {
        assert_eq!(comments(&sample(name))[0], first, "{name}");
    }
}
