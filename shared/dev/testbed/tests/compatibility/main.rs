//! What release 1 promised: its files open, its interface works, and it upgrades with no outage.
//!
//! The folder `release-1` holds what that release's own programs wrote, by
//! `make record-release-1`. Never edit it to make a test pass. Its keys protect nothing.

mod interface;
mod stored;
mod upgrade;

use std::path::{Path, PathBuf};

use blindwall_testbed::{Cluster, Model, Programs, Span, enter_sandbox, sandboxed_self};

/// A file of the folder `release-1`.
fn recorded(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/compatibility/release-1").join(name)
}

/// Release 1's programs, which `make test-upgrade` and `make record-release-1` build.
fn release_1() -> Programs {
    let folder = std::env::var_os("BLINDWALL_RELEASE_1");
    Programs::at(folder.expect("BLINDWALL_RELEASE_1 names no folder; run this test through make"))
}

/// As [`blindwall_testbed::isolated`], for a test that is `#[ignore]`d. It prints as it goes.
fn isolated_on_request(body: impl FnOnce()) {
    if enter_sandbox() {
        return body();
    }
    let thread = std::thread::current();
    let test = thread.name().expect("the test harness names each thread after its test");
    let status = sandboxed_self().args([test, "--exact", "--ignored", "--nocapture"]).status();
    assert!(status.expect("cannot run unshare").success(), "failed in its sandbox");
}

/// Has the gateway keep an audit log, and wait so long for verdicts that a busy machine drops
/// nothing. Returns the log's path.
fn configure_gateway(cluster: &Cluster) -> String {
    let gateway = cluster.gateway(1);
    gateway.configure("lookup_timeout", "'5s'");
    gateway.configure("audit_log", "'audit.log'");
    gateway.configure("audit_addresses", "true");
    path_in(cluster, "gateway-1/audit.log")
}

/// A path in the cluster's folder, as an argument for a command.
fn path_in(cluster: &Cluster, relative: &str) -> String {
    cluster.folder().join(relative).display().to_string()
}

fn span(text: &str) -> Span {
    text.parse().unwrap_or_else(|_| panic!("{text:?} is no address, network or range"))
}

/// The rules in what `blindwall list` prints.
fn rules_in(listing: &str) -> Model {
    let mut model = Model::default();
    for line in listing.lines() {
        let words: Vec<_> = line.split([' ', '[', ']']).collect();
        let list = words.iter().position(|word| word.starts_with("list=")).expect("a list's name");
        model.add(&words[list]["list=".len()..], words[list - 1] == "allow", span(words[0]));
    }
    model
}
