//! Rude clients on the daemons' own ports.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use blindwall_node::Node;
use blindwall_node::config;
use blindwall_node::tls::Dialer;
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Cluster, Daemon, Network, PATIENCE, isolated, wait_until};
use rand::Rng;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use crate::packets::{assert_filters, list_odd_peers};
use crate::support::{Mirrored, listed, seeded, start_with_gateway};

const STALLED: usize = 40;

#[test]
fn garbage_floods_and_stalls_disturb_no_other_client() {
    isolated(|| {
        let network = Network::routed();
        let mut cluster = Mirrored::loaded(start_with_gateway(Cluster::builder(), &network));
        list_odd_peers(&cluster, &network);
        cluster.model = listed(&cluster);
        let descriptors = daemons(&cluster).map(Daemon::descriptors).collect::<Vec<_>>();

        let mut stalled = Vec::new();
        for id in 1..=4 {
            stalled.extend(network.admin().run(|| pester(cluster.server_address(id))));
        }
        for daemon in daemons(&cluster) {
            stalled.extend(daemon.host().run(|| pester(daemon.metrics_address())));
        }

        cluster.patch();
        cluster.deal();
        cluster.verify();
        cluster.wait_until_all_ok();
        assert_filters(&network, 0);
        assert!(daemons(&cluster).all(Daemon::is_healthy));
        assert_eq!(cluster.accused(), [0; 0]);

        // Our ends stay open, so only the daemons' own deadlines can free theirs.
        wait_until("the daemons hang up on stalled clients", || {
            daemons(&cluster).zip(&descriptors).all(|(now, before)| now.descriptors() <= before + 4)
        });
        drop(stalled);
    });
}

#[test]
fn bad_frames_end_only_their_own_link() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let node = gateway_node(&cluster);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let send = async |server, bytes: &[u8]| {
        let address = cluster.server_address(server + 1).to_string();
        let mut dialer = Dialer::new(node.cluster.parties().nth(server).unwrap(), &address);
        let (mut link, _) = dialer.dial(&node.tls).await.unwrap();
        link.write_all(bytes).await.and(link.flush().await).unwrap();
        link
    };
    // A length past the limit, a frame that is no message, and one that never ends.
    let frames: [&[u8]; 3] = [&[0xff; 4], &[3, 0, 0, 0, 0xff, 0xff, 0xff], &[0, 0, 1, 0, 0]];
    let links = (0..4).flat_map(|server| frames.map(|frame| runtime.block_on(send(server, frame))));
    let links: Vec<_> = links.collect();

    cluster.patch();
    cluster.verify();
    for mut link in links {
        let mut sink = tokio::io::sink();
        let end = async { timeout(PATIENCE, tokio::io::copy(&mut link, &mut sink)).await };
        assert!(runtime.block_on(end).is_ok(), "the server kept a bad link open");
    }
    cluster.wait_until_all_ok();
}

/// The gateway's own keys, since only a holder of keys gets as far as sending a frame.
fn gateway_node(cluster: &Cluster) -> Arc<Node> {
    let folder = cluster.folder().join("gateway-1");
    let config: toml::Table = config::read(&folder.join("gateway.toml")).unwrap();
    Node::load(&config["node"].clone().try_into().unwrap(), &folder, Role::Gateway).unwrap()
}

fn daemons(cluster: &Cluster) -> impl Iterator<Item = &Daemon> {
    cluster.servers().iter().chain([cluster.gateway(1)])
}

/// Sends a port what no client should, and returns connections that are left hanging.
fn pester(port: SocketAddr) -> Vec<TcpStream> {
    let send = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(port).unwrap();
        stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        // The daemon may well hang up before it has read everything.
        stream.write_all(bytes).ok();
        stream
    };
    let mut noise = vec![0; 4 << 20];
    seeded(port.port().into()).fill_bytes(&mut noise);
    let oversized_record = [&[22, 3, 3, 0xff, 0xff], &noise[..]].concat();
    let endless_header = format!("GET /metrics HTTP/1.1\r\nX: {}", "x".repeat(4 << 20));
    for garbage in
        [&noise[..1], &noise[..100], &noise, &oversized_record, endless_header.as_bytes()]
    {
        send(garbage);
    }
    let beginnings: [&[u8]; 3] = [b"", &[22, 3, 1, 2, 0, 1], b"GET /metr"];
    beginnings.into_iter().cycle().take(STALLED).map(send).collect()
}
