//! What one admin can and cannot get the servers to do when a change takes two.

use std::sync::Arc;

use blindwall_client::Failure;
use blindwall_mpc::{Csprng, Gf251, Party};
use blindwall_node::Node;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::charter::Charter;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Identity, Member, Name};
use blindwall_protocol::message::{Refusal, Request};
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::roster::{Enrolled, Vault};
use blindwall_protocol::update::Update;
use blindwall_testbed::{Cluster, wait_until};

use crate::actor::{Actor, create, node_of, vault_name};
use crate::soon;

/// Three admins, of whom two must approve, and a contributor with the vault `partner`.
struct Council {
    /// It delivers every motion, whoever signed it.
    actor: Actor,
    first: Arc<Node>,
    second: Arc<Node>,
    cluster: Cluster,
}

impl Council {
    fn new() -> Self {
        let cluster = Cluster::start();
        (2..=3).for_each(|_| drop(cluster.enroll("admin")));
        cluster.contributor("partner");
        cluster.admin(&["approvals", "2"]).ok();
        let actor = Actor::new(&cluster, "admin-1");
        wait_until("two must approve", || actor.roster().charter.approvals == 2);
        let [first, second] = ["admin-1", "admin-2"].map(|name| node_of(&cluster, name));
        Self { actor, first, second, cluster }
    }

    /// All that a change can change.
    fn in_force(&self) -> (Vec<Enrolled>, Vec<Vault>, Charter) {
        let roster = self.actor.roster();
        (roster.members.clone(), roster.vaults.clone(), roster.charter.clone())
    }

    fn approvers(&self, change: &Change) -> Vec<Name> {
        let roster = self.actor.roster();
        let pending = roster.pending.iter().filter(|pending| pending.change == *change);
        pending.flat_map(|pending| &pending.approvers).map(|(name, _)| *name).collect()
    }

    /// Has the log decide an admin's motion, and gives that.
    #[track_caller]
    fn approve(&self, admin: &Node, change: &Change) -> Update {
        let motion = self.actor.motion_by(admin, change.clone());
        decide(&self.actor, &motion);
        motion
    }

    /// A motion of `admin`'s, altered before it is signed.
    fn altered(&self, admin: &Node, change: &Change, alter: impl FnOnce(&mut Motion)) -> Update {
        let roster = self.actor.roster();
        let mut motion = Motion::new(change.clone(), &roster, &self.actor.head(), &admin.identity);
        alter(&mut motion);
        motion.signed(admin.cluster.id(), &roster, admin.name(), &admin.identity)
    }

    /// Requires that nothing which the first admin can send makes the change, and that the second's
    /// approval then does.
    #[track_caller]
    fn assert_takes_two(&self, change: Change) {
        let Self { actor, first, second, .. } = self;
        let before = self.in_force();
        self.approve(first, &change);
        self.approve(first, &change);

        let roster = actor.roster();
        let id = first.cluster.id();
        let as_another = Motion::sign(
            change.clone(),
            id,
            &roster,
            &actor.head(),
            second.name(),
            &first.identity,
        );
        assert_refused(actor, &as_another, Refusal::Invalid);
        let contributor = node_of(&self.cluster, "contributor-1");
        assert_refused(actor, &actor.motion_by(&contributor, change.clone()), Refusal::Invalid);

        // Even a second admin's motion counts only with the endorsement that the change calls for.
        let borrowed = first.identity.sign(&roster.charter.to_sign(&change));
        let missing = change.amends_charter().then_some(None);
        for endorsement in [Some(borrowed), Some([0; 64])].into_iter().chain(missing) {
            let motion = self.altered(second, &change, |it| it.endorsement = endorsement);
            assert_refused(actor, &motion, Refusal::Invalid);
        }
        assert_eq!(self.in_force(), before, "{change}");
        assert_eq!(self.approvers(&change), [first.name()], "{change}");

        self.approve(second, &change);
        assert_ne!(self.in_force(), before, "{change}");
        assert_eq!(self.approvers(&change), [], "{change}");
    }

    #[track_caller]
    fn assert_takes_one(&self, change: Change) {
        let before = self.in_force();
        self.approve(&self.first, &change);
        assert_ne!(self.in_force(), before, "{change}");
    }
}

/// The responses of the first three servers, as these tests may replace the fourth.
fn propose(actor: &Actor, update: &Update) -> Vec<Result<(), Failure>> {
    let request = Request::Propose(Arc::new(update.clone()));
    let mut call = actor.client.call(Party::all(3).map(|server| (server, request.clone())));
    let next = |_| actor.runtime.block_on(call.next(soon())).expect("every server responds");
    (0..3).map(next).map(|(_, response)| response.map(drop)).collect()
}

