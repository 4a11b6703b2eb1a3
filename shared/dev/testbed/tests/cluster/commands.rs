//! A command says what it did, above all what it took away.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use blindwall_testbed::{Admin, Cluster, binary};
use serde_json::{Value, json};

use crate::support::{Mirrored, add_file_feed, assert_mentions, is_blocked, span};

#[track_caller]
fn as_json(command: Admin) -> Value {
    let printed = command.ok();
    serde_json::from_str(&printed).unwrap_or_else(|_| panic!("not one JSON value: {printed}"))
}

#[test]
fn load_and_import_count_what_came_and_went_in_each_list() {
    let cluster = Cluster::start();
    let empty = cluster.admin(&["export"]).ok();
    cluster.load("default", ["192.0.2.1", "192.0.2.2", "192.0.2.3"]).ok();
    let older = cluster.admin(&["export"]).ok();
    let said = cluster.load("default", ["192.0.2.3", "192.0.2.4"]).run().expect(0);
    assert_mentions(&said.stderr, &["list default: added 1 rule and removed 2"]);
    assert_eq!(said.stdout, "list default: 2 rules (version 2)\n");
    cluster.admin(&["add", "198.51.100.1"]).ok();
    let present = cluster.admin(&["list"]).ok();

    assert_mentions(
        &cluster.admin(&["import", "-"]).stdin(&*empty).refused(),
        &["erase all 3", "--force"],
    );
    let preview = cluster.admin(&["import", "-", "--dry-run"]).stdin(&*older).ok();
    assert_mentions(&preview, &["- 198.51.100.1", "- 192.0.2.4", "+ 192.0.2.1"]);
    assert_eq!(cluster.admin(&["list"]).ok(), present);

    let said = cluster.admin(&["import", "-"]).stdin(older).run().expect(0).stderr;
    assert_mentions(
        &said,
        &["default: added 2 rules and removed 1", "manual: added 0 rules and removed 1"],
    );
    let said = cluster.admin(&["import", "-", "--force"]).stdin(empty).run().expect(0).stderr;
    assert_mentions(&said, &["default: added 0 rules and removed 3"]);
    assert_eq!(cluster.admin(&["list"]).ok(), "");
}

#[test]
fn removing_both_kinds_of_rule_can_be_narrowed_and_a_terminal_is_asked_first() {
    let cluster = Mirrored::loaded(Cluster::start());
    // The sample's 192.0.2.64/26 blocks it too, once the allow rule is gone.
    let add_both = || {
        cluster.admin(&["add", "192.0.2.70"]).ok();
        cluster.admin(&["add", "192.0.2.70", "--allow"]).ok();
    };
    let rules = || cluster.admin(&["list", "--list", "manual"]).ok().lines().count();
    let at_a_terminal = |answer: &str| {
        let remove = format!("{} remove 192.0.2.70", binary("blindwall").display());
        let mut script = Command::new("script");
        script
            .args(["--quiet", "--command", &remove, "/dev/null"])
            .env("BLINDWALL_CONFIG", cluster.admin_config());
        let mut child = script
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("`make test` installs script");
        let mut keyboard = child.stdin.take().unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
    };

    add_both();
    assert_mentions(&at_a_terminal("n\n"), &["[y/N]", "--block"]);
    assert_eq!(rules(), 2);
    cluster.admin(&["remove", "192.0.2.70", "--block"]).ok();
    assert!(rules() == 1 && !is_blocked(&cluster, "192.0.2.70"));

    add_both();
    assert_mentions(&at_a_terminal("y\n"), &["still blocked"]);
    assert_eq!(rules(), 0);

    add_both();
    let scripted = cluster.admin(&["remove", "192.0.2.70"]).run().expect(0);
    assert_mentions(&scripted.stderr, &["both go", "still blocked"]);
    cluster.verify();
}

#[test]
fn a_change_that_the_next_sync_undoes_earns_a_warning() {
    let cluster = Cluster::start();
    add_file_feed(&cluster, "feed", "192.0.2.7\n");
    cluster.admin(&["sync"]).ok();
    for arguments in [&["add", "192.0.2.8", "--list", "feed"][..], &["remove", "192.0.2.7"]] {
        assert_mentions(&cluster.admin(arguments).run().expect(0).stderr, &["sync", "--allow"]);
    }
    assert!(!cluster.admin(&["add", "192.0.2.9"]).run().expect(0).stderr.contains("sync"));
}

#[test]
fn a_new_member_is_named_after_its_folder_and_its_command_can_read_that() {
    let cluster = Cluster::start();
    let enroll = |folder: &str| {
        cluster.admin(&["enroll", "gateway", cluster.folder().join(folder).to_str().unwrap()])
    };
    let printed = enroll("gateway-7").env("SUDO_USER", "operator").ok();
    assert_mentions(&printed, &["Enrolled gateway-7.", "\n  sudo tar -C "]);
    assert_mentions(&cluster.admin(&["status"]).ok(), &["gateway-7"]);
    let printed = enroll("taken/gateway-7").env("SUDO_USER", "root").ok();
    assert_mentions(&printed, &["Enrolled gateway-8.", "\n  tar -C "]);
}

#[test]
fn ban_and_unban_are_aliases_and_no_hint_leads_to_a_loss() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.admin(&["ban", "198.51.100.1", "198.51.100.2"]).ok();
    cluster.admin(&["unban", "198.51.100.1"]).ok();
    cluster.model.add("manual", false, span("198.51.100.2"));
    cluster.verify();

    let slips = [
        "unblock 192.0.2.1",
        "unlod x",
        "load x --for 1h",
        "sync --for 1h",
        "report",
        "invoke x",
        "remove 192.0.2.1 --all",
    ];
    for slip in slips {
        let said = Admin::offline(&slip.split(' ').collect::<Vec<_>>()).run().expect(2).stderr;
        for harmful in ["unload", "--force", "import", "revoke", "--allow"] {
            assert!(!said.contains(harmful), "`{slip}` says: {said}");
        }
    }
    assert_mentions(&Admin::offline(&["staus"]).run().expect(2).stderr, &["'status'"]);
}

