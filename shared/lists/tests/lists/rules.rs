//! Rule lines and exports.

use blindwall_lists::{Action, Comment, Format, ListName, Options, write_export};

use crate::{accept, accept_with, refuse, refuse_with, sample, summary};

/// The time at which the sample export was written.
const NOW: u64 = 1_899_999_910_000;

#[test]
fn an_export_is_written_as_it_was_read() {
    let text = sample("export.txt");
    let parsed = accept(&text);
    assert!(parsed.is_export());
    let [_, partner, ban] = &parsed.rules[..] else { panic!("{:?}", parsed.rules) };
    assert_eq!(partner.action, Action::Allow);
    assert_eq!(partner.comment.as_ref().unwrap().as_str(), "=partner's \"mail\" host");
    assert_eq!((ban.list.as_str(), ban.deadline), ("ssh", Some(1_900_000_000_001)));
    let mut written = Vec::new();
    write_export(&mut written, &parsed.rules, NOW).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), text);
    assert_eq!(accept(text.repeat(2)).rules.len(), 6);
}

#[test]
fn an_export_of_no_rules_is_valid() {
    let mut written = Vec::new();
    write_export(&mut written, &[], NOW).unwrap();
    let parsed = accept(written);
    assert_eq!((parsed.is_export(), parsed.len()), (true, 0));
}

#[test]
fn an_export_that_is_not_whole_is_refused() {
    let text = sample("export.txt");
    for end in text.find('\n').unwrap()..text.trim_end().len() {
        refuse(&text[..end], "export");
    }
    for line in text.split_inclusive('\n') {
        refuse(text.replace(line, ""), "export");
    }
    refuse(text.replace("version 1", "version 2"), "upgrade");
    refuse(text.replace("list=ssh", "list=/"), "line 4");
    refuse(format!("{text}192.0.2.9\n"), "after its last line");
    let told = Options { format: Some(Format::Export), ..Options::default() };
    refuse_with("192.0.2.1", &told, "export");
}

#[test]
fn a_damaged_annotation_is_no_block_rule() {
    let good = "192.0.2.1 # blindwall[block list=a]\n192.0.2.2 # blindwall[block list=a]\n";
    let line = "192.0.2.7 # blindwall[allow list=a until=2030-01-01T00:00:00.000Z]";
    let annotation = line.find('#').unwrap()..line.len();
    let cut = annotation.clone().map(|at| line[..(at + 1).min(line.len() - 1)].to_owned());
    let spoilt = annotation.map(|at| format!("{}?{}", &line[..at], &line[at + 1..]));
    for damaged in cut.chain(spoilt) {
        let parsed = accept(format!("{good}{damaged}"));
        assert_eq!((parsed.len(), &summary(&parsed)["skipped"]), (2, &1.into()), "{damaged}");
    }
}

#[test]
fn other_peoples_comments_are_not_annotations() {
    let parsed = accept("192.0.2.1 # allow\n192.0.2.2 # list=a until=never\n192.0.2.3 # blindwall");
    assert_eq!((parsed.ranges.len(), parsed.rules.len()), (3, 0));
}

#[test]
fn no_format_option_turns_an_allow_rule_into_a_block_rule() {
    for format in [Format::Plain, Format::Csv] {
        let told = Options { format: Some(format), ..Options::default() };
        let parsed = accept_with("192.0.2.7 # blindwall[allow list=a]", &told);
        assert_eq!((parsed.ranges.len(), parsed.rules[0].action), (0, Action::Allow));
    }
}

#[test]
fn names_and_comments_stay_harmless() {
    for name in ["", "=cmd", "-a", ".a", "a b", "a\n", "é", &"a".repeat(65)] {
        assert!(name.parse::<ListName>().is_err(), "{name}");
        assert!(serde_json::from_value::<ListName>(name.into()).is_err(), "{name}");
    }
    assert!("".parse::<Comment>().is_err() && "é".repeat(101).parse::<Comment>().is_err());

    let comment: Comment = "=A1, @b\n\x1b[2J\u{202e}é".parse().unwrap();
    assert_eq!(comment.to_string(), r"=A1, @b\n\u{1b}[2J\u{202e}é");
    let mut rule = accept(sample("export.txt")).rules.remove(0);
    rule.comment = Some(comment);
    let line = rule.line(NOW).to_string();
    assert!(line.ends_with(r#" comment="\u003dA1, \u0040b\u000a\u001b[2J\u202eé"]"#), "{line}");
}
