//! A network namespace that stands for one machine.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;
use std::sync::Arc;

use crate::{process, sandbox, sys};

/// A machine with a network stack of its own. It has no name in the file system, so it vanishes
/// with its last clone, socket and process.
#[derive(Clone, Debug)]
pub struct Host(Arc<OwnedFd>);

impl Host {
    /// A host with only a loopback interface. It must be made inside [`crate::isolated`].
    #[track_caller]
    pub fn create() -> Self {
        sandbox::require();
        let namespace = on_own_thread(|| {
            sys::unshare_network().expect("cannot make a network namespace");
            File::open("/proc/thread-self/ns/net").expect("/proc is mounted")
        });
        let host = Self(Arc::new(namespace.into()));
        // New addresses work at once, and ICMP echo needs no raw socket.
        host.sysctl("net.ipv6.conf.default.accept_dad", "0");
        host.sysctl("net.ipv4.ping_group_range", "0 0");
        host.ip("link set lo up");
        host
    }

    /// Runs a closure on this host. Sockets that it opens stay here, wherever they are used later.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            sys::join_network(&self.0).expect("cannot join a network namespace");
            work()
        })
    }

    /// A command that will run on this host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = process::command(program);
        sys::start_in_network(&mut command, self.0.clone());
        command
    }

    /// Runs `ip` with each line as its arguments, and returns what it printed.
    #[track_caller]
    pub fn ip(&self, lines: &str) -> String {
        self.script("ip", "-batch", lines)
    }

    /// Runs an nftables script, and returns what it printed.
    #[track_caller]
    pub fn nft(&self, script: &str) -> String {
        self.script("nft", "-f", script)
    }

    /// Sets a `net.*` kernel parameter.
    pub fn sysctl(&self, name: &str, value: &str) {
        assert!(name.starts_with("net."), "{name} is not private to a network namespace");
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        let written = self.run(|| fs::write(path, value));
        written.unwrap_or_else(|error| panic!("cannot set {name}: {error}"));
    }

    /// Joins two hosts with a cable, naming the interface at each end.
    #[track_caller]
    pub fn connect(&self, interface: &str, other: &Self, other_interface: &str) {
        let there = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.ip(&format!(
            "link add {interface} up type veth peer name {other_interface} netns {there}"
        ));
        other.ip(&format!("link set {other_interface} up"));
    }

    /// Silently drops every packet to or from other hosts, until [`Self::heal`].
    pub fn partition(&self) {
        self.nft(
            "table inet partition {
                chain in { type filter hook input priority 0; iifname != lo drop; }
                chain out { type filter hook output priority 0; oifname != lo drop; }
            }",
        );
    }

    /// Ends a [`Self::partition`].
    pub fn heal(&self) {
        self.nft("delete table inet partition");
    }

    #[track_caller]
    fn script(&self, program: &str, flag: &str, text: &str) -> String {
        let file = tempfile::NamedTempFile::new().expect("cannot make a temporary file");
        fs::write(&file, format!("{text}\n")).expect("cannot write a temporary file");
        process::output(self.command(program).arg(flag).arg(file.path()))
    }
}

/// A thread's namespace is its own, so changing it on a new thread disturbs no other.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let result = std::thread::scope(|scope| scope.spawn(work).join());
    result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
