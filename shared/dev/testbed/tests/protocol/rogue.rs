//! A gateway that sends whatever lookups it likes, and clusters of either format to send them to.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use blindwall_client::{Call, Client, ClientOptions, Failure, ServerHealth, View};
use blindwall_filter::Question;
use blindwall_mpc::{Csprng, Gf251, Party, PartySet, Scheme};
use blindwall_node::read_cluster;
use blindwall_protocol::Format;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{Answer, Lookup, Reply, Request};
use blindwall_testbed::{Builder, Cluster, files_under};

use crate::{connect, node, soon};

/// Starts a cluster. In format 1 its servers behave as those of release 1 did.
pub fn start_in(format: Format, builder: Builder) -> Cluster {
    let cluster = builder.init();
    for (path, text) in files_under(&cluster.folder()) {
        if format == Format::First && path.ends_with("cluster.json") {
            let mut description: serde_json::Value = serde_json::from_slice(&text).unwrap();
            description["format"] = 1.into();
            description["choices"].as_object_mut().unwrap().remove("budget");
            std::fs::write(path, description.to_string()).unwrap();
        }
    }
    if format == Format::First {
        deal_seeds(&cluster);
    }
    cluster.start_all();
    cluster
}

/// Release 1's `init` gave each server a file of repair seeds.
fn deal_seeds(cluster: &Cluster) {
    let described = read_cluster(&cluster.folder().join("admin/cluster.json")).unwrap();
    let dealt = described.scheme.repair().map(|repair| repair.deal_seeds(&mut Csprng::from_os()));
    for (index, server) in cluster.servers().iter().enumerate() {
        let seeds = dealt.iter().flat_map(|dealt| &dealt[index]);
        let line = |seed: &[u8; 32]| seed.map(|byte| format!("{byte:02x}")).concat() + "\n";
        let lines: String = seeds.map(line).collect();
        let text = format!("blindwall repair seeds 1\n{lines}");
        std::fs::write(server.folder().join("repair.seeds"), text).unwrap();
    }
}

/// Addresses in a reserved block. They are looked up, and never called.
pub fn addresses(numbers: impl IntoIterator<Item = u32>) -> Vec<IpAddr> {
    numbers.into_iter().map(|number| Ipv4Addr::from_bits(0xf000_0000 + number).into()).collect()
}

/// It has one gateway's folder, and nothing else.
pub struct Rogue {
    pub client: Client,
    stream: u64,
}

impl Rogue {
    /// Connects as the first gateway, once every server has the latest version.
    pub async fn new(cluster: &Cluster) -> Self {
        Self::of(cluster, "gateway-1").await
    }

    pub async fn of(cluster: &Cluster, gateway: &str) -> Self {
        cluster.wait_until_all_ok();
        let client = connect(node(cluster, gateway, Role::Gateway), ClientOptions::default()).await;
        Self { client, stream: rand::random() }
    }

    /// New connections, whose batches have the names that this one's had, in the same order.
    pub async fn again(&self) -> Self {
        let client = connect(self.client.node().clone(), ClientOptions::default()).await;
        Self { client, stream: self.stream }
    }

    /// The same connections, for another vault.
    pub async fn in_vault(&self, vault: &str) -> Self {
        let client = self.client.in_vault(vault.parse().unwrap());
        let served = |client: &Client| {
            let is_sound = |health: &ServerHealth| {
                health.shares.is_some_and(|shares| shares.version().is_some())
            };
            client.view().is_some() && client.health().iter().all(is_sound)
        };
        assert!(client.until(soon(), served).await);
        Self { client, stream: self.stream }
    }

    pub fn view(&self) -> Arc<View> {
        self.client.view().unwrap()
    }

    pub fn scheme(&self) -> &dyn Scheme {
        &*self.client.node().cluster.scheme
    }

    pub fn question(&self, addresses: &[IpAddr]) -> Question {
        self.view().question(addresses).unwrap()
    }

    /// A well-formed lookup, with a mask of zeros.
    pub fn lookup(&self, question: &Question) -> Lookup {
        let view = self.view();
        Lookup {
            stream: self.stream,
            version: view.head().version,
            format: view.head().format(),
            question: question.clone(),
            committee: PartySet::all(self.scheme().parties()),
            material: Vec::new(),
            mask: vec![Gf251::ZERO; question.probes() * self.scheme().lanes()].into(),
            signed: false,
        }
    }

    /// Sends each server its own lookup, all under one name.
    pub fn send(&self, lookup: impl Fn(Party) -> Lookup) -> Call {
        let servers = Party::all(self.scheme().parties());
        self.client.call(servers.map(|server| (server, Request::Lookup(lookup(server)))))
    }

    /// Every server's shares for one question.
    pub async fn ask(&self, question: &Question) -> Vec<Vec<Gf251>> {
        shares(self.send(|_| self.lookup(question))).await
    }

    /// Asks one server alone.
    pub async fn ask_one(&self, id: u8, lookup: Lookup) -> Result<Answer, Failure> {
        let call = self.client.call([(Party::new(id).unwrap(), Request::Lookup(lookup))]);
        replies(call).await.remove(0)
    }

    /// The values that the first servers' shares rebuild, however few and wrong those are.
    pub fn open(&self, shares: &[Vec<Gf251>]) -> Vec<Gf251> {
        if shares.len() == self.scheme().parties() {
            let shares: Vec<_> = shares.iter().map(|shares| Some(&shares[..])).collect();
            return self.scheme().reconstruct(&shares).unwrap().values;
        }
        let [first, second] = shares else { panic!("it takes two shares to draw a line") };
        first.iter().zip(second).map(|(&first, &second)| first + first - second).collect()
    }
}

/// The shares in a call's answers, in the servers' order.
pub async fn shares(call: Call) -> Vec<Vec<Gf251>> {
    replies(call).await.into_iter().map(|answer| answer.unwrap().shares.to_vec()).collect()
}

/// How each server that was called replied, in the servers' order.
pub async fn replies(mut call: Call) -> Vec<Result<Answer, Failure>> {
    let mut replies = Vec::new();
    while !call.awaited().is_empty() {
        replies.push(call.next(soon()).await.expect("a server did not reply"));
    }
    replies.sort_by_key(|(server, _)| server.id());
    let answer = |reply| match reply {
        Reply::Answer(answer) => answer,
        other => panic!("a lookup got {other:?}"),
    };
    replies.into_iter().map(|(_, reply)| reply.map(answer)).collect()
}
