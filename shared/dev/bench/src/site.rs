//! A routed network, with one of the contenders as its gateway's filter.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use blindwall_testbed::{Cluster, Network, binary, wait_until};

use crate::bare;
use crate::bench::Bench;
use crate::list::{List, temporary};
use crate::report::timed;
use crate::traffic::{FLOODER, Traffic};

pub struct Site {
    pub traffic: Traffic,
    filter: Filter,
    network: Network,
}

enum Filter {
    Nftables,
    BareQueue,
    Blindwall(Box<Cluster>),
}

impl Site {
    /// For a kernel set, once there is a list.
    pub fn nftables() -> Self {
        Self::new(Network::routed(), Filter::Nftables)
    }

    /// The gateway's rules, with a queue that accepts everything.
    pub fn bare_queue(bench: &Bench) -> Self {
        let network = Network::routed();
        let config = bench.cluster().network(&network).colocated().init();
        let started = network.gateway.run(|| bare::start(&config.gateway(1).config()));
        started.expect("cannot start the bare queue");
        Self::new(network, Filter::BareQueue)
    }

    /// A gateway, with servers on its loopback that have no list yet. The flags are for `init`.
    pub fn blindwall(bench: &Bench, flags: &str) -> Self {
        Self::prepared(bench, flags, |_| {})
    }

    /// The same, with its configuration changed before anything starts.
    pub fn prepared(bench: &Bench, flags: &str, prepare: impl FnOnce(&Cluster)) -> Self {
        let network = Network::routed();
        let cluster = bench.cluster().network(&network).colocated().flags(flags).init();
        prepare(&cluster);
        cluster.start_all();
        Self::new(network, Filter::Blindwall(cluster.into()))
    }

    /// Once it enforces the list.
    pub fn with(self, list: List) -> Self {
        self.load(list);
        self
    }

    pub fn cluster(&self) -> &Cluster {
        match &self.filter {
            Filter::Blindwall(cluster) => cluster,
            _ => panic!("only Blindwall has a cluster"),
        }
    }

    /// The seconds from a file of the list to its being enforced. A kernel set must have no list yet.
    pub fn load(&self, list: List) -> f64 {
        let seconds = match &self.filter {
            Filter::Blindwall(cluster) => {
                let (file, before) = (list.file(), self.enforced_version());
                let load = ["load", &file.path().to_string_lossy()];
                let enforce = || {
                    self.network.gateway.run(|| admin(cluster, &load));
                    wait_until("the gateway has the list", || self.enforced_version() > before);
                };
                timed(enforce).0
            }
            _ => self.nft(&["-f", &temporary(&ruleset(list)).path().to_string_lossy()]),
        };
        assert!(!self.traffic.passes(FLOODER), "a listed peer is let through");
        seconds
    }

    /// The bytes that have crossed the gateway's loopback, headers included.
    pub fn loopback_bytes(&self) -> f64 {
        let counters = self.network.gateway.run(|| fs::read_to_string("/proc/thread-self/net/dev"));
        let counters = counters.expect("/proc is mounted");
        let line = counters.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
        let bytes = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
        bytes.expect("the host has a loopback interface")
    }

    /// The seconds that the whole command takes to block one more address.
    pub fn add(&self, address: Ipv4Addr) -> f64 {
        match &self.filter {
            Filter::Blindwall(cluster) => {
                self.network.gateway.run(|| admin(cluster, &["add", &address.to_string()]))
            }
            _ => self.nft(&[&format!("add element inet blocklist listed {{ {address} }}")]),
        }
    }

    fn new(network: Network, filter: Filter) -> Self {
        Self { traffic: Traffic::new(&network), filter, network }
    }

    fn enforced_version(&self) -> f64 {
        self.cluster().gateway(1).metrics().sum("blindwall_list_version", &[])
    }

    fn nft(&self, arguments: &[&str]) -> f64 {
        // An ordinary user's `PATH` lacks that folder.
        let nft = Some("/usr/sbin/nft").filter(|nft| Path::new(nft).exists()).unwrap_or("nft");
        self.network.gateway.run(|| run(Command::new(nft).args(arguments)))
    }
}

/// The seconds that a `blindwall` command takes.
pub fn admin(cluster: &Cluster, arguments: &[&str]) -> f64 {
    run(Command::new(binary("blindwall"))
        .arg("--config")
        .arg(cluster.admin_config())
        .args(arguments))
}

/// The testbed polls for a command's end, which is too coarse for timing.
fn run(command: &mut Command) -> f64 {
    let (seconds, output) = timed(|| command.output());
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    seconds
}

/// A stateful firewall that gives the same service: both directions, and bans that stop open flows.
fn ruleset(list: List) -> String {
    let elements: String = list.addresses().map(|address| format!("{address},\n")).collect();
    let wan = Network::WAN;
    format!(
        "table inet blocklist {{
            set listed {{ type ipv4_addr; elements = {{ {elements} }}; }}
            chain forward {{
                type filter hook forward priority filter;
                iifname {wan} ip saddr @listed drop
                oifname {wan} ip daddr @listed drop
                ct state established,related accept
            }}
        }}\n"
    )
}
