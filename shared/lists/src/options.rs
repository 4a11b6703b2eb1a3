//! How to read a source.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Cause, Error};

/// How to read a source. The default detects everything and skips a few bad lines.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The format, in place of detection.
    pub format: Option<Format>,
    /// The columns, JSON fields or sets to read: names or numbers with commas between, or `*`.
    pub column: Option<String>,
    /// Refuses a source with any invalid line.
    pub strict: bool,
    /// Whether our own annotations count.
    pub annotations: Annotations,
    /// Keeps each line's comment, or each record's description, for [`Parsed::comment`].
    ///
    /// [`Parsed::comment`]: crate::Parsed::comment
    pub comments: bool,
}

/// What to make of `# blindwall[allow list=a]`, and of an export's first and last lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Annotations {
    /// They give a line its list, action and deadline. For the operator's own files.
    #[default]
    Obey,
    /// They are comments like any other, whole or damaged. For other people's data.
    Ignore,
}

/// A family of list formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&str")]
pub enum Format {
    /// An address, network or range at the start of each line.
    Plain,
    /// Start and end columns, as DShield has.
    Ranges,
    /// `name:first-last`.
    PeerGuardian,
    /// `first - last , level , name`.
    Emule,
    /// A table with any common separator.
    Csv,
    /// JSON or JSON Lines.
    Json,
    /// The output of `ipset save` or `ipset list`.
    Ipset,
    /// nftables sets, definitions and `add element` scripts.
    Nftables,
    /// Our own export.
    Export,
}

impl Format {
    const ALL: [Self; 9] = [
        Self::Plain,
        Self::Ranges,
        Self::PeerGuardian,
        Self::Emule,
        Self::Csv,
        Self::Json,
        Self::Ipset,
        Self::Nftables,
        Self::Export,
    ];

    /// Its name, then the others that it goes by.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Plain => &["plain", "text", "netset"],
            Self::Ranges => &["ranges", "dshield"],
            Self::PeerGuardian => &["peerguardian", "p2p"],
            Self::Emule => &["emule", "dat"],
            Self::Csv => &["csv", "tsv"],
            Self::Json => &["json", "jsonl", "ndjson"],
            Self::Ipset => &["ipset"],
            Self::Nftables => &["nftables", "nft"],
            Self::Export => &["export"],
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let name = name.to_ascii_lowercase();
        Self::ALL.into_iter().find(|format| format.names().contains(&&*name)).ok_or_else(|| {
            let names = Self::ALL.map(<&str>::from).join(", ");
            Cause::Setting(format!("unknown format; choose one of {names}")).into()
        })
    }
}

impl TryFrom<String> for Format {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        name.parse()
    }
}

impl From<Format> for &str {
    fn from(format: Format) -> Self {
        format.names()[0]
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad((*self).into())
    }
}
