//! Speaks the wire protocol to real servers, in the place of each role, and listens in on it.

mod actor;
mod approvals;
mod audit;
mod bad_owner;
mod blinding;
mod budgets;
mod counts;
mod hidden;
mod history;
mod members;
mod outsider;
mod overtaken;
mod peers;
mod refusals;
mod rights;
mod rogue;
mod roles;
mod succession;
mod tap;
mod thief;
mod views;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use blindwall_client::{Client, ClientOptions};
use blindwall_node::{Node, NodeConfig};
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Cluster, PATIENCE};

fn addresses(cluster: &Cluster) -> Vec<String> {
    (1..=cluster.servers().len()).map(|id| cluster.server_address(id).to_string()).collect()
}

/// The machine whose folder this is, with the servers at these addresses.
fn node_in(folder: &Path, role: Role, servers: Vec<String>) -> Arc<Node> {
    let [cluster, certificate, key] =
        ["cluster.json", "identity.crt", "identity.key"].map(Into::into);
    Node::load(&NodeConfig { cluster, certificate, key, servers }, folder, role).unwrap()
}

fn node(cluster: &Cluster, folder: &str, role: Role) -> Arc<Node> {
    node_in(&cluster.folder().join(folder), role, addresses(cluster))
}

/// A client that has heard from every server.
async fn connect(node: Arc<Node>, options: ClientOptions) -> Client {
    let (client, _) = Client::start(node, options);
    let linked = |client: &Client| client.health().iter().all(|health| health.shares.is_some());
    assert!(client.until(soon(), linked).await, "{:?}", client.health());
    client
}

/// Waits until every server has turned the client away for this reason.
async fn assert_turned_away(client: &Client, reason: &str) {
    let refused = |client: &Client| {
        client
            .health()
            .iter()
            .all(|health| health.problem.as_ref().is_some_and(|it| it.contains(reason)))
    };
    assert!(client.until(soon(), refused).await, "{:?}", client.health());
}

fn soon() -> Instant {
    Instant::now() + PATIENCE
}
