//! `admin.toml`: finding it, and what it holds.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use blindwall_lists::ListName;
use blindwall_node::config;
use blindwall_node::{Node, NodeConfig};
use blindwall_protocol::VaultName;
use blindwall_protocol::identity::{PublicKey, Role};
use serde::Deserialize;

use crate::feeds::Feed;

const DEFAULT_PLACES: [&str; 2] = ["/etc/blindwall/admin.toml", "/etc/blindwall/admin/admin.toml"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(skip)]
    folder: PathBuf,
    authority: Option<PathBuf>,
    pub metrics_file: Option<PathBuf>,
    /// The vault for commands that name none.
    pub vault: Option<VaultName>,
    /// The only gateways that get the keys of this machine's vaults. All do, if this is unset.
    pub trusted_gateways: Option<Vec<PublicKey>>,
    pub node: NodeConfig,
    #[serde(default, rename = "feed")]
    pub feeds: Vec<Feed>,
}

impl Config {
    /// `vault` is the command line's, which wins over the file's.
    pub fn find(given: Option<&Path>, vault: Option<VaultName>) -> Result<Self> {
        let path = match (given, DEFAULT_PLACES.iter().map(Path::new).find(|path| path.exists())) {
            (Some(folder), _) if folder.is_dir() => folder.join("admin.toml"),
            (Some(path), _) | (None, Some(path)) => path.to_owned(),
            (None, None) => bail!(
                "found no admin.toml that this user can read in /etc/blindwall; name it with --config or \
                 BLINDWALL_CONFIG, or make a cluster with `blindwall init`"
            ),
        };
        let read: Self = config::read(&path)?;
        Ok(Self { folder: config::folder(&path).to_owned(), vault: vault.or(read.vault), ..read })
    }

    /// A path as the file means it.
    pub fn path(&self, relative: &Path) -> PathBuf {
        self.folder.join(relative)
    }

    /// The feeds that fill a list.
    pub fn feeds_of(&self, list: &ListName) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(move |feed| feed.list == *list)
    }

    /// Whether only services fill a list, so that its shrinking is no sign of a broken download.
    pub fn is_from_services(&self, list: &ListName) -> bool {
        self.feeds_of(list).all(|feed| feed.kind.is_service())
    }

    /// The lists that feeds fill, and of which that is so.
    pub fn lists_from_services(&self) -> BTreeSet<ListName> {
        let fed = self.feeds.iter().map(|feed| &feed.list);
        fed.filter(|list| self.is_from_services(list)).cloned().collect()
    }

    pub fn authority_key(&self) -> PathBuf {
        self.path(self.authority.as_deref().unwrap_or(Path::new("authority.key")))
    }

    pub fn load_node(&self) -> Result<Arc<Node>> {
        Ok(Node::load(&self.node, &self.folder, Role::Admin)?)
    }
}
