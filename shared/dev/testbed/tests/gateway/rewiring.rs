//! Seeded changes to the interfaces, under traffic. `BLINDWALL_SEED` chooses other changes, and
//! `BLINDWALL_REWIRINGS` how many.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use blindwall_testbed::{
    ECHO_PORT, Endpoint, Family, Host, Network, Protocol, isolated, setting, wait_until,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::site::*;
use crate::support::*;

/// How long the gateway has after a change.
const GRACE: Duration = Duration::from_secs(1);

/// How long no listed peer must pass for a change to count as dealt with.
const QUIET: Duration = Duration::from_millis(150);

/// A cable to a provider, beyond which there are a friend and a foe.
struct Uplink {
    number: usize,
    provider: Host,
    friend: Endpoint,
    foe: Endpoint,
    /// The gateway's interface, if the cable is in. Only the names `up0` and `up1` are in `wan`.
    name: Option<String>,
    /// Whether a bridge or a macvlan above that has the address.
    stacked: bool,
}

#[test]
fn within_a_second_of_each_change_no_listed_peer_passes_or_the_gateway_is_not_ready() {
    isolated(|| {
        let network = Network::routed();
        // Otherwise a port would answer for an address above it, and draw its traffic.
        network.gateway.sysctl("net.ipv4.conf.all.arp_ignore", "1");
        let mut uplinks = [0, 1].map(|number| Uplink::new(number, &network.gateway));
        let site = Site::start_on(network, &[("wan", "['up0', 'up1']")]);
        let foes = uplinks.each_ref().map(|uplink| uplink.foe.clone());
        site.deal(&foes);

        let inside = site.network.inside(Family::V4);
        let mut rng = ChaCha8Rng::seed_from_u64(setting("BLINDWALL_SEED", 3));
        thread::scope(|scope| {
            let walk = scope.spawn(|| {
                for _ in 0..setting("BLINDWALL_REWIRINGS", 24) {
                    let change =
                        uplinks[rng.random_range(0..2)].change(&site.network.gateway, &mut rng);
                    println!("{change}");
                    check(&site, &uplinks, Instant::now());
                }
            });
            // Each foe sends on an old flow and on new ones, whether or not it has a cable.
            let old_flows = foes.each_ref().map(|foe| bind(foe, 0));
            while !walk.is_finished() {
                for (foe, old) in foes.iter().zip(&old_flows) {
                    let send =
                        |socket: &UdpSocket| socket.send_to(b"hi", (inside.address, ECHO_PORT));
                    send(old).and_then(|_| send(&bind(foe, 0))).ok();
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
    });
}

fn check(site: &Site, uplinks: &[Uplink], changed: Instant) {
    let leaked =
        || uplinks.iter().map(|uplink| site.network.delivered_from(&uplink.foe)).sum::<u64>();
    let plugged = || uplinks.iter().filter(|uplink| uplink.name.is_some());
    // Silence means something only once the cables carry packets.
    for uplink in plugged() {
        uplink.friend.wait_until_forwarded(&site.network.inside(Family::V4), Protocol::Udp);
    }
    loop {
        let is_late = changed.elapsed() > GRACE;
        let was_ready = site.gateway().is_ready();
        let before = leaked();
        thread::sleep(QUIET);
        if leaked() == before || !site.gateway().is_ready() {
            break;
        }
        assert!(!(is_late && was_ready), "a listed peer passes, and the gateway is ready");
    }
    // Never being ready would pass the check above.
    if plugged().count() > 0 && plugged().all(|uplink| uplink.name == Some(uplink.proper_name())) {
        wait_until("the gateway is ready, and no listed peer passes", || {
            let before = leaked();
            thread::sleep(QUIET);
            site.gateway().is_ready() && leaked() == before
        });
    }
}

impl Uplink {
    fn new(number: usize, gateway: &Host) -> Self {
        let provider = Host::create();
        let [friend, foe] =
            [2, 3].map(|host| endpoint(&provider, &format!("198.51.100.{}", 16 * number + host)));
        provider.ip(&format!("addr add {friend} dev lo\naddr add {foe} dev lo"));
        let mut uplink = Self { number, provider, friend, foe, name: None, stacked: false };
        uplink.plug_in(gateway, uplink.proper_name());
        uplink.give_address(gateway);
        uplink
    }

    /// Makes one random change, and describes it.
    fn change(&mut self, gateway: &Host, rng: &mut ChaCha8Rng) -> String {
        let above = self.upper_name();
        let stray = format!("odd{}", self.number);
        let Some(name) = self.name.clone() else {
            let name = if rng.random_bool(0.6) { self.proper_name() } else { stray };
            self.plug_in(gateway, name.clone());
            self.give_address(gateway);
            return format!("add {name}");
        };
        if std::mem::take(&mut self.stacked) {
            gateway.ip(&format!("link del {above}"));
            self.give_address(gateway);
            return format!("remove {above}");
        }
        let commands = match rng.random_range(0..4) {
            0 => {
                self.name = None;
                format!("link del {name}")
            }
            1 => {
                let new = if name == stray { self.proper_name() } else { stray };
                let new = self.name.insert(new);
                format!("link set {name} down\nlink set {name} name {new}\nlink set {new} up")
            }
            kind => {
                self.stacked = true;
                let stack = match kind {
                    2 => format!("link add {above} up type bridge\nlink set {name} master {above}"),
                    _ => format!("link add {above} link {name} up type macvlan"),
                };
                format!("addr flush dev {name}\n{stack}")
            }
        };
        gateway.ip(&commands);
        self.give_address(gateway);
        commands.replace('\n', "; ")
    }

    fn plug_in(&mut self, gateway: &Host, name: String) {
        gateway.connect(&name, &self.provider, "eth0");
        self.provider.ip(&format!("route add default via {} dev eth0 onlink", self.router()));
        self.name = Some(name);
    }

    /// Does what a DHCP client would.
    fn give_address(&self, gateway: &Host) {
        let Some(name) = &self.name else { return };
        let device = if self.stacked { &self.upper_name() } else { name };
        gateway.ip(&format!(
            "addr replace {}/28 dev {device}
             route replace default via {} dev {device} metric {}",
            self.router(),
            self.friend,
            self.number + 1
        ));
        self.provider.ip("neigh flush dev eth0");
    }

    fn router(&self) -> String {
        format!("198.51.100.{}", 16 * self.number + 1)
    }

    fn proper_name(&self) -> String {
        format!("up{}", self.number)
    }

    fn upper_name(&self) -> String {
        format!("above{}", self.number)
    }
}
