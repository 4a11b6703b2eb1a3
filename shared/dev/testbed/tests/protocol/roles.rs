//! Each role is refused what it may not do.

use std::sync::Arc;
use std::time::Duration;

use blindwall_client::{Client, ClientOptions, Failure, LookupError};
use blindwall_filter::{Family, Pseudonym, Question};
use blindwall_mpc::{Gf251, Party, PartySet};
use blindwall_node::frames::{Inbox, LARGE_FRAME, LinkError, Outbox};
use blindwall_node::tls::Dialer;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::identity::Role;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{
    ClientMessage, Lookup, MAX_BATCH, PeerMessage, Refusal, Reply, Request, Stage, VaultMessage,
};
use blindwall_protocol::update::{Command, Order, TimerId, Update};
use blindwall_protocol::{Format, VaultName, Version};
use blindwall_testbed::Cluster;

use crate::{assert_turned_away, connect, node, soon};

const SECOND: Party = Party::new(2).unwrap();

fn loaded() -> Cluster {
    let cluster = Cluster::start();
    cluster.load("default", ["192.0.2.0/24"]).ok();
    cluster.wait_until_all_ok();
    cluster
}

fn lookup(probes: usize) -> Request {
    let families = vec![Family::V4; probes / 7];
    let mask = vec![Gf251::ZERO; probes].into();
    Request::Lookup(Lookup {
        stream: 1,
        version: Version(1),
        format: Format::Second,
        question: Question { families, pseudonyms: vec![Pseudonym(1); probes], overruling: false },
        signed: false,
        committee: PartySet::all(4),
        material: Vec::new(),
        mask,
    })
}

fn read() -> Request {
    Request::Read { version: Version(1), pages: vec![0] }
}

async fn ask(client: &Client, request: Request) -> Result<Reply, Failure> {
    client.call([(SECOND, request)]).next(soon()).await.unwrap().1
}

#[tokio::test]
async fn a_gateway_can_only_look_up() {
    let cluster = loaded();
    let gateway = node(&cluster, "gateway-1", Role::Gateway);
    let client = connect(gateway.clone(), ClientOptions::default()).await;
    let addresses = ["192.0.2.1", "198.51.100.1"].map(|address| address.parse().unwrap());
    assert_eq!(client.lookup(&addresses, soon()).await.unwrap().listed, [true, false]);
    assert!(client.view().unwrap().keys().unwrap().owners().is_none());

    let order = Order::new(
        client.view().unwrap().head(),
        Version::GENESIS,
        Command::Pause(DealId([1; 16])),
    );
    let update = order.sign(
        gateway.cluster.id(),
        client.view().unwrap().head(),
        gateway.name(),
        &gateway.identity,
    );
    let begin = Stage::Begin { deal: DealId([1; 16]), layout: Layout::empty(Format::Second) };
    for request in [read(), Request::Stage(begin), Request::Propose(Arc::new(update))] {
        assert_eq!(ask(&client, request).await.unwrap_err(), Refusal::Forbidden.into());
    }
    assert_eq!(ask(&client, lookup(MAX_BATCH + 1)).await.unwrap_err(), Refusal::Malformed.into());
    assert_eq!(cluster.status().version, Some(1));
}

#[tokio::test]
async fn an_admin_can_neither_pass_on_a_forgery_nor_hurry_a_lapse() {
    let cluster = loaded();
    let client = connect(node(&cluster, "admin", Role::Admin), ClientOptions::default()).await;
    assert!(matches!(ask(&client, read()).await, Ok(Reply::Pages(_))));

    let server = node(&cluster, "server-1", Role::Server);
    let order = Order::new(
        client.view().unwrap().head(),
        Version::GENESIS,
        Command::Pause(DealId([1; 16])),
    );
    let forged = order.sign(
        server.cluster.id(),
        client.view().unwrap().head(),
        client.node().name(),
        &server.identity,
    );
    assert_eq!(
        ask(&client, Request::Propose(Arc::new(forged))).await.unwrap_err(),
        Refusal::Invalid.into()
    );
    let lapse = Update::Lapse {
        format: Format::Second,
        vault: VaultName::MAIN,
        through: TimerId::default(),
    };
    assert_eq!(
        ask(&client, Request::Propose(Arc::new(lapse))).await.unwrap_err(),
        Refusal::Forbidden.into()
    );
}

