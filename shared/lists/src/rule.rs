//! Rules, and the checked texts that they carry.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use blindwall_filter::Range;
use serde::Deserialize;

use crate::error::{Cause, Error};
use crate::origin::Origin;
use crate::text::Escaped;

/// It is half the size of an `Arc<str>`, and lists hold millions of rules.
type Text = Arc<String>;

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
    /// Who added it. Comparisons and exports leave this out.
    pub origin: Origin,
}

/// What a rule does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    /// Blocks the range.
    #[default]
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
pub struct ListName(Text);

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
        valid.then(|| Self(Text::new(name.into()))).ok_or(Cause::ListName.into())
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
pub struct Comment(Text);

impl Comment {
    const MAX_BYTES: usize = 200;

    /// As much of a publisher's text as fits, without its outer blanks. `None` if nothing is left.
    pub fn shortened(text: &str) -> Option<Self> {
        let text = text.trim();
        text[..text.floor_char_boundary(Self::MAX_BYTES)].trim_end().parse().ok()
    }

    /// The text as it was given, not escaped.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Comment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let fits = (1..=Self::MAX_BYTES).contains(&text.len());
        fits.then(|| Self(Text::new(text.into()))).ok_or(Cause::Comment.into())
    }
}

impl fmt::Display for Comment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}
