//! How to read a source.

use std::fmt;
use std::str::FromStr;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::error::{Cause, Error};
use crate::rule::Action;
use crate::time::millis;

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
    /// What the caller will do with the ranges. Rows that say the opposite are left out.
    pub action: Action,
    /// The countries to take from a registry's delegations: codes with commas between, or `*`.
    pub country: Option<String>,
    /// Takes MISP's attributes even where their `to_ids` is false.
    pub ignore_to_ids: bool,
    /// The time by which to judge what has expired, in Unix milliseconds, in place of the clock.
    pub now: Option<u64>,
}

impl Options {
    pub(crate) fn now(&self) -> u64 {
        self.now.unwrap_or_else(|| millis(UNIX_EPOCH.elapsed().unwrap_or_default()))
    }

    /// These options with the time fixed, so that a whole source is judged by one moment.
    pub(crate) fn at_present(&self) -> Self {
        Self { now: Some(self.now()), ..self.clone() }
    }

    /// The columns that the operator named, as opposed to leaving the choice to us.
    pub(crate) fn named_columns(&self) -> Option<&str> {
        self.column.as_deref().filter(|names| *names != "*")
    }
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
    /// JSON or JSON Lines, including that of STIX, MISP and CrowdSec.
    Json,
    /// The output of `ipset save` or `ipset list`.
    Ipset,
    /// nftables sets, definitions and `add element` scripts.
    Nftables,
    /// The output of `iptables-save`, and scripts of `iptables` commands.
    Iptables,
    /// nginx's `deny` and `allow` directives.
    Nginx,
    /// The `hosts.deny` file of TCP wrappers.
    HostsDeny,
    /// MikroTik's address lists.
    Mikrotik,
    /// The address groups of Suricata's or Snort's rules.
    Suricata,
    /// A regional internet registry's delegations.
    Rir,
    /// Our own export.
    Export,
}

impl Format {
    /// Every format.
    pub const ALL: [Self; 15] = [
        Self::Plain,
        Self::Ranges,
        Self::PeerGuardian,
        Self::Emule,
        Self::Csv,
        Self::Json,
        Self::Ipset,
        Self::Nftables,
        Self::Iptables,
        Self::Nginx,
        Self::HostsDeny,
        Self::Mikrotik,
        Self::Suricata,
        Self::Rir,
        Self::Export,
    ];

    /// Its name, then the others that it goes by.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Plain => &["plain", "text", "netset"],
            Self::Ranges => &["ranges", "dshield"],
            Self::PeerGuardian => &["peerguardian", "p2p"],
            Self::Emule => &["emule", "dat"],
            Self::Csv => &["csv", "tsv", "zeek"],
            Self::Json => &["json", "jsonl", "ndjson", "stix"],
            Self::Ipset => &["ipset"],
            Self::Nftables => &["nftables", "nft"],
            Self::Iptables => &["iptables", "iptables-save", "ip6tables"],
            Self::Nginx => &["nginx"],
            Self::HostsDeny => &["hosts.deny", "hosts-deny"],
            Self::Mikrotik => &["mikrotik", "routeros", "rsc"],
            Self::Suricata => &["suricata", "snort"],
            Self::Rir => &["rir", "delegated"],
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
