//! A whole installation: what `blindwall init` writes, and the daemons that run from it.

use std::ffi::OsStr;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::admin::Admin;
use crate::daemon::Daemon;
use crate::host::Host;
use crate::model::Model;
use crate::network::Network;
use crate::process::{self, Programs};
use crate::{PATIENCE, holds_within, wait_until};

// Below the ports that the kernel hands out, so a restarted daemon finds its own still free.
const SERVER_PORTS: u16 = 17000;
const SERVER_METRICS_PORTS: u16 = 17100;
const GATEWAY_METRICS_PORTS: u16 = 17200;

/// Real daemons in a temporary folder. Dropping it ends them, and in a panic prints their logs.
pub struct Cluster {
    pub(crate) servers: Vec<Daemon>,
    gateways: Vec<Daemon>,
    pub(crate) addresses: Vec<SocketAddr>,
    /// How many [`crate::Successor`]s it has had, so that each gets a folder and ports of its own.
    pub(crate) successors: u16,
    admin_host: Option<Host>,
    admin_programs: Programs,
    root: TempDir,
}

impl Cluster {
    /// Four servers on loopback, with a filter small enough to deal in an instant.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// The same, to be adjusted.
    pub fn builder<'a>() -> Builder<'a> {
        Builder {
            servers: 4,
            capacity: 256,
            flags: Vec::new(),
            networks: Vec::new(),
            colocated: false,
            programs: Programs::current(),
            parent: std::env::temp_dir(),
        }
    }

    /// Starts every daemon that is not running, and waits until all are ready and current.
    #[track_caller]
    pub fn start_all(&self) {
        let daemons = || self.servers.iter().chain(&self.gateways);
        daemons().filter(|daemon| !daemon.is_running()).for_each(Daemon::start);
        daemons().for_each(Daemon::wait_until_ready);
        self.wait_until_all_ok();
    }

    /// The server with this id, from 1.
    pub fn server(&self, id: usize) -> &Daemon {
        &self.servers[id - 1]
    }

    /// Every server, in order.
    pub fn servers(&self) -> &[Daemon] {
        &self.servers
    }

    /// Where a server listens.
    pub fn server_address(&self, id: usize) -> SocketAddr {
        self.addresses[id - 1]
    }

    /// The gateway with this number, from 1. There is one for each [`Builder::network`].
    pub fn gateway(&self, number: usize) -> &Daemon {
        &self.gateways[number - 1]
    }

    /// The folder that holds `admin/`, `server-N/` and `gateway-N/`.
    pub fn folder(&self) -> PathBuf {
        self.root.path().join("cluster")
    }

    /// The admin's configuration file.
    pub fn admin_config(&self) -> PathBuf {
        self.folder().join("admin/admin.toml")
    }

    /// A `blindwall` command for this cluster.
    pub fn admin(&self, arguments: &[impl AsRef<OsStr>]) -> Admin {
        self.admin_with(&self.admin_programs, arguments)
    }

    /// The same, from another build.
    pub fn admin_with(&self, programs: &Programs, arguments: &[impl AsRef<OsStr>]) -> Admin {
        let command = Admin::on(self.admin_host.as_ref(), programs, arguments);
        command.env("BLINDWALL_CONFIG", self.admin_config())
    }

    /// Makes [`Self::admin`] run another build.
    pub fn install_on_admin(&mut self, programs: &Programs) {
        self.admin_programs = programs.clone();
    }

    /// `blindwall load - --force`, fed with these entries.
    pub fn load(&self, list: &str, entries: impl IntoIterator<Item = impl Display>) -> Admin {
        self.admin(&["load", "-", "--force", "--list", list]).stdin(lines(entries))
    }

    /// For each address, whether `blindwall check` says that it is blocked.
    #[track_caller]
    pub fn check(&self, addresses: &[IpAddr]) -> Vec<bool> {
        self.try_check(addresses).unwrap_or_else(|error| panic!("check failed: {error}"))
    }

    /// The same, or the command's complaint.
    #[track_caller]
    pub fn try_check(&self, addresses: &[IpAddr]) -> Result<Vec<bool>, String> {
        let outcome = self.admin(&["check", "-"]).stdin(lines(addresses)).run();
        if !outcome.succeeded() {
            return Err(outcome.expect(1).stderr);
        }
        assert_eq!(outcome.stdout.lines().count(), addresses.len(), "one line an address");
        let verdicts = outcome.stdout.lines().zip(addresses).map(|(line, asked)| {
            match line.split_once(' ').filter(|(address, _)| address.parse() == Ok(*asked)) {
                Some((_, "blocked")) => true,
                Some((_, "allowed")) => false,
                _ => panic!("check printed {line:?} for {asked}"),
            }
        });
        Ok(verdicts.collect())
    }