#[track_caller]
fn decide(actor: &Actor, motion: &Update) {
    let responses = propose(actor, motion);
    assert!(!responses.iter().any(|it| matches!(it, Err(Failure::Refused(_)))), "{responses:?}");
    wait_until("the motion is decided", || actor.roster().update == motion.digest());
}

#[track_caller]
fn assert_refused(actor: &Actor, update: &Update, refusal: Refusal) {
    assert_eq!(propose(actor, update), vec![Err(Failure::Refused(refusal)); 3]);
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn newcomer(text: &str) -> Member {
    Identity::generate(&mut Csprng::from_os()).member(name(text))
}

fn budget(rate: u32, burst: u32) -> Change {
    let [rate, burst] = [rate, burst].map(|number| number.try_into().unwrap());
    Change::Budget(name("gateway-1"), Budget { rate, burst })
}

fn replacement() -> Change {
    Change::Replace { server: newcomer("server-4"), address: None }
}

#[test]
fn each_guarded_change_takes_a_second_admin_and_no_other_does() {
    let council = Council::new();
    let partner = vault_name("partner");
    for change in [
        budget(10, 10),
        Change::Suspend(partner),
        Change::Resume(partner),
        Change::Limit(partner, 7),
        create("own", &["admin-1"]),
        Change::Delete(vault_name("own")),
    ] {
        council.assert_takes_one(change);
    }
    for change in [
        Change::Enroll(vec![newcomer("gateway-2")]),
        Change::Enroll(vec![newcomer("contributor-2")]),
        Change::Enroll(vec![newcomer("admin-4")]),
        // A revocation that needs one admin must not carry another with it.
        Change::Revoke(vec![name("contributor-2"), name("admin-4")]),
        budget(11, 9),
        budget(10, 10),
        Change::Delete(partner),
        Change::Move(name("server-4"), council.cluster.server_address(4).to_string()),
        Change::Approvals(1),
    ] {
        council.assert_takes_two(change);
    }
    council.assert_takes_one(Change::Approvals(2));
    council.assert_takes_one(Change::Revoke(vec![name("gateway-2")]));
    council.assert_takes_two(replacement());
}

#[test]
fn an_approval_counts_once_and_lapses_when_the_members_change() {
    let council = Council::new();
    let Council { actor, first, second, .. } = &council;
    let raise = budget(5000, 5000);
    council.approve(first, &raise);
    let used = council.approve(second, &raise);
    council.assert_takes_one(budget(10, 10));

    let lowered = council.in_force();
    council.approve(first, &raise);
    let version = actor.roster().version;
    // The servers tell how it ended the first time.
    assert_eq!(propose(actor, &used), vec![Ok(()); 3]);
    let Update::Motion { signer, motion, signature } = used else { unreachable!() };
    let rebased = Update::Motion { signer, motion: Motion { base: version, ..motion }, signature };
    assert_refused(actor, &rebased, Refusal::Invalid);
    assert_eq!(council.approvers(&raise), [first.name()]);
    assert_eq!(council.in_force(), lowered);

    let alone = Change::Approvals(1);
    let endorsement = second.identity.sign(&actor.roster().charter.to_sign(&alone));
    council.approve(second, &alone);
    council.assert_takes_one(Change::Revoke(vec![name("contributor-1")]));
    assert_eq!(actor.roster().pending, []);
    let before = council.in_force();
    council.approve(second, &raise);
    council.approve(first, &alone);
    assert_eq!(council.in_force(), before, "the earlier approvals count no more");

    council.assert_takes_two(Change::Revoke(vec![name("admin-3")]));
    let stale = council.altered(second, &alone, |it| it.endorsement = Some(endorsement));
    assert_refused(actor, &stale, Refusal::Invalid);
}

#[test]
fn a_deal_staged_before_a_revocation_or_a_replacement_cannot_commit_after_it() {
    let cluster = Cluster::start();
    let admin = Actor::new(&cluster, "admin-1");
    let version = admin.head().version;
    for (holders, change, flaw) in [
        (
            &["admin-1", "gateway-1"][..],
            Change::Revoke(vec![name("gateway-1")]),
            Flaw::NoSuchMember,
        ),
        (&["admin-1"], replacement(), Flaw::ServerReplaced),
    ] {
        let command = admin.staged(admin.dealing_to(holders, Gf251::ONE));
        let signed_before = admin.sign(command.clone());
        decide(&admin, &admin.motion_by(admin.client.node(), change));
        for order in [signed_before, admin.sign(command)] {
            assert_refused(&admin, &order, Refusal::Flawed(flaw));
        }
        assert_eq!(admin.head().version, version);
    }
}
