//! The output of `ipset save` and `ipset list`, and scripts of `ipset` commands.

use std::collections::HashMap;
use std::io::Read;

use crate::error::Cause;
use crate::finding::{Details, Finding};
use crate::formats::columns::Columns;
use crate::lines::{self, without_comment};
use crate::notation::{self, WrittenRange, clean, parse_range};
use crate::options::Options;
use crate::tally::Tally;

pub(crate) fn starts(line: &str) -> bool {
    let is_type = |word: &str| ["hash:", "bitmap:", "list:"].iter().any(|t| word.starts_with(t));
    match words(&clean(line))[..] {
        ["create" | "-N", _, kind, ..] | ["Type:", kind] => is_type(kind),
        ["add" | "-A", set, member, ..] => set != "element" && parse_range(member).is_ok(),
        _ => false,
    }
}

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut sets = Columns::default();
    // A set made with `netmask 24` prints each network as its first address.
    let mut lengths = HashMap::new();
    // The set that `ipset list` is describing.
    let mut listed: Option<String> = None;
    lines::for_each(input, |number, line| {
        let line = clean(line);
        let (set, member, extensions) = match (&words(&line)[..], &listed) {
            ([] | ["flush" | "-F" | "swap" | "-W" | "destroy" | "-X" | "COMMIT", ..], _) => {
                return Ok(());
            }
            (["Name:", set], _) => {
                listed = Some(set.to_string());
                return sets.declare(set);
            }
            (["create" | "-N", set, settings @ ..], _) => {
                lengths.extend(netmask(settings).map(|length| (set.to_string(), length)));
                return sets.declare(set);
            }
            (["Header:", settings @ ..], Some(set)) => {
                lengths.extend(netmask(settings).map(|length| (set.clone(), length)));
                return Ok(());
            }
            (["del" | "-D", ..], _) => return Err(Cause::Exception(number, "deletes an entry")),
            (["add" | "-A", set, member, rest @ ..], _) => (*set, *member, rest.to_vec()),
            (["Type:" | "Revision:" | "Size" | "References:" | "Number" | "Members:", ..], _) => {
                return Ok(());
            }
            ([member, rest @ ..], Some(set)) => (set.as_str(), *member, rest.to_vec()),
            _ => return sets.common.add(number, Finding::invalid("not an ipset command")),
        };
        if extensions.contains(&"nomatch") {
            return Err(Cause::Exception(number, "makes an exception with nomatch"));
        }
        let finding = match (parse_range(member), lengths.get(set)) {
            (Err(_), _) if member.contains(',') => {
                Finding::invalid("the set matches more than an address")
            }
            (Ok(written), Some(length)) => notation::single(written.range)
                .and_then(|address| notation::network(address, *length))
                .map(|network| WrittenRange::from(network.range))
                .or(Ok(written))
                .into(),
            (written, _) => written.into(),
        };
        let comment = line.split_once(" comment \"").filter(|_| options.comments);
        let comment = comment.and_then(|(_, rest)| rest.split('"').next());
        sets.add_with(set, number, finding, Details::comment(comment))
    })?;
    sets.choose_sets(options)
}

/// A line's words, without the program's name, its general options and any comments.
fn words(line: &str) -> Vec<&str> {
    let command = line.split(" comment \"").next().unwrap_or_default().trim_ascii();
    let command = if lines::is_comment(command) { "" } else { without_comment(command) };
    (command.split_ascii_whitespace())
        .skip_while(|word| *word == "sudo" || *word == "ipset" || word.ends_with("/ipset"))
        .filter(|word| !matches!(*word, "-exist" | "-!" | "-q" | "-quiet"))
        .collect()
}

fn netmask(settings: &[&str]) -> Option<u8> {
    let pair = settings.windows(2).find(|pair| pair[0] == "netmask")?;
    notation::split_length(pair[1]).map(|(length, _)| length)
}
