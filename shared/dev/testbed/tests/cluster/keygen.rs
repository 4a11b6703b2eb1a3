//! Keys that are made where they are used, and the folders that go with them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use blindwall_testbed::{Admin, Cluster, files_under};

use crate::support::{assert_mentions, is_blocked, keygen};

const KEY: &str = "identity.key";

fn holds_a_secret(folder: &Path) -> bool {
    let is_secret = |text: &[u8]| String::from_utf8_lossy(text).contains("PRIVATE KEY");
    files_under(folder).iter().any(|(_, text)| is_secret(text))
}

#[test]
fn each_program_makes_a_private_key_and_never_overwrites_one() {
    let root = tempfile::tempdir().unwrap();
    let keys = ["blindwall", "blindwall-server", "blindwall-gateway"].map(|program| {
        let folder = root.path().join(program).join("new");
        let key = keygen(program, &folder);
        assert!(key.len() == 128 && key.bytes().all(|it| it.is_ascii_hexdigit()), "{key}");
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!([mode(&folder), mode(&folder.join(KEY))], [0o700, 0o600], "{program}");
        let written = files_under(&folder);
        assert_eq!(keygen(program, &folder), key);
        assert_eq!(files_under(&folder), written);
        key
    });
    assert!(keys[0] != keys[1] && keys[1] != keys[2]);

    let damaged = root.path().join(KEY);
    fs::write(&damaged, "no key").unwrap();
    let error = Admin::offline(&["keygen".as_ref(), root.path()]).refused();
    assert_mentions(&error, &[KEY, "not an Ed25519 key"]);
    assert_eq!(fs::read_to_string(damaged).unwrap(), "no key");
}

#[test]
fn bad_keys_are_refused_with_the_cause_and_nothing_is_written() {
    let root = tempfile::tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| keygen("blindwall", &root.path().join(name)));
    let folder = root.path().join("cluster");
    let init = |last: Option<&str>| {
        let keys = [&*a, &b, &c].into_iter().chain(last).map(|key| format!("--server-key={key}"));
        let start = ["init".to_owned(), folder.display().to_string()];
        Admin::offline(&Vec::from_iter(start.into_iter().chain(keys))).run().expect(2).stderr
    };
    assert_mentions(&init(None), &["4 servers and 3 keys"]);
    assert_mentions(&init(Some(&b)), &["server 4 is given twice"]);
    for bad in [&a[1..], &format!("{a}00"), &"z".repeat(128), &"0".repeat(128), ""] {
        assert_mentions(&init(Some(bad)), &["128 hexadecimal digits", "keygen"]);
        let enroll = ["enroll", "admin", folder.to_str().unwrap(), "--key", bad];
        assert_mentions(&Admin::offline(&enroll).run().expect(2).stderr, &["keygen"]);
    }
    assert!(!folder.exists());
}

#[test]
fn a_cluster_runs_from_folders_that_held_no_secret() {
    let homes = tempfile::tempdir().unwrap();
    let home = |id: usize| homes.path().join(id.to_string());
    let keys = [1, 2, 3, 4].map(|id| keygen("blindwall-server", &home(id)));
    let flags = keys.each_ref().map(|key| format!("--server-key {key}")).join(" ");
    let cluster = Cluster::builder().flags(&flags).init();
    let give = |id, folder: &Path| fs::copy(home(id).join(KEY), folder.join(KEY)).unwrap();

    let server = cluster.server(1);
    for complaint in ["the key that `keygen` made", "the key beside it"] {
        server.start();
        assert!(!server.wait_for_exit().success());
        assert_mentions(server.log().lines().last().unwrap(), &[complaint]);
        give(2, server.folder());
    }
    fs::remove_file(server.folder().join(KEY)).unwrap();
    for (id, server) in (1..).zip(cluster.servers()) {
        assert!(!holds_a_secret(server.folder()));
        give(id, server.folder());
        assert!(holds_a_secret(server.folder()));
    }
    cluster.start_all();

    let folder = cluster.folder().join("admin-2");
    let enroll = |key| cluster.admin(&["enroll", "admin", folder.to_str().unwrap(), "--key", key]);
    assert_mentions(&enroll(&keys[0]).refused(), &["in use"]);
    assert!(!folder.exists());
    let key = keygen("blindwall", &home(5));
    // Both the key and the folder may have passed through a mail program or an editor.
    let pasted = format!("\u{feff}{key}\r\n");
    assert_mentions(&enroll(&pasted).ok(), &["admin-2", "no secret"]);
    let lineage = fs::read_to_string(folder.join("lineage")).unwrap();
    fs::write(folder.join("lineage"), lineage.replace('\n', " \r\n")).unwrap();
    assert!(!holds_a_secret(&folder));
    give(5, &folder);
    cluster.admin(&["add", "192.0.2.7"]).env("BLINDWALL_CONFIG", &folder).ok();
    assert!(is_blocked(&cluster, "192.0.2.7"));
}
