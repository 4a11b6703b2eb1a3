//! Sources that would cost too much are refused, by a message that names the limit.

use crate::{accept, gzip, refuse};

/// A gzip file of `start`, then about this many mebibytes of `filler`.
fn bomb(start: &str, filler: &str, mebibytes: usize) -> Vec<u8> {
    [gzip(start), gzip(filler.repeat((1 << 20) / filler.len())).repeat(mebibytes)].concat()
}

#[test]
fn an_endless_line_or_value_is_refused() {
    assert_eq!(accept(format!("192.0.2.1 #{}", "a".repeat(65_000))).len(), 1);
    refuse(format!("192.0.2.1\n192.0.2.2 #{}\n", "a".repeat(66_000)), "line 2 is longer than");
    refuse(bomb("", "a", 2048), "limit of 64 KiB");
    refuse(bomb("define a = { ", "1", 2048), "limit of 64 KiB");
    refuse(bomb("[\"", "a", 2048), "limit of 1 MiB");
    refuse(bomb("[", " ", 2048), "limit of 1 MiB");
    refuse(bomb("ip,note\n192.0.2.1,a\n192.0.2.1,\"", "a\n", 2048), "quote on line 3");
}

#[test]
fn deep_or_wide_json_is_refused() {
    refuse("[".repeat(100_000), "limit of 32 levels");
    refuse("{\"a\":".repeat(100_000), "limit of 32 levels");
    let fields: String = (0..5000).map(|key| format!("{{\"k{key}\": \"192.0.2.1\"}}\n")).collect();
    refuse(fields, "limit of 4096 columns");
}

#[test]
fn an_archive_that_expands_past_the_limit_is_refused() {
    refuse(bomb("", &format!("#{}\n", "a".repeat(4094)), 1025), "limit of 1 GiB");
    refuse(bomb("", "\n", 2048), "limit of 50000000 lines");
}

#[test]
fn a_list_past_the_entry_limit_is_refused() {
    refuse(bomb("", "192.0.2.1\n", 101), "limit of 10000000 entries");
}
