//! The few facts about the machine that are read from files. A missing file means a missing
//! feature.

use std::fs::File;
use std::io::Read;
use std::net::IpAddr;

const MAX_FILE: u64 = 1 << 20;
const MAX_RESOLVERS: usize = 8;

/// The second is where systemd-resolved lists the name servers behind its stub.
const RESOLVER_FILES: [&str; 2] = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"];

/// Which bridged frames the kernel shows to the IP hooks.
#[derive(Clone, Copy, Default)]
pub struct BridgeSysctls {
    /// Plain IPv4 and IPv6.
    pub ip: bool,
    pub vlan: bool,
    pub pppoe: bool,
}

pub fn bridge_sysctls() -> BridgeSysctls {
    let on = |name: &str| number(&format!("/proc/sys/net/bridge/bridge-nf-{name}")) > Some(0);
    BridgeSysctls {
        ip: on("call-iptables") && on("call-ip6tables"),
        vlan: on("filter-vlan-tagged"),
        pppoe: on("filter-pppoe-tagged"),
    }
}

/// The interfaces over which a PPPoE session runs.
pub fn pppoe_carriers() -> Vec<String> {
    // Under a heading, each line has a session's number, its far end and its interface.
    let sessions = read("/proc/self/net/pppoe");
    let carriers = sessions.lines().skip(1).filter_map(|line| line.split_whitespace().nth(2));
    carriers.map(str::to_owned).collect()
}

/// The size of the connection tracking table, if nine tenths of it are in use.
pub fn conntrack_limit_if_near() -> Option<u64> {
    let count = number("/proc/sys/net/netfilter/nf_conntrack_count")?;
    let limit = number("/proc/sys/net/netfilter/nf_conntrack_max")?;
    (limit > 0 && count >= limit - limit / 10).then_some(limit)
}

/// The other machines that this one asks for names.
pub fn resolvers() -> Vec<IpAddr> {
    let text = RESOLVER_FILES.map(read).join("\n");
    let addresses = text.lines().filter_map(|line| {
        let address = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        address.parse::<IpAddr>().ok().filter(|address| !address.is_loopback())
    });
    let mut addresses: Vec<_> = addresses.take(MAX_RESOLVERS).collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}

fn number(path: &str) -> Option<u64> {
    read(path).trim().parse().ok()
}

fn read(path: &str) -> String {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
        Ok(_) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(_) => String::new(),
    }
}
