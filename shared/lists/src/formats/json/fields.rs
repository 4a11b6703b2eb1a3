//! The scalar fields of one JSON object, some of which make a range only together.

use crate::finding::Finding;
use crate::meaning::cell::{join_ends, join_length, parse_cell, parse_typed};
use crate::meaning::names::{self, Role};
use crate::meaning::record::Convention;

/// The longest string or key that is kept. No range comes near it.
const MAX_TEXT: usize = 256;

pub(super) struct Field {
    pub key: String,
    pub role: Role,
    pub text: String,
    pub line: u64,
}

#[derive(Default)]
pub(super) struct Fields(pub Vec<Field>);

impl Fields {
    pub fn push(&mut self, key: String, text: &str, line: u64) {
        // A STIX pattern may list thousands of addresses.
        let whole = key == "pattern" && self.get("pattern").is_none();
        let text = if whole { text } else { shorten(text) };
        self.0.push(Field { role: names::role(&key), key, text: text.into(), line });
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|field| field.key == key).map(|field| field.text.as_str())
    }

    pub fn with(&self, role: Role) -> Option<&Field> {
        self.0.iter().find(|field| field.role == role)
    }

    pub fn cells(&self) -> impl Iterator<Item = (Role, &str)> {
        self.0.iter().map(|field| (field.role, field.text.as_str()))
    }

    pub fn description(&self) -> Option<&str> {
        let filled = || self.0.iter().filter(|field| !field.text.is_empty());
        let at = names::description(filled().map(|field| &field.key))?;
        filled().nth(at).map(|field| field.text.as_str())
    }

    /// What each field is, apart from those that only complete another's range.
    pub fn findings(&self, convention: Convention) -> impl Iterator<Item = (&Field, Finding)> {
        let span = self.with(Role::Start).zip(self.with(Role::End)).filter(|(start, end)| {
            let has_address = |field: &Field| parse_cell(&field.text).has_address();
            !names::may_be_sender(&start.key) && (has_address(start) || has_address(end))
        });
        let kind = self.with(Role::Scope).or(self.with(Role::Kind)).map_or("", |kind| &kind.text);
        self.0.iter().filter_map(move |field| {
            let finding = match span {
                Some((start, end)) if field.key == start.key => join_ends(&start.text, &end.text),
                Some((_, end)) if field.key == end.key => return None,
                _ if field.text.is_empty() || field.text == "false" => return None,
                _ if field.text.starts_with("255.") && names::is_length(&field.key, false) => {
                    return None;
                }
                _ if field.role == Role::Value => {
                    parse_typed(&field.text, kind, convention != Convention::General)
                }
                _ => parse_cell(&field.text),
            };
            let joined = finding.written().and_then(|_| self.with_length(field));
            Some((field, joined.unwrap_or(finding)))
        })
    }

    /// Reads `{"network": "192.0.2.0", "prefix_length": 24}`.
    fn with_length(&self, address: &Field) -> Option<Finding> {
        self.0.iter().filter(|field| field.key != address.key).find_map(|field| {
            let numeric =
                field.text.starts_with(|first: char| first.is_ascii_digit() || first == '/');
            let finding = (numeric && names::is_length(&field.key, true))
                .then(|| join_length(&address.text, &field.text))?;
            names::is_length(&field.key, !finding.written()?.host_bits).then_some(finding)
        })
    }
}

pub(super) fn shorten(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}