    /// Requires the model's verdict for each address.
    #[track_caller]
    pub fn assert_matches(&self, model: &Model, addresses: &[IpAddr]) {
        let verdicts = self.check(addresses).into_iter().zip(model.verdicts(addresses));
        let wrong = addresses.iter().zip(verdicts).filter(|(_, (got, wanted))| got != wanted);
        let wrong: Vec<_> = wrong.map(|(address, (blocked, _))| (address, blocked)).collect();
        let first = &wrong[..wrong.len().min(8)];
        assert!(
            wrong.is_empty(),
            "{} wrong verdicts, as (address, blocked): {first:?}",
            wrong.len()
        );
    }

    /// What `blindwall status --json` says.
    #[track_caller]
    pub fn status(&self) -> Status {
        let outcome = self.admin(&["status", "--json"]).run();
        let json: serde_json::Value = serde_json::from_str(&outcome.stdout)
            .unwrap_or_else(|_| panic!("status printed no JSON: {outcome:?}"));
        let servers = json["servers"].as_array().expect("status lists the servers");
        let states = servers.iter().zip(1..).map(|(server, id)| {
            assert_eq!(server["id"], id, "status lists the servers in order");
            server["state"].as_str().expect("each server has a state").to_owned()
        });
        let (version, healthy) = (json["version"].as_u64(), outcome.succeeded());
        let status = Status { version, states: states.collect(), healthy };
        let all_ok = status.states.iter().all(|state| state == "ok");
        assert!(all_ok || !healthy, "status exited with 0: {outcome:?}");
        status
    }

    /// Polls [`Self::status`] until the condition holds.
    #[track_caller]
    pub fn wait_for_status(&self, condition: impl Fn(&Status) -> bool) {
        let reached = holds_within(PATIENCE, || condition(&self.status()));
        assert!(reached, "the status stayed at {:?}", self.status());
    }

    /// Waits until every gateway hears from every server, at the latest version.
    #[track_caller]
    pub fn wait_for_gateways(&self) {
        self.wait_until_all_ok();
        for gateway in &self.gateways {
            gateway.wait_until_ready();
            wait_until("the gateway is up to date", || {
                let latest = self.status().version.map(|version| version as f64);
                let metrics = gateway.metrics();
                let of_server = |id: usize| {
                    metrics.sum("blindwall_server_list_version", &[("server", &id.to_string())])
                };
                let versions = (1..=self.servers.len()).map(of_server);
                let mut versions = versions.chain([metrics.sum("blindwall_list_version", &[])]);
                versions.all(|version| Some(version) == latest)
            });
        }
    }

    /// The servers that the first gateway has caught lying since it started.
    pub fn accused(&self) -> Vec<usize> {
        let metrics = self.gateway(1).metrics();
        let lied = |id: &usize| {
            let labels = [("server", &*id.to_string()), ("kind", "lying")];
            metrics.sum("blindwall_server_faults_total", &labels) > 0.0
        };
        (1..=self.servers.len()).filter(lied).collect()
    }

    /// Waits until every server is `ok`, and linked to all the others.
    #[track_caller]
    pub fn wait_until_all_ok(&self) {
        self.wait_for_status(Status::all_ok);
        let peers = (self.servers.len() - 1) as f64;
        let linked = |server: &Daemon| server.metrics().sum("blindwall_peers_linked", &[]) == peers;
        wait_until("the servers are linked", || self.servers.iter().all(linked));
    }
}

/// The state of a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// The list's version, if enough servers answered to tell.
    pub version: Option<u64>,
    /// Each server's state, in order: `ok`, `unreachable`, `behind` or `lying`.
    pub states: Vec<String>,
    healthy: bool,
}

impl Status {
    /// Whether every server is `ok`, and their answers agree.
    pub fn all_ok(&self) -> bool {
        self.healthy
    }

    /// The ids of the servers in a state.
    pub fn with_state(&self, state: &str) -> Vec<usize> {
        (1..).zip(&self.states).filter(|(_, actual)| *actual == state).map(|(id, _)| id).collect()
    }
}

/// The choices for a new [`Cluster`].
#[must_use]
pub struct Builder<'a> {
    servers: u16,
    capacity: u32,
    flags: Vec<String>,
    networks: Vec<&'a Network>,
    colocated: bool,
    programs: Programs,
    parent: PathBuf,
}

impl<'a> Builder<'a> {
    /// Sets the number of servers.
    pub fn servers(self, servers: u16) -> Self {
        Self { servers, ..self }
    }

    /// Sets the filter's first capacity.
    pub fn capacity(self, capacity: u32) -> Self {
        Self { capacity, ..self }
    }

    /// Adds flags of `blindwall init`, separated by spaces. `--wan` defaults to [`Network::WAN`].
    pub fn flags(mut self, flags: &str) -> Self {
        self.flags.extend(flags.split_whitespace().map(str::to_owned));
        self
    }

