//! `gateway.toml`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use blindwall_filter::DEFAULT_EXEMPT;
use blindwall_node::config::{ConfigError, read};
use blindwall_node::{Node, NodeConfig, split_address};
use blindwall_protocol::VaultName;
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::marks::Marks;
use crate::site::InterfacePattern;

/// Source NAT comes at 100, after both of our chains, and connection tracking at -200.
const PRIORITIES: RangeInclusive<i32> = -199..=98;

/// The settings, each of which `docs/gateway.md` describes.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub wan: Vec<InterfacePattern>,
    pub unfiltered: Vec<InterfacePattern>,
    pub on_failure: OnFailure,
    pub metrics: SocketAddr,
    pub mode: Mode,
    pub monitor: bool,
    /// None is all of them.
    pub vaults: Option<Vec<VaultName>>,
    pub monitor_vaults: Vec<VaultName>,
    pub direction: Direction,
    pub action: Action,
    #[serde(deserialize_with = "networks")]
    pub exempt: Vec<IpNet>,
    pub exempt_defaults: bool,
    #[serde(deserialize_with = "duration")]
    pub lookup_timeout: Duration,
    pub cache_size: usize,
    #[serde(deserialize_with = "duration")]
    pub flood_hold: Duration,
    pub log_blocked: u32,
    pub audit_log: Option<PathBuf>,
    pub audit_addresses: bool,
    pub queue: u16,
    pub queues: u16,
    pub queue_length: usize,
    pub mark_mask: Marks,
    pub priority: i32,
    pub lock_rules: bool,
    pub node: NodeConfig,
    /// The addresses that the charter has given servers since, by their place in the file's list.
    #[serde(skip)]
    pub moved_servers: BTreeMap<usize, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    Drop,
    Accept,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Blocklist,
    Allowlist,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Inbound,
    Outbound,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Drop,
    Reject,
}

