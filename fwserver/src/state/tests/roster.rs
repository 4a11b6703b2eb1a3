//! Motions, and what the roster lets orders do.

use blindwall_filter::Filter;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::deal::Deal;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Member, Name};
use blindwall_protocol::layout::Layout;
use blindwall_protocol::motion::Change;
use blindwall_protocol::roster::{MAX_MEMBERS, MAX_VAULTS};
use blindwall_protocol::update::Command;
use blindwall_protocol::{Format, VaultName};

use super::assert_refused;
use crate::state::Invalid;
use crate::state::samples::{Sample, create, deal, dealing, holders, member, patch};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn partner() -> VaultName {
    "partner".parse().unwrap()
}

fn dealing_to(holders: &[&str]) -> Command {
    dealing(deal(Format::Second, 9, holders))
}

fn home(sample: &Sample, member: &str) -> Option<VaultName> {
    sample.state.roster().enrolled(name(member)).unwrap().home
}

#[test]
fn only_an_admin_moves_and_no_motion_applies_twice() {
    let start = Sample::with_partner();
    for signer in ["contributor-1", "gateway-1", "server-1", "admin-3"] {
        assert_refused(start.moved(signer, Change::Suspend(partner())), Invalid::Unsigned);
    }
    let suspension = start.motion("admin-2", Change::Suspend(partner()));
    let resumed =
        start.after(&suspension).unwrap().moved("admin-1", Change::Resume(partner())).unwrap();
    assert_refused(resumed.after(&suspension), Invalid::WrongBase);
    assert_refused(
        Sample::new(Format::First).moved("admin-1", create("a", "admin-1")),
        Flaw::WrongFormat,
    );
}

#[test]
fn an_owners_updates_do_not_outdate_its_suspension() {
    let start = Sample::with_partner();
    let suspension = start.motion("admin-1", Change::Suspend(partner()));
    let busy = start
        .ordered("contributor-1", "partner", patch(vec![]))
        .and_then(|it| it.ordered("contributor-1", "partner", dealing_to(&["contributor-1"])))
        .and_then(|it| it.after(&suspension));
    assert!(busy.unwrap().state.roster().vault(partner()).unwrap().suspended);
}

#[test]
fn only_an_owner_changes_a_vault_or_adds_an_owner() {
    let start = Sample::with_partner();
    for (signer, vault) in
        [("admin-1", "partner"), ("contributor-2", "partner"), ("contributor-1", "main")]
    {
        for command in [patch(vec![]), dealing_to(&[signer]), Command::Grant(holders(&[signer]))] {
            assert_refused(start.ordered(signer, vault, command), Invalid::Unsigned);
        }
    }
    assert_refused(
        start.ordered("admin-1", "main", Command::Grant(holders(&["contributor-1"]))),
        Flaw::WrongRole,
    );
    let shared = start
        .ordered("contributor-1", "partner", Command::Grant(holders(&["contributor-2"])))
        .unwrap();
    assert!(shared.ordered("contributor-2", "partner", patch(vec![])).is_ok());
}

#[test]
fn a_revoked_member_orders_nothing_and_gets_no_keys_from_a_deal_staged_before() {
    let start = Sample::with_partner();
    let staged =
        start.order("contributor-1", "partner", dealing_to(&["contributor-1", "gateway-1"]));
    let revoke = |member| start.moved("admin-1", Change::Revoke(vec![name(member)])).unwrap();
    assert_refused(revoke("gateway-1").after(&staged), Flaw::NoSuchMember);
    assert_refused(revoke("contributor-1").after(&staged), Invalid::Unsigned);
    assert!(revoke("contributor-2").after(&staged).is_ok());
    assert_refused(
        start.moved("admin-1", Change::Revoke(["admin-1", "admin-2"].map(name).into())),
        Flaw::NoOwner,
    );
}

#[test]
fn no_name_comes_back_and_a_default_vault_never_changes() {
    let start = Sample::with_partner();
    assert_eq!(
        [home(&start, "contributor-1"), home(&start, "contributor-2")],
        [Some(partner()), None]
    );
    let deleted = start.moved("admin-1", Change::Delete(partner())).unwrap();
    assert!(deleted.state.head(partner()).is_none());
    assert_refused(deleted.moved("admin-1", create("partner", "admin-1")), Flaw::Taken);
    let other = deleted.moved("admin-1", create("other", "contributor-1")).unwrap();
    assert_eq!(home(&other, "contributor-1"), Some(partner()));

    let revoked = start.moved("admin-1", Change::Revoke(vec![name("contributor-1")])).unwrap();
    let namesake = Member { name: name("contributor-1"), ..member("contributor-9") };
    let twin = Member { name: name("contributor-9"), ..member("contributor-2") };
    for newcomer in [namesake, twin] {
        assert_refused(revoked.moved("admin-1", Change::Enroll(vec![newcomer])), Flaw::Taken);
    }
}

#[test]
fn mains_allow_rules_always_reach_the_other_vaults() {
    assert_refused(
        Sample::new(Format::Second).moved("admin-1", create("a", "admin-1")),
        Flaw::NoOverruling,
    );
    let start = Sample::with_partner();
    assert_refused(start.ordered("admin-1", "main", dealing_to(&["admin-1"])), Flaw::NoOverruling);
    let usurping = Deal { overrules: true, ..deal(Format::Second, 9, &["contributor-1"]) };
    assert_refused(start.ordered("contributor-1", "partner", dealing(usurping)), Flaw::WrongRole);
    for change in [Change::Suspend, Change::Delete] {
        assert_refused(start.moved("admin-1", change(VaultName::MAIN)), Flaw::Main);
    }
}