    /// Adds a gateway on this network. The first network also gets a host for each server.
    pub fn network(mut self, network: &'a Network) -> Self {
        self.networks.push(network);
        self
    }

    /// Runs the servers and the admin on the first gateway's loopback.
    pub fn colocated(self) -> Self {
        Self { colocated: true, ..self }
    }

    /// Runs another build on every machine.
    pub fn programs(self, programs: &Programs) -> Self {
        Self { programs: programs.clone(), ..self }
    }

    /// Keeps the files under this folder. A sandbox's are otherwise in memory, where syncs are free.
    pub fn under(self, parent: &Path) -> Self {
        Self { parent: parent.into(), ..self }
    }

    /// Runs `init`, starts every daemon and waits until all are ready.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let cluster = self.init();
        cluster.start_all();
        cluster
    }

    /// Runs `init`, and starts nothing.
    #[track_caller]
    pub fn init(self) -> Cluster {
        // Clusters that share a machine each take a loopback address, and so never share a port.
        let loopback = Ipv4Addr::from_bits(rand::random_range(0x7f01_0000..0x7fff_0000)).into();
        let cluster = self.lay_out(loopback);
        Admin::on(None, &self.programs, &self.init_arguments(&cluster)).ok();
        cluster
    }

    /// Unpacks a tar file of a [`Cluster::folder`] in place of running `init`, and starts nothing.
    ///
    /// Both clusters must be [`Self::colocated`]. The stored addresses are then on the loopback of
    /// a new host, where no port is taken.
    #[track_caller]
    pub fn unpack(self, archive: &Path) -> Cluster {
        assert!(self.colocated && !self.networks.is_empty(), "only a colocated cluster can move");
        let mut cluster = self.lay_out(Ipv4Addr::LOCALHOST.into());
        std::fs::create_dir(cluster.folder()).expect("cannot make the cluster's folder");
        let mut tar = process::command("tar");
        tar.args(["--extract", "--no-same-owner", "--file"]).arg(archive);
        process::output(tar.current_dir(cluster.folder()));

        let config = std::fs::read_to_string(cluster.admin_config());
        let config = config.expect("the archive has an admin's folder").parse::<toml::Table>();
        let servers = config.expect("the configuration is TOML")["node"]["servers"].clone();
        cluster.addresses = servers.try_into().expect("the servers are known by address");
        cluster
    }

    /// Gives each machine its host, addresses and the path of its folder.
    fn lay_out(&self, loopback: IpAddr) -> Cluster {
        let root = TempDir::with_prefix_in("blindwall-", &self.parent);
        let mut cluster = Cluster {
            servers: Vec::new(),
            gateways: Vec::new(),
            addresses: Vec::new(),
            successors: 0,
            admin_host: self.admin_host(),
            admin_programs: self.programs.clone(),
            root: root.expect("cannot make a temporary folder"),
        };
        let folder = cluster.folder();
        let daemon = |role, number: u16, host, metrics_ports: u16| {
            let folder = folder.join(format!("{role}-{number}"));
            let metrics = SocketAddr::new(loopback, metrics_ports + number);
            Daemon::new(role, folder, host, metrics, self.programs.clone())
        };
        for id in 1..=self.servers {
            let (host, address) = match self.networks.first().filter(|_| !self.colocated) {
                Some(network) => {
                    let server = network.add_server();
                    (Some(server.host), server.address)
                }
                None => (cluster.admin_host.clone(), loopback),
            };
            cluster.servers.push(daemon("server", id, host, SERVER_METRICS_PORTS));
            cluster.addresses.push(SocketAddr::new(address, SERVER_PORTS + id));
        }
        for (number, network) in (1..).zip(&self.networks) {
            let host = Some(network.gateway.clone());
            cluster.gateways.push(daemon("gateway", number, host, GATEWAY_METRICS_PORTS));
        }
        cluster
    }

    fn admin_host(&self) -> Option<Host> {
        let network = self.networks.first()?;
        Some(if self.colocated { &network.gateway } else { network.admin() }.clone())
    }

    fn init_arguments(&self, cluster: &Cluster) -> Vec<String> {
        let mut arguments = vec!["init".into(), cluster.folder().display().to_string()];
        arguments.extend(cluster.addresses.iter().map(|address| format!("--server={address}")));
        let defaults = [
            ("--capacity", self.capacity.to_string()),
            ("--gateways", self.networks.len().max(1).to_string()),
            ("--wan", Network::WAN.into()),
        ];
        for (flag, value) in defaults {
            if !self.flags.iter().any(|given| given == flag) {
                arguments.push(format!("{flag}={value}"));
            }
        }
        [arguments, self.flags.clone()].concat()
    }
}

pub(crate) fn lines(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| format!("{item}\n")).collect()
}
