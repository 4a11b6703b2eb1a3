//! Lists as `load` and `inspect` meet them: good, doubtful, hostile and enormous.

use std::fs;
use std::process::Command;

use blindwall_testbed::{Admin, Cluster, files_under};

use crate::support::{
    Mirrored, all_numbered, assert_mentions, listed, numbered, real_lists, span, spans,
};

#[test]
fn inspect_gives_the_independent_counts_of_real_lists() {
    let Some(folder) = real_lists("counts of real lists") else { return };
    let expected = fs::read_to_string(folder.join("EXPECTED.tsv")).unwrap();
    assert_eq!(expected.lines().skip(1).count(), 15);
    for row in expected.lines().skip(1) {
        let name = row.split('\t').next().unwrap();
        let json =
            Admin::offline(&["inspect", "--json", &folder.join(name).to_string_lossy()]).ok();
        let json: serde_json::Value = serde_json::from_str(&json).unwrap();
        let [ipv4, ipv6] = ["ipv4_addresses", "ipv6_addresses"].map(|k| json[k].as_str().unwrap());
        assert_eq!(format!("{name}\t{}\t{ipv4}\t{ipv6}", json["entries"]), row);
    }
}

#[test]
fn inspect_says_what_an_empty_result_left_out() {
    let event =
        r#"{"Event": {"Attribute": [{"type": "ip-dst", "value": "192.0.2.1", "to_ids": false}]}}"#;
    let refusal = Admin::offline(&["inspect", "-"]).stdin(event).refused();
    assert_mentions(&refusal, &["is empty", "--ignore-to-ids"]);
    let taken = Admin::offline(&["inspect", "-", "--ignore-to-ids"]).stdin(event).ok();
    assert_mentions(&taken, &["1 entry"]);
}

#[test]
fn bad_downloads_leave_the_old_list() {
    let cluster = Mirrored::loaded(Cluster::start());
    let version = cluster.status().version;
    let mut downloads: Vec<Vec<u8>> = vec![
        "".into(),
        "<!DOCTYPE html>\n<html><body>Your address, 192.0.2.1, is blocked.</body></html>".into(),
        "429 Too Many Requests\n".into(),
        "Connecting to 192.0.2.1:443... connected.\nHTTP request sent, awaiting response\n".into(),
    ];
    if let Some(folder) = real_lists("real bad downloads") {
        let real = files_under(&folder.join("bad-downloads"));
        assert!(!real.is_empty());
        downloads.extend(real.into_iter().map(|(_, bytes)| bytes));
    }
    for download in downloads {
        assert_ne!(cluster.admin(&["load", "-"]).stdin(download).refused(), "");
    }
    assert_mentions(&cluster.admin(&["load", "no-such-file"]).refused(), &["no-such-file"]);
    assert_eq!(cluster.status().version, version);
    cluster.verify();
}

#[test]
fn guards_refuse_a_doubtful_list_until_it_is_forced() {
    let mut cluster = Mirrored::new(Cluster::start());
    let ten: String = all_numbered(0..10).iter().map(|span| format!("{span}\n")).collect();
    let doubtful = [(1000, &*ten), (1, ""), (1, "0.0.0.0/1\n128.0.0.0/1\n")];
    for (former_size, list) in doubtful {
        cluster.replace("default", all_numbered(0..former_size));
        assert_mentions(&cluster.admin(&["load", "-"]).stdin(list).refused(), &["--force"]);
        cluster.verify();

        cluster.admin(&["load", "-", "--force"]).stdin(list).ok();
        cluster.model.load("default", false, spans(list));
        cluster.verify();
    }
    assert_mentions(
        &cluster.admin(&["load", "-", "--list", "v6"]).stdin("::/1").refused(),
        &["--force"],
    );
}

#[test]
fn a_few_bad_lines_are_a_warning_unless_strict() {
    let mut cluster = Mirrored::new(Cluster::start());
    let good: String = all_numbered(0..50).iter().map(|span| format!("{span}\n")).collect();
    let list = good + "example.org\n10.0.0.0/8\n";
    assert_mentions(
        &cluster.admin(&["load", "-", "--strict"]).stdin(&*list).refused(),
        &["line 51"],
    );
    cluster.verify();

    let loaded = cluster.admin(&["load", "-"]).stdin(list).run().expect(0);
    assert_mentions(&loaded.stderr, &["line 51", "private"]);
    cluster.model.load("default", false, all_numbered(0..50));
    cluster.model.add("default", false, span("10.0.0.0/8"));
    cluster.verify();
}

