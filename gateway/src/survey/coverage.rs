//! Works out which interfaces carry the WAN's traffic, and where traffic can get past the rules.
//! It does no I/O.

use std::collections::HashMap;

use crate::config::Config;
use crate::kernel::links::{DefaultRoute, Link};
use crate::kernel::proc::BridgeSysctls;
use crate::problem::{Problem, Reason};
use crate::site::{Bridge, InterfacePattern};

/// The kinds of master under whose name the IP hooks see their ports' packets.
const VISIBLE_MASTERS: [&str; 4] = ["bridge", "bond", "team", "vrf"];

/// The kinds of device that take their packets from the one below, before the IP hooks see them.
const STACKED: [&str; 6] = ["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"];

/// The most interfaces that a message lists.
const MAX_NAMED: usize = 16;

/// The machine's network, as last read.
#[derive(Default)]
pub struct Machine {
    pub links: Vec<Link>,
    pub default_routes: Vec<DefaultRoute>,
    /// The interfaces over which a PPPoE session runs.
    pub pppoe_carriers: Vec<String>,
    pub bridge_sysctls: BridgeSysctls,
}

/// The interfaces that `wan` has matched while they were up, by index, each with its name then.
/// They stay filtered if they are renamed.
#[derive(Clone, Default)]
pub struct FormerNames(HashMap<u32, String>);

#[derive(Default)]
pub struct Coverage {
    /// What the rules match: the patterns in `wan`, and the interfaces that those lead to.
    pub patterns: Vec<InterfacePattern>,
    /// The interfaces that exist and are filtered.
    pub filtered: Vec<String>,
    pub bridges: Vec<Bridge>,
    /// The ports of those bridges.
    pub bridge_ports: Vec<String>,
    pub problems: Vec<Problem>,
}

impl Coverage {
    pub fn new(config: &Config, machine: &Machine, former: &mut FormerNames) -> Self {
        let mut coverage = Self { patterns: config.wan.clone(), ..Self::default() };
        former.update(config, &machine.links);
        coverage.find_missing(config, machine);

        let mut covered = Vec::new();
        for link in &machine.links {
            if config.is_wan(&link.name) {
                covered.push(link);
            } else if let Some(old) = former.0.get(&link.index) {
                covered.push(link);
                coverage.problems.push(Reason::RenamedInterface.because(format!(
                    "{old} is now called {}, and is filtered only until the gateway restarts: \
                     put the new name in `wan`",
                    link.name
                )));
            }
        }
        coverage.follow(&mut covered, config, machine);
        for link in &covered {
            coverage.add(link, config, machine);
        }
        coverage.check_bridges(machine.bridge_sysctls);
        coverage.check_routes(&covered, config, machine);
        coverage
    }

    fn find_missing(&mut self, config: &Config, machine: &Machine) {
        let names = || machine.links.iter().map(|link| link.name.as_str());
        let missing =
            config.wan.iter().filter(|pattern| !names().any(|name| pattern.matches(name)));
        let missing: Vec<_> = missing.map(|pattern| format!("\"{pattern}\"")).collect();
        if missing.len() == config.wan.len() {
            let present: Vec<_> = names().take(MAX_NAMED).collect();
            self.problems.push(Reason::NoInterface.because(format!(
                "there is no interface {}: bring it up, or set `wan` to some of {}",
                missing.join(" or "),
                present.join(", ")
            )));
            return;
        }
        for pattern in missing {
            self.problems.push(Reason::MissingInterface.because(format!(
                "there is no interface {pattern}, which will be filtered as soon as it appears"
            )));
        }
    }

