//! JSON and JSON Lines of any shape, read as a stream.
//!
//! Every string counts towards the column named by its keys, such as `prefixes.ip_prefix`.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Bytes, Read};

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::{self, Deserialize, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::cell::{join_ends, join_length, parse_cell, parse_typed};
use super::columns::Columns;
use super::names::{self, Role};
use crate::error::{CHECK_DOWNLOAD, Cause};
use crate::limits::{MAX_DEPTH, MAX_VALUE, MAX_VALUES};
use crate::options::Options;
use crate::tally::{Finding, Tally};

/// Where CrowdSec and MISP keep what is to be blocked. Their other addresses are context.
const KNOWN_FIELDS: [&str; 2] = ["decisions.value", "Attribute.value"];
/// How many fields of an object are considered together.
const RECORD_FIELDS: usize = 128;
/// The longest string or key that is kept. No range comes near it.
const MAX_TEXT: usize = 256;

pub(super) fn starts(line: &str) -> bool {
    let opens = |rest: &str| rest.is_empty() || rest.starts_with(['{', '[', ']', '"']);
    line == "null"
        || line.starts_with('{')
        || line.strip_prefix('[').is_some_and(|rest| opens(rest.trim_start()))
}

pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let position = Position { line: Cell::new(1), in_value: Cell::new(0) };
    // The parser would refuse the whole list for one legacy byte in a description.
    let input = DecodeReaderBytesBuilder::new().encoding(Some(UTF_8)).build(input);
    let input = Metered { bytes: BufReader::new(input).bytes(), position: &position };
    let mut parser = serde_json::Deserializer::from_reader(input);
    let mut walk = Walk::new(&position, options.comments);
    loop {
        match parser.end() {
            Ok(()) => return walk.finish(options.column.as_deref()),
            Err(error) if error.is_io() => return Err(explain(error)),
            Err(_more_follows) => {}
        }
        walk.documents += 1;
        match (Node { walk: &mut walk, in_array: false }).deserialize(&mut parser) {
            Ok(Some(text)) => walk.add("", position.line.get(), parse_cell(&text))?,
            Ok(None) => {}
            Err(error) => return Err(walk.failure.unwrap_or_else(|| explain(error))),
        }
    }
}

fn explain(error: serde_json::Error) -> Cause {
    match error.classify() {
        serde_json::error::Category::Io => io::Error::from(error).into(),
        serde_json::error::Category::Eof => {
            Cause::Truncated(format!("the JSON breaks off on line {}", error.line()))
        }
        _ => Cause::Json(error),
    }
}

/// What has been seen so far.
struct Walk<'a> {
    position: &'a Position,
    comments: bool,
    columns: Columns,
    /// The keys that lead to the current value, with dots between.
    path: String,
    depth: usize,
    values: u64,
    documents: u64,
    has_array: bool,
    /// A document has a field that error replies have.
    has_complaint: bool,
    /// Spamhaus's records, since its last trailer.
    untrailed: u64,
    has_spamhaus_id: bool,
    /// The parser's errors can carry only a string.
    failure: Option<Cause>,
}

/// A string, number or boolean in an object, with the line that it is on.
struct Field {
    key: String,
    text: String,
    line: u64,
}

impl<'a> Walk<'a> {
    fn new(position: &'a Position, comments: bool) -> Self {
        Self {
            position,
            comments,
            columns: Columns::default(),
            path: String::new(),
            depth: 0,
            values: 0,
            documents: 0,
            has_array: false,
            has_complaint: false,
            untrailed: 0,
            has_spamhaus_id: false,
            failure: None,
        }
    }

    fn finish(mut self, wanted: Option<&str>) -> Result<Tally, Cause> {
        let known = KNOWN_FIELDS.into_iter().find(|field| self.columns.has(field));
        let lone_reply = self.documents == 1 && !self.has_array;
        if self.has_complaint && (lone_reply || !self.columns.has_ranges()) {
            return Err(Cause::NotAList("an error message in JSON", CHECK_DOWNLOAD));
        } else if !self.columns.has_ranges() && !self.columns.is_empty() && known.is_none() {
            return Err(Cause::NotAList("JSON that holds no address", CHECK_DOWNLOAD));
        } else if self.has_spamhaus_id && self.untrailed > 0 {
            let warning = "the trailer that counts the records is missing; it may be truncated";
            self.columns.common.warnings.push(warning.into());
        }
        self.columns.choose(wanted.or(known), "fields")
    }

