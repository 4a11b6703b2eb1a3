//! What retired keys can still do, with the disks that they had.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use blindwall_client::Client;
use blindwall_node::frames::Outbox;
use blindwall_node::{LINEAGE_FILE, Node};
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::ServerMessage;
use blindwall_testbed::{Cluster, Daemon, copy_folder, holds_within, wait_until};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use super::{FOE, FRIEND, await_retirement, await_servers, run_in, start_gateway};
use crate::{addresses, node, soon};

/// Long enough for every machine to dial every address that it knows, several times.
const REDIALS: Duration = Duration::from_millis(1500);

/// Copies of the first servers and of the first admin, which know nothing of what came later.
struct Past {
    servers: Vec<Daemon>,
    admin: PathBuf,
}

impl Past {
    /// Lists [`FOE`], and then takes the copies.
    fn of(cluster: &Cluster) -> Self {
        cluster.admin(&["add", &FOE.to_string()]).ok();
        cluster.wait_until_all_ok();
        let admin = cluster.folder().join("admin-backup");
        copy_folder(&cluster.folder().join("admin"), &admin);
        let servers = cluster.servers().iter().map(Daemon::back_up).collect();
        cluster.start_all();
        Self { servers, admin }
    }

    /// Starts the copies, and has them list [`FRIEND`] in place of [`FOE`].
    fn revive(&self) {
        self.servers.iter().for_each(Daemon::start);
        wait_until("the copies form a cluster", || {
            run_in(&self.admin, &["status"]).run().succeeded()
        });
        self.run(&["remove", &FOE.to_string()]);
        self.run(&["add", &FRIEND.to_string()]);
    }

    /// Takes their list and their roster to higher versions than four replacements do.
    fn run_ahead(&self) {
        for step in 1..=6 {
            self.run(&["add", &format!("198.51.100.{step}")]);
            self.run(&["budget", "gateway-1", &format!("10000{step}")]);
        }
    }

