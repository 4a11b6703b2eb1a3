//! A contributor that misuses its vault harms no other, gets no server named, and can be suspended.
//!
//! With `--nocapture` these also print how long another vault's `add` takes meanwhile.

mod grants;
mod misdeeds;
mod packets;
mod resources;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use blindwall_client::ServerState;
use blindwall_mpc::Gf251;
use blindwall_protocol::motion::Change;
use blindwall_testbed::{Cluster, Member, PATIENCE, wait_until};

use self::misdeeds::{Effect, Misdeed};
use crate::actor::{Actor, create, vault_name};

#[test]
fn spoiled_shares_stay_in_their_vault() {
    withstand(&misdeeds::SPOILING);
}

#[test]
fn endless_and_oversized_updates_stop_nobody_else() {
    withstand(&misdeeds::HOGGING);
}

fn withstand(misdeeds: &[Misdeed]) {
    let cluster = Cluster::builder().flags("--budget 1000000 --burst 1000000").start();
    let honest = cluster.contributor("honest");
    honest.type_in("add 203.0.113.0").ok();
    cluster.admin(&["add", "192.0.2.1"]).ok();
    cluster.enroll("contributor");
    let admin = Actor::new(&cluster, "admin-1");
    let gateway = Actor::new(&cluster, "gateway-1");

    for (misdeed, number) in misdeeds.iter().zip(1..) {
        let owner = new_vault(&cluster, &admin, misdeed.name);
        let before = timed_add(&honest, [198, 51, 100, number].into());
        (misdeed.commit)(&owner, &cluster);
        let spoiled = gateway.in_vault(misdeed.name);
        assert_effect(&spoiled, &owner, misdeed);

        let misbehave = || match misdeed.endless {
            true => (misdeed.commit)(&owner, &cluster),
            // Answering about wrong shares is what could get a server named.
            false => drop(spoiled.lookup(&[STRANGER], Duration::from_millis(100))),
        };
        while_repeating(misbehave, || {
            let added = IpAddr::from([203, 0, 113, number]);
            let during = timed_add(&honest, added);
            println!("{}: add took {before:.2?} before, and {during:.2?} during", misdeed.name);

            let asked = [[192, 0, 2, 1].into(), added, STRANGER];
            assert_eq!(gateway.lookup(&asked, PATIENCE).unwrap(), [true, false, false]);
            let honest = gateway.in_vault("honest");
            assert_eq!(honest.lookup(&asked, PATIENCE).unwrap(), [false, true, false]);
            admin.carry(Change::Suspend(vault_name(misdeed.name))).unwrap();
            assert_nobody_is_named(&cluster);
            assert!(gateway.client.health().iter().all(|it| it.state != ServerState::Lying));
        });
        admin.carry(Change::Delete(vault_name(misdeed.name))).unwrap();
    }
    cluster.admin(&["add", "192.0.2.2"]).ok();
    assert_nobody_is_named(&cluster);
}

/// An address that no honest vault lists.
const STRANGER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 99));

/// Makes a vault for `contributor-2`, which deals it soundly.
fn new_vault(cluster: &Cluster, admin: &Actor, name: &str) -> Actor {
    admin.carry(create(name, &["contributor-2"])).unwrap();
    let owner = Actor::new(cluster, "contributor-2").in_vault(name);
    owner.deal(owner.dealing(Gf251::ZERO));
    owner
}

fn timed_add(member: &Member, address: IpAddr) -> Duration {
    let started = Instant::now();
    member.run(&["add", &address.to_string()]).ok();
    started.elapsed()
}

/// Shows that the misdeed took hold.
fn assert_effect(gateway: &Actor, owner: &Actor, misdeed: &Misdeed) {
    // Enough that wrong shares cannot agree by chance.
    let asked = [STRANGER; 8];
    match misdeed.effect {
        Effect::Any => {}
        Effect::NoVerdict => wait_until(&format!("{} has no verdict", misdeed.name), || {
            gateway.lookup(&asked, Duration::from_millis(300)).is_err()
        }),
        effect => {
            wait_until("the gateway has the deal", || gateway.head().dealt == owner.head().dealt);
            let expected = vec![effect == Effect::ListsEverything; asked.len()];
            assert_eq!(gateway.lookup(&asked, PATIENCE), Ok(expected), "{}", misdeed.name);
        }
    }
}

fn assert_nobody_is_named(cluster: &Cluster) {
    let status = cluster.status();
    assert!(status.all_ok(), "{status:?}");
    for server in cluster.servers() {
        assert!(server.is_ready() && server.is_healthy(), "{} is not ready", server.name());
        let metrics = server.metrics();
        assert!(metrics.has("blindwall_peer_lies_total"));
        assert_eq!(metrics.sum("blindwall_peer_lies_total", &[]), 0.0);
    }
}

/// Repeats `background` for as long as `work` takes.
fn while_repeating(background: impl Fn() + Sync, work: impl FnOnce()) {
    /// Ends the repeating even if the work panics.
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let finished = AtomicBool::new(false);
    thread::scope(|scope| {
        let _finish = Finish(&finished);
        scope.spawn(|| {
            while !finished.load(Ordering::Relaxed) {
                background();
            }
        });
        work();
    });
}