#[test]
fn the_summary_gives_each_list_its_size_action_feed_and_last_change() {
    let cluster = Cluster::start();
    let summary = || as_json(cluster.admin(&["list", "--summary", "--json"]))["lists"].clone();
    let file = add_file_feed(&cluster, "feed", "192.0.2.7\n192.0.2.9\n");
    cluster.admin(&["sync"]).ok();
    cluster.admin(&["add", "198.51.100.1", "--allow", "--list", "friends"]).ok();
    cluster.admin(&["add", "198.51.100.2"]).ok();
    let before = summary();
    let facts = |list: &Value| json!([list["name"], list["rules"], list["action"], list["feeds"]]);
    assert_eq!(
        json!(before.as_array().unwrap().iter().map(facts).collect::<Vec<_>>()),
        json!([
            ["feed", 2, "block", [file]],
            ["friends", 1, "allow", []],
            ["manual", 1, "block", []]
        ])
    );

    // Times are in seconds. A sync that brings nothing new is no change.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    cluster.admin(&["add", "198.51.100.3"]).ok();
    cluster.admin(&["sync"]).ok();
    let after = summary();
    let changed =
        |summary: &Value, index: usize| summary[index]["changed"].as_str().unwrap().to_owned();
    assert_eq!(
        [0, 1].map(|index| changed(&after, index)),
        [0, 1].map(|index| changed(&before, index))
    );
    assert!(changed(&after, 2) > changed(&before, 2));
    assert_mentions(
        &cluster.admin(&["list", "--summary"]).ok(),
        &["friends", "allow", &changed(&after, 2)],
    );
}

#[test]
fn every_command_prints_its_result_as_json() {
    let cluster = Cluster::start();
    let run = |line: &str| {
        let line = line.replace("DIR", cluster.folder().to_str().unwrap()) + " --json";
        as_json(cluster.admin(&line.split(' ').collect::<Vec<_>>()))
    };
    assert_eq!(run("init DIR/other --servers 7")["servers"].as_array().unwrap().len(), 7);
    add_file_feed(&cluster, "feed", "192.0.2.7\n");
    assert_eq!(run("inspect DIR/feed.feed")["entries"], 1);
    assert_eq!(
        run("sync")["lists"]["feed"],
        json!({ "rules": 1, "added": 1, "removed": 0, "altered": 0 })
    );
    assert_eq!(run("load DIR/feed.feed --dry-run")["would_add"][0]["list"], "default");
    assert_eq!(run("load DIR/feed.feed")["version"], 2);
    assert_eq!(run("unload default")["removed"], 1);

    let rule = json!({ "range": "192.0.2.0/24", "list": "manual", "action": "block", "until": null, "comment": "a\"b" });
    assert_eq!(run("add 192.0.2.0/24 --comment a\"b"), json!({ "version": 4, "added": [rule] }));
    assert_eq!(run("list --list manual"), json!({ "rules": [rule] }));
    let why = run("why 192.0.2.1");
    let mut traced = rule;
    traced["added_by"] = "admin-1".into();
    traced["added_at"] = why["rules"][0]["added_at"].as_str().unwrap().into();
    assert_eq!(
        why,
        json!({ "address": "192.0.2.1", "blocked": true, "rules": [traced], "exempt": false })
    );
    assert_eq!(run("check 192.0.2.1"), json!({ "address": "192.0.2.1", "blocked": true }));
    fs::write(cluster.folder().join("export"), run("export")["export"].as_str().unwrap()).unwrap();
    assert_eq!(run("remove 192.0.2.7")["still_blocked"], json!(["192.0.2.7"]));
    assert_eq!(run("import DIR/export")["lists"]["feed"]["added"], 1);

    assert_eq!(run("reshare"), json!({ "version": 7 }));
    assert_eq!(run("enroll gateway DIR/gateway-5")["enrolled"], "gateway-5");
    assert_mentions(
        run("renew gateway-5")["certificate"].as_str().unwrap(),
        &["BEGIN CERTIFICATE"],
    );
    assert_eq!(run("revoke gateway-5"), json!({ "version": 9, "revoked": "gateway-5" }));
    assert_eq!(run("status")["version"], 9);
}

#[test]
fn advice_takes_account_of_a_partners_vault() {
    let cluster = Cluster::start();
    let why = || cluster.admin(&["why", "192.0.2.7"]).run().expect(0).stderr;
    let enroll = |name: &str| {
        let folder = cluster.folder().join(name).display().to_string();
        cluster.admin(&["enroll", "contributor", &folder, "--vault", "bans"]).run().expect(0).stderr
    };
    assert_eq!(why(), "");
    assert_mentions(&enroll("contributor-1"), &["vault create bans --owner contributor-1"]);
    cluster.admin(&["vault", "create", "bans", "--owner", "contributor-1"]).ok();
    assert_mentions(&enroll("contributor-2"), &["vault share bans contributor-2"]);
    assert_mentions(&why(), &["only the vault main", "blindwall-gateway why 192.0.2.7"]);
    cluster.admin(&["add", "192.0.2.7", "--allow"]).ok();
    assert_eq!(why(), "", "an allow rule of main wins everywhere");
}
