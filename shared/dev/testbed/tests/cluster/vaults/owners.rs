//! Who owns a vault and holds its keys, as members and vaults come and go.

use blindwall_testbed::{Cluster, Daemon, wait_until};
use serde_json::json;

use super::{blocks, json, shown, subscribe};
use crate::support::assert_mentions;

#[test]
fn a_contributor_sees_the_servers_and_the_inside_of_its_own_vault_only() {
    let cluster = Cluster::start();
    let partner = cluster.contributor("partner");
    cluster.contributor("rival").type_in("add 192.0.2.2").ok();
    partner.type_in("add 192.0.2.1").ok();

    assert_mentions(&partner.type_in("status").ok(), &["server 4", "owned by contributor-1"]);
    assert_eq!(shown(&partner, "partner")["owners"], json!(["contributor-1"]));
    for other in ["main", "rival"] {
        assert_eq!(shown(&partner, other).get("version"), None);
    }
    assert_eq!(shown(&cluster.first_admin(), "rival")["owners"], json!(["contributor-2"]));

    let newcomer = cluster.enroll("contributor");
    let outcome = newcomer.type_in("status").run().expect(0);
    assert_mentions(&outcome.stderr, &["no vault yet"]);
    cluster.server(4).kill();
    for member in [partner, newcomer] {
        assert_mentions(&member.type_in("status").run().expect(1).stdout, &["unreachable"]);
    }
}

#[test]
fn the_keys_of_a_revoked_owner_or_gateway_change_at_the_next_update() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.contributor("partner");
    let colleague = cluster.enroll("contributor");
    partner.type_in("add 192.0.2.1").ok();
    partner.type_in("vault share partner contributor-2").ok();
    assert!(blocks(&colleague, "192.0.2.1"));

    for (name, address) in [("contributor-2", "192.0.2.2"), ("gateway-1", "192.0.2.3")] {
        let outcome = admin.type_in(&format!("revoke {name}")).run().expect(0);
        assert_mentions(&outcome.stderr, &[name, "blindwall reshare --vault partner"]);
        assert!(!outcome.stdout.contains("every key"), "{outcome:?}");
        assert_eq!(shown(&admin, "partner")["revoked_holders"], json!([name]));
        assert_mentions(&colleague.type_in("list").refused(), &["revoked"]);

        // Only a deal drops a holder.
        partner.type_in(&format!("add {address}")).ok();
        assert_eq!(shown(&admin, "partner")["revoked_holders"], json!([]));
        assert!(blocks(&partner, "192.0.2.1") && blocks(&partner, address));
    }
    let outcome = admin.type_in("revoke contributor-1").run().expect(0);
    assert_mentions(&outcome.stderr, &["no owner left", "vault delete partner"]);
}

#[test]
fn a_gateway_gets_the_key_at_the_next_update_unless_the_owner_trusts_only_others() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.contributor("partner");
    let missing_after_adding = |address: &str| {
        partner.type_in(&format!("add {address}")).ok();
        shown(&admin, "partner")["missing_gateways"].clone()
    };
    assert_eq!(missing_after_adding("192.0.2.1"), json!([]));
    cluster.enroll("gateway");
    assert_eq!(shown(&admin, "partner")["missing_gateways"], json!(["gateway-2"]));
    assert_eq!(missing_after_adding("192.0.2.2"), json!([]));

    let first = &json(&partner, "status")["gateways"][0];
    assert_eq!(first["name"], "gateway-1");
    partner.configure("trusted_gateways", &format!("[{}]", first["key"]));
    assert_eq!(missing_after_adding("192.0.2.3"), json!(["gateway-2"]));
    cluster.enroll("gateway");
    assert_eq!(missing_after_adding("192.0.2.4"), json!(["gateway-2", "gateway-3"]));

    partner.configure("trusted_gateways", "['gateway-1']");
    assert_mentions(&partner.type_in("add 192.0.2.5").refused(), &["admin.toml", "key"]);
}

#[test]
fn a_deleted_vault_leaves_every_server_even_one_that_was_down() {
    let cluster = Cluster::start();
    cluster.contributor("partner").type_in("add 192.0.2.1 --for 1h").ok();
    let has_it = |server: &Daemon| server.data().join("vaults/partner").exists();
    assert!(cluster.servers().iter().all(has_it));

    cluster.server(4).kill();
    cluster.admin(&["vault", "delete", "partner"]).ok();
    wait_until("the others erase it", || !cluster.servers()[..3].iter().any(has_it));
    cluster.start_all();
    wait_until("the last erases it", || !has_it(cluster.server(4)));
    assert!(!cluster.server(4).metrics().has("blindwall_vault_shares_version"));
}

#[test]
fn an_admin_cannot_steer_an_owners_feed_into_a_vault_that_they_share() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.contributor("partner");
    subscribe(&partner, "192.0.2.7\n");
    let assert_empty = |vault: &str| assert_eq!(shown(&admin, vault)["version"], 0);

    admin.type_in("vault create a-trap --owner admin-1 contributor-1").ok();
    partner.type_in("sync").ok();
    assert!(blocks(&partner, "192.0.2.7 --vault partner"));
    assert_empty("a-trap");

    admin.type_in("vault delete partner").ok();
    let again = admin.type_in("vault create partner --owner admin-1 contributor-1");
    assert_mentions(&again.refused(), &["choose a new name"]);
    admin.type_in("vault create partner-2 --owner admin-1 contributor-1").ok();
    for line in ["sync", "add 192.0.2.8"] {
        assert_mentions(&partner.type_in(line).refused(), &["partner was deleted"]);
    }
    ["a-trap", "partner-2"].into_iter().for_each(assert_empty);
}