    /// Counts the fields of one object, some of which make a range only together.
    fn add_record(&mut self, fields: &[Field]) -> Result<(), Cause> {
        let get = |key: &str| fields.iter().find(|field| field.key == key).map(|f| f.text.as_str());
        if self.depth == 1 {
            if let (Some("metadata"), Some(records)) = (get("type"), get("records")) {
                return self.check_trailer(records);
            }
            self.untrailed += 1;
            self.has_spamhaus_id |= get("sblid").is_some();
        }
        // CrowdSec's captchas and simulated bans block nothing.
        let decision =
            get("scope").is_some() && get("value").is_some() && get("duration").is_some();
        let is_ban = get("type").is_none_or(|kind| names::same(kind, "ban"));
        let idle = decision && (!is_ban || get("simulated") == Some("true"));
        let with = |role| fields.iter().find(|field| names::role(&field.key) == role);

        let described = self.comments.then(|| names::description(fields.iter().map(|f| &f.key)));
        let comment = described.flatten().map(|at| fields[at].text.as_str());
        let findings: Vec<_> = fields.iter().map(|field| parse_cell(&field.text)).collect();
        let has_end = fields.iter().zip(&findings).any(|(field, finding)| {
            finding.written().is_some()
                && matches!(names::role(&field.key), Role::Start | Role::End)
        });
        let span = if has_end { with(Role::Start).zip(with(Role::End)) } else { None };
        let span = span.filter(|(start, _)| !names::may_be_sender(&start.key));
        for (field, finding) in fields.iter().zip(findings) {
            let is = |other: &Field| other.key == field.key;
            let finding = match span {
                _ if idle => Finding::Other,
                Some((start, end)) if is(start) => join_ends(&start.text, &end.text),
                Some((_, end)) if is(end) => continue,
                _ if field.text.is_empty() => continue,
                _ if field.text.starts_with("255.") && names::is_length(&field.key, false) => {
                    continue;
                }
                _ if finding.written().is_some() => with_length(field, fields).unwrap_or(finding),
                _ if is_value(&field.key) => {
                    let kind = get("scope").or_else(|| Some(&with(Role::Kind)?.text));
                    parse_typed(&field.text, kind.unwrap_or_default())
                }
                _ => finding,
            };
            let outer = self.enter(&field.key);
            self.columns.add_commented(&self.path, field.line, finding, comment)?;
            self.path.truncate(outer);
        }
        Ok(())
    }

    fn check_trailer(&mut self, counted: &str) -> Result<(), Cause> {
        let read = std::mem::take(&mut self.untrailed);
        let Ok(counted) = counted.parse::<u64>() else { return Ok(()) };
        let mismatch = format!("its trailer counts {counted} records, but it holds {read}");
        if counted > read {
            return Err(Cause::Truncated(mismatch));
        } else if counted < read && self.columns.common.warnings.is_empty() {
            self.columns.common.warnings.push(mismatch);
        }
        Ok(())
    }

    fn add(&mut self, key: &str, line: u64, finding: Finding) -> Result<(), Cause> {
        let outer = self.enter(key);
        let added = self.columns.add(&self.path, line, finding);
        self.path.truncate(outer);
        added
    }

    /// Extends the path, and returns the length to cut it back to.
    fn enter(&mut self, key: &str) -> usize {
        let outer = self.path.len();
        if outer > 0 && !key.is_empty() {
            self.path.push('.');
        }
        self.path.push_str(key);
        outer
    }

    /// Reads the value under a key, and keeps it with its neighbours if it is a scalar.
    fn field<E: de::Error>(
        &mut self,
        key: String,
        fields: &mut Vec<Field>,
        next: impl FnOnce(Node) -> Result<Option<String>, E>,
    ) -> Result<(), E> {
        let outer = self.enter(&key);
        let text = next(Node { walk: self, in_array: false })?;
        self.path.truncate(outer);
        fields.extend(text.map(|text| Field { key, text, line: self.position.line.get() }));
        if fields.len() == RECORD_FIELDS {
            self.attempt(|walk| walk.add_record(&std::mem::take(fields)))?;
        }
        Ok(())
    }

    fn attempt<E: de::Error>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), Cause>,
    ) -> Result<(), E> {
        step(self).map_err(|cause| {
            self.failure = Some(cause);
            E::custom("refused")
        })
    }
}

