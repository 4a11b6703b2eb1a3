//! Real Blindwall processes, network namespaces and packets, for tests, the demo and benchmarks.
//!
//! A [`Cluster`] alone runs on loopback and needs no privilege. A gateway needs a [`Network`], and
//! that exists only inside [`isolated`], where no packet or firewall rule can reach the machine.
//!
//! ```no_run
//! use blindwall_testbed::{Cluster, Family, Network, Protocol, isolated};
//!
//! isolated(|| {
//!     let network = Network::routed();
//!     let cluster = Cluster::builder().network(&network).start();
//!     let (friend, foe) = (network.peer(Family::V4, 0), network.peer(Family::V4, 1));
//!     cluster.admin(&["add", &foe.to_string()]).ok();
//!
//!     let inside = network.inside(Family::V4);
//!     foe.wait_until_dropped(&inside, Protocol::Tcp);
//!     assert!(friend.reaches(&inside, Protocol::Tcp));
//! });
//! ```
//!
//! Whatever goes wrong here is a failed test, so functions panic with the cause.

mod addresses;
mod admin;
mod cluster;
mod daemon;
mod host;
mod member;
mod metrics;
mod model;
mod network;
mod process;
mod sandbox;
mod successor;
mod sys;
mod traffic;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use addresses::{Addresses, Family, PEERS};
pub use admin::{Admin, Finished, Running};
pub use cluster::{Builder, Cluster, Status};
pub use daemon::{Daemon, Fault};
pub use host::Host;
pub use member::Member;
pub use metrics::Metrics;
pub use model::{Intervals, Model, Rule, Span};
pub use network::Network;
pub use process::{Programs, binary};
pub use sandbox::{enter_sandbox, isolated, sandboxed_self};
pub use successor::Successor;
pub use traffic::{ECHO_PORT, Echo, Endpoint, Flow, Protocol, SILENCE};

/// How long to wait for something that should happen. Generous, for busy machines.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until the condition holds, and panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_within(PATIENCE, condition), "waited {PATIENCE:?} in vain until {what}");
}

/// Polls until the condition holds or the time is up, and tells which.
pub fn holds_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        let waited = start.elapsed();
        if waited > limit {
            return false;
        }
        std::thread::sleep(
            (waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(200)),
        );
    }
    true
}

/// The number in an environment variable, by which a quick test becomes a long one.
pub fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not {text:?}"))
    })
}

/// The path and contents of every file under a folder, in order. A daemon may be changing them, so
/// one that vanishes meanwhile is left out.
pub fn files_under(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).expect("cannot list a folder") {
        let path = entry.expect("cannot list a folder").path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else if let Ok(contents) = std::fs::read(&path) {
            files.push((path, contents));
        }
    }
    files.sort_unstable();
    files
}

/// Copies a folder to a new path, with its permissions.
#[track_caller]
pub fn copy_folder(from: &Path, to: &Path) {
    process::output(process::command("cp").arg("--archive").arg(from).arg(to));
}

/// Whether the bytes hold an address as text, or as a number in either byte order.
pub fn holds_address(bytes: &[u8], address: IpAddr) -> bool {
    let number = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let forms = [address.to_string().into_bytes(), number.iter().rev().copied().collect(), number];
    forms.iter().any(|form| bytes.windows(form.len()).any(|window| window == form))
}
