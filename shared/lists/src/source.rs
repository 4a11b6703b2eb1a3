//! Where a list comes from.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::error::{Cause, Error};
use crate::rule::Escaped;

/// Standard input (`-`), an HTTP or HTTPS URL, or a file.
#[derive(Clone, PartialEq, Eq)]
pub struct Source(pub(crate) Location);

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Location {
    Stdin,
    File(PathBuf),
}

impl Source {
    /// Makes a relative path start from `folder`, as one in a configuration file should.
    pub fn relative_to(self, folder: &std::path::Path) -> Self {
        match self.0 {
            Location::File(path) => Self(Location::File(folder.join(path))),
            _ => self,
        }
    }
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "-" => Ok(Self(Location::Stdin)),
            _ if text.contains("://") => Err(Cause::Setting("give a file or -".into()).into()),
            _ => Ok(Self(Location::File(text.into()))),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Location::Stdin => f.write_str("standard input"),
            Location::File(path) => Escaped(&path.to_string_lossy()).fmt(f),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
