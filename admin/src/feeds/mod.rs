//! A `[[feed]]` of `admin.toml`, and what its keys mean.

mod waits;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use blindwall_feeds::{FetchOptions, Kind, Search, SecretHeader, Source};
use blindwall_lists::{Action, Annotations, Format, ListName, Options};
use blindwall_node::config::read_text;
use serde::Deserialize;

pub use self::waits::Wait;
use crate::config::Config;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(366 * 86_400);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Feed {
    pub list: ListName,
    source: String,
    #[serde(default)]
    pub kind: Kind,
    #[serde(default)]
    allow: bool,
    interval: Option<String>,
    deadlines: Option<bool>,

    format: Option<Format>,
    column: Option<String>,
    country: Option<String>,
    #[serde(default)]
    strict: bool,
    #[serde(default)]
    comments: bool,
    #[serde(default)]
    ignore_to_ids: bool,
    #[serde(default)]
    tags: Vec<String>,
    last: Option<String>,

    key_file: Option<PathBuf>,
    header_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    proxy: Option<String>,
    timeout: Option<String>,
    retries: Option<u32>,
    max_bytes: Option<u64>,
}

impl Feed {
    pub fn source(&self, config: &Config) -> Result<Source> {
        Ok(self.source.parse::<Source>()?.relative_to(&config.path("".as_ref())))
    }

    pub fn action(&self) -> Action {
        if self.allow { Action::Allow } else { Action::Block }
    }

    /// Whether its rules end when it says. To choose a service is to ask for that.
    pub fn takes_deadlines(&self) -> bool {
        self.deadlines.unwrap_or(self.kind.is_service())
    }

    /// The watcher's pause between polls.
    pub fn interval(&self) -> Result<Duration> {
        let default = Duration::from_secs(match self.kind {
            Kind::Crowdsec => 10,
            Kind::Taxii | Kind::Misp => 300,
            // Several publishers forbid more.
            Kind::List => 3600,
        });
        let interval = duration("interval", self.interval.as_deref())?.unwrap_or(default);
        ensure!(
            (SHORTEST_INTERVAL..=LONGEST_INTERVAL).contains(&interval),
            "`interval` must be from 100ms to a year"
        );
        Ok(interval)
    }

    /// Checks the keys, and reads the files that they name.
    pub fn reader(&self, config: &Config) -> Result<blindwall_feeds::Feed> {
        self.check_keys()?;
        let defaults = FetchOptions::default();
        Ok(blindwall_feeds::Feed {
            source: self.source(config).context("`source`")?,
            kind: self.kind,
            search: Search { tags: self.tags.clone(), last: self.last.clone() },
            options: Options {
                format: self.format,
                column: self.column.clone(),
                country: self.country.clone(),
                strict: self.strict,
                annotations: Annotations::Ignore,
                comments: self.comments,
                action: self.action(),
                ignore_to_ids: self.ignore_to_ids,
                now: None,
            },
            fetch: FetchOptions {
                header: self.header(config)?,
                proxy: self.proxy.clone(),
                ca_file: self.ca_file.as_ref().map(|file| config.path(file)),
                timeout: duration("timeout", self.timeout.as_deref())?.unwrap_or(defaults.timeout),
                retries: self.retries.unwrap_or(defaults.retries),
                max_bytes: self.max_bytes.unwrap_or(defaults.max_bytes),
            },
        })
    }

    /// A key that would do nothing is refused, as its writer expects something of it.
    fn check_keys(&self) -> Result<()> {
        use Kind::{List, Misp, Taxii};
        let keys: [(&str, bool, &[Kind]); 8] = [
            ("allow", self.allow, &[List, Taxii, Misp]),
            ("strict", self.strict, &[List, Taxii, Misp]),
            ("format", self.format.is_some(), &[List]),
            ("column", self.column.is_some(), &[List]),
            ("country", self.country.is_some(), &[List]),
            ("ignore_to_ids", self.ignore_to_ids, &[List, Misp]),
            ("tags", !self.tags.is_empty(), &[Misp]),
            ("last", self.last.is_some(), &[Misp]),
        ];
        for (key, is_set, kinds) in keys {
            ensure!(
                !is_set || kinds.contains(&self.kind),
                "`{key}` does not apply to this `kind` of feed; remove it, or correct the kind"
            );
        }
        // MISP takes some other texts for a date, and then finds nothing.
        let is_age = |last: &str| {
            last.strip_suffix(['d', 'h', 'm']).is_some_and(|count| count.parse::<u32>().is_ok())
        };
        ensure!(
            self.last.as_deref().is_none_or(is_age),
            "`last` must be whole days, hours or minutes, such as \"30d\", \"12h\" or \"90m\""
        );
        self.interval().map(drop)
    }

    fn header(&self, config: &Config) -> Result<Option<SecretHeader>> {
        let path = match (&self.key_file, &self.header_file) {
            (None, None) => return Ok(None),
            (Some(file), None) | (None, Some(file)) => config.path(file),
            (Some(_), Some(_)) => bail!("`key_file` and `header_file` are both set; keep one"),
        };
        let text = read_text(&path)?;
        let header = match self.key_file {
            Some(_) => self.kind.key_header(text.trim()),
            None => text.trim().parse(),
        };
        header.map(Some).with_context(|| path.display().to_string())
    }
}

fn duration(key: &str, text: Option<&str>) -> Result<Option<Duration>> {
    let parsed = text.map(humantime::parse_duration).transpose();
    parsed.with_context(|| format!("`{key}` must be a time such as \"10s\", \"5m\" or \"1h\""))
}
