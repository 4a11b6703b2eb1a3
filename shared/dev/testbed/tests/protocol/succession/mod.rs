//! Replacing every server, as gateways and admins see it.
//!
//! The tests block their own thread, so the clients run on others.

mod retirees;

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use blindwall_client::{Client, ClientOptions, ServerState};
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Admin, Cluster, Daemon, wait_until};

use crate::{addresses, node_in, rogue, soon};

const FOE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const FRIEND: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_server_is_replaced_under_load_and_absent_machines_catch_up() {
    let mut cluster = Cluster::builder().flags("--gateways 2").start();
    let configured = addresses(&cluster);
    let absent_admin = cluster.enroll("admin").folder().to_owned();
    cluster.admin(&["add", &FOE.to_string()]).ok();
    // Nobody deals this vault again, so its shares reach the successors only by repair.
    cluster.contributor("partner").run(&["add", &FRIEND.to_string()]).ok();
    cluster.wait_until_all_ok();
    let gateway = start_gateway(&cluster, "gateway-1", &configured);
    gateway.report_as_gateway(false);
    await_servers(&gateway).await;
    let dealt = partner(&gateway).view().unwrap().head().version;

    let done = Arc::new(AtomicBool::new(false));
    let lookups = tokio::spawn(keep_looking_up(gateway.clone(), done.clone()));
    let updates = thread::spawn({
        let (admin, done) = (cluster.folder().join("admin"), done.clone());
        move || keep_adding(&admin, &done)
    });
    let signpost = cluster.hand_over(1);
    await_retirement(&signpost);
    for id in 2..=4 {
        cluster.hand_over(id);
    }
    done.store(true, Relaxed);
    let added = updates.join().unwrap();
    let lookups = lookups.await.unwrap();
    println!("{lookups} rounds of lookups and {} updates", added.len());
    assert!(lookups > 4 && added.len() > 1);
    assert_eq!(cluster.check(&added), vec![true; added.len()]);
    assert_eq!(partner(&gateway).view().unwrap().head().version, dealt);

    // First by way of the one retired server that still runs, and then from their own files.
    for _ in 0..2 {
        let absent = start_gateway(&cluster, "gateway-2", &configured);
        await_servers(&absent).await;
        assert_true_verdicts(&absent).await;
        assert_eq!(absent.lookup(&added, soon()).await.unwrap().listed, vec![true; added.len()]);
        assert_eq!(run_in(&absent_admin, &["list"]).ok().lines().count(), added.len() + 1);
        signpost.kill();
    }
    run_in(&absent_admin, &["remove", &FOE.to_string()]).ok();
    assert_eq!(cluster.check(&[FOE]), [false]);
}

/// Returns how many rounds it made.
async fn keep_looking_up(gateway: Client, done: Arc<AtomicBool>) -> u32 {
    let mut rounds = 0;
    while !done.load(Relaxed) {
        assert_true_verdicts(&gateway).await;
        rounds += 1;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    rounds
}

/// Returns the addresses that it added.
fn keep_adding(admin: &Path, done: &AtomicBool) -> Vec<IpAddr> {
    let fresh = rogue::addresses((0..2000).map(|number| 3 * number));
    let add = |address: &IpAddr| {
        run_in(admin, &["add", &address.to_string()]).ok();
        thread::sleep(Duration::from_millis(50));
    };
    fresh.into_iter().take_while(|_| !done.load(Relaxed)).inspect(add).collect()
}

async fn assert_true_verdicts(gateway: &Client) {
    for (vault, wanted) in [(gateway.clone(), [true, false]), (partner(gateway), [false, true])] {
        assert_eq!(vault.lookup(&[FOE, FRIEND], soon()).await.unwrap().listed, wanted);
    }
}

fn partner(gateway: &Client) -> Client {
    gateway.in_vault("partner".parse().unwrap())
}

/// A gateway's client, from its folder and the addresses that `init` gave it.
fn start_gateway(cluster: &Cluster, folder: &str, configured: &[String]) -> Client {
    let node = node_in(&cluster.folder().join(folder), Role::Gateway, configured.to_vec());
    Client::start(node, ClientOptions::default()).0
}

/// Waits until a client has every vault, and every server is `ok` in each.
async fn await_servers(client: &Client) {
    let is_served = |vault: Client| {
        vault.view().is_some() && vault.health().iter().all(|it| it.state == ServerState::Ok)
    };
    let all_served = |client: &Client| {
        client.roster().is_some_and(|roster| {
            roster.vaults.iter().all(|vault| is_served(client.in_vault(vault.name)))
        })
    };
    assert!(client.until(soon(), all_served).await, "{:?}", client.health());
}

fn await_retirement(server: &Daemon) {
    wait_until("the server knows that it is retired", || {
        server.log().contains("this server was replaced")
    });
}

/// A command of the admin whose folder this is.
fn run_in(folder: &Path, arguments: &[&str]) -> Admin {
    Admin::offline(arguments).env("BLINDWALL_CONFIG", folder)
}
