//! Rules, and the checked texts that they carry.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use blindwall_filter::Range;
use serde::Deserialize;

use crate::entry::is_invisible;
use crate::error::{Cause, Error};

/// A range that a list blocks or allows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rule {
    /// The addresses that it covers.
    pub range: Range,
    /// The list that it belongs to.
    pub list: ListName,
    /// What it does to them.
    pub action: Action,
    /// When it lapses, in Unix milliseconds.
    pub deadline: Option<u64>,
    /// The operator's remark.
    pub comment: Option<Comment>,
}

/// What a rule does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    /// Blocks the range.
    Block,
    /// Keeps the range open, whatever other rules say.
    Allow,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Block => "block",
            Self::Allow => "allow",
        })
    }
}

/// A list's name: 1 to 64 ASCII letters, digits, `.`, `_` or `-`, the first a letter or digit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct ListName(Arc<str>);

impl ListName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ListName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let valid = name.len() <= 64
            && name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        valid.then(|| Self(name.into())).ok_or(Cause::ListName.into())
    }
}

impl TryFrom<String> for ListName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        name.parse()
    }
}

impl fmt::Display for ListName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A remark on a rule: 1 to 200 bytes of any text. `Display` escapes what could upset a terminal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Comment(Arc<str>);

impl Comment {
    /// The text as it was given, not escaped.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Comment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        (1..=200).contains(&text.len()).then(|| Self(text.into())).ok_or(Cause::Comment.into())
    }
}

impl fmt::Display for Comment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

/// Somebody else's text, made safe to print.
pub(crate) struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match is_unprintable(character) {
            true => write!(f, "{}", character.escape_default()),
            false => f.write_char(character),
        })
    }
}

/// Whether a character could move the cursor, break the line, or hide or reorder text.
pub(crate) fn is_unprintable(character: char) -> bool {
    character.is_control()
        || is_invisible(character)
        || matches!(character, '\u{2028}' | '\u{2029}')
}
