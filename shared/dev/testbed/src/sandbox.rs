//! Running ourselves again in private namespaces, where we are root and have no way out.
//!
//! A process with threads cannot make a user namespace, hence the second process.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{process, sys};

/// Holds the mount namespace that a sandboxed process was started from.
const OUTSIDE: &str = "BLINDWALL_SANDBOXED_FROM";
const FINISHED: &str = "the isolated test ran to its end";

static ENTERED: AtomicBool = AtomicBool::new(false);

/// Runs the body of a `#[test]` in a sandbox of its own, as root or as an ordinary user.
///
/// The call must be the whole of the test, since the test is started again to reach it.
pub fn isolated(body: impl FnOnce()) {
    if enter_sandbox() {
        body();
        return println!("{FINISHED}");
    }
    let thread = std::thread::current();
    let test = thread.name().expect("the test harness names each thread after its test");
    let mut command = sandboxed_self();
    let output = command.args([test, "--exact", "--nocapture"]).stdin(Stdio::null()).output();
    let output = output.expect("cannot run unshare, from util-linux");
    let printed = String::from_utf8_lossy(&output.stdout);
    print!("{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && printed.contains(FINISHED), "failed in its sandbox");
}

/// A command that runs this program again, in new network and mount namespaces. The program then
/// calls [`enter_sandbox`]. It dies with the thread that spawns it.
pub fn sandboxed_self() -> Command {
    let mut command = process::command("unshare");
    if !sys::is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--mount"]);
    command.arg(std::env::current_exe().expect("the running program has a path"));
    command.env(OUTSIDE, mount_namespace()).env("TMPDIR", "/run");
    sys::die_with_parent(&mut command);
    command
}

/// Tells whether [`sandboxed_self`] started this process, and if so prepares the sandbox.
///
/// Temporary files then go to a private `/run` in memory, which vanishes with the last process.
pub fn enter_sandbox() -> bool {
    let inside = std::env::var_os(OUTSIDE).is_some_and(|outside| outside != mount_namespace());
    if inside && !ENTERED.swap(true, Ordering::SeqCst) {
        process::output(process::command("mount").args(["-t", "tmpfs", "sandbox", "/run"]));
        process::output(process::command("ip").args(["link", "set", "lo", "up"]));
    }
    inside
}

#[track_caller]
pub(crate) fn require() {
    assert!(ENTERED.load(Ordering::SeqCst), "this needs a sandbox: wrap the test in `isolated`");
}

fn mount_namespace() -> std::path::PathBuf {
    std::fs::read_link("/proc/self/ns/mnt").expect("/proc is mounted")
}
