//! `sync --watch`, and the services that it follows.

mod crowdsec;
mod misp;
mod taxii;
mod watch;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use blindwall_testbed::{Cluster, Metrics, Running, wait_until};

const MANUAL: &str = include_str!("../../../../../../docs/feeds.md");

/// Adds feeds to the first admin's `admin.toml`, and turns its metrics on.
fn configure(cluster: &Cluster, feeds: &str) {
    configure_in(&cluster.folder().join("admin"), feeds);
}

/// The same, for the member with this folder.
fn configure_in(folder: &Path, feeds: &str) {
    let path = folder.join("admin.toml");
    let config = fs::read_to_string(&path).unwrap();
    let config = config.replace("#metrics_file = \"/var/lib/blindwall/", "metrics_file = \"");
    fs::write(path, format!("{config}\n{feeds}\n")).unwrap();
}

/// The manual's `[[feed]]` of this kind.
fn recipe(kind: &str) -> &'static str {
    let mut blocks = MANUAL.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
    blocks.find(|block| block.contains(&format!("kind = \"{kind}\""))).expect("there is a recipe")
}

fn write_beside_config(cluster: &Cluster, name: &str, text: &str) {
    let path = cluster.admin_config().with_file_name(name);
    // The watcher must never see half a file.
    fs::write(path.with_extension("new"), text).unwrap();
    fs::rename(path.with_extension("new"), path).unwrap();
}

/// A running `sync --watch`.
struct Watcher {
    metrics_file: PathBuf,
    process: Running,
}

impl Watcher {
    /// As the first admin.
    fn start(cluster: &Cluster) -> Self {
        Self::start_in(cluster, &cluster.folder().join("admin"))
    }

    /// As the member with this folder.
    fn start_in(cluster: &Cluster, folder: &Path) -> Self {
        let metrics_file = folder.join("blindwall.prom");
        fs::remove_file(&metrics_file).ok();
        let command = cluster.admin(&["sync", "--watch"]).env("BLINDWALL_CONFIG", folder);
        Self { metrics_file, process: command.env("TMPDIR", folder).spawn() }
    }

    fn metrics(&self) -> Metrics {
        Metrics { text: fs::read_to_string(&self.metrics_file).unwrap_or_default() }
    }

    fn updates(&self, means: &str) -> u64 {
        self.metrics().sum("blindwall_watch_updates_total", &[("means", means)]) as u64
    }

    #[track_caller]
    fn wait_for_rules(&self, list: &str, count: u32) {
        wait_until(&format!("the list {list} has {count} rules"), || {
            let metrics = self.metrics();
            metrics.has("blindwall_feed_rules")
                && metrics.sum("blindwall_feed_rules", &[("list", list)]) == f64::from(count)
        });
    }

    #[track_caller]
    fn wait_for_failure(&self, list: &str) {
        let failures = || self.metrics().sum("blindwall_feed_failures_total", &[("list", list)]);
        let before = failures();
        wait_until(&format!("the list {list} fails"), || failures() > before);
    }

    /// Waits until a poll that started after this call has been found to be in force.
    #[track_caller]
    fn wait_for_polls(&self, list: &str) {
        let name = "blindwall_feed_last_success_timestamp_seconds";
        let later = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2;
        wait_until(&format!("the list {list} is polled"), || {
            self.metrics().sum(name, &[("list", list)]) >= later as f64
        });
    }

    /// Kills it, and returns all that it printed.
    #[track_caller]
    fn kill(self) -> String {
        let finished = self.process.kill();
        assert_eq!(finished.code, None, "the watcher had ended: {finished:?}");
        finished.stdout + &finished.stderr
    }
}

/// Another project's server, which ends with the test.
struct Service(Child);

impl Service {
    /// `setpriv` is that program, on the host where the server is to run.
    fn start(mut setpriv: Command, program: &Path, arguments: &str) -> Self {
        setpriv.arg("--pdeathsig=KILL").arg(program).args(arguments.split(' '));
        Self(setpriv.spawn().expect("cannot run setpriv"))
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
