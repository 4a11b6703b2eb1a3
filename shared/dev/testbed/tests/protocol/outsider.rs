//! An admin that does not own a vault gets nothing that opens it. That its reads, stages, lookups and
//! orders are refused is in the table of `rights`.

use blindwall_client::Failure;
use blindwall_mpc::{Csprng, Gf251, Party};
use blindwall_protocol::Elements;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::identity::{Identity, Member};
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::{Refusal, Reply, Request};
use blindwall_protocol::motion::Change;
use blindwall_protocol::update::{Command, Patch};
use blindwall_testbed::Cluster;

use crate::actor::{Actor, create, vault_name};

const TAKEN: Result<(), Failure> = Err(Failure::Refused(Refusal::Flawed(Flaw::Taken)));

#[test]
fn sealed_keys_open_neither_for_the_admin_nor_in_a_vault_that_it_copies_them_to() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    partner.type_in("add 192.0.2.7").ok();
    let admin = Actor::new(&cluster, "admin-1");
    let head = admin.in_vault("partner").head();
    let identity = &admin.client.node().identity;
    assert_eq!(head.deal.holders.len(), 2);
    assert!(head.deal.members().all(|it| head.deal.keys(head.vault, it.name, identity).is_none()));

    // If the owner could open them there, its next update would seal them to whoever lacks them.
    admin.carry(create("trap", &["admin-1"])).unwrap();
    let trap = admin.in_vault("trap");
    let mut dealing = trap.dealing_to(&[], Gf251::ZERO);
    dealing.deal.id = head.deal.id;
    dealing.deal.holders = head.deal.holders.clone();
    trap.deal(dealing);

    let owner = Actor::new(&cluster, "contributor-1");
    let has_keys = |vault| owner.in_vault(vault).client.view().unwrap().keys().is_some();
    assert!(has_keys("partner") && !has_keys("trap"));
    assert!(partner.type_in("vault share trap admin-1").refused().contains("do not open"));
}

#[test]
fn a_patch_that_is_copied_into_the_admins_vault_cannot_be_read_back() {
    let cluster = Cluster::start();
    cluster.enroll("contributor");
    let admin = Actor::new(&cluster, "admin-1");
    admin.carry(create("partner", &["contributor-1"])).unwrap();
    admin.carry(create("trap", &["admin-1"])).unwrap();
    let owner = Actor::new(&cluster, "contributor-1").in_vault("partner");
    let trap = admin.in_vault("trap");

    // Both vaults are at the same version, so only their names tell them apart.
    [&owner, &trap].into_iter().for_each(|it| it.deal(it.dealing(Gf251::ZERO)));
    let page = |server: Party| Elements::from(vec![Gf251::new(server.id().into()); PAGE]);
    let patch = Patch { pages: vec![0], ..owner.patch(|server, it| it.pages.push(page(server))) };
    let pages_read_back = |actor: &Actor| {
        actor.order(Command::Patch(patch.clone()));
        let version = actor.head().version;
        let replies = Party::all(4).zip(actor.ask(|_| Request::Read { version, pages: vec![0] }));
        replies
            .filter(|(server, it)| matches!(it, Ok(Reply::Pages(got)) if *got == page(*server)))
            .count()
    };
    assert_eq!(pages_read_back(&owner), 4);
    assert_eq!(pages_read_back(&trap), 0);
}

#[test]
fn neither_a_vaults_name_nor_its_owners_name_or_key_can_be_used_again() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    partner.type_in("add 192.0.2.7").ok();
    let admin = Actor::new(&cluster, "admin-1");
    let owner = admin.member("contributor-1");
    let alias = Member { name: "contributor-2".parse().unwrap(), ..owner.clone() };
    let namesake = Identity::generate(&mut Csprng::from_os()).member(owner.name);
    let enroll = |member: &Member| admin.carry(Change::Enroll(vec![member.clone()]));
    assert_eq!([enroll(&alias), enroll(&namesake)], [TAKEN; 2]);

    admin.carry(Change::Delete(vault_name("partner"))).unwrap();
    assert_eq!(admin.carry(create("partner", &["admin-1", "contributor-1"])), TAKEN);

    admin.carry(Change::Revoke(vec![owner.name])).unwrap();
    assert_eq!([enroll(&owner), enroll(&namesake)], [TAKEN; 2]);
    // The key is free now, but the owner's machine goes by the name in its own certificate.
    enroll(&alias).unwrap();
    admin.carry(create("trap", &["admin-1", "contributor-2"])).unwrap();
    assert!(partner.type_in("add 192.0.2.8").refused().contains("revoked"));
    assert!(admin.in_vault("trap").head().deal.is_blank());
}
