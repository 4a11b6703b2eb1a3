//! Ranges, plain lists, encodings, and what is no list at all.

use std::io::{Cursor, Write};

use blindwall_lists::{NotationError, Options, parse_address, parse_range};
use zip::{ZipWriter, write::SimpleFileOptions};

use crate::{accept, gzip, listed, refuse, refuse_with, sample, samples, summary};

#[test]
fn an_entry_reads_the_same_typed_or_in_a_file() {
    for (text, meaning) in [
        ("192.000.002.010", "192.0.2.10"),
        ("::ffff:192.0.2.7", "192.0.2.7"),
        ("::FFFF:192.000.002.007", "192.0.2.7"),
        ("::ffff:c000:200/120", "192.0.2.0/24"),
        ("192.0.2.0/255.255.255.128", "192.0.2.0/25"),
        ("192.0.2.0 / 24", "192.0.2.0/24"),
        ("192.0.2.0-192.0.2.255", "192.0.2.0/24"),
        ("192.0.2.1\u{a0}\u{2013}\u{a0}192.0.2.9", "192.0.2.1-192.0.2.9"),
        ("\u{200b}192[.]0(.)2[dot]1\u{3000}", "192.0.2.1"),
        ("2001[:]DB8[:][:]1", "2001:db8::1"),
        ("[2001:db8::1]", "2001:db8::1"),
    ] {
        assert_eq!(parse_range(text).unwrap().range.to_string(), meaning);
        assert_eq!(listed(&accept(text)), meaning);
    }
    assert_eq!(parse_address("::ffff:192.0.2.7").unwrap().to_string(), "192.0.2.7");
    assert_eq!(parse_address("192.0.2.0/24"), Err(NotationError::NotSingle));
}

#[test]
fn an_invalid_line_is_reported_with_its_number() {
    for bad in [
        "192.0.2.1/0/admin.php",
        "192.0.2.9-192.0.2.1",
        "192.0.2.1-2001:db8::1",
        "192.0.2.1 - 50",
        "192.0.2.1 -",
        "localhost",
        "192.0.2.1.example.com",
        "192.0.2",
        "192.0.2.256",
        "192.0.2.1000",
        "192.0.2.*",
        "0x7f.0.0.1",
        "192.0.2.0/33",
        "192.0.2.0/",
        "192.0.2.0/255.0.255.0",
        "192.0.2.0 0.0.0.255",
        "192.0.2.1 192.0.2.9",
        "192.0.2.1;192.0.2.9",
        "2001:db8::/129",
        "fe80::1%eth0",
    ] {
        assert!(parse_range(bad).is_err(), "{bad}");
        let list = format!("# list\r\n198.51.100.1\r\n\r\n{bad}\r\n198.51.100.2\r\n");
        let parsed = accept(&list);
        assert_eq!(listed(&parsed), "198.51.100.1 198.51.100.2", "{bad}");
        assert!(parsed.report().to_string().contains("skipped line 4: "), "{bad}");
        refuse_with(&list, &Options { strict: true, ..Options::default() }, "line 4: ");
    }
}

#[test]
fn comments_and_trailing_fields_hold_no_entry() {
    assert_eq!(listed(&accept("; header\n# note\n192.0.2.0/24 ; REF1")), "192.0.2.0/24");
    for line in ["# 192.0.2.9", "// 192.0.2.9", "- scanner", "\t-\t-", ",7,ssh", "; a, 192.0.2.9"] {
        assert_eq!(listed(&accept(format!("192.0.2.1 {line}"))), "192.0.2.1");
    }
}

#[test]
fn overlapping_entries_stay_apart_and_are_counted_once() {
    let parsed = accept("192.0.2.0/24\n192.0.2.128/25\n192.0.2.128-192.0.2.255\n");
    assert_eq!(listed(&parsed), "192.0.2.0/24 192.0.2.128/25 192.0.2.128/25");
    let line = "plain format, 3 entries, 1 duplicate, covering 256 IPv4 and 0 IPv6 addresses";
    assert_eq!(parsed.report().to_string(), line);
    assert_eq!(summary(&accept("0.0.0.0/1\n128.0.0.0/1"))["ipv4_addresses"], "4294967296");
}

