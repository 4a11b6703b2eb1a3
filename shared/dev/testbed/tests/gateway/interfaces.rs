//! Interfaces that come, go, change their names, and get others above them.

use blindwall_testbed::{Family, Network, Protocol, isolated, wait_until};

use crate::site::*;
use crate::support::*;

#[test]
fn the_wan_is_followed_into_a_bridge_and_up_to_a_macvlan() {
    isolated(|| {
        let site = Site::start(&[]);
        let gateway = &site.network.gateway;
        // Otherwise the port would answer for an address above it, and draw its traffic.
        gateway.sysctl("net.ipv4.conf.all.arp_ignore", "1");
        gateway.ip("link add br0 up type bridge\nlink set wan0 master br0");
        move_addresses(&site, "wan0", "br0");
        wait_until_enforced(&site);

        gateway.ip("addr flush dev br0\nlink del br0\nlink add above link wan0 up type macvlan");
        move_addresses(&site, "wan0", "above");
        wait_until_enforced(&site);
        assert!(site.gateway().get("/").unwrap().1.contains("wan0, above"));

        site.reconfigure(&[("unfiltered", "['above']")]);
        let [_, foe, inside] = site.cast();
        assert_reach(&[(&foe, &inside)]);
    });
}

#[test]
fn an_interface_that_is_not_there_yet_is_covered_from_its_first_packet() {
    isolated(|| {
        for entry in ["ppp0", "ppp*"] {
            let site = Site::start(&[("wan", &format!("['wan0', '{entry}']"))]);
            let warning = format!("no interface \"{entry}\"");
            wait_until_warned(site.gateway(), "missing_interface", &warning);
            wait_until_enforced(&site);

            // A gateway that is frozen cannot be following anything.
            let [friend, foe, inside] = site.cast();
            let mut flows = open_flows(&friend, &inside);
            site.gateway().pause();
            rename(&site, "wan0", "ppp0");
            assert_carry_on(&mut flows);
            assert_dropped(&[(&foe, &inside)]);
            site.gateway().resume();
            wait_until_enforced(&site);
            assert_eq!(site.network.delivered_from(&foe), 0);
        }
    });
}

#[test]
fn the_only_wan_under_another_name_is_not_ready() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        rename(&site, "wan0", "usb0");
        wait_until_not_ready(site.gateway(), "no_interface", "no interface \"wan0\"");
        wait_until_logged(site.gateway(), "not ready: there is no interface \"wan0\"");
        friend.wait_until_forwarded(&inside, Protocol::Udp);
        foe.wait_until_dropped(&inside, Protocol::Udp);

        // Now nothing remembers what the interface was.
        site.gateway().kill();
        site.gateway().start();
        wait_until_not_ready(site.gateway(), "no_interface", "usb0");
        site.reconfigure(&[("wan", "['usb*']")]);
        wait_until_enforced(&site);
    });
}

#[test]
fn a_default_route_by_an_unfiltered_interface_is_reported() {
    isolated(|| {
        let site = Site::start(&[]);
        let gateway = &site.network.gateway;
        let [friend, foe, _] = site.cast();
        let edge = site.network.edge(Family::V4);
        gateway.connect("lte0", &site.network.wan, "eth1");
        gateway.ip("addr add 198.51.100.1/24 dev lte0");
        gateway.ip("route add default dev lte0 table 7");
        wait_until_warned(site.gateway(), "other_route", "leaves by lte0");
        site.gateway().wait_until_ready();

        let shared = format!("default nexthop via {friend} dev wan0 nexthop dev lte0");
        for route in ["default dev lte0", "2000::/3 dev lte0", &shared] {
            gateway.ip(&format!("route add {route}"));
            wait_until_not_ready(site.gateway(), "default_route", "leaves by lte0");
            gateway.ip(&format!("route del {route}"));
            site.gateway().wait_until_ready();
        }

        gateway.ip(&format!("route add default dev lte0\nroute add {foe} dev lte0"));
        wait_until("the gateway is not ready", || !site.gateway().is_ready());
        wait_until("packets to the foe get past", || {
            burst(&edge, &foe, 1);
            site.network.delivered_from(&edge) > 0
        });
        site.reconfigure(&[("unfiltered", "['lte0']")]);
        site.gateway().wait_until_ready();
        site.reconfigure(&[("unfiltered", "[]"), ("wan", "['wan0', 'lte0']")]);
        site.gateway().wait_until_ready();
        let delivered = site.network.delivered_from(&edge);
        assert_dropped(&[(&edge, &foe)]);
        assert_eq!(site.network.delivered_from(&edge), delivered);
    });
}

fn wait_until_enforced(site: &Site) {
    site.gateway().wait_until_ready();
    for family in Family::ALL {
        let inside = site.network.inside(family);
        site.friend(family).wait_until_forwarded(&inside, Protocol::Udp);
        site.foe(family).wait_until_dropped(&inside, Protocol::Udp);
        assert_reach(&[(&site.friend(family), &inside)]);
    }
}

fn rename(site: &Site, old: &str, new: &str) {
    let commands = format!("link set {old} down\nlink set {old} name {new}\nlink set {new} up");
    site.network.gateway.ip(&commands);
    move_addresses(site, new, new);
}

/// Moves the gateway's WAN addresses from one interface to another.
fn move_addresses(site: &Site, from: &str, to: &str) {
    let Network { gateway, wan, .. } = &site.network;
    let [v4, v6] = Family::ALL.map(|family| site.network.edge(family));
    gateway.ip(&format!(
        "addr flush dev {from} scope global
         addr add {v4}/26 dev {to}
         addr add {v6}/64 dev {to} nodad"
    ));
    wan.ip("neigh flush dev eth0");
}
