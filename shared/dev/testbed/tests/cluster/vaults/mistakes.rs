//! Each mistake with vaults is refused with its cause, and changes nothing.

use blindwall_testbed::{Cluster, Member};

use super::{json, subscribe};
use crate::support::assert_mentions;

const LIST_COMMANDS: &str = "add 192.0.2.1; remove 192.0.2.1; load -; unload manual; sync; \
    check 192.0.2.1; why 192.0.2.1; list; list --summary; export; reshare";

#[track_caller]
fn assert_refused(member: &Member, line: &str, words: &[&str]) {
    let outcome = member.type_in(line).stdin("192.0.2.1\n").run().expect(1);
    println!("{} {line}: {}", member.name, outcome.stderr);
    assert_mentions(&outcome.stderr, words);
    assert!(!outcome.stdout.contains("192.0.2.7"), "{outcome:?}");
}

#[test]
fn every_command_on_lists_says_why_a_vault_is_out_of_reach() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.contributor("partner");
    let rival = cluster.contributor("rival");
    let newcomer = cluster.enroll("contributor");
    partner.type_in("add 192.0.2.7").ok();
    admin.type_in("add 192.0.2.7").ok();
    let before = json(&admin, "vault list");

    let cases: [(_, _, &[&str]); 5] = [
        (&newcomer, "", &["no vault yet", "vault create NAME --owner contributor-3"]),
        (&admin, "--vault partner", &["admin-1 does not own the vault partner"]),
        (&rival, "--vault partner", &["contributor-2 does not own the vault partner"]),
        (&rival, "--vault main", &["contributor-2 does not own the vault main"]),
        (&partner, "--vault partners", &["no vault partners", "main, partner, rival"]),
    ];
    for (member, flag, words) in cases {
        subscribe(member, "192.0.2.1\n");
        for command in LIST_COMMANDS.split("; ") {
            assert_refused(member, &format!("{command} {flag}"), words);
        }
    }
    assert_eq!(json(&admin, "vault list"), before);
}

#[test]
fn mistakes_in_governing_are_named() {
    let cluster = Cluster::start();
    let admin = cluster.first_admin();
    let partner = cluster.contributor("partner");
    let before = json(&admin, "vault list");

    let enroll = format!("enroll contributor {}", cluster.folder().join("friend").display());
    let for_admins = "vault create more; vault suspend partner; vault resume partner; \
        vault limit partner 9; vault delete partner; revoke gateway-1; budget gateway-1 9";
    for line in for_admins.split("; ").chain([enroll.as_str()]) {
        assert_refused(&partner, line, &["only an admin", "contributor-1"]);
    }
    for (member, line, words) in [
        (&admin, "vault create partner", "already a vault partner"),
        (&admin, "vault create more --owner gateway-1", "a gateway cannot own"),
        (&admin, "vault create more --owner contributor-9", "contributor-9 is not enrolled"),
        (&admin, "vault suspend none", "no vault none"),
        (&admin, "vault suspend main", "main cannot be"),
        (&admin, "vault delete main", "main cannot be"),
        (&admin, "vault share main contributor-1", "only admins can own main"),
        (&admin, "vault share partner admin-1", "does not own"),
        (&admin, "vault unshare partner contributor-1", "does not own"),
        (&partner, "vault unshare partner contributor-1", "cannot take itself out"),
        (&partner, "vault unshare partner admin-1", "admin-1 does not own partner"),
    ] {
        assert_refused(member, line, &[words]);
    }
    admin.type_in("vault create ../up").run().expect(2);
    assert_eq!(json(&admin, "vault list"), before);
}

#[test]
fn a_contributor_does_not_inherit_the_default_vault_of_the_admin_that_enrolls_it() {
    let cluster = Cluster::start();
    let config = std::fs::read_to_string(cluster.admin_config()).unwrap();
    std::fs::write(cluster.admin_config(), format!("vault = \"main\"\n{config}")).unwrap();
    let partner = cluster.contributor("partner");
    partner.type_in("add 192.0.2.7").ok();
    assert_mentions(&partner.type_in("list --vault partner").ok(), &["192.0.2.7"]);
}
