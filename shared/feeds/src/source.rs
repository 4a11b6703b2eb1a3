//! Where a list comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use blindwall_lists::Escaped;
use url::Url;

use crate::error::{Cause, Error};

/// Standard input (`-`), an HTTP or HTTPS URL, or a file.
///
/// Any part of a URL may be a token, so it prints as its origin and at most a plain file name.
#[derive(Clone, PartialEq, Eq)]
pub struct Source(pub(crate) Location);

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Location {
    Stdin,
    File(PathBuf),
    Url(Url),
}

impl Source {
    /// Whether it is a URL, and so somebody else's data.
    pub fn is_remote(&self) -> bool {
        matches!(self.0, Location::Url(_))
    }

    /// Makes a relative path start from `folder`, as one in a configuration file should.
    pub fn relative_to(self, folder: &Path) -> Self {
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
            _ if text.contains("://") => match Url::parse(text) {
                Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(Location::Url(url))),
                Ok(_) => {
                    Err(Cause::Setting("a URL must start with https:// or http://".into()).into())
                }
                Err(error) => Err(Cause::Setting(format!("the URL is not valid: {error}")).into()),
            },
            _ => Ok(Self(Location::File(text.into()))),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Location::Stdin => f.write_str("standard input"),
            Location::File(path) => Escaped(&path.to_string_lossy()).fmt(f),
            Location::Url(url) => {
                let (folders, name) = url.path().rsplit_once('/').unwrap_or_default();
                let origin = url.origin().ascii_serialization();
                match (folders, is_file_name(name)) {
                    ("", true) => write!(f, "{origin}/{name}"),
                    (_, true) => write!(f, "{origin}/.../{name}"),
                    _ => write!(f, "{origin}/..."),
                }
            }
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Whether it is short lower-case words and an extension, which a token hardly is.
fn is_file_name(name: &str) -> bool {
    let is_word = |word: &str| {
        let letters = word.strip_suffix(|last: char| last.is_ascii_digit()).unwrap_or(word);
        word.len() <= 12 && letters.bytes().all(|byte| byte.is_ascii_lowercase())
    };
    name.len() <= 32 && name.contains('.') && name.split(['.', '_', '-']).all(is_word)
}
