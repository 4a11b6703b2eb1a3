//! An owner can make any member a co-owner, unasked. That must not harm the member.

use blindwall_mpc::Csprng;
use blindwall_protocol::deal::{DealId, DealKeys};
use blindwall_protocol::update::Command;
use blindwall_testbed::Cluster;

use crate::actor::Actor;

#[test]
fn a_vault_whose_keys_do_not_open_for_the_admin_does_not_stop_a_revocation() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    cluster.contributor("partner").type_in("add 192.0.2.1").ok();
    let owner = Actor::new(&cluster, "contributor-1").in_vault("partner");
    let keys = DealKeys::generate(&mut Csprng::from_os());
    let useless = keys.seal_to(owner.client.vault(), DealId::GENESIS, owner.member("admin-1"));
    owner.order(Command::Grant(vec![useless.unwrap()]));
    admin.type_in("vault create later").ok();
    admin.type_in("add 192.0.2.2 --vault later").ok();

    let outcome = admin.type_in("revoke gateway-1").run().expect(0);
    assert!(outcome.stderr.contains("partner"), "{outcome:?}");
    let deal = Actor::new(&cluster, "admin-1").in_vault("later").head().deal;
    assert_eq!(Vec::from_iter(deal.members().map(|it| it.name.to_string())), ["admin-1"]);
}

#[test]
fn sharing_a_vault_with_a_newcomer_does_not_capture_its_rules() {
    let cluster = Cluster::start();
    let rival = cluster.contributor("rival");
    rival.type_in("add 192.0.2.1").ok();
    let newcomer = cluster.enroll("contributor");
    rival.type_in("vault share rival contributor-2").ok();
    cluster.admin(&["vault", "create", "own", "--owner", &newcomer.name]).ok();

    newcomer.type_in("add 192.0.2.7").ok();
    assert!(newcomer.type_in("list --vault own").ok().contains("192.0.2.7"));
    assert!(!rival.type_in("list").ok().contains("192.0.2.7"));
}