#[test]
fn a_deal_stays_within_its_vaults_limit() {
    let start = Sample::with_partner();
    let small = deal(Format::Second, 9, &["contributor-1"]);
    let of = |layout| {
        start.ordered("contributor-1", "partner", dealing(Deal { layout, ..small.clone() }))
    };
    let filter = |entries| Filter::new(entries, 1e-10, 129).unwrap();
    assert!(of(Layout { filter: filter(1000), ..small.layout }).is_ok());
    assert_refused(of(Layout { filter: filter(1001), ..small.layout }), Flaw::OverVaultLimit);
    assert_refused(of(Layout { buckets: 1000, ..small.layout }), Flaw::OverVaultLimit);
    let bloom = borsh::from_slice(&blindwall_protocol::encode(&(1u32, 1u32 << 30, 1u8))).unwrap();
    let bloated = Filter { bloom, table: None };
    assert_refused(of(Layout { filter: bloated, ..small.layout }), Flaw::OverVaultLimit);
    let with_table = |entries| Filter::with_table(1000, entries, 1e-10, 129).unwrap();
    assert!(of(Layout { filter: with_table(1000), ..small.layout }).is_ok());
    assert_refused(of(Layout { filter: with_table(1001), ..small.layout }), Flaw::OverVaultLimit);
}

#[test]
fn members_and_vaults_are_limited_and_roles_must_fit() {
    let start = Sample::with_partner();
    let gateways = |last| (2..=last).map(|number| member(&format!("gateway-{number}"))).collect();
    let room = MAX_MEMBERS - start.state.roster().members.len();
    let full = start.moved("admin-1", Change::Enroll(gateways(room + 1))).unwrap();
    assert_refused(
        full.moved("admin-1", Change::Enroll(vec![member("admin-3")])),
        Flaw::TooManyMembers,
    );

    let another =
        |sample: Sample, number| sample.moved("admin-1", create(&format!("v{number}"), "admin-1"));
    let full = (2..MAX_VAULTS).try_fold(start.clone(), another).unwrap();
    assert_refused(another(full, 99), Flaw::TooManyVaults);

    let misfits = [
        Change::Enroll(vec![member("server-9")]),
        Change::Budget(name("admin-2"), Budget::DEFAULT),
        create("a", "gateway-1"),
    ];
    misfits
        .into_iter()
        .for_each(|change| assert_refused(start.moved("admin-1", change), Flaw::WrongRole));
    let unsealable = Member { sealing: [0; 32], ..member("gateway-2") };
    assert_refused(start.moved("admin-1", Change::Enroll(vec![unsealable])), Flaw::BadKey);
}

#[test]
fn a_grant_gives_nobody_a_default_vault_but_using_one_does() {
    let start = Sample::with_partner();
    let granted = start
        .ordered("contributor-1", "partner", Command::Grant(holders(&["contributor-2", "admin-2"])))
        .unwrap();
    assert_eq!(granted.state.roster(), start.state.roster());
    let own = granted.moved("admin-1", create("own", "contributor-2")).unwrap();
    assert_eq!(home(&own, "contributor-2"), "own".parse().ok());

    let used = |signer| granted.ordered(signer, "partner", patch(vec![])).unwrap();
    let redirected =
        used("contributor-2").moved("admin-1", create("own", "contributor-2")).unwrap();
    assert_eq!(home(&redirected, "contributor-2"), Some(partner()));
    assert_eq!(home(&used("admin-2"), "admin-2"), None, "an owner of main keeps that");
}

#[test]
fn a_motion_that_mains_deal_made_invalid_stays_so_and_waits_for_the_deal_that_it_needs() {
    let start = Sample::new(Format::Second);
    let alone = start.ordered("admin-1", "main", dealing_to(&["admin-1"])).unwrap();
    let revocation = alone.motion("admin-2", Change::Revoke(vec![name("admin-1")]));
    assert_refused(alone.after(&revocation), Flaw::NoOwner);
    let shared = alone.ordered("admin-1", "main", Command::Grant(holders(&["admin-2"]))).unwrap();
    assert_refused(shared.after(&revocation), Flaw::MainChanged);
    assert!(!start.state.has_reached(&alone.motion("admin-1", create("a", "admin-1"))));
}

/// It was sealed to the retired key, and would add to shares that the retired server has.
#[test]
fn a_patch_that_a_replacement_overtakes_is_refused() {
    let before = Sample::new(Format::Second);
    let racing = before.order("admin-1", "main", patch(vec![]));
    assert!(before.after(&racing).is_ok());

    let server = crate::state::samples::identity("new").member("server-1".parse().unwrap());
    let replaced = before.moved("admin-1", Change::Replace { server, address: None }).unwrap();
    assert_refused(replaced.after(&racing), Flaw::ServerReplaced);
    assert_refused(replaced.ordered("admin-1", "main", patch(vec![])), Flaw::ServerReplaced);

    let fresh = Deal { replaced: 1, ..deal(Format::Second, 2, &["admin-1"]) };
    let dealt = replaced.ordered("admin-1", "main", dealing(fresh)).unwrap();
    assert!(dealt.ordered("admin-1", "main", patch(vec![])).is_ok());
}