    /// Adds each interface on which the IP hooks see the traffic of one that is already covered.
    fn follow<'a>(&mut self, covered: &mut Vec<&'a Link>, config: &Config, machine: &'a Machine) {
        let mut next = 0;
        while let Some(&link) = covered.get(next) {
            next += 1;
            // The kernel does not say which PPP interface a session belongs to.
            let dialled =
                machine.pppoe_carriers.contains(&link.name) && !covered.iter().any(|link| link.ppp);
            for other in &machine.links {
                let is_master = link.master == Some(other.index);
                if is_master && !VISIBLE_MASTERS.contains(&other.kind.as_str()) {
                    self.problems.push(Reason::Switch.because(format!(
                        "{} is a port of {}, whose traffic skips netfilter: \
                         put the interface that has the WAN's address in `wan` instead",
                        link.name, other.name
                    )));
                    continue;
                }
                let stacked =
                    other.lower == Some(link.index) && STACKED.contains(&other.kind.as_str());
                let above = (stacked || dialled && other.ppp) && !config.is_unfiltered(&other.name);
                if (is_master || above) && !covered.iter().any(|link| link.index == other.index) {
                    covered.push(other);
                }
            }
        }
    }

    fn add(&mut self, link: &Link, config: &Config, machine: &Machine) {
        self.filtered.push(link.name.clone());
        if !config.is_wan(&link.name) {
            self.patterns.push(InterfacePattern::Name(link.name.clone()));
        }
        if link.kind == "bridge" {
            self.bridges.push(Bridge { name: link.name.clone(), address: link.address });
            let ports = machine.links.iter().filter(|port| port.master == Some(link.index));
            self.bridge_ports.extend(ports.map(|port| port.name.clone()));
        }
    }

    fn check_bridges(&mut self, sysctls: BridgeSysctls) {
        for Bridge { name, .. } in &self.bridges {
            if !sysctls.ip {
                self.problems.push(Reason::BridgeSysctl.because(format!(
                    "traffic across the bridge {name} would pass unseen: run `modprobe br_netfilter` \
                     and `sysctl net.bridge.bridge-nf-call-iptables=1 \
                     net.bridge.bridge-nf-call-ip6tables=1`"
                )));
            } else if !(sysctls.vlan && sysctls.pppoe) {
                self.problems.push(Reason::BridgeTags.because(format!(
                    "any VLAN or PPPoE frames would cross the bridge {name} unchecked: run \
                     `sysctl net.bridge.bridge-nf-filter-vlan-tagged=1 \
                     net.bridge.bridge-nf-filter-pppoe-tagged=1`"
                )));
            }
        }
    }

    fn check_routes(&mut self, covered: &[&Link], config: &Config, machine: &Machine) {
        // A transparent bridge is usually managed by another link, which carries nobody else's
        // traffic. A machine is one if all of its WANs exist, and it bridges and never routes them.
        let has_route = |link: &Link| machine.default_routes.iter().any(|to| to.link == link.index);
        let is_bridged = |link: &Link| link.master.is_some() || link.kind == "bridge";
        let transparent = !self.bridges.is_empty()
            && covered.iter().all(|link| is_bridged(link) && !has_route(link))
            && self.problems.iter().all(|problem| problem.reason != Reason::MissingInterface);
        for link in &machine.links {
            let routes = machine.default_routes.iter().filter(|route| route.link == link.index);
            let Some(in_main_table) = routes.map(|route| route.in_main_table).max() else {
                continue;
            };
            let name = &link.name;
            if name == "lo" || self.filtered.contains(name) || config.is_unfiltered(name) {
                continue;
            }
            let grave = in_main_table && !transparent;
            let reason = if grave { Reason::DefaultRoute } else { Reason::OtherRoute };
            self.problems.push(reason.because(format!(
                "a default route leaves by {name}, which is not filtered: \
                 add it to `wan`, or to `unfiltered` if that is as you want it"
            )));
        }
    }
}

impl FormerNames {
    fn update(&mut self, config: &Config, links: &[Link]) {
        self.0.retain(|&index, old| {
            let link = links.iter().find(|link| link.index == index);
            config.is_wan(old) && link.is_some_and(|link| !config.is_unfiltered(&link.name))
        });
        // At boot udev shuffles the names of interfaces that are still down, and those mean
        // nothing.
        let named = links.iter().filter(|link| link.up && config.is_wan(&link.name));
        self.0.extend(named.map(|link| (link.index, link.name.clone())));
    }
}

