//! Two gateways that share their flows through the real conntrackd, set up as the manual says.

use std::fs;
use std::path::{Path, PathBuf};

use blindwall_testbed::{Cluster, Daemon, Family, Host, Network, isolated, wait_until};

use crate::site::*;
use crate::support::*;

const RECIPE: &str = include_str!("../../../../../packaging/keepalived/conntrackd.conf");
const SYNC_ADDRESSES: [&str; 2] = ["10.255.0.1", "10.255.0.2"];

#[test]
fn a_ban_stops_a_flow_that_was_taken_over_from_another_gateway() {
    isolated(|| {
        let first = Network::routed();
        let second = first.twin();
        let cluster = Cluster::builder().network(&first).network(&second).start();
        let (active, standby) = (cluster.gateway(1), cluster.gateway(2));
        let wait_for_rewrites = |count| {
            for gateway in [active, standby] {
                let rewrites = || gateway.metrics().sum("blindwall_flow_rechecks_total", &[]);
                wait_until("the latest version is enforced", || rewrites() >= count);
            }
        };
        // The two have the same history, as a real pair does. A first update is a deal, which would
        // recheck every flow, so the ban must not be the first.
        wait_for_rewrites(2.0);
        cluster.load("default", [first.peer(Family::V4, 9)]).ok();
        wait_for_rewrites(3.0);
        first.gateway.connect("sync0", &second.gateway, "sync0");
        let _daemons = [(0, active), (1, standby)].map(|(side, on)| start_conntrackd(side, on));
        // The standby opens no flow of its own, so those that go on are the ones that were copied.
        for (network, new_flows) in [(&first, "accept"), (&second, "drop")] {
            network.gateway.nft(&format!(
                "table ip router {{
                    chain out {{ type nat hook postrouting priority srcnat; oifname wan0 snat to {}; }}
                    chain forward {{ type filter hook forward priority 0; ct state new {new_flows}; }}
                }}",
                network.edge(Family::V4)
            ));
        }

        let inside = first.inside(Family::V4);
        let [friend, peer] = [0, 1].map(|index| first.peer(Family::V4, index));
        let [mut good, mut bad] = [&friend, &peer].map(|to| open_flows(&inside, to));
        wait_until("the standby has the flows", || answered_flows(&second.gateway) == 4);

        take_over(&first, standby);
        assert_carry_on(&mut good);
        assert_carry_on(&mut bad);
        let queued = || standby.metrics().sum("blindwall_packets_total", &[]);
        let before = queued();
        (0..20).for_each(|_| assert_carry_on(&mut good));
        assert_eq!(queued(), before, "the flows do not return to the kernel");

        cluster.admin(&["add", &peer.to_string()]).ok();
        wait_until_stopped(&mut bad);
        assert_carry_on(&mut good);
    });
}

fn start_conntrackd(side: usize, gateway: &Daemon) -> Background {
    let (own, other) = (SYNC_ADDRESSES[side], SYNC_ADDRESSES[1 - side]);
    gateway.host().ip(&format!("addr add {own}/30 dev sync0"));
    let folder = gateway.folder();
    let recipe = RECIPE
        .replace(
            "IPv4_address 10.255.0.1\n        IPv4_D",
            &format!("IPv4_address {own}\n        IPv4_D"),
        )
        .replace("Destination_Address 10.255.0.2", &format!("Destination_Address {other}"))
        .replace("Syslog on", "Syslog off")
        .replace("/run/", &format!("{}/", folder.display()));
    fs::write(folder.join("conntrackd.conf"), recipe).unwrap();

    let unpacked = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("tools");
    let programs = [unpacked, PathBuf::from("/")].map(|root| root.join("usr/sbin/conntrackd"));
    let mut command = gateway.host().command(installed(programs, "conntrackd"));
    let daemon = Background::start(command.arg("-C").arg(folder.join("conntrackd.conf")));
    wait_until("conntrackd runs", || daemon.output().contains("starting in console mode"));
    daemon
}

fn answered_flows(host: &Host) -> usize {
    let table = host.run(|| fs::read_to_string("/proc/thread-self/net/nf_conntrack")).unwrap();
    table.lines().filter(|flow| flow.contains(" dport=7 ") && !flow.contains("[UNREPLIED]")).count()
}

/// Moves the cables and their addresses to the standby, where keepalived would move the addresses.
fn take_over(network: &Network, standby: &Daemon) {
    for interface in [Network::WAN, Network::LAN] {
        let shown = network.gateway.ip(&format!("addr show dev {interface}"));
        let address = shown.split_whitespace().skip_while(|word| *word != "inet").nth(1).unwrap();
        standby.host().ip(&format!("link del {interface}"));
        network.gateway.ip(&format!("link set {interface} netns {}", standby.pid()));
        standby.host().ip(&format!("addr add {address} dev {interface}\nlink set {interface} up"));
    }
}
