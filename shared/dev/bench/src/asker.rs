//! A cluster with no gateway, asked through the client that a gateway uses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use blindwall_client::{Client, ClientOptions, ServerState};
use blindwall_node::config;
use blindwall_node::{Node, NodeConfig};
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Builder, Cluster, PATIENCE, wait_until};
use tokio::runtime::{self, Runtime};

use crate::bench::Bench;
use crate::list::List;
use crate::site::admin;
use crate::textbook::Shape;

pub struct Asker {
    client: Client,
    runtime: Runtime,
    pub cluster: Cluster,
    /// The seconds that `load` took.
    pub load: f64,
}

#[derive(serde::Deserialize)]
struct AdminConfig {
    node: NodeConfig,
}

impl Asker {
    /// The thesis's setting: three servers, a Bloom filter of single addresses, and no agreement.
    pub fn thesis(bench: &Bench, scheme: &str, evaluation: &str, shape: Shape, list: List) -> Self {
        let threshold = if scheme == "shamir" { "--threshold 2" } else { "" };
        let flags = format!(
            "--scheme {scheme} {threshold} --evaluation {evaluation} --agreement off --filter bloom \
             --ipv4-lengths 32 --ipv6-lengths 128 --false-positive-rate {}",
            shape.rate
        );
        Self::start(bench.cluster().servers(3).capacity(shape.capacity).flags(&flags), list)
    }

    /// Starts the servers, loads the list and connects, as the admin.
    pub fn start(builder: Builder, list: List) -> Self {
        let (cluster, file) = (builder.start(), list.file());
        let load = admin(&cluster, &["load", &file.path().to_string_lossy()]);

        let path = cluster.admin_config();
        let AdminConfig { node } = config::read(&path).expect("init wrote the configuration");
        let node = Node::load(&node, config::folder(&path), Role::Admin).expect("init wrote keys");
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.expect("cannot start a thread");
        let (client, _) = runtime.block_on(async { Client::start(node, ClientOptions::default()) });
        wait_until("every server answers", || {
            client.view().is_some()
                && client.health().iter().all(|server| server.state == ServerState::Ok)
        });
        Self { client, runtime, cluster, load }
    }

    /// The seconds that it takes to answer [`List::questions`].
    pub fn ask(&self, questions: &[IpAddr]) -> f64 {
        let (client, addresses) = (self.client.clone(), Arc::<[_]>::from(questions));
        // On the thread of the links, as in a gateway.
        let lookup = self.runtime.spawn(async move {
            let start = Instant::now();
            let verdicts = client.lookup(&addresses, start + PATIENCE).await;
            (start.elapsed(), verdicts.expect("the lookup failed"))
        });
        let (time, verdicts) = self.runtime.block_on(lookup).expect("the lookup panicked");
        let rate = self.client.node().cluster.choices().false_positive_rate;
        List::check(&verdicts.listed, questions.len(), rate);
        time.as_secs_f64()
    }

    /// The seconds that `add` takes for one address, which is then listed.
    pub fn add(&self) -> f64 {
        let address = List::unlisted(rand::random_range(1 << 24..1 << 26));
        let seconds = admin(&self.cluster, &["add", &address.to_string()]);
        assert_eq!(self.cluster.check(&[address.into()]), [true], "an added address is not listed");
        seconds
    }

    /// The bytes of shares that each server holds.
    pub fn shares(&self) -> f64 {
        let view = self.client.view().expect("the client has a version");
        view.head().deal.layout.offsets(self.client.node().cluster.scheme.lanes()).size() as f64
    }
}
