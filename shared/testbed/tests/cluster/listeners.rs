//! Rude clients on the daemons' own ports.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use blindwall_testbed::{Cluster, Daemon, Network, isolated, wait_until};
use rand::Rng;

use crate::packets::{assert_filters, list_odd_peers};
use crate::support::{Mirrored, seeded, start_with_gateway};

const STALLED: usize = 40;

#[test]
fn garbage_floods_and_stalls_disturb_no_other_client() {
    isolated(|| {
        let network = Network::routed();
        let mut cluster = Mirrored::loaded(start_with_gateway(Cluster::builder(), &network));
        list_odd_peers(&cluster, &network);
        cluster.model = crate::support::listed(&cluster);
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