/// What the gateway does with a vault's verdicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Enforced,
    /// Its blocks are only counted.
    Monitored,
    /// For `main`, when `vaults` leaves it out.
    AllowRulesOnly,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let config: Self = read(path)?;
        config.validate().map_err(|problem| ConfigError::new(path, problem))?;
        Ok(config)
    }

    /// Enough of a file that does not load to apply its failure policy by. There is none if a key
    /// is unknown, since a misspelt `monitor` must not lock anybody out.
    pub fn salvage(path: &Path) -> Option<Self> {
        let mut config: Self = read(path).ok()?;
        config.wan.retain(InterfacePattern::is_possible);
        config.priority = config.priority.clamp(*PRIORITIES.start(), *PRIORITIES.end());
        let defaults = Self::default();
        config.lookup_timeout = defaults.lookup_timeout;
        config.flood_hold = defaults.flood_hold;
        (!config.wan.is_empty()).then_some(config)
    }

    pub fn is_wan(&self, interface: &str) -> bool {
        self.wan.iter().any(|pattern| pattern.matches(interface))
    }

    pub fn is_unfiltered(&self, interface: &str) -> bool {
        self.unfiltered.iter().any(|pattern| pattern.matches(interface))
    }

    /// Whether a new flow passes when there is no verdict.
    pub fn fails_open(&self) -> bool {
        self.monitor || self.on_failure == OnFailure::Accept
    }

    /// Whether some packets may pass that would be blocked.
    pub fn monitors_any(&self) -> bool {
        self.monitor || !self.monitor_vaults.is_empty()
    }

    /// None for a vault that is not to be asked.
    pub fn duty(&self, vault: VaultName) -> Option<Duty> {
        if self.mode == Mode::Allowlist && !vault.is_main() {
            None
        } else if self.monitor_vaults.contains(&vault) {
            Some(Duty::Monitored)
        } else if self.vaults.as_ref().is_none_or(|chosen| chosen.contains(&vault)) {
            Some(Duty::Enforced)
        } else {
            vault.is_main().then_some(Duty::AllowRulesOnly)
        }
    }

    pub fn queue_numbers(&self) -> RangeInclusive<u16> {
        self.queue..=self.queue + (self.queues - 1)
    }

    /// The operator's networks, the default ones, and the servers that are known by address.
    pub fn exempt_networks(&self) -> Vec<IpNet> {
        let defaults = if self.exempt_defaults { DEFAULT_EXEMPT } else { &[] };
        let defaults = defaults.iter().filter_map(|(_, network)| network.parse().ok());
        let servers = self.servers().filter_map(|(address, _)| address.map(IpNet::from));
        self.exempt.iter().copied().chain(defaults).chain(servers).collect()
    }

    /// The same settings, for the servers where this machine knows them to be. None if that is no news.
    pub fn following(&self, node: &Node) -> Option<Self> {
        let seats = node.lineage().charter().seats.clone().into_iter().enumerate();
        let moved_servers: BTreeMap<_, _> =
            seats.filter_map(|(index, seat)| Some((index, seat.address?))).collect();
        (moved_servers != self.moved_servers).then(|| Self { moved_servers, ..self.clone() })
    }

    /// The ports of the servers that are known by name.
    pub fn named_server_ports(&self) -> Vec<u16> {
        let named = self.servers().filter(|(address, _)| address.is_none());
        let mut ports: Vec<_> = named.map(|(_, port)| port).collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }

    /// The first setting that differs in `next`, and that a running gateway cannot change.
    pub fn needs_restart_for(&self, next: &Self) -> Option<&'static str> {
        let settings = [
            ("metrics", self.metrics != next.metrics),
            ("audit_log", self.audit_log != next.audit_log),
            ("audit_addresses", self.audit_addresses != next.audit_addresses),
            ("queue", self.queue != next.queue),
            ("queues", self.queues != next.queues),
            ("mark_mask", self.mark_mask != next.mark_mask),
            ("[node]", self.node != next.node),
        ];
        settings.into_iter().find_map(|(name, differs)| differs.then_some(name))
    }

    fn servers(&self) -> impl Iterator<Item = (Option<IpAddr>, u16)> {
        let servers = self.node.servers.iter().enumerate();
        let servers = servers.filter_map(|(index, first)| {
            split_address(self.moved_servers.get(&index).unwrap_or(first))
        });
        servers.map(|(host, port)| (host.parse::<IpAddr>().ok().map(|ip| ip.to_canonical()), port))
    }

    fn validate(&self) -> Result<(), String> {
        if self.node.servers.is_empty() {
            return Err("names no servers: restore the [node] table that `init` wrote".into());
        }
        if self.wan.is_empty() {
            return Err("`wan` is empty: name the interfaces that face the outside, \
                        as in wan = [\"eth0\"]"
                .into());
        }
        for (key, patterns) in [("wan", &self.wan), ("unfiltered", &self.unfiltered)] {
            if let Some(name) = patterns.iter().find(|pattern| !pattern.is_possible()) {
                let name = name.to_string();
                return Err(format!("{name:?} in `{key}` cannot be an interface: see `ip link`"));
            }
        }
        if let Some(name) = self.unfiltered.iter().find(|name| self.is_wan(&name.to_string())) {
            return Err(format!("{name} is in both `wan` and `unfiltered`: take it out of one"));
        }
        self.validate_vaults()?;
        let millis = Duration::from_millis;
        let seconds = Duration::from_secs;
        within("the length of `wan`", self.wan.len(), 1..=64)?;
        within("the length of `unfiltered`", self.unfiltered.len(), 0..=64)?;
        within("the length of `exempt`", self.exempt.len(), 0..=2048)?;
        within("`lookup_timeout`", self.lookup_timeout, millis(1)..=seconds(10))?;
        within("`cache_size`", self.cache_size, 16..=2_000_000)?;
        if !self.flood_hold.is_zero() {
            within("`flood_hold`, unless \"0s\",", self.flood_hold, millis(100)..=seconds(3600))?;
        }
        within("`queues`", self.queues, 1..=64)?;
        within("`queue`", self.queue, 0..=u16::MAX - (self.queues - 1))?;
        within("`queue_length`", self.queue_length, 16..=65_536)?;
        within("`priority`", self.priority, PRIORITIES)
    }

    fn validate_vaults(&self) -> Result<(), String> {
        let chosen = self.vaults.as_ref().map(Vec::len);
        if chosen == Some(0) {
            return Err(
                "`vaults` is empty: name the vaults to enforce, or remove it for all".into()
            );
        }
        if self.mode == Mode::Allowlist && self.duty(VaultName::MAIN) == Some(Duty::AllowRulesOnly)
        {
            return Err("an allowlist is read from main alone: add \"main\" to `vaults`".into());
        }
        within("the length of `vaults`", chosen.unwrap_or(1), 1..=64)?;
        within("the length of `monitor_vaults`", self.monitor_vaults.len(), 0..=64)
    }
}

