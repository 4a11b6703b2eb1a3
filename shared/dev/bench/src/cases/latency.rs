//! How long a new flow waits for its first answer.

use std::time::Duration;

use blindwall_testbed::{Fault, wait_until};

use crate::bench::Bench;
use crate::delay;
use crate::report::Target::{self, AtMost};
use crate::report::{Samples, Unit, compare, comparisons, row, table};
use crate::site::Site;
use crate::traffic::Peers::{self, Cached, Unseen};

/// Between flows, so that none meets the work that the last one left.
const PAUSE: Duration = Duration::from_micros(500);

const FAULTY_SERVER: usize = 2;

#[derive(Clone, Copy)]
enum Health {
    Healthy,
    Dead,
    Faulty(Fault),
}

pub fn healthy(bench: &Bench) {
    let (ours, bare) = (bench.blindwall(), bench.bare_queue());
    let unagreed = Site::blindwall(bench, "--agreement off").with(bench.list());
    comparisons("First round trip");
    let contenders = [(bare, Unseen), (ours, Cached), (ours, Unseen), (&unagreed, Unseen)];
    let mut tails = [(); 4].map(|()| Samples::default());
    ours.traffic.meet_regulars();
    let [bare, medians @ ..] = bench.interleave(9, [0, 1, 2, 3], |index| {
        let (site, peers) = contenders[index];
        let times = round_trips(bench, site, peers);
        tails[index].push(times.quantile(0.99));
        times.median()
    });
    let rows = [("Cached peer", 1.3), ("Unseen peer", 5.0), ("Unseen peer, agreement off", 5.0)];
    for (((name, most), median), tail) in rows.into_iter().zip(&medians).zip(&tails[1..]) {
        compare(
            &format!("{name}, p50"),
            Unit::Seconds,
            median,
            ("bare queue", &bare),
            AtMost(most),
        );
        let name = format!("{name}, p99");
        compare(&name, Unit::Seconds, tail, ("bare queue", &tails[0]), Target::None);
    }
}

pub fn vaults(bench: &Bench) {
    let sites = [bench.many_vaults(), bench.blindwall()];
    comparisons("Unseen peers, with 16 vaults");
    let [many, one] = bench.interleave(9, sites, |site| round_trips(bench, site, Unseen).median());
    compare("First round trip, p50", Unit::Seconds, &many, ("one vault", &one), AtMost(1.5));
    let rate = |site: &Site| site.traffic.new_flows(Unseen, bench.scaled(20_000));
    let [many, one] = bench.interleave(5, sites, rate);
    compare("New flows", Unit::PerSecond, &many, ("one vault", &one), Target::None);
}

pub fn distant(bench: &Bench) {
    let title = "First round trip of an unseen peer, with distant servers";
    table(title, &["Cluster", "5 ms apart", "40 ms apart"]);
    for flags in ["--agreement off", "", "--evaluation product"] {
        let [near, far] = [5, 40].map(|millis| {
            let spread_out =
                |cluster: &_| delay::spread_out(cluster, Duration::from_millis(millis));
            let site = Site::prepared(bench, flags, spread_out).with(bench.list());
            site.cluster().wait_for_gateways();
            let times = (0..bench.scaled(40)).map(|_| site.traffic.slow_round_trip());
            Samples::from_iter(times).show(Unit::Seconds)
        });
        row(&[
            if flags.is_empty() { "The default".into() } else { format!("`{flags}`") },
            near,
            far,
        ]);
    }
}

pub fn faulty(bench: &Bench) {
    let site = bench.blindwall();
    comparisons("First round trip of an unseen peer, p50, with a bad server");
    let states =
        [Health::Healthy, Health::Dead, Health::Faulty(Fault::Silent), Health::Faulty(Fault::Lie)];
    let [healthy, others @ ..] = bench.interleave(5, states, |health| {
        put_in(site, health);
        round_trips(bench, site, Unseen).median()
    });
    put_in(site, Health::Healthy);
    for (name, times) in ["One dead", "One silent", "One lying"].into_iter().zip(&others) {
        compare(name, Unit::Seconds, times, ("all healthy", &healthy), AtMost(1.3));
    }
}

fn round_trips(bench: &Bench, site: &Site, peers: Peers) -> Samples {
    let round_trip = |_| {
        std::thread::sleep(PAUSE);
        site.traffic.first_round_trip(peers)
    };
    (0..bench.scaled(400)).map(round_trip).collect()
}

/// Restarts one server in a state, and waits until the others and the gateway have met it so.
fn put_in(site: &Site, health: Health) {
    let cluster = site.cluster();
    let (server, id) = (cluster.server(FAULTY_SERVER), FAULTY_SERVER.to_string());
    let gateway = |name, labels: &[_]| cluster.gateway(1).metrics().sum(name, labels);
    let lies = || gateway("blindwall_server_faults_total", &[("server", &id), ("kind", "lying")]);
    let replies = || gateway("blindwall_server_reply_duration_seconds_count", &[("server", &id)]);
    let rises = |what, count: &dyn Fn() -> f64| {
        let before = count();
        wait_until(what, || site.traffic.passes(site.traffic.stranger()) && count() > before);
    };
    match health {
        Health::Dead => return server.kill(),
        Health::Healthy => server.restart(),
        Health::Faulty(fault) => server.restart_with(fault),
    }
    let peers = (cluster.servers().len() - 1) as f64;
    wait_until("it is linked", || server.metrics().sum("blindwall_peers_linked", &[]) == peers);
    match health {
        Health::Healthy => rises("it answers", &replies),
        Health::Faulty(Fault::Lie) => rises("it is caught lying", &lies),
        _ => {}
    }
}
