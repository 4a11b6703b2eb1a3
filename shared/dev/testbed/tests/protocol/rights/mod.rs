//! Every role tries every row of the [`table`], and is shown only what is its business.

mod link;
mod table;

use std::collections::BTreeSet;
use std::sync::Arc;

use blindwall_mpc::{Gf251, Party};
use blindwall_node::Node;
use blindwall_protocol::message::{Refusal, Reply, Request, ServerMessage};
use blindwall_protocol::motion::Change;
use blindwall_protocol::update::Command;
use blindwall_testbed::{Cluster, wait_until};

use self::link::Link;
use self::table::{Ask, Row};
use crate::actor::{Actor, create, node_of};

/// What a machine is to the vault `shared`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
    /// An owner, whose keys are still in the deal.
    Revoked,
    OwningAdmin,
    OtherAdmin,
    OwningContributor,
    OtherContributor,
    GatewayWithKey,
    GatewayWithoutKey,
    Server,
}

const CAST: [(Who, &str); 8] = [
    (Who::Revoked, "contributor-3"),
    (Who::OtherAdmin, "admin-2"),
    (Who::OtherContributor, "contributor-2"),
    (Who::GatewayWithKey, "gateway-1"),
    (Who::GatewayWithoutKey, "gateway-2"),
    (Who::OwningAdmin, "admin-1"),
    (Who::OwningContributor, "contributor-1"),
    (Who::Server, "server-1"),
];
const HOLDERS: [&str; 3] = ["admin-1", "contributor-1", "gateway-1"];
const SPARE_GATEWAY: &str = "gateway-3";

/// A cluster with the whole cast, and the owning admin's links for `shared`.
fn set_the_scene() -> (Cluster, Actor) {
    let cluster = Cluster::builder().flags("--gateways 3").start();
    for role in ["admin", "contributor", "contributor", "contributor"] {
        cluster.enroll(role);
    }
    cluster.admin(&["vault", "create", "other", "--owner", "contributor-2"]).ok();
    cluster.admin(&["add", "192.0.2.1"]).ok();
    let admin = Actor::new(&cluster, "admin-1");
    admin.carry(create("shared", &["admin-1", "contributor-1", "contributor-3"])).unwrap();
    let owner = admin.in_vault("shared");
    owner.deal(owner.dealing_to(&[&HOLDERS[..], &["contributor-3"]].concat(), Gf251::ZERO));
    admin.carry(Change::Revoke(vec!["contributor-3".parse().unwrap()])).unwrap();
    (cluster, owner)
}

#[test]
fn each_role_may_do_what_the_table_says_and_nothing_else() {
    let (cluster, owner) = set_the_scene();
    for (who, name) in CAST {
        let node = node_of(&cluster, name);
        let samples = table::rows().into_iter().map(|row| ((row.sample)(&owner), row));
        if who == Who::Server {
            // The real one must be out of the way, but is needed to stage a deal.
            let samples = Vec::from_iter(samples);
            cluster.server(1).kill();
            samples.into_iter().for_each(|(ask, row)| try_row(&owner, who, &node, &row, ask));
        } else {
            samples.for_each(|(ask, row)| try_row(&owner, who, &node, &row, ask));
        }
    }
}

fn try_row(owner: &Actor, who: Who, node: &Node, row: &Row, ask: Ask) {
    // That would take a server from the other rows. The tests of `replace` do it.
    if matches!(ask, Ask::Motion(Change::Replace { .. })) && row.allowed.contains(&who) {
        return;
    }
    println!("{who:?} tries {}", row.name);
    let versions = || (owner.head().version, owner.roster().version);
    let before = versions();
    let request = signed_by(node, owner, ask);
    let servers = Party::all(4).filter(|&server| Some(server) != node.name().party());
    let outcomes = owner.runtime.block_on(async {
        let mut links = Vec::new();
        for server in servers {
            let mut link = Link::open(node, server).await;
            if matches!(request, Request::Stage(_)) {
                link.send(owner.client.vault(), table::begin(owner)).await;
            }
            link.send(owner.client.vault(), request.clone()).await;
            links.push(link);
        }
        let mut outcomes = Vec::new();
        for mut link in links {
            match who {
                Who::Server => link.assert_cut_off().await,
                _ => outcomes.push(link.outcome().await),
            }
        }
        outcomes
    });

    if !row.allowed.contains(&who) {
        let refusal = if who == Who::Revoked { Refusal::NotEnrolled } else { Refusal::Forbidden };
        outcomes.into_iter().for_each(|outcome| assert_eq!(outcome.unwrap_err(), refusal));
        return assert_eq!(versions(), before);
    }
    assert_eq!(outcomes.len(), 4);
    for reply in outcomes.into_iter().map(Result::unwrap) {
        let Request::Propose(update) = &request else { continue };
        let made_by = match reply {
            Reply::Settled(head) => head.update,
            Reply::Resolved(roster) => roster.update,
            other => panic!("an update was answered with {other:?}"),
        };
        assert_eq!(made_by, update.digest());
        wait_until("the owner hears of it", || versions() != before);
    }
}