impl Default for Config {
    fn default() -> Self {
        let none = PathBuf::new;
        Self {
            wan: Vec::new(),
            unfiltered: Vec::new(),
            on_failure: OnFailure::Drop,
            metrics: (Ipv4Addr::LOCALHOST, 9700).into(),
            mode: Mode::Blocklist,
            monitor: false,
            vaults: None,
            monitor_vaults: Vec::new(),
            direction: Direction::Both,
            action: Action::Drop,
            exempt: Vec::new(),
            exempt_defaults: true,
            lookup_timeout: Duration::from_millis(500),
            cache_size: 250_000,
            flood_hold: Duration::from_secs(10),
            log_blocked: 0,
            audit_log: None,
            audit_addresses: false,
            queue: 7700,
            queues: 1,
            queue_length: 8192,
            mark_mask: Marks::default(),
            priority: -10,
            lock_rules: true,
            moved_servers: BTreeMap::new(),
            node: NodeConfig { cluster: none(), certificate: none(), key: none(), servers: vec![] },
        }
    }
}

fn within<T>(name: &str, value: T, range: RangeInclusive<T>) -> Result<(), String>
where
    T: PartialOrd + std::fmt::Debug,
{
    if range.contains(&value) {
        return Ok(());
    }
    Err(format!("{name} must be from {:?} to {:?}, not {value:?}", range.start(), range.end()))
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let advice = "write a time in quotes with its unit, as in \"500ms\" or \"10s\"";
    let text = String::deserialize(deserializer).map_err(|_| D::Error::custom(advice))?;
    humantime::parse_duration(&text).map_err(|_| D::Error::custom(advice))
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let parse = |text: &String| {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| D::Error::custom(format!("{text:?} is not an address or a network")))
    };
    Vec::<String>::deserialize(deserializer)?.iter().map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: &str = "[node]\ncluster = 'c'\ncertificate = 'c'\nkey = 'k'\n\
                        servers = ['192.0.2.1:7001', '[2001:db8::1]:7002', 'three.example:7003']";

    fn load(text: &str) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Config::load(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn the_template_shows_the_true_defaults() {
        let template = include_str!("../../admin/templates/gateway.toml")
            .replace("{wan}", "['eth0']")
            .replace("{on_failure}", "'drop'")
            .replace("{metrics}", "'127.0.0.1:9700'")
            .replace("{node}", NODE);
        let uncommented = template.replace("\n# ", "\n ## ").replace("\n#", "\n");
        let plain = load(&template).unwrap();
        let expected = Config {
            audit_log: Some("/var/log/blindwall-gateway/audit.log".into()),
            vaults: Some(vec![VaultName::MAIN]),
            ..plain
        };
        assert_eq!(load(&uncommented).unwrap(), expected);
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (settings, expected) in [
            ("wan = []", "`wan` is empty"),
            ("wan = ['eth0, eth1']", "cannot be an interface"),
            ("wan = ['*']", "cannot be an interface"),
            ("wan = ['eth0']\nunfiltered = ['']", "in `unfiltered` cannot"),
            ("wan = ['eth*']\nunfiltered = ['eth1']", "is in both"),
            ("wan = ['eth0']\nmonitr = true", "monitr"),
            ("wan = ['eth0']\nlookup_timeout = 500", "with its unit"),
            ("wan = ['eth0']\nlookup_timeout = '0s'", "`lookup_timeout` must be"),
            ("wan = ['eth0']\nexempt = ['example.org']", "not an address"),
            ("wan = ['eth0']\nvaults = []", "`vaults` is empty"),
            ("wan = ['eth0']\nvaults = ['main, cert']", "a vault's name has"),
            ("wan = ['eth0']\nmonitor_vaults = ['CERT']", "a vault's name has"),
            ("wan = ['eth0']\nmode = 'allowlist'\nvaults = ['cert']", "from main alone"),
            ("wan = ['eth0']\nqueues = 0", "`queues` must be"),
            ("wan = ['eth0']\nqueue = 65535\nqueues = 2", "`queue` must be"),
            ("wan = ['eth0']\nmark_mask = 0x0f0f", "side by side"),
            ("wan = ['eth0']\npriority = 100", "`priority` must be"),
        ] {
            let error = load(&format!("{settings}\n{NODE}")).unwrap_err();
            assert!(error.contains(expected), "{settings}: {error}");
        }
        assert!(load("wan = ['eth0']").unwrap_err().contains("[node]"));
    }

    #[test]
    fn servers_are_exempt_by_address_or_else_by_port() {
        let config = load(&format!("wan = ['eth0']\nexempt_defaults = false\n{NODE}")).unwrap();
        let expected = ["192.0.2.1/32", "2001:db8::1/128"].map(|text| text.parse().unwrap());
        assert_eq!(config.exempt_networks(), expected);
        assert_eq!(config.named_server_ports(), [7003]);
    }
}
