//! How to read a source.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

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
    /// How to fetch a URL.
    pub fetch: FetchOptions,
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

/// How to fetch a URL.
#[derive(Clone)]
pub struct FetchOptions {
    /// A header for the URL's own origin. No redirect takes it elsewhere.
    pub header: Option<SecretHeader>,
    /// A proxy's URL, in place of `https_proxy`, `http_proxy`, `all_proxy` and `no_proxy`.
    pub proxy: Option<String>,
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The time for one attempt, redirects and body included. The default is a minute.
    pub timeout: Duration,
    /// Further attempts after a failure that may pass. The default is 2.
    pub retries: u32,
    /// The most bytes to download. The default is 256 MiB.
    pub max_bytes: u64,
}

impl Default for FetchOptions {
    fn default() -> Self {
        Self {
            header: None,
            proxy: None,
            ca_file: None,
            timeout: Duration::from_secs(60),
            retries: 2,
            max_bytes: 256 << 20,
        }
    }
}

/// Leaves out the proxy, whose URL may hold a password.
impl fmt::Debug for FetchOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FetchOptions")
            .field("header", &self.header)
            .field("ca_file", &self.ca_file)
            .field("timeout", &self.timeout)
            .field("retries", &self.retries)
            .field("max_bytes", &self.max_bytes)
            .finish_non_exhaustive()
    }
}

/// An HTTP header that holds a token, written `Name: value`.
///
/// This copy is zeroized. Those in the HTTP client's buffers are not.
#[derive(Clone)]
pub struct SecretHeader {
    pub(crate) name: String,
    pub(crate) value: Zeroizing<String>,
}

impl FromStr for SecretHeader {
    type Err = Error;

    fn from_str(header: &str) -> Result<Self, Error> {
        let (name, value) = header.split_once(':').unwrap_or_default();
        let (name, value) = (name.trim_start_matches('\u{feff}').trim(), value.trim());
        let valid = !name.is_empty()
            && !value.is_empty()
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
        if !valid {
            let rule = "write the header as `Name: value`, in ASCII and on one line";
            return Err(Cause::Setting(rule.into()).into());
        }
        Ok(Self { name: name.into(), value: Zeroizing::new(value.into()) })
    }
}

impl fmt::Debug for SecretHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretHeader").finish_non_exhaustive()
    }
}