fn signed_by(node: &Node, owner: &Actor, ask: Ask) -> Request {
    Request::Propose(Arc::new(match ask {
        Ask::Request(request) => return request,
        Ask::Update(update) => update,
        Ask::Order(command) => owner.order_by(node, command),
        Ask::Motion(change) => owner.motion_by(node, change),
    }))
}

/// The servers check who signed an update, and not only who brought it.
#[test]
fn an_update_that_an_owning_admin_passes_on_counts_only_with_its_signers_rights() {
    let (cluster, owner) = set_the_scene();
    for (who, name) in CAST {
        let node = node_of(&cluster, name);
        for row in table::rows().iter().filter(|row| !row.allowed.contains(&who)) {
            let ask @ (Ask::Order(_) | Ask::Motion(_)) = (row.sample)(&owner) else { continue };
            let request = signed_by(&node, &owner, ask);
            for response in owner.ask(|_| request.clone()) {
                assert_eq!(response.unwrap_err(), Refusal::Invalid.into(), "{who:?}: {}", row.name);
            }
        }
    }
}

#[test]
fn a_contributor_is_shown_no_head_of_a_vault_that_it_does_not_own() {
    let (cluster, owner) = set_the_scene();
    let open =
        |name| owner.runtime.block_on(Link::open(&node_of(&cluster, name), Party::new(2).unwrap()));
    for (who, name) in CAST {
        let heads: &[&str] = match who {
            Who::OwningContributor => &["shared"],
            Who::OtherContributor => &["other"],
            Who::OwningAdmin | Who::OtherAdmin | Who::GatewayWithKey | Who::GatewayWithoutKey => {
                &["main", "other", "shared"]
            }
            Who::Revoked => {
                // Anyone with a certificate is told who the servers are.
                let mut link = open(name);
                let told = [(); 2].map(|()| owner.runtime.block_on(link.next()));
                assert!(
                    matches!(
                        told,
                        [ServerMessage::Lineage(_), ServerMessage::Goodbye(Refusal::NotEnrolled)]
                    ),
                    "{told:?}"
                );
                continue;
            }
            // It has the whole log.
            Who::Server => continue,
        };
        let mut link = open(name);
        owner.order(Command::Patch(owner.patch(|_, _| {})));
        cluster.admin(&["add", "192.0.2.2", "--list", name]).ok();
        owner.carry(Change::Resume(owner.client.vault())).unwrap();

        // The first heartbeat after that motion follows every head that is going to be sent.
        let mut shown = BTreeSet::new();
        let mut has_motion = false;
        let status = loop {
            match owner.runtime.block_on(link.next()) {
                ServerMessage::Head(head) => drop(shown.insert(head.vault.to_string())),
                ServerMessage::Roster(roster) => {
                    has_motion = roster.version == owner.roster().version
                }
                ServerMessage::Status(status) if has_motion => break status,
                ServerMessage::Status(_) | ServerMessage::Clock(_) | ServerMessage::Lineage(_) => {}
                other @ (ServerMessage::Reply { .. } | ServerMessage::Goodbye(_)) => {
                    panic!("{other:?}")
                }
            }
        };
        assert_eq!(Vec::from_iter(shown), heads, "{who:?}");
        let reported = BTreeSet::from_iter(status.vaults.iter().map(|it| it.vault.as_str()));
        assert_eq!(reported, heads.iter().copied().chain(["main"]).collect(), "{who:?}");
    }
}
