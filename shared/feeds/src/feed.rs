//! A source, with all that it takes to read it.

use blindwall_lists::{Options, Parsed};
use serde::Deserialize;
use url::Url;

use crate::error::{Cause, Error, Failure};
use crate::http::{Client, retry};
use crate::options::{FetchOptions, SecretHeader};
use crate::services::{crowdsec, misp, taxii};
use crate::source::{Location, Source};

/// A source, and how to ask and read it.
#[derive(Clone, Debug)]
pub struct Feed {
    /// For a service, its base URL; for TAXII, the collection's.
    pub source: Source,
    /// What it speaks.
    pub kind: Kind,
    /// What to ask MISP for.
    pub search: Search,
    /// How to read the replies.
    pub options: Options,
    /// How to fetch them.
    pub fetch: FetchOptions,
}

/// What a source speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A file or a URL that holds a list.
    #[default]
    List,
    /// CrowdSec's local API, asked as a bouncer.
    Crowdsec,
    /// A TAXII 2.1 collection.
    Taxii,
    /// MISP's search of attributes.
    Misp,
}

/// Narrows a search of MISP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Search {
    /// Attributes need one of these tags, and none of those that start with `!`.
    pub tags: Vec<String>,
    /// Only events published within this time, such as `30d`.
    pub last: Option<String>,
}

impl Kind {
    /// Whether its protocol says when a reply is whole. Few entries or none are then the truth, where
    /// in a list they suggest a broken download.
    pub fn is_service(self) -> bool {
        self != Self::List
    }

    /// The header in which this service takes a key. TAXII's key is `user:password`.
    pub fn key_header(self, key: &str) -> Result<SecretHeader, Error> {
        let is_one_line = !key.contains(char::is_control);
        let is_one_word = !key.contains(' ');
        let (header, rule) = match self {
            Self::List => {
                (None, "a list takes no bare key; write `Name: value` in a `header_file`")
            }
            Self::Crowdsec => (
                SecretHeader::new("X-Api-Key", key).filter(|_| is_one_word),
                "write only the key that `cscli bouncers add NAME -o raw` prints",
            ),
            Self::Misp => (
                SecretHeader::new("Authorization", key).filter(|_| is_one_word),
                "write only MISP's authentication key",
            ),
            Self::Taxii => (
                (is_one_line && key.contains(':')).then(|| SecretHeader::basic(key.as_bytes())),
                "write `user:password` on one line, or put a token's header in a `header_file`",
            ),
        };
        header.ok_or_else(|| Cause::Setting(rule.into()).into())
    }
}

impl Feed {
    /// A list with the default settings.
    pub fn list(source: Source) -> Self {
        Self {
            source,
            kind: Kind::List,
            search: Search::default(),
            options: Options::default(),
            fetch: FetchOptions::default(),
        }
    }

    /// Reads all that it lists now.
    pub fn read(&self) -> Result<Parsed, Error> {
        let ask = match self.kind {
            Kind::List => return crate::read(&self.source, &self.options, &self.fetch),
            Kind::Crowdsec => crowdsec::read,
            Kind::Taxii => taxii::read,
            Kind::Misp => misp::read,
        };
        let client = Client::new(&self.fetch)?;
        Ok(retry(self.fetch.retries, Failure::may_pass, || ask(&client, self))?)
    }

    /// The URL of one of the service's routes. The source may end in any start of `route` already,
    /// and its query is kept.
    pub(crate) fn url_of(&self, route: &[&str]) -> Result<Url, Cause> {
        let Location::Url(base) = &self.source.0 else {
            let rule = "the source of this kind of feed must start with https:// or http://";
            return Err(Cause::Setting(rule.into()));
        };
        let mut path: Vec<&str> = base.path().split('/').filter(|part| !part.is_empty()).collect();
        let present = (0..=route.len()).rev().find(|&count| path.ends_with(&route[..count]));
        path.extend(&route[present.unwrap_or_default()..]);
        let mut url = base.clone();
        url.set_path(&path.join("/"));
        Ok(url)
    }
}
