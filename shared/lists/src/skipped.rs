//! The invalid lines of a source, and why each is invalid.

use std::fmt;

use serde::Serialize;

use crate::notation::NotationError;
use crate::text::counted;

/// How many skipped lines are named.
const SHOWN: usize = 5;

/// Why a line is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error(transparent)]
    Notation(#[from] NotationError),
    #[error("{0}")]
    Format(&'static str),
}

/// The invalid lines. Their text is not kept: it may be secret, and reports end up in logs.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Skipped {
    #[serde(rename = "skipped")]
    pub count: usize,
    #[serde(rename = "first_skipped")]
    pub first: Vec<SkippedLine>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct SkippedLine {
    pub line: u64,
    pub cause: String,
}

impl Skipped {
    pub fn absorb(&mut self, other: Self) {
        self.count += other.count;
        self.first.extend(other.first);
        self.first.sort_by_key(|skipped| skipped.line);
        self.first.truncate(SHOWN);
    }

    pub fn add(&mut self, line: u64, flaw: Flaw) {
        self.count += 1;
        if self.first.len() < SHOWN {
            self.first.push(SkippedLine { line, cause: flaw.to_string() });
        }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", counted(self.count, "invalid line", "invalid lines"))?;
        for (index, SkippedLine { line, cause }) in self.first.iter().take(3).enumerate() {
            write!(f, "{} line {line}: {cause}", if index == 0 { ":" } else { ";" })?;
        }
        Ok(())
    }
}
