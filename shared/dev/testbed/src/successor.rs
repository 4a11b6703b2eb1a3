//! Replacing a server of a cluster.

use std::mem;
use std::net::{IpAddr, SocketAddr};

use crate::admin::Admin;
use crate::cluster::Cluster;
use crate::daemon::Daemon;
use crate::host::Host;
use crate::traffic::Endpoint;

// Above the first servers' ports, and like them below those that the kernel hands out.
const PORTS: u16 = 18000;
const METRICS_PORTS: u16 = 20000;

/// A machine that is to take a server's seat. It has no folder until [`Cluster::replace_server`] has run.
pub struct Successor {
    /// Its process.
    pub daemon: Daemon,
    /// Where it will listen.
    pub address: SocketAddr,
    id: usize,
}

impl Cluster {
    /// A successor for the server with this id, at a new port of the same host.
    pub fn successor(&mut self, id: usize) -> Successor {
        self.successor_at(id, None, self.server_address(id).ip())
    }

    /// The same on another host.
    pub fn successor_on(&mut self, id: usize, machine: Endpoint) -> Successor {
        self.successor_at(id, Some(machine.host), machine.address)
    }

    /// `blindwall replace`, with any further flags.
    pub fn replace_server(&self, successor: &Successor, flags: &[&str]) -> Admin {
        let name = format!("server-{}", successor.id);
        let folder = successor.daemon.folder().display().to_string();
        let address = successor.address.to_string();
        self.admin(&[&["replace", &name, &folder, "--address", &address], flags].concat())
    }

    /// Makes a successor what [`Self::server`] gives. Returns the retired server, as it was.
    pub fn seat(&mut self, successor: Successor) -> Daemon {
        self.addresses[successor.id - 1] = successor.address;
        mem::replace(&mut self.servers[successor.id - 1], successor.daemon)
    }

    /// Replaces a server, and waits until its successor is `ok`. Returns the retired one, still running.
    #[track_caller]
    pub fn hand_over(&mut self, id: usize) -> Daemon {
        let successor = self.successor(id);
        self.replace_server(&successor, &[]).ok();
        let retiree = self.seat(successor);
        self.start_all();
        retiree
    }

    fn successor_at(&mut self, id: usize, host: Option<Host>, ip: IpAddr) -> Successor {
        self.successors += 1;
        let name = format!("server-{id}-successor-{}", self.successors);
        let daemon = self.server(id).sibling(&name, host, METRICS_PORTS + self.successors);
        Successor { daemon, address: SocketAddr::new(ip, PORTS + self.successors), id }
    }
}
