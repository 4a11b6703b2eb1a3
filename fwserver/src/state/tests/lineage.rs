//! Which amendments a machine believes, with no server to ask.

use std::sync::Arc;

use blindwall_node::frames::SMALL_FRAME;
use blindwall_protocol::certified::Root;
use blindwall_protocol::charter::{Amendment, Charter, MAX_ADMINS, MAX_AMENDMENTS, MAX_NAMED};
use blindwall_protocol::commit::{Commit, item_id};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::lineage::{Astray, Lineage, Ratified};
use blindwall_protocol::message::ServerMessage;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::MAX_VAULTS;
use blindwall_protocol::{Digest, Format, encode};

use crate::state::samples::{cluster, identity, member};

const BOTH: &[&str] = &["admin-1", "admin-2"];
const FIRST_SERVERS: &[&str] = &["server-1", "server-2", "server-3"];

/// Of a cluster in which both admins must approve.
fn genesis() -> Lineage {
    let mut description = cluster(Format::Second).description;
    description.choices.approvals = Some(2);
    Lineage::genesis(&description)
}

fn replacement(key: &str) -> Change {
    Change::Replace { server: identity(key).member("server-1".parse().unwrap()), address: None }
}

fn signed(charter: &Charter, change: Change, admins: &[&str]) -> Amendment {
    let message = charter.to_sign(&change);
    let sign = |name: &&str| (name.parse().unwrap(), identity(name).sign(&message));
    Amendment::Motion(change, admins.iter().map(sign).collect())
}

/// An amendment with a commit by these keys, for the first seats. They sign whatever it is.
fn ratified(lineage: &Lineage, amendment: Amendment, servers: &[&str]) -> Arc<Ratified> {
    let charter =
        Digest::of(&encode(&("blindwall 2 charter", lineage.charter().digest, &amendment)));
    let root = Root { update: Digest::default(), charter, parts: Vec::new() };
    let height = lineage.amendments().len() as u64 + 1;
    let item = item_id(&root.summary(), &root.update);
    let message = Commit::precommit(&lineage.validators().cluster, height, 0, &item);
    let signatures = (1..).zip(servers.iter().map(|key| identity(key).sign(&message))).collect();
    Arc::new(Ratified {
        amendment,
        root: root.into(),
        commit: Commit { height, round: 0, signatures },
    })
}

fn extended(lineage: &Lineage, change: Change, servers: &[&str]) -> Result<Lineage, Astray> {
    let next = ratified(lineage, signed(lineage.charter(), change, BOTH), servers);
    lineage.following(&[&lineage.amendments()[..], &[next]].concat())
}

#[test]
fn an_amendment_needs_enough_distinct_admins_who_signed_that_very_one() {
    let lineage = genesis();
    let charter = lineage.charter();
    let by = |admins| signed(charter, replacement("new"), admins);
    let follow = |amendment| lineage.following(&[ratified(&lineage, amendment, FIRST_SERVERS)]);
    let later = follow(by(BOTH)).unwrap();

    let Amendment::Motion(_, signatures) = by(BOTH) else { unreachable!() };
    for forged in [
        by(&[]),
        by(&["admin-1"]),
        by(&["admin-1", "admin-1"]),
        by(&["admin-1", "admin-3"]),
        by(&["admin-1", "gateway-1"]),
        Amendment::Motion(replacement("other"), signatures),
        signed(later.charter(), replacement("new"), BOTH),
        Amendment::Upgrade(vec![member("admin-3")]),
    ] {
        assert_eq!(charter.amended(&forged), Err(Flaw::NotApproved), "{forged:?}");
        assert_eq!(follow(forged).err(), Some(Astray::Forged));
    }
}

