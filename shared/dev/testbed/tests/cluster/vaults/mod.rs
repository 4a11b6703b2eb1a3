//! Vaults, as their owners and the admins use them.

mod lists;
mod mistakes;
mod owners;
mod walk;

use blindwall_testbed::Member;
use serde_json::Value;

use crate::support::json;

/// A vault as `vault list` shows it to a member.
#[track_caller]
fn shown(member: &Member, vault: &str) -> Value {
    let report = json(member, "vault list");
    let found = report["vaults"].as_array().unwrap().iter().find(|it| it["name"] == vault);
    found.unwrap_or_else(|| panic!("no {vault} in {report}")).clone()
}

/// Whether `check` finds an address blocked. Flags may follow the address.
#[track_caller]
fn blocks(member: &Member, address: &str) -> bool {
    json(member, &format!("check {address}"))["blocked"].as_bool().unwrap()
}

/// Gives a member one feed, `feed`, that is read from a file, and gives that file.
fn subscribe(member: &Member, text: &str) -> std::path::PathBuf {
    let file = member.folder().join("source.txt");
    std::fs::write(&file, text).unwrap();
    member.configure(
        "feed",
        &format!("[{{ list = 'feed', source = {file:?}, interval = '100ms' }}]"),
    );
    file
}
