//! Several admins, loads and lookups at the same time.

use std::thread;
use std::time::{Duration, Instant};

use blindwall_testbed::{Cluster, Family, Network, Protocol, isolated};

use crate::packets::list_odd_peers;
use crate::support::{Mirrored, all_numbered, listed, numbered, start_with_gateway};

#[test]
fn four_admins_at_once_lose_nothing() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let own = |admin: u32| all_numbered(admin * 1000..admin * 1000 + 12);
    let bulk = |admin: u32| all_numbered(admin * 1000 + 100..admin * 1000 + 200);
    thread::scope(|scope| {
        for admin in 0..4 {
            let cluster = &cluster.cluster;
            scope.spawn(move || {
                for (turn, span) in (0..).zip(own(admin)) {
                    cluster.admin(&["add", &span.to_string()]).ok();
                    if turn == 2 * admin {
                        cluster.load(&format!("admin-{admin}"), bulk(admin)).ok();
                    }
                }
                cluster.admin(&["remove", &own(admin)[0].to_string()]).ok();
            });
        }
    });
    for admin in 0..4 {
        own(admin)[1..].iter().for_each(|&span| cluster.model.add("manual", false, span));
        cluster.model.load(&format!("admin-{admin}"), false, bulk(admin));
    }
    cluster.verify();
    assert_eq!(cluster.check(&[0, 1, 2, 3].map(|admin| own(admin)[0].first)), [false; 4]);
}

#[test]
fn a_large_load_finishes_while_bans_arrive_at_five_a_second() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    let large = all_numbered(100_000..400_000);
    let known = cluster.model.edges();
    let mut load = cluster.load("large", &large).spawn();
    let (start, mut bans) = (Instant::now(), Vec::new());
    while !load.is_finished() {
        assert!(bans.len() < 600, "the load is starving");
        let span = cluster.fresh();
        bans.push(cluster.admin(&["add", &span.to_string()]).spawn());
        cluster.model.add("manual", false, span);
        cluster.assert_matches(&cluster.model, &known);
        thread::sleep(
            (Duration::from_millis(200) * bans.len() as u32).saturating_sub(start.elapsed()),
        );
    }
    load.wait().expect(0);
    println!("{} bans arrived in {:?}", bans.len(), start.elapsed());
    assert!(bans.len() > 1, "the load was too quick to test anything");
    bans.into_iter().for_each(|ban| _ = ban.wait().expect(0));

    let mut asked = cluster.model.edges();
    asked.extend(large.iter().step_by(500).flat_map(|span| span.edges()));
    cluster.model.load("large", false, large);
    cluster.assert_matches(&cluster.model, &asked);
    assert!(listed(&cluster) == cluster.model);
}

#[test]
fn continuous_updates_fail_no_lookup_and_name_no_server() {
    isolated(|| {
        let network = Network::routed();
        let cluster = Mirrored::loaded(start_with_gateway(Cluster::builder(), &network));
        list_odd_peers(&cluster, &network);
        let (foe, inside) = (network.peer(Family::V6, 1), network.inside(Family::V6));
        let steady = cluster.model.edges();

        thread::scope(|scope| {
            let updates = scope.spawn(|| {
                for number in 0..30 {
                    let entry = numbered(number).to_string();
                    cluster.admin(&["add", &entry]).ok();
                    assert_eq!(cluster.check(&[numbered(number).first]), [true]);
                    let how: &[&str] = if number % 5 == 0 { &["--reshare"] } else { &[] };
                    cluster.admin(&[&["remove", &entry], how].concat()).ok();
                    assert_eq!(cluster.check(&[numbered(number).first]), [false]);
                }
            });
            let mut strangers = (0..).map(|number| network.stranger(number));
            while !updates.is_finished() {
                cluster.assert_matches(&cluster.model, &steady);
                assert_eq!(cluster.status().with_state("lying"), [0; 0]);
                for stranger in strangers.by_ref().take(50) {
                    assert!(stranger.reaches(&inside, Protocol::Udp), "{stranger} was dropped");
                }
                foe.round_trip(&inside, Protocol::Udp, Duration::from_millis(1));
            }
        });
        assert_eq!(network.delivered_from(&foe), 0);
        assert_eq!(cluster.accused(), [0; 0]);
    });
}