#[test]
fn it_also_needs_the_commit_of_the_servers_of_its_time() {
    let forged = Some(Astray::Forged);
    assert_eq!(extended(&genesis(), replacement("new"), &FIRST_SERVERS[..2]).err(), forged);
    let present = ["new", "server-2", "server-3"];
    assert_eq!(extended(&genesis(), replacement("new"), &present).err(), forged);

    let lineage = extended(&genesis(), replacement("new"), FIRST_SERVERS).unwrap();
    assert_eq!(extended(&lineage, Change::Approvals(1), FIRST_SERVERS).err(), forged);
    assert_eq!(extended(&lineage, Change::Approvals(1), &present).unwrap().charter().approvals, 1);

    // An amendment that was signed and lost cannot borrow the commit of the one that won.
    let lost = signed(genesis().charter(), replacement("other"), BOTH);
    let borrowed = Ratified { amendment: lost, ..Ratified::clone(&lineage.amendments()[0]) };
    assert_eq!(genesis().following(&[borrowed.into()]).err(), forged);
}

#[test]
fn a_lineage_neither_forks_nor_goes_back_nor_seats_a_key_twice() {
    let [ours, theirs] =
        ["new", "other"].map(|key| extended(&genesis(), replacement(key), FIRST_SERVERS).unwrap());
    assert_eq!(ours.following(theirs.amendments()).err(), Some(Astray::Forked));
    assert_eq!(ours.following(&[]).unwrap().charter(), ours.charter());
    for used in ["server-1", "server-2", "new"] {
        let amendment = signed(ours.charter(), replacement(used), BOTH);
        assert_eq!(ours.charter().amended(&amendment), Err(Flaw::Taken), "{used}");
    }
}

/// Only the first servers vouch for an upgrade, so once retired they could name admins of their own.
#[test]
fn retired_servers_cannot_make_the_upgrade_again() {
    let first = Lineage::genesis(&cluster(Format::First).description);
    let upgraded = |admins: &[&str]| {
        let upgrade = Amendment::Upgrade(admins.iter().map(|name| member(name)).collect());
        first.following(&[ratified(&first, upgrade, FIRST_SERVERS)])
    };
    let ours = upgraded(BOTH).unwrap();
    let mut theirs = upgraded(&["admin-3"]).unwrap();
    for _ in 0..2 {
        assert_eq!(ours.following(theirs.amendments()).err(), Some(Astray::Forked));
        let longer = signed(theirs.charter(), Change::Approvals(1), &["admin-3"]);
        theirs.push(ratified(&theirs, longer, FIRST_SERVERS)).unwrap();
    }

    // Every amendment must fit a frame with the signatures of all admins.
    assert!(upgraded(&["admin-1"; MAX_ADMINS]).is_ok());
    assert!(upgraded(&["admin-1"; MAX_ADMINS + 1]).is_err());
}

#[test]
fn the_largest_lineage_fits_a_frame() {
    let charter = genesis().charter().clone();
    let enroll = |count| Change::Enroll(vec![member("admin-3"); count]);
    assert_eq!(charter.changed(&enroll(MAX_NAMED + 1)), Err(Flaw::TooLarge));
    let full = Charter { amendments: MAX_AMENDMENTS, ..charter.clone() };
    assert_eq!(full.changed(&Change::Approvals(1)), Err(Flaw::TooManyAmendments));
    let far = |address: String| Change::Move("server-1".parse().unwrap(), address);
    let longest = far(format!("{}:65535", "a".repeat(253)));
    assert!(charter.changed(&longest).is_ok());
    for padded in [format!("{}:1", "a".repeat(254)), format!("a:{}1", "0".repeat(4000))] {
        assert_eq!(charter.changed(&far(padded)).err(), Some(Flaw::BadAddress));
    }

    let signatures = vec![("admin-1".parse().unwrap(), [0; 64]); MAX_ADMINS];
    let parts = vec![Digest::default(); 2 + MAX_VAULTS];
    let root = Arc::new(Root { update: Digest::default(), charter: charter.digest, parts });
    let commit =
        Commit { height: 1, round: 0, signatures: vec![(1, [0; 64]); blindwall_mpc::Party::MAX] };
    for change in [enroll(MAX_NAMED), longest] {
        let amendment = Amendment::Motion(change, signatures.clone());
        let largest = Arc::new(Ratified { amendment, root: root.clone(), commit: commit.clone() });
        let size = encode(&ServerMessage::Lineage(vec![largest; MAX_AMENDMENTS.into()])).len();
        assert!(size <= SMALL_FRAME, "{size}");
    }
}
