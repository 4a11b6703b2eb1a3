//! nftables: the elements of named sets, and the addresses that rules drop.
//!
//! The rules also say what each set is for, so one that they accept is never read as a blocklist.

use std::io::{BufReader, Read};

use super::nft_rule::Rule;
use crate::error::Cause;
use crate::finding::{Details, Finding};
use crate::formats::columns::Columns;
use crate::limits::{MAX_COLUMNS, MAX_LINE, MAX_VALUES};
use crate::lines;
use crate::notation::{NotationError, clean, parse_range, split_range};
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

/// What may follow an element without changing which addresses it blocks.
const EXTENSIONS: [&str; 5] = ["timeout", "expires", "counter", "comment", "last"];
const FAMILIES: [&str; 6] = ["ip", "ip6", "inet", "bridge", "netdev", "arp"];

pub(crate) fn starts(line: &str) -> bool {
    let line = clean(line).replace('=', " = ").replace('{', " { ");
    matches!(
        words(&line)[..],
        ["define" | "redefine", _, "=", ..]
            | ["elements", "=", ..]
            | ["add" | "create" | "flush", "element" | "set" | "table" | "ruleset" | "rule", ..]
            | ["table" | "set", _, "{", ..]
            | ["table", _, _, "{", ..]
    )
}

/// One statement may hold a whole list on one line, so this reads by punctuation and not by line.
pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut script = Script { wanted: options.action, ..Script::default() };
    let mut phrase = Vec::new();
    let mut comment = Vec::new();
    let mut line = 1;
    let mut phrase_line = 1;
    let mut previous = 0;
    // The byte that ends the comment or string that is being skipped.
    let mut skip_to = None;
    let mut marks = 0;
    let mut since_mark = 0;
    for byte in BufReader::new(input.chain(&b"\n"[..])).bytes() {
        let byte = byte?;
        let line_ends = matches!(byte, b'\r' | b'\n');
        let continued = previous == b'\\' || (previous, byte) == (b'\r', b'\n');
        let in_list = script.is_in_list();
        if line_ends {
            skip_to = None;
        }
        since_mark += 1;
        match byte {
            _ if since_mark > MAX_LINE => return Err(Cause::LongLine(line)),
            _ if skip_to == Some(b'"') && byte != b'"' => comment.push(byte),
            _ if skip_to.is_some() => skip_to = skip_to.filter(|end| *end != byte),
            b'#' => skip_to = Some(b'\n'),
            b'"' if phrase.trim_ascii_end().ends_with(b"comment") => skip_to = Some(b'"'),
            b'"' if phrase.trim_ascii_end().ends_with(b"prefix") => skip_to = Some(b'"'),
            b'\r' | b'\n' if in_list || continued => push_space(&mut phrase),
            b'{' | b'}' | b',' | b';' | b'\r' | b'\n' => {
                let remark = options.comments.then(|| lines::decode(&comment));
                let text = lines::decode(&phrase);
                script.add(clean(&text).trim_ascii(), remark.as_deref(), byte, phrase_line)?;
                phrase.clear();
                comment.clear();
                marks += 1;
                since_mark = 0;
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
    script.finish(options)
}

fn push_space(phrase: &mut Vec<u8>) {
    if phrase.last().is_some_and(|last| *last != b' ') {
        phrase.push(b' ');
    }
}

#[derive(Default)]
struct Script {
    wanted: Action,
    sets: Columns,
    /// The addresses that stand in rules.
    inline: Tally,
    /// Each variable that gives a set elements, with that set.
    includes: Vec<(String, String)>,
    /// How many braces are open.
    depth: usize,
    /// The set whose declaration began last.
    declared: Option<String>,
    /// The set whose elements are being read, and the depth outside them.
    elements: Option<(String, usize)>,
    /// The depth outside the chain that is being read.
    chain: Option<usize>,
    rule: Option<Rule>,
}

impl Script {
    /// Whether a line's end is only a blank here.
    fn is_in_list(&self) -> bool {
        self.elements.is_some() || self.rule.as_ref().is_some_and(|rule| rule.depth > 0)
    }

    /// Takes the text between two punctuation marks, with any comment, and the mark that ends it.
    fn add(
        &mut self,
        phrase: &str,
        comment: Option<&str>,
        mark: u8,
        line: u64,
    ) -> Result<(), Cause> {
        match (&self.elements, phrase.strip_prefix('$')) {
            _ if phrase.is_empty() => {}
            (Some(_), Some(_)) if self.includes.len() == MAX_COLUMNS => {
                return Err(Cause::TooManyColumns);
            }
            // A variable's elements count where it is defined.
            (Some((set, _)), Some(variable)) => self.includes.push((variable.into(), set.clone())),
            (Some((set, _)), None) => {
                self.sets.add_with(set, line, parse_element(phrase), Details::comment(comment))?;
            }
            (None, _) => match words(phrase)[..] {
                ref words if self.chain.is_some() || self.rule.is_some() => {
                    self.rule.get_or_insert_default().add(words, line)?;
                }
                ["add" | "insert", "rule", family, ref rest @ ..] => {
                    // The family is optional, and the table and the chain follow it.
                    let names = if FAMILIES.contains(&family) { 2 } else { 1 };
                    self.rule
                        .insert(Rule::default())
                        .add(rest.get(names..).unwrap_or_default(), line)?;
                }
                ["chain", _] if mark == b'{' => self.chain = Some(self.depth),
                _ => self.add_statement(&phrase.replace('=', " = "), mark, line)?,
            },
        }
        self.add_mark(mark, line)
    }

    fn add_mark(&mut self, mark: u8, line: u64) -> Result<(), Cause> {
        match (&mut self.rule, mark) {
            (Some(rule), b'{') => rule.depth += 1,
            (Some(rule), b'}') if rule.depth > 0 => rule.close_brace(),
            (Some(rule), _) if mark == b',' || rule.depth > 0 => {}
            _ => {
                if let Some(rule) = self.rule.take() {
                    rule.finish(&mut self.inline, &mut self.sets, self.wanted)?;
                }
            }
        }
        match mark {
            b'{' => self.depth += 1,
            b'}' if self.depth == 0 => {
                self.sets.common.add(line, Finding::invalid("a brace that closes nothing"))?;
            }
            b'}' => {
                self.depth -= 1;
                self.elements.take_if(|(_, outside)| *outside == self.depth);
                self.chain.take_if(|outside| *outside == self.depth);
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(mut self, options: &Options) -> Result<Tally, Cause> {
        if self.depth > 0 {
            return Err(Cause::Truncated("a brace is never closed".into()));
        }
        // A variable is defined before it is included, so this order follows a chain of them.
        for (variable, set) in self.includes.iter().rev() {
            self.sets.add_uses(variable, self.sets.uses(set))?;
        }
        if options.named_columns().is_some() {
            self.sets.common.absorb_unlisted(self.inline);
        } else {
            let note =
                (self.inline.len() > 0).then(|| "read the addresses that stand in rules".into());
            self.sets.common.notes.extend(note);
            self.sets.common.absorb(self.inline);
        }
        self.sets.choose_sets(options)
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
                return self.sets.declare(name);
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
