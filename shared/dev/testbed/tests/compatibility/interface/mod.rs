//! What scripts, files and dashboards rely on. Each record has one fact of release 1 a line.
//!
//! Today's programs must bear out every line, and may offer more.

mod command_lines;
mod outputs;
mod settings;

use std::collections::BTreeSet;
use std::fs;

use blindwall_testbed::{Programs, isolated};

use crate::{isolated_on_request, recorded, release_1};

type Facts = BTreeSet<String>;

const COMMAND_LINES: &str = "command-lines.txt";
const SETTINGS: &str = "settings.txt";
const OUTPUTS: &str = "outputs.txt";

/// The names that `--format` and a feed's `format` take. No help text has them all.
const FORMATS: &str = "plain text netset ranges dshield peerguardian p2p emule dat csv tsv json \
                       jsonl ndjson ipset nftables nft export";

#[test]
fn every_command_and_flag_is_accepted() {
    isolated(|| require(COMMAND_LINES, |line| command_lines::try_out(&Programs::current(), line)));
}

#[test]
fn every_configuration_key_is_read() {
    isolated(|| {
        let folders = settings::Folders::init(&Programs::current());
        require(SETTINGS, |line| folders.try_out(line));
    });
}

#[test]
fn every_json_field_route_and_metric_appears() {
    isolated(|| {
        let seen = outputs::observe(&Programs::current());
        require(OUTPUTS, |line| seen.get(line).map(drop).ok_or("it did not appear".into()));
    });
}

#[test]
#[ignore = "rewrites the record; `make record-release-1` runs it"]
fn record() {
    isolated_on_request(|| {
        let programs = release_1();
        let write = |name: &str, facts: Facts| {
            let text: String = facts.into_iter().map(|fact| fact + "\n").collect();
            fs::write(recorded(name), text).unwrap();
        };
        write(COMMAND_LINES, command_lines::from_help(&programs));
        write(SETTINGS, settings::Folders::init(&programs).documented());
        write(OUTPUTS, outputs::observe(&programs));
    });
}

/// Tries each line of a record, and fails with all those that are no longer true.
fn require(record: &str, try_out: impl Fn(&str) -> Result<(), String>) {
    let text = fs::read_to_string(recorded(record)).unwrap();
    assert!(!text.is_empty(), "{record} is empty");
    let failure = |line| Some(format!("{line}\n    {}", try_out(line).err()?));
    let broken: Vec<_> = text.lines().filter_map(failure).collect();
    assert!(broken.is_empty(), "release 1 is broken, by {record}:\n{}", broken.join("\n"));
}
