//! One machine's place in a cluster, loaded from its folder.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use blindwall_mpc::Party;
use blindwall_protocol::Format;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::{Identity, Member, Name, Role, split_address};
use blindwall_protocol::lineage::{Astray, Lineage, Ratified};
use serde::Deserialize;
use tokio::sync::watch;

use crate::config::{ConfigError, read_text};
use crate::keygen::read_identity;
use crate::lineage_file::LineageFile;
use crate::tls::{Credential, Tls};

/// The `[node]` table of every configuration file. Paths start from that file's folder.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeConfig {
    /// The cluster's public description.
    pub cluster: PathBuf,
    /// This machine's certificate.
    pub certificate: PathBuf,
    /// This machine's secret key.
    pub key: PathBuf,
    /// Each server's `host:port`, in order, until the charter gives it another.
    pub servers: Vec<String>,
}

/// A machine's identity and its view of the cluster.
pub struct Node {
    /// The cluster.
    pub cluster: Arc<Cluster>,
    /// This machine's secret.
    pub identity: Arc<Identity>,
    /// This machine's certificate.
    pub credential: Credential,
    /// Its end of every link.
    pub tls: Tls,
    member: Member,
    addresses: Vec<String>,
    lineage: watch::Sender<Arc<Lineage>>,
    /// Locked while the lineage grows, so that its file never goes back.
    lineage_file: Mutex<LineageFile>,
}

impl Node {
    /// Loads a machine's files, and checks that they belong together and to that role. The
    /// admin's program is also a contributor's.
    pub fn load(config: &NodeConfig, folder: &Path, role: Role) -> Result<Arc<Self>, ConfigError> {
        let path = folder.join(&config.cluster);
        let cluster = read_cluster(&path)?;
        let servers = cluster.scheme.parties();
        if config.servers.len() != servers {
            let problem = format!(
                "has {servers} servers, but `servers` lists {}; list each once, in order",
                config.servers.len()
            );
            return Err(ConfigError::new(&path, problem));
        }
        if let Some(address) =
            config.servers.iter().find(|address| split_address(address).is_none())
        {
            return Err(ConfigError::new(
                folder,
                format!("{address:?} in `servers` is not HOST:PORT"),
            ));
        }

        let identity = read_identity(&folder.join(&config.key))?;

        let path = folder.join(&config.certificate);
        let fail = |problem: String| ConfigError::new(&path, problem);
        let credential =
            Credential::from_pem(&read_text(&path)?).map_err(|error| fail(error.to_string()))?;
        if credential.name.role != role
            && (credential.name.role, role) != (Role::Contributor, Role::Admin)
        {
            return Err(fail(format!(
                "belongs to {}; this program needs the folder of a {role}",
                credential.name
            )));
        }
        let tls =
            Tls::new(&cluster, &credential, &identity).map_err(|error| fail(error.to_string()))?;
        let lineage_file = LineageFile::new(folder);
        let lineage = lineage_file.read(Lineage::genesis(&cluster.description))?;
        Ok(Arc::new(Self {
            lineage: watch::Sender::new(lineage.into()),
            lineage_file: lineage_file.into(),
            cluster: Arc::new(cluster),
            member: identity.member(credential.name),
            identity: Arc::new(identity),
            credential,
            tls,
            addresses: config.servers.clone(),
        }))
    }

    /// This machine's name.
    pub fn name(&self) -> Name {
        self.credential.name
    }

    /// This machine's name and public keys.
    pub fn member(&self) -> &Member {
        &self.member
    }

    /// Each server's `host:port`, as this machine's configuration has it.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }

    /// A server's `host:port` now.
    pub fn address(&self, server: Party) -> String {
        let moved = self.lineage().charter().seats[server.index()].address.clone();
        moved.unwrap_or_else(|| self.addresses[server.index()].clone())
    }

    /// The changes of servers and admins that this machine has seen.
    pub fn lineage(&self) -> Arc<Lineage> {
        self.lineage.borrow().clone()
    }

    /// The same, as it grows.
    pub fn watch_lineage(&self) -> watch::Receiver<Arc<Lineage>> {
        self.lineage.subscribe()
    }

    /// Takes in and stores whatever is new among these amendments, if all of that is genuine.
    pub fn learn(&self, amendments: &[Arc<Ratified>]) -> Result<(), Astray> {
        let file = self.lineage_file.lock().expect("no panic holds the lock");
        let known = self.lineage();
        let lineage = known.following(amendments)?;
        if lineage.amendments().len() > known.amendments().len() {
            self.store(&file, lineage);
        }
        Ok(())
    }

    /// Takes the lineage of this server's own log, though it parts from the known one, as it does
    /// after all servers were emptied. That never gives a retired key its seat back.
    pub fn start_over(&self, lineage: Lineage) {
        let file = self.lineage_file.lock().expect("no panic holds the lock");
        if self.lineage().charter().retired.is_empty() {
            self.store(&file, lineage);
        }
    }

    fn store(&self, file: &LineageFile, lineage: Lineage) {
        if let Err(error) = file.write(&lineage) {
            tracing::warn!(
                "after a restart this machine will have to find the servers again: {error}"
            );
        }
        self.lineage.send_replace(lineage.into());
    }
}

/// Reads `cluster.json`.
pub fn read_cluster(path: &Path) -> Result<Cluster, ConfigError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let text = read_text(path)?;
    let damaged = |error: &dyn std::error::Error| {
        ConfigError::new(path, format!("{error}; copy it from another machine of the cluster"))
    };
    let Versioned { format } = serde_json::from_str(&text).map_err(|error| damaged(&error))?;
    if Format::numbered(format).is_none() {
        return Err(ConfigError::new(
            path,
            format!("has format {format}, from a later release; upgrade this program"),
        ));
    }
    Cluster::new(serde_json::from_str(&text).map_err(|error| damaged(&error))?)
        .map_err(|error| damaged(&error))
}
