//! Hosts wired around a gateway.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::addresses::{Addresses, Family, Link, PEERS};
use crate::host::Host;
use crate::traffic::{Echo, Endpoint, Protocol};

const GATEWAY: u8 = 1;
const INSIDE: u8 = 2;
const FIRST_PEER: u8 = 16;

/// A gateway between two hosts, with a separate link to its servers, in IPv4 and IPv6.
///
/// ```text
/// wan ── eth0 │ wan0  gateway  lan0 │ eth0 ── lan
///                      mgmt0
///                        └── admin, servers
/// ```
///
/// The WAN host, the gateway and the LAN host each run an [`Echo`] on their addresses.
pub struct Network {
    /// The outside world, with [`PEERS`] addresses in each family.
    pub wan: Host,
    /// The machine that filters.
    pub gateway: Host,
    /// The machine behind it.
    pub lan: Host,
    addresses: Addresses,
    bridged: bool,
    management: Arc<Management>,
    echoes: Vec<Echo>,
}

impl Network {
    /// The gateway's interface to the WAN.
    pub const WAN: &str = "wan0";
    /// The gateway's interface to the LAN.
    pub const LAN: &str = "lan0";
    /// A bridging gateway's bridge.
    pub const BRIDGE: &str = "br0";

    /// A gateway that routes.
    pub fn routed() -> Self {
        Self::routed_at(Addresses::default())
    }

    /// A gateway that routes, with chosen addresses.
    pub fn routed_at(addresses: Addresses) -> Self {
        Self::build(addresses, false, Management::new(addresses))
    }

    /// A gateway that joins [`Self::WAN`] and [`Self::LAN`] in [`Self::BRIDGE`].
    pub fn bridged() -> Self {
        let addresses = Addresses::default();
        Self::build(addresses, true, Management::new(addresses))
    }

    /// A second site like this one, at the same addresses, whose gateway reaches the same servers.
    pub fn twin(&self) -> Self {
        Self::build(self.addresses, self.bridged, self.management.clone())
    }