#[test]
fn a_network_ends_where_it_should() {
    let range = parse_range("192.0.2.64/26").unwrap().range;
    let inside = [63, 64, 127, 128].map(|last| range.contains([192, 0, 2, last].into()));
    assert_eq!(inside, [false, true, true, false]);
}

#[test]
fn surprising_entries_earn_a_warning() {
    assert!(parse_range("192.0.2.4/24").unwrap().host_bits);
    for (list, meaning, warning) in [
        (
            "\n192.0.2.4/24",
            "192.0.2.0/24",
            "host bits set; the whole network is listed (first on line 2)",
        ),
        ("192.0.2.4:8080", "192.0.2.4", "every port"),
        ("10.0.0.0/8\n192.0.2.1", "10.0.0.0/8 192.0.2.1", "1 entry covers private"),
    ] {
        let parsed = accept(list);
        assert_eq!(listed(&parsed), meaning);
        assert!(parsed.report().to_string().contains(warning), "{}", parsed.report());
    }
}

#[test]
fn every_sample_reads_the_same_however_it_is_saved() {
    for file in std::fs::read_dir(samples()).unwrap() {
        let text = sample(file.unwrap().file_name().to_str().unwrap());
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        let clean = accept(&text);
        for variant in [
            marked.clone().into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.trim_end().into(),
            text.chars().map(|latin| u8::try_from(latin).unwrap()).collect(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
            gzip(&marked),
            gzip(gzip(&text)),
            zip(&[("README.txt", "Hello"), ("lists/list", &text), ("__MACOSX/._list", "")]),
        ] {
            let parsed = accept(variant);
            assert_eq!((&parsed.ranges, &parsed.rules), (&clean.ranges, &clean.rules), "{text}");
            assert_eq!(summary(&parsed)["skipped"], 0);
        }
    }
}

#[test]
fn joined_files_may_have_a_mark_before_any_line() {
    assert_eq!(accept("\u{feff}192.0.2.1\n\u{feff}# b\n\u{feff}192.0.2.2\n\x1a").len(), 2);
}

#[test]
fn a_damaged_or_doubtful_archive_is_refused() {
    let list = sample("plain.txt");
    for packed in [gzip(&list), zip(&[("list", &list)])] {
        for end in 4..packed.len() {
            refuse(&packed[..end], "archive is truncated");
        }
    }
    refuse(zip(&[("block.txt", &list), ("allow.txt", &list)]), "holds 2 files");
    refuse(zip(&[("[Content_Types].xml", "")]), "save it as CSV");
    refuse(gzip(gzip(gzip(&list))), "nest of archives");
    refuse(b"\xfd7zXZ\0", "other than gzip or zip");
}

#[test]
fn no_address_is_fished_out_of_other_text() {
    refuse("\n<!DOCTYPE html>\n<pre>\n192.0.2.1\n192.0.2.2\n192.0.2.3\n192.0.2.4\n", "HTML");
    refuse(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR and so on, for a while", "binary");
    refuse(r#"{"error": "rate limit", "ip": "192.0.2.1"}"#, "error message");
    refuse(r#"{"status": 503}"#, "no address");
    for text in [
        "error code: 503",
        "Access denied, 192.0.2.1",
        "Forbidden\n192.0.2.1",
        "Your IP\n192.0.2.1",
        "192.0.2.1 has been rate limited",
        "Resolving feed.example... 192.0.2.1, 2001:db8::1\nConnecting to feed.example|192.0.2.1|:443\n",
        "192.0.2.1 - - [01/Jan/2030:00:00:00 +0000] \"GET / HTTP/1.1\" 200 5\n".repeat(3).as_str(),
        "Jan  1 00:00:00 host sshd[1]: Failed password from 192.0.2.1 port 22\n".repeat(3).as_str(),
        "0.0.0.0 ads.example\n0.0.0.0 more.example\n",
        format!("{}{}", "192.0.2.1\n".repeat(100), "bad.example\n".repeat(50)).as_str(),
    ] {
        refuse(text, "does not look like a list");
    }
}

#[test]
fn an_empty_source_has_no_entries() {
    for text in ["", "\u{feff}", "\n \n", "# nothing today\n; EOF\n", "[]", "null", "ip,note\n"] {
        assert_eq!(accept(text).len(), 0);
    }
}

fn zip(files: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in files {
        archive.start_file(*name, SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}