#[tokio::test]
async fn a_server_can_neither_look_up_nor_read_the_ledger() {
    let cluster = loaded();
    cluster.server(1).kill();
    let server = node(&cluster, "server-1", Role::Server);
    assert!(
        server
            .cluster
            .genesis()
            .deal
            .keys(VaultName::MAIN, server.name(), &server.identity)
            .is_none()
    );

    for request in [lookup(7), read()] {
        let (mut stream, _) =
            Dialer::new(SECOND, &server.addresses()[1]).dial(&server.tls).await.unwrap();
        let outbox = Outbox::default();
        outbox.send(&ClientMessage::Request { id: 1, vault: VaultName::MAIN, request });
        outbox.flush(&mut stream).await.unwrap();
        // It is taken for a peer that talks nonsense: it hears a heartbeat at most, and is cut off.
        let mut inbox = Inbox::new(stream, LARGE_FRAME);
        let listening = async {
            loop {
                match inbox.next().await {
                    Ok(message) => {
                        assert!(matches!(
                            message,
                            PeerMessage::Vault(_, VaultMessage::Progress(_)) | PeerMessage::Log(_)
                        ))
                    }
                    Err(error) => return error,
                }
            }
        };
        let ended = tokio::time::timeout_at(soon().into(), listening).await.unwrap();
        assert!(matches!(ended, LinkError::Closed | LinkError::Io(_)), "{ended}");
    }
}

#[tokio::test]
async fn a_server_cannot_pose_as_another() {
    let cluster = Cluster::start();
    let gateway = node(&cluster, "gateway-1", Role::Gateway);
    let Err(error) = Dialer::new(SECOND, &gateway.addresses()[0]).dial(&gateway.tls).await else {
        panic!("server 1 passed for 2")
    };
    assert!(error.to_string().contains("server-2"), "{error}");
}

#[tokio::test]
async fn another_clusters_admin_gets_no_link() {
    let (ours, theirs) = (Cluster::start(), Cluster::builder().init());
    let stranger =
        crate::node_in(&theirs.folder().join("admin"), Role::Admin, crate::addresses(&ours));
    assert_turned_away(&Client::start(stranger, ClientOptions::default()).0, "certificate").await;
}

#[tokio::test]
async fn servers_count_and_limit_a_gateways_lookups() {
    let cluster = Cluster::builder().init();
    cluster.servers().iter().for_each(|server| server.configure("probes_per_second", "1"));
    cluster.start_all();
    let client =
        connect(node(&cluster, "gateway-1", Role::Gateway), ClientOptions::default()).await;
    // The bucket holds one whole batch, and each of these is 7,000 probes.
    let addresses = ["192.0.2.1".parse().unwrap(); 1000];
    client.lookup(&addresses, soon()).await.unwrap();
    let refused =
        client.lookup(&addresses, std::time::Instant::now() + Duration::from_secs(3)).await;
    assert!(
        matches!(refused, Err(LookupError::Refused(Refusal::RateLimited) | LookupError::Timeout)),
        "{refused:?}"
    );

    let metrics = cluster.server(1).metrics();
    for counter in ["blindwall_probes_total", "blindwall_probes_limited_total"] {
        assert!(metrics.sum(counter, &[("client", "gateway-1")]) > 0.0, "{}", metrics.text);
    }
    assert_eq!(cluster.check(&addresses.repeat(3)), [false; 3000], "admins are not limited");
}

#[test]
fn a_patch_completes_when_a_server_votes_for_it_and_falls_silent() {
    let cluster = loaded();
    for (id, address) in
        (1..=4).zip(["198.51.100.1", "198.51.100.2", "198.51.100.3", "198.51.100.4"])
    {
        cluster.server(id).kill();
        cluster.server(id).start_with(&["--fault", "shirk"]);
        cluster.wait_until_all_ok();
        cluster.admin(&["add", address]).ok();
        assert_eq!(cluster.check(&[address.parse().unwrap()]), [true]);
        cluster.server(id).restart();
    }
}
