//! What an owner makes a server do for it stays bounded.

use std::sync::Arc;
use std::time::Duration;

use blindwall_client::Failure;
use blindwall_filter::Adjustment;
use blindwall_mpc::{Gf251, Party};
use blindwall_protocol::Version;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{MAX_READ, Refusal, Request, Stage};
use blindwall_protocol::motion::Change;
use blindwall_protocol::update::{Command, Patch, Update};
use blindwall_testbed::{Cluster, wait_until};

use super::new_vault;
use crate::actor::{Actor, vault_name};
use crate::soon;

const FIRST: Party = Party::new(1).unwrap();

/// A cluster, its admin, and the owner of the vault `partner`.
fn set_the_scene() -> (Cluster, Actor, Actor) {
    let cluster = Cluster::start();
    cluster
        .admin(&["enroll", "contributor", cluster.folder().join("contributor-2").to_str().unwrap()])
        .ok();
    let admin = Actor::new(&cluster, "admin-1");
    let owner = new_vault(&cluster, &admin, "partner");
    (cluster, admin, owner)
}

#[test]
fn an_oversized_page_cannot_be_read_back_many_times_over() {
    let (_cluster, _, owner) = set_the_scene();
    let patch = owner.patch(|_, shares| shares.pages.push(vec![Gf251::ZERO; 1 << 20].into()));
    owner.order(Command::Patch(Patch { pages: vec![0], ..patch }));
    let version = owner.head().version;
    for response in owner.ask(|_| Request::Read { version, pages: vec![0; MAX_READ] }) {
        assert!(matches!(response, Err(Failure::Refused(_))), "{response:?}");
    }
}

#[test]
fn a_patch_that_no_server_can_apply_starts_no_endless_repairs() {
    let (cluster, _, owner) = set_the_scene();
    // It lacks its page on three servers, and does not open on the fourth.
    let mut patch = Patch { pages: vec![0], ..owner.patch(|_, _| {}) };
    patch.shares[3] = patch.shares[0].clone();
    owner.order(Command::Patch(patch));

    let server = cluster.server(4);
    wait_until("the server misses the shares", || {
        server.log().contains("lacks the current shares")
    });
    std::thread::sleep(Duration::from_secs(2));
    let metrics = server.metrics();
    assert!(metrics.has("blindwall_vault_repairs_total"));
    assert_eq!(metrics.sum("blindwall_vault_repairs_total", &[("outcome", "done")]), 0.0);
}

#[test]
fn a_flood_of_stages_starts_few_threads() {
    const LIMIT: u32 = 1 << 15;
    let (cluster, admin, owner) = set_the_scene();
    admin.carry(Change::Limit(vault_name("partner"), LIMIT)).unwrap();
    let filter = owner.client.node().cluster.choices().filter_of(LIMIT).unwrap();
    let layout = Layout { filter, ..owner.head().deal.layout };
    let tasks = format!("/proc/{}/task", cluster.server(1).pid());
    let threads = || std::fs::read_dir(&tasks).unwrap().count();
    let before = threads();

    let begin = || Request::Stage(Stage::Begin { deal: DealId(rand::random()), layout });
    let calls = Vec::from_iter((0..300).map(|_| owner.client.call([(FIRST, begin())])));
    for mut call in calls {
        owner.runtime.block_on(call.next(soon())).unwrap().1.unwrap();
        let now = threads();
        assert!(now <= before + 16, "the threads grew from {before} to {now}");
    }
}

#[test]
fn updates_that_wait_for_a_future_version_share_one_allowance_over_all_connections() {
    let (cluster, _, owner) = set_the_scene();
    let patch =
        owner.patch(|_, shares| shares.adjustment = Adjustment::from_bytes(vec![0; 2 << 20]));
    let mut update = owner.sign(Command::Patch(patch));
    let Update::Order { order, .. } = &mut update else { unreachable!() };
    order.base = Version(1000);
    let request = Request::Propose(Arc::new(update));

    // Each connection has room for its three, but nine of 8 MB are over the member's 64 MB.
    let connections = [(); 3].map(|()| Actor::new(&cluster, "contributor-2").in_vault("partner"));
    let mut calls = Vec::new();
    for connection in &connections {
        calls.extend((0..3).map(|_| connection.client.call([(FIRST, request.clone())])));
    }
    wait_until("one is turned away", || {
        let mut responses = calls.iter_mut().filter_map(|call| {
            owner.runtime.block_on(call.next(std::time::Instant::now() + Duration::from_millis(1)))
        });
        responses.any(|(_, response)| response.unwrap_err() == Refusal::Busy.into())
    });
    cluster.admin(&["add", "192.0.2.1"]).ok();
}