#[cfg(test)]
mod tests {
    use super::Reason::{NoInterface, OtherRoute, RenamedInterface, Switch};
    use super::*;

    fn link(index: u32, name: &str, kind: &str) -> Link {
        Link { index, name: name.into(), kind: kind.into(), up: true, ..Link::default() }
    }

    fn config(wan: &[&str], unfiltered: &[&str]) -> Config {
        let patterns = |names: &[&str]| names.iter().map(|&name| name.to_owned().into()).collect();
        Config { wan: patterns(wan), unfiltered: patterns(unfiltered), ..Config::default() }
    }

    fn machine(links: impl Into<Vec<Link>>) -> Machine {
        let bridge_sysctls = BridgeSysctls { ip: true, vlan: true, pppoe: true };
        Machine { links: links.into(), bridge_sysctls, ..Machine::default() }
    }

    fn cover(config: &Config, machine: &Machine) -> (String, Vec<Reason>) {
        summary(Coverage::new(config, machine, &mut FormerNames::default()))
    }

    fn summary(coverage: Coverage) -> (String, Vec<Reason>) {
        let reasons = coverage.problems.iter().map(|problem| problem.reason);
        (coverage.filtered.join(" "), reasons.collect())
    }

    #[test]
    fn traffic_is_followed_up_through_masters_and_stacked_devices() {
        let mut machine = machine([
            Link { master: Some(2), ..link(1, "eth0", "") },
            link(2, "bond0", "bond"),
            Link { lower: Some(2), ..link(3, "bond0.7", "vlan") },
            Link { lower: Some(2), ..link(4, "bond0.10", "vlan") },
            Link { ppp: true, ..link(5, "ppp0", "ppp") },
            Link { lower: Some(1), ..link(6, "peer", "veth") },
        ]);
        let config = config(&["eth0"], &["bond0.10"]);
        assert_eq!(cover(&config, &machine), ("eth0 bond0 bond0.7".into(), vec![]));
        machine.pppoe_carriers.push("bond0.7".into());
        assert_eq!(cover(&config, &machine), ("eth0 bond0 bond0.7 ppp0".into(), vec![]));
        machine.links[1].kind = "openvswitch".into();
        assert_eq!(cover(&config, &machine), ("eth0".into(), vec![Switch]));
    }

    #[test]
    fn only_an_interface_that_was_up_is_filtered_under_its_new_name() {
        for (up, expected) in [
            (true, ("new0".into(), vec![NoInterface, RenamedInterface])),
            (false, (String::new(), vec![NoInterface])),
        ] {
            let config = config(&["eth*"], &[]);
            let mut former = FormerNames::default();
            Coverage::new(&config, &machine([Link { up, ..link(1, "eth0", "") }]), &mut former);
            let renamed = machine([link(1, "new0", "")]);
            assert_eq!(summary(Coverage::new(&config, &renamed, &mut former)), expected);
        }
    }

    #[test]
    fn a_stray_default_route_is_grave_only_in_a_routers_main_table() {
        for (kind, by, in_main_table, unfiltered, expected) in [
            ("", &[2][..], true, &[][..], vec![Reason::DefaultRoute]),
            ("", &[1, 2], false, &[], vec![OtherRoute]),
            ("bridge", &[2], true, &[], vec![OtherRoute]),
            ("bridge", &[1, 2], true, &[], vec![Reason::DefaultRoute]),
            ("", &[1, 2], true, &["lte*"], vec![]),
        ] {
            let mut machine = machine([link(1, "wan0", kind), link(2, "lte0", "")]);
            let routes = by.iter().map(|&link| DefaultRoute { link, in_main_table });
            machine.default_routes = routes.collect();
            assert_eq!(cover(&config(&["wan0"], unfiltered), &machine).1, expected);
        }
    }
}