    #[track_caller]
    fn run(&self, arguments: &[&str]) {
        run_in(&self.admin, arguments).ok();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn all_the_retired_keys_together_cannot_vote_answer_repair_or_mislead() {
    let mut cluster = Cluster::start();
    let configured = addresses(&cluster);
    let past = Past::of(&cluster);
    let running = start_gateway(&cluster, "gateway-1", &configured);
    for id in 1..=4 {
        cluster.hand_over(id);
    }
    await_servers(&running).await;
    let version = running.view().unwrap().head().version;
    let known = lineage(&cluster.folder().join("gateway-1"));
    past.revive();
    past.run_ahead();

    // Servers 1 and 2 were set up with the first addresses of 3 and 4, and fall back on those.
    cluster.servers()[2..].iter().for_each(Daemon::kill);
    let metric = |id, name| cluster.server(id).metrics().sum(name, &[]);
    let has_more_peers = || [1, 2].iter().any(|&id| metric(id, "blindwall_peers_linked") > 1.0);
    wait_until("the links are gone", || !has_more_peers());
    assert!(!holds_within(REDIALS, has_more_peers), "a retired key has a voice in the log");

    cluster.server(1).wipe();
    cluster.server(1).start();
    wait_until("the server listens", || cluster.server(1).is_healthy());
    let is_repaired = || metric(1, "blindwall_repairs_total") > 0.0 || has_more_peers();
    assert!(!holds_within(REDIALS, is_repaired), "retired keys took part in a repair");

    cluster.servers().iter().for_each(Daemon::kill);
    let restarted = start_gateway(&cluster, "gateway-1", &configured);
    for gateway in [&running, &restarted] {
        let is_cut_off = |it: &Client| it.health().iter().all(|health| health.problem.is_some());
        assert!(gateway.until(soon(), is_cut_off).await, "{:?}", gateway.health());
        assert_eq!(verdicts(gateway).await, None);
    }
    assert_eq!(running.view().unwrap().head().version, version);
    assert!(restarted.view().is_none());
    assert_eq!(lineage(&cluster.folder().join("gateway-1")), known);

    cluster.start_all();
    for gateway in [&running, &restarted] {
        await_verdicts(gateway, [true, false]).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn retirees_that_are_further_on_lose_an_absent_gateway_to_one_honest_server() {
    let mut cluster = Cluster::start();
    let configured = addresses(&cluster);
    let past = Past::of(&cluster);
    let signpost = cluster.hand_over(1);
    await_retirement(&signpost);
    signpost.kill();
    for id in 2..=4 {
        cluster.hand_over(id);
    }
    past.revive();
    past.run_ahead();

    // It has heard of no replacement, so it cannot yet know better.
    let gateway = start_gateway(&cluster, "gateway-1", &configured);
    await_verdicts(&gateway, [false, true]).await;
    assert!(Some(gateway.view().unwrap().head().version.0) > cluster.status().version);

    past.servers[0].kill();
    signpost.start();
    await_verdicts(&gateway, [true, false]).await;
    let has_true_roster =
        |it: &Client| it.roster().is_some_and(|roster| roster.charter.retired.len() == 4);
    assert!(gateway.until(soon(), has_true_roster).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_fork_by_a_revoked_founder_never_changes_a_lineage_file() {
    let cluster = Cluster::start();
    let configured = addresses(&cluster);
    let second = cluster.enroll("admin");
    let past = Past::of(&cluster);
    second.type_in("revoke admin-1").ok();
    let gateway = start_gateway(&cluster, "gateway-1", &configured);
    await_verdicts(&gateway, [true, false]).await;
    let lineages = || [lineage(&cluster.folder().join("gateway-1")), lineage(second.folder())];
    wait_until("the gateway knows of the revocation", || {
        let [gateway, admin] = lineages();
        gateway.lines().count() == admin.lines().count()
    });
    let known = lineages();

    // Both machines still take these keys for the servers', as after a replacement that they missed.
    cluster.servers().iter().for_each(Daemon::kill);
    past.revive();
    for name in ["admin-3", "admin-4"] {
        past.run(&["enroll", "admin", cluster.folder().join(name).to_str().unwrap()]);
    }
    assert!(lineage(&past.admin).lines().count() > known[0].lines().count(), "the fork is longer");
    let _restarted = start_gateway(&cluster, "gateway-1", &configured);
    second.type_in("status").run();
    assert!(!holds_within(REDIALS, || lineages() != known), "a machine adopted the fork");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_retiree_that_drips_bytes_does_not_keep_a_client_from_a_late_successor() {
    let mut cluster = Cluster::start();
    let configured = addresses(&cluster);
    let successor = cluster.successor(1);
    cluster.replace_server(&successor, &[]).ok();
    cluster.server(1).kill();

    let amendments = node(&cluster, "admin", Role::Admin).lineage().amendments().clone();
    let outbox = Outbox::default();
    assert!(outbox.send(&ServerMessage::Lineage(amendments)));
    let mut frame = Vec::new();
    outbox.flush(&mut frame).await.unwrap();
    let listener = TcpListener::bind(&configured[0]).await.unwrap();
    let calls = Arc::new(AtomicU32::new(0));
    tokio::spawn(drip(listener, node(&cluster, "server-1", Role::Server), frame, calls.clone()));

    let gateway = start_gateway(&cluster, "gateway-1", &configured);
    wait_until("the gateway hears of the successor", || {
        !gateway.node().lineage().charter().retired.is_empty()
    });
    // Finding nobody at the new address, it may try the old one again.
    holds_within(REDIALS, || calls.load(Relaxed) > 1);
    successor.daemon.start();
    await_servers(&gateway).await;
}

/// Sends each caller a frame so slowly that it takes minutes, on a link that is never idle.
async fn drip(listener: TcpListener, retiree: Arc<Node>, frame: Vec<u8>, calls: Arc<AtomicU32>) {
    while let Ok((tcp, _)) = listener.accept().await {
        let Ok((mut stream, _)) = retiree.tls.accept(tcp).await else { continue };
        calls.fetch_add(1, Relaxed);
        let frame = frame.clone();
        tokio::spawn(async move {
            for byte in frame {
                stream.write_all(&[byte]).await?;
                stream.flush().await?;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            std::io::Result::Ok(())
        });
    }
}

/// Whether [`FOE`] and [`FRIEND`] are listed, if there is an answer.
async fn verdicts(gateway: &Client) -> Option<Vec<bool>> {
    let verdicts = gateway.lookup(&[FOE, FRIEND], Instant::now() + REDIALS).await;
    verdicts.ok().map(|verdicts| verdicts.listed)
}

async fn await_verdicts(gateway: &Client, wanted: [bool; 2]) {
    let deadline = soon();
    while verdicts(gateway).await.is_none_or(|listed| listed != wanted) {
        assert!(Instant::now() < deadline, "never {wanted:?}: {:?}", gateway.health());
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

fn lineage(folder: &Path) -> String {
    fs::read_to_string(folder.join(LINEAGE_FILE)).unwrap()
}
