//! The elements of named nftables sets: in definitions, `add element` scripts and listings.
//!
//! Rules are passed over, with their anonymous sets: an address there may well be accepted.

use std::io::{BufReader, Read};

use super::columns::Columns;
use crate::error::Cause;
use crate::limits::{MAX_LINE, MAX_VALUES};
use crate::lines;
use crate::notation::{NotationError, clean, parse_range, split_range};
use crate::options::Options;
use crate::tally::{Finding, Tally};

/// What may follow an element without changing which addresses it blocks.
const EXTENSIONS: [&str; 5] = ["timeout", "expires", "counter", "comment", "last"];

pub(super) fn starts(line: &str) -> bool {
    let line = clean(line).replace('=', " = ").replace('{', " { ");
    matches!(
        words(&line)[..],
        ["define" | "redefine", _, "=", ..]
            | ["elements", "=", ..]
            | ["add" | "create" | "flush", "element" | "set" | "table" | "ruleset", ..]
            | ["table" | "set", _, "{", ..]
            | ["table", _, _, "{", ..]
    )
}

/// One statement may hold a whole list on one line, so this reads by punctuation and not by line.
pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut script = Script::default();
    let mut phrase = Vec::new();
    let (mut line, mut phrase_line, mut previous) = (1, 1, 0);
    // The byte that ends the comment or string that is being skipped.
    let mut skip_to = None;
    let (mut marks, mut since_mark) = (0, 0);
    for byte in BufReader::new(input.chain(&b"\n"[..])).bytes() {
        let byte = byte?;
        let line_ends = matches!(byte, b'\r' | b'\n');
        let continued = previous == b'\\' || (previous, byte) == (b'\r', b'\n');
        let in_elements = script.elements.is_some();
        if line_ends {
            skip_to = None;
        }
        since_mark += 1;
        match byte {
            _ if since_mark > MAX_LINE => return Err(Cause::LongLine(line)),
            _ if skip_to.is_some() => skip_to = skip_to.filter(|end| *end != byte),
            b'#' => skip_to = Some(b'\n'),
            b'"' if phrase.trim_ascii_end().ends_with(b"comment") => skip_to = Some(b'"'),
            b'"' if phrase.trim_ascii_end().ends_with(b"prefix") => skip_to = Some(b'"'),
            b'\r' | b'\n' if in_elements || continued => push_space(&mut phrase),
            b'{' | b'}' | b',' | b';' | b'\r' | b'\n' => {
                script.add(clean(&lines::decode(&phrase)).trim_ascii(), byte, phrase_line)?;
                phrase.clear();
                (marks, since_mark) = (marks + 1, 0);
            }
            // A shell script quotes or escapes the braces.
            b' ' | b'\t' | b'"' | b'\'' | b'\\' => push_space(&mut phrase),
            _ => {
                phrase_line = if phrase.is_empty() { line } else { phrase_line };
                phrase.push(byte);
            }
        }
        line += u64::from(line_ends && (previous, byte) != (b'\r', b'\n'));
        since_mark = if line_ends && phrase.is_empty() { 0 } else { since_mark };
        previous = byte;
        if marks.max(line) > MAX_VALUES {
            return Err(Cause::TooManyValues);
        }
    }
    if script.depth > 0 {
        return Err(Cause::Truncated("a brace is never closed".into()));
    }
    script.sets.choose_sets(options.column.as_deref())
}

fn push_space(phrase: &mut Vec<u8>) {
    if phrase.last().is_some_and(|last| *last != b' ') {
        phrase.push(b' ');
    }
}

#[derive(Default)]
struct Script {
    sets: Columns,
    /// How many braces are open.
    depth: usize,
    /// The set whose declaration began last.
    declared: Option<String>,
    /// The set whose elements are being read, and the depth outside them.
    elements: Option<(String, usize)>,
}

impl Script {
    /// Takes the text between two punctuation marks, and the mark that ends it.
    fn add(&mut self, phrase: &str, mark: u8, line: u64) -> Result<(), Cause> {
        match &self.elements {
            // A variable's elements count where it is defined.
            Some(_) if phrase.is_empty() || phrase.starts_with('$') => {}
            Some((set, _)) => self.sets.add(set, line, parse_element(phrase))?,
            None if phrase.is_empty() => {}
            None => self.add_statement(&phrase.replace('=', " = "), mark, line)?,
        }
        match mark {
            b'{' => self.depth += 1,
            b'}' if self.depth == 0 => {
                self.sets.common.add(line, Finding::invalid("a brace that closes nothing"))?;
            }
            b'}' => {
                self.depth -= 1;
                self.elements.take_if(|(_, outside)| *outside == self.depth);
            }
            _ => {}
        }
        Ok(())
    }

    fn add_statement(&mut self, phrase: &str, mark: u8, line: u64) -> Result<(), Cause> {
        let set = match (&words(phrase)[..], mark) {
            (["define" | "redefine", name, "="], b'{') => *name,
            (["add" | "create", "element", .., name], b'{') => *name,
            ([.., "elements", "="], b'{') => self.declared.as_deref().unwrap_or("elements"),
            (["delete" | "destroy", "element", ..], _) => {
                return Err(Cause::Exception(line, "deletes an entry"));
            }
            (["set" | "map", .., name] | ["add" | "create", "set" | "map", .., name], b'{') => {
                self.declared = Some(name.to_string());
                return self.sets.declare(name).map(drop);
            }
            (["define" | "redefine", name, "=", value], _) if parse_range(value).is_ok() => {
                return self.sets.add(name, line, parse_element(value));
            }
            (words, _) if self.depth == 0 && !is_command(words) => {
                return self.sets.common.add(line, Finding::invalid("not an nftables command"));
            }
            _ => return Ok(()),
        };
        self.sets.declare(set)?;
        self.elements = Some((set.into(), self.depth));
        Ok(())
    }
}

fn parse_element(text: &str) -> Finding {
    let (written, rest) = match split_range(text) {
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let next = rest.split(' ').nth(1).filter(|_| rest.starts_with(' '));
    match (next, rest.rsplit_once(':').map(|(_, verdict)| verdict.trim_ascii())) {
        _ if rest.is_empty() => Finding::Range(written),
        (Some("."), _) => Finding::invalid("the set matches more than an address"),
        (_, Some("drop")) => Finding::Range(written),
        (_, Some(_)) => Finding::invalid("a map's element that does not drop"),
        (Some(word), _) if EXTENSIONS.contains(&word) => Finding::Range(written),
        _ => Err(NotationError::Trailing).into(),
    }
}

/// Whether words outside any brace could start a command, or go on with a rule after a brace.
fn is_command(words: &[&str]) -> bool {
    words.first().is_none_or(|word| word.bytes().all(|byte| byte.is_ascii_lowercase()))
}

fn words(phrase: &str) -> Vec<&str> {
    let program = |word: &&str| matches!(*word, "sudo" | "nft") || word.ends_with("/nft");
    phrase.split_ascii_whitespace().skip_while(program).collect()
}