    /// Hides the LAN behind the gateway's address, in both families.
    pub fn masquerade(&self) {
        self.gateway.nft(&format!(
            "table inet nat {{
                chain out {{ type nat hook postrouting priority srcnat; oifname {} masquerade; }}
            }}",
            Self::WAN
        ));
    }

    /// One of the WAN host's addresses. Peers are consecutive, and the first starts a block of 16.
    pub fn peer(&self, family: Family, index: u8) -> Endpoint {
        assert!(index < PEERS, "there are only {PEERS} peers");
        self.endpoint(&self.wan, Link::Wan, family, FIRST_PEER + index)
    }

    /// One of the 2^64 further IPv6 addresses of the WAN host, for peers that the gateway has never
    /// seen. They can call, but run no echo server.
    pub fn stranger(&self, number: u64) -> Endpoint {
        Endpoint { host: self.wan.clone(), address: self.addresses.beyond(number) }
    }

    /// The gateway's own address, as the WAN sees it.
    pub fn edge(&self, family: Family) -> Endpoint {
        self.endpoint(&self.gateway, Link::Wan, family, GATEWAY)
    }

    /// The LAN host's address.
    pub fn inside(&self, family: Family) -> Endpoint {
        self.endpoint(&self.lan, self.lan_link(), family, INSIDE)
    }

    /// How many TCP connections and UDP datagrams from this source have reached any echo server.
    /// It tells a packet that was dropped from one whose reply was.
    pub fn delivered_from(&self, source: &Endpoint) -> u64 {
        self.echoes.iter().map(|echo| echo.heard_from(source.address)).sum()
    }

    /// The admin's machine, which is also the switch of the management link.
    pub fn admin(&self) -> &Host {
        &self.management.switch
    }

    /// A new host on the management link, which has no route through the gateway.
    pub fn add_server(&self) -> Endpoint {
        self.management.plug_in(&Host::create())
    }

    fn build(addresses: Addresses, bridged: bool, management: Arc<Management>) -> Self {
        let [wan, gateway, lan] = [(); 3].map(|()| Host::create());
        gateway.connect(Self::WAN, &wan, "eth0");
        gateway.connect(Self::LAN, &lan, "eth0");
        management.plug_in(&gateway);
        let mut network =
            Self { wan, gateway, lan, addresses, bridged, management, echoes: Vec::new() };
        if bridged {
            network.wire_bridge()
        } else {
            network.wire_router()
        }
        network.route_strangers();
        network.start_echoes();
        network
    }

    fn wire_router(&self) {
        self.gateway.sysctl("net.ipv4.ip_forward", "1");
        self.gateway.sysctl("net.ipv6.conf.all.forwarding", "1");
        self.assign(&self.gateway, Self::WAN, Link::Wan, [GATEWAY]);
        self.assign(&self.gateway, Self::LAN, Link::Lan, [GATEWAY]);
        self.address_end_hosts();
        for family in Family::ALL {
            for (host, link) in [(&self.wan, Link::Wan), (&self.lan, Link::Lan)] {
                let router = self.addresses.on(link, family, GATEWAY).addr();
                host.ip(&format!("route add default via {router}"));
            }
        }
    }

    fn wire_bridge(&self) {
        let (bridge, wan, lan) = (Self::BRIDGE, Self::WAN, Self::LAN);
        self.gateway.ip(&format!(
            "link add {bridge} up type bridge mcast_snooping 0
             link set {wan} master {bridge}
             link set {lan} master {bridge}"
        ));
        self.assign(&self.gateway, bridge, Link::Wan, [GATEWAY]);
        self.address_end_hosts();
    }

    fn address_end_hosts(&self) {
        self.assign(&self.wan, "eth0", Link::Wan, FIRST_PEER..FIRST_PEER + PEERS);
        self.assign(&self.lan, "eth0", self.lan_link(), [INSIDE]);
    }

    fn route_strangers(&self) {
        let (strangers, via) = (self.stranger(0), self.peer(Family::V6, 0));
        self.wan.sysctl("net.ipv6.ip_nonlocal_bind", "1");
        self.wan.ip(&format!("route add local {strangers}/64 dev lo"));
        let neighbour = if self.bridged { &self.lan } else { &self.gateway };
        neighbour.ip(&format!("route add {strangers}/64 via {via}"));
    }

    fn assign(&self, host: &Host, device: &str, link: Link, hosts: impl IntoIterator<Item = u8>) {
        let lines = hosts.into_iter().flat_map(|number| {
            let [ipv4, ipv6] = Family::ALL.map(|family| self.addresses.on(link, family, number));
            [format!("addr add {ipv4} dev {device}"), format!("addr add {ipv6} dev {device} nodad")]
        });
        host.ip(&lines.collect::<Vec<_>>().join("\n"));
    }

    fn start_echoes(&mut self) {
        let peers = (0..PEERS).flat_map(|index| Family::ALL.map(|f| self.peer(f, index).address));
        self.echoes = vec![
            Echo::serve(&self.wan, peers),
            Echo::serve(&self.gateway, Family::ALL.map(|family| self.edge(family).address)),
            Echo::serve(&self.lan, Family::ALL.map(|family| self.inside(family).address)),
        ];
        // Links take a moment to come up, and that silence must not pass for a verdict.
        for family in Family::ALL {
            self.peer(family, 0).wait_until_forwarded(&self.inside(family), Protocol::Icmp);
        }
    }

    fn lan_link(&self) -> Link {
        if self.bridged { Link::Wan } else { Link::Lan }
    }

    fn endpoint(&self, host: &Host, link: Link, family: Family, number: u8) -> Endpoint {
        Endpoint { host: host.clone(), address: self.addresses.on(link, family, number).addr() }
    }
}

/// The link among the admin, the servers and the gateways.
struct Management {
    switch: Host,
    addresses: Addresses,
    next: AtomicU8,
}

impl Management {
    fn new(addresses: Addresses) -> Arc<Self> {
        let switch = Host::create();
        let address = addresses.on(Link::Management, Family::V4, 1);
        // Left alone, a bridge changes its hardware address as ports join.
        switch.ip(&format!(
            "link add switch address 02:00:00:00:00:01 up type bridge
             addr add {address} dev switch"
        ));
        Arc::new(Self { switch, addresses, next: AtomicU8::new(2) })
    }

    fn plug_in(&self, host: &Host) -> Endpoint {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let address = self.addresses.on(Link::Management, Family::V4, number);
        self.switch.connect(&format!("port{number}"), host, "mgmt0");
        self.switch.ip(&format!("link set port{number} master switch"));
        host.ip(&format!("addr add {address} dev mgmt0"));
        Endpoint { host: host.clone(), address: address.addr() }
    }
}
