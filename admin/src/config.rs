//! `admin.toml`: finding it, and what it holds.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use blindwall_feeds::{FetchOptions, Source};
use blindwall_lists::{Annotations, Format, ListName, Options};
use blindwall_node::config;
use blindwall_node::{Node, NodeConfig};
use blindwall_protocol::identity::Role;
use serde::Deserialize;

const DEFAULT_PLACES: [&str; 2] = ["/etc/blindwall/admin.toml", "/etc/blindwall/admin/admin.toml"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(skip)]
    folder: PathBuf,
    authority: Option<PathBuf>,
    pub metrics_file: Option<PathBuf>,
    pub node: NodeConfig,
    #[serde(default, rename = "feed")]
    pub feeds: Vec<Feed>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Feed {
    pub list: ListName,
    source: String,
    #[serde(default)]
    pub allow: bool,
    format: Option<Format>,
    column: Option<String>,
    #[serde(default)]
    strict: bool,
    #[serde(default)]
    comments: bool,
    header_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    proxy: Option<String>,
    timeout: Option<String>,
    retries: Option<u32>,
    max_bytes: Option<u64>,
}

impl Config {
    pub fn find(given: Option<&Path>) -> Result<Self> {
        let path = match (given, DEFAULT_PLACES.iter().map(Path::new).find(|path| path.exists())) {
            (Some(folder), _) if folder.is_dir() => folder.join("admin.toml"),
            (Some(path), _) | (None, Some(path)) => path.to_owned(),
            (None, None) => bail!(
                "found no admin.toml that this user can read in /etc/blindwall; name it with --config or \
                 BLINDWALL_CONFIG, or make a cluster with `blindwall init`"
            ),
        };
        Ok(Self { folder: config::folder(&path).to_owned(), ..config::read(&path)? })
    }

    /// A path as the file means it.
    pub fn path(&self, relative: &Path) -> PathBuf {
        self.folder.join(relative)
    }

    /// The feeds that fill a list.
    pub fn feeds_of(&self, list: &ListName) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(move |feed| feed.list == *list)
    }

    pub fn authority_key(&self) -> PathBuf {
        self.path(self.authority.as_deref().unwrap_or(Path::new("authority.key")))
    }

    pub fn load_node(&self) -> Result<Arc<Node>> {
        Ok(Node::load(&self.node, &self.folder, Role::Admin)?)
    }
}

impl Feed {
    pub fn source(&self, config: &Config) -> Result<Source> {
        Ok(self.source.parse::<Source>()?.relative_to(&config.folder))
    }

    pub fn options(&self) -> Options {
        Options {
            format: self.format,
            column: self.column.clone(),
            strict: self.strict,
            annotations: Annotations::Ignore,
            comments: self.comments,
            ..Options::default()
        }
    }

    pub fn fetch_options(&self, config: &Config) -> Result<FetchOptions> {
        let defaults = FetchOptions::default();
        let header = self.header_file.as_ref().map(|file| -> Result<_> {
            let path = config.path(file);
            config::read_text(&path)?.trim().parse().with_context(|| path.display().to_string())
        });
        let timeout = self
            .timeout
            .as_deref()
            .map(humantime::parse_duration)
            .transpose()
            .context("`timeout`")?;
        Ok(FetchOptions {
            header: header.transpose()?,
            proxy: self.proxy.clone(),
            ca_file: self.ca_file.as_ref().map(|file| config.path(file)),
            timeout: timeout.unwrap_or(defaults.timeout),
            retries: self.retries.unwrap_or(defaults.retries),
            max_bytes: self.max_bytes.unwrap_or(defaults.max_bytes),
        })
    }
}