#[test]
fn a_dry_run_shows_the_difference_and_changes_nothing() {
    let mut cluster = Mirrored::new(Cluster::start());
    cluster.replace("default", all_numbered(0..3));
    let version = cluster.status().version;
    let list = format!("{}\n{}\n{}\n", numbered(1), numbered(2), numbered(9));
    let shown = cluster.admin(&["load", "-", "--dry-run"]).stdin(list).ok();
    let sign = |number| {
        let entry = numbered(number).to_string();
        let line = shown.lines().find(|line| line.split([' ', '+', '-']).any(|word| word == entry));
        line.and_then(|line| line.chars().next())
    };
    assert_eq!([sign(0), sign(1), sign(9)], [Some('-'), None, Some('+')], "{shown}");
    assert_eq!(cluster.status().version, version);
    cluster.verify();
}

#[test]
fn what_list_prints_loads_back_to_the_same_rules() {
    let cluster = Mirrored::loaded(Cluster::start());
    cluster.admin(&["add", "192.0.2.70", "--allow", "--list", "default"]).ok();
    cluster.admin(&["add", "198.51.100.1", "--comment", "a scan", "--list", "default"]).ok();
    let printed = cluster.admin(&["list"]).ok();
    cluster.admin(&["unload", "default"]).ok();
    assert_eq!(cluster.admin(&["list"]).ok(), "");

    cluster.admin(&["load", "-"]).stdin(&*printed).ok();
    assert_eq!(cluster.admin(&["list"]).ok(), printed);
    let model = listed(&cluster);
    cluster.assert_matches(&model, &model.edges());
}

#[test]
fn hostile_comments_and_list_names_stay_harmless_text() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let hostile = ["=cmd|' /C calc'!A0", "\x1b[2J\x07", "x\n0.0.0.0/1\r", "\u{202e}\"]\u{9b}"];
    for text in hostile {
        let ban = cluster.fresh();
        cluster.admin(&["add", &ban.to_string(), "--comment", text]).ok();
        cluster.model.add("manual", false, ban);
        let named = cluster.admin(&["add", "198.51.100.1", "--list", text]).run();
        assert!(matches!(named.code, Some(1 | 2)), "{named:?}");
        assert_harmless(&named.stderr);
        assert_harmless(&cluster.admin(&["why", &ban.to_string()]).ok());
    }
    let export = cluster.admin(&["export"]).ok();
    assert_harmless(&export);
    assert_harmless(&cluster.admin(&["list"]).ok());
    cluster.admin(&["import", "-"]).stdin(&*export).ok();
    assert_eq!(cluster.admin(&["export"]).ok(), export);
    cluster.verify();
}

#[test]
fn lists_past_a_limit_are_refused_under_a_memory_cap() {
    let comments = format!("# {}\n", "x".repeat(1021)).repeat(1024);
    let enormous = [
        (gzip("1".repeat(1 << 20)).repeat(512), "limit", 128),
        ("[".repeat(10 << 20).into_bytes(), "deep", 128),
        ([gzip("192.0.2.1\n".into()), gzip(comments).repeat(1025)].concat(), "1 GiB", 128),
        (gzip("192.0.2.1\n".repeat(100_000)).repeat(101), "10000000", 1024),
    ];
    for (list, limit, megabytes) in enormous {
        let inspect = Admin::offline(&["inspect", "-"]).stdin(list).memory_cap(megabytes << 20);
        assert_mentions(&inspect.refused(), &[limit]);
    }
}

#[test]
fn configuration_files_take_windows_line_ends_and_refuse_misspelt_keys() {
    let cluster = Cluster::builder().init();
    for path in [cluster.admin_config(), cluster.server(1).config()] {
        let text = fs::read_to_string(&path).unwrap();
        fs::write(path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    }
    cluster.start_all();

    let text = fs::read_to_string(cluster.admin_config()).unwrap();
    fs::write(cluster.admin_config(), text.replace('\u{feff}', "treshold = 2\n")).unwrap();
    assert_mentions(&cluster.admin(&["list"]).refused(), &["treshold"]);
    cluster.server(2).kill();
    cluster.server(2).configure("lisen", "\"127.0.0.1:1\"");
    cluster.server(2).start();
    assert!(!cluster.server(2).wait_for_exit().success());
    assert_mentions(&cluster.server(2).log(), &["lisen"]);
}

#[track_caller]
fn assert_harmless(printed: &str) {
    let dangerous = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
    assert!(!printed.contains(dangerous), "{printed:?}");
    let mut cells = printed.split(['\n', ',', ';', '\t', '"']);
    assert!(!cells.any(|cell| cell.starts_with('=') || cell.starts_with("0.0.0.0")), "{printed:?}");
}

/// One gzip member. Members can be joined, which makes a huge list cheaply.
fn gzip(text: String) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let output = Command::new("gzip").arg("--stdout").arg(file.path()).output().unwrap();
    assert!(output.status.success());
    output.stdout
}
