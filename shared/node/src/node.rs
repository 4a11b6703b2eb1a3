//! One machine's place in a cluster, loaded from its folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use crate::config::{ConfigError, read_text};
use crate::tls::{Credential, Tls};
use crate::unix_millis;
use blindwall_protocol::Format;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::{Identity, Member, Name, Role};

const DAY: u64 = 24 * 60 * 60;

/// How long before a certificate expires the warnings start.
const WARNING_DAYS: u64 = 60;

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
    /// Each server's `host:port`, in order.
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

        let path = folder.join(&config.key);
        let identity = Identity::from_pem(&read_text(&path)?).ok_or_else(|| {
            ConfigError::new(
                &path,
                "is not an Ed25519 key in PEM; copy this machine's folder again",
            )
        })?;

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
        Ok(Arc::new(Self {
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

    /// Each server's `host:port`, in order.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }

    /// What to tell the operator once this machine's certificate nears its end.
    pub fn expiry_warning(&self) -> Option<String> {
        expiry_warning(self.name(), self.credential.expires)
    }
}

/// What to tell the operator about a certificate that `expires` soon, in Unix seconds.
pub fn expiry_warning(name: Name, expires: u64) -> Option<String> {
    let days = expires.saturating_sub(unix_millis() / 1000) / DAY;
    let warning =
        format!("the certificate of {name} expires in {days} days; run `blindwall renew {name}`");
    (days < WARNING_DAYS).then_some(warning)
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

/// Splits `host:port` or `[v6]:port`.
pub fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let port = port.parse().ok().filter(|&port| port != 0)?;
    if let Some(host) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        return host.parse::<std::net::Ipv6Addr>().is_ok().then_some((host, port));
    }
    let plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    (!host.is_empty() && host.chars().all(plain)).then_some((host, port))
}