fn is_value(key: &str) -> bool {
    key.starts_with(['v', 'V', 'i', 'I']) && names::role(key) == Role::Value
}

/// Reads `{"network": "192.0.2.0", "prefix_length": 24}`.
fn with_length(address: &Field, fields: &[Field]) -> Option<Finding> {
    fields.iter().filter(|field| field.key != address.key).find_map(|field| {
        let numeric = field.text.starts_with(|first: char| first.is_ascii_digit() || first == '/');
        let finding = (numeric && names::is_length(&field.key, true))
            .then(|| join_length(&address.text, &field.text))?;
        names::is_length(&field.key, !finding.written()?.host_bits).then_some(finding)
    })
}

/// The reader of one value. It yields a scalar's text, and counts a container's contents itself.
struct Node<'a, 'p> {
    walk: &'a mut Walk<'p>,
    in_array: bool,
}

impl<'de> DeserializeSeed<'de> for Node<'_, '_> {
    type Value = Option<String>;

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        let Self { walk, in_array } = self;
        walk.position.in_value.set(0);
        walk.values += 1;
        walk.depth += 1;
        walk.attempt(|walk| match (walk.values, walk.depth) {
            (values, _) if values > MAX_VALUES => Err(Cause::TooManyValues),
            (_, depth) if depth > MAX_DEPTH => Err(Cause::DeepJson),
            _ => Ok(()),
        })?;
        let text = parser.deserialize_any(Node { walk, in_array })?;
        walk.depth -= 1;
        Ok(text)
    }
}

impl<'de> Visitor<'de> for Node<'_, '_> {
    type Value = Option<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Some(text[..text.floor_char_boundary(MAX_TEXT)].into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Some(number.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Some(number.to_string()))
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(value.then(|| "true".into()))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let Self { walk, in_array } = self;
        for number in 1u64.. {
            // An array in an array is a row, whose columns go by number.
            let outer = if in_array { walk.enter(&number.to_string()) } else { walk.path.len() };
            let element = array.next_element_seed(Node { walk, in_array: true })?;
            walk.has_array |= element.is_some();
            if let Some(Some(text)) = &element {
                walk.attempt(|walk| walk.add("", walk.position.line.get(), parse_cell(text)))?;
            }
            walk.path.truncate(outer);
            if element.is_none() {
                break;
            }
        }
        Ok(None)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let walk = self.walk;
        let mut fields = Vec::new();
        while let Some(Key(mut key)) = object.next_key()? {
            if walk.depth == 1 && key == "nftables" {
                let cause = Cause::NotAList("nft's JSON", "give the output of nft without -j");
                walk.attempt(|_| Err(cause))?;
            }
            let complaint = matches!(key.as_str(), "error" | "errors" | "message" | "detail");
            walk.has_complaint |= walk.depth == 1 && complaint;
            if let finding @ Finding::Range(_) = parse_cell(&key) {
                key = "(key)".into();
                walk.attempt(|walk| walk.add(&key, walk.position.line.get(), finding))?;
                key = "(value)".into();
            }
            walk.field(key, &mut fields, |node| object.next_value_seed(node))?;
        }
        walk.attempt(|walk| walk.add_record(&fields))?;
        Ok(None)
    }
}

/// An object's key, cut to a length that is cheap to keep.
struct Key(String);

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: de::Deserializer<'de>>(parser: D) -> Result<Self, D::Error> {
        let mut key = String::deserialize(parser)?;
        if key.len() > MAX_TEXT {
            key = key[..key.floor_char_boundary(MAX_TEXT)].into();
        }
        Ok(Self(key))
    }
}

/// How far the parser has read.
struct Position {
    line: Cell<u64>,
    /// Bytes since the last value began.
    in_value: Cell<usize>,
}

/// Counts lines, and stops one endless string before the parser has buffered it.
struct Metered<'a, R> {
    bytes: Bytes<BufReader<R>>,
    position: &'a Position,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(slot) = buffer.first_mut() else { return Ok(0) };
        let Some(byte) = self.bytes.next().transpose()? else { return Ok(0) };
        let Position { line, in_value } = self.position;
        line.set(line.get() + u64::from(byte == b'\n'));
        if in_value.replace(in_value.get() + 1) > MAX_VALUE {
            return Err(Cause::LongValue(line.get()).into());
        }
        *slot = byte;
        Ok(1)
    }
}
