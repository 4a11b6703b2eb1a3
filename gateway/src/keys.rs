//! Loads the gateway's keys, and starts the client that they are for.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use blindwall_client::audit::AuditLog;
use blindwall_client::{Client, ClientOptions, VersionChanges};
use blindwall_daemon::http::Routes;
use blindwall_node::Node;
use blindwall_node::config::folder;
use blindwall_protocol::identity::Role;

use crate::config::Config;
use crate::gateway::Gateway;
use crate::metrics;

const RETRY: Duration = Duration::from_secs(1);

/// Reads the keys that the configuration at `path` names.
pub fn load(config: &Config, path: &Path) -> Result<Arc<Node>> {
    let node = Node::load(&config.node, folder(path), Role::Gateway)?;
    if config.audit_log.is_some() && !node.cluster.choices().agreement {
        bail!("{}: this cluster has agreement off, so remove `audit_log`", path.display());
    }
    Ok(node)
}

/// Starts the client, or notes why it cannot start.
pub fn connect(gateway: &Gateway, path: &Path) -> Option<VersionChanges> {
    let attempt = start_client(gateway, path);
    attempt.map_err(|error| gateway.key_error.send_replace(format!("{error:#}"))).ok()
}

/// Tries until the client starts, as once a missing key is put back. The gateway
/// must meanwhile keep its failure policy on the right interfaces, so it does not exit.
pub async fn keep_connecting(gateway: &Gateway, path: &Path) -> VersionChanges {
    loop {
        tokio::time::sleep(RETRY).await;
        if let Some(changes) = connect(gateway, path) {
            return changes;
        }
    }
}

fn start_client(gateway: &Gateway, path: &Path) -> Result<VersionChanges> {
    let config = gateway.config();
    let node = load(&config, path)?;
    let audit = config.audit_log.as_ref().map(|log| {
        let log = folder(path).join(log);
        AuditLog::open(&log, node.clone(), config.audit_addresses)
            .with_context(|| format!("cannot open the audit log {}", log.display()))
    });
    let audit = audit.transpose()?;
    let registry = blindwall_daemon::registry(&node);
    metrics::include(gateway.registry(), registry.clone());
    let (client, changes) = Client::start(node, ClientOptions { metrics: Some(registry), audit });
    client.report_as_gateway(config.monitor);
    gateway.connect(client);
    Ok(changes)
}
