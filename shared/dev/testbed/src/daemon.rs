//! A server or gateway process, and its folder.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

use crate::host::Host;
use crate::metrics::Metrics;
use crate::process::{self, BUILD_ADVICE, Programs};
use crate::{sys, wait_until};

/// A way for a server to misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Sends wrong shares.
    Lie,
    /// Keeps its connections and answers nothing.
    Silent,
    /// Delays everything by 300 ms.
    Slow,
    /// Stays on the version that it started with.
    Stale,
    /// Tells each peer something else.
    Equivocate,
    /// Votes for updates, then takes no part in computing them.
    Shirk,
}

impl Fault {
    /// Every fault.
    pub const ALL: [Self; 6] =
        [Self::Lie, Self::Silent, Self::Slow, Self::Stale, Self::Equivocate, Self::Shirk];
}

/// A daemon that can be started and ended again and again. It is killed when dropped.
pub struct Daemon {
    role: &'static str,
    folder: PathBuf,
    host: Option<Host>,
    metrics: SocketAddr,
    programs: Mutex<Programs>,
    child: Mutex<Option<Child>>,
}

impl Daemon {
    pub(crate) fn new(
        role: &'static str,
        folder: PathBuf,
        host: Option<Host>,
        metrics: SocketAddr,
        programs: Programs,
    ) -> Self {
        Self { role, folder, host, metrics, programs: programs.into(), child: Mutex::new(None) }
    }

    /// Another of its kind, with this name for its folder and this port for its metrics. It is on
    /// the same host unless one is given.
    pub(crate) fn sibling(&self, name: &str, host: Option<Host>, metrics_port: u16) -> Self {
        let folder = self.folder.with_file_name(name);
        let metrics = SocketAddr::new(self.metrics.ip(), metrics_port);
        let programs = self.programs.lock().unwrap().clone();
        Self::new(self.role, folder, host.or(self.host.clone()), metrics, programs)
    }

    /// Kills it, and copies its keys and its disk. The copy runs at the same addresses.
    #[track_caller]
    pub fn back_up(&self) -> Self {
        self.kill();
        let copy = self.sibling(&format!("{}-backup", self.name()), None, self.metrics.port());
        crate::copy_folder(&self.folder, &copy.folder);
        copy
    }

    /// Makes it run another build from its next start, as installing a package would.
    pub fn install(&self, programs: &Programs) {
        *self.programs.lock().unwrap() = programs.clone();
    }

    /// Starts it, without waiting until it is ready.
    #[track_caller]
    pub fn start(&self) {
        self.start_with(&[]);
    }

    /// Starts it with more arguments.
    #[track_caller]
    pub fn start_with(&self, arguments: &[&str]) {
        self.launch(self.command(), arguments);
    }

    /// Starts it with a clock that is wrong by an offset such as `+10y` or `-1h`.
    #[track_caller]
    pub fn start_skewed(&self, offset: &str) {
        let mut command = self.command();
        process::skew_clock(&mut command, offset);
        self.launch(command, &[]);
    }

    #[track_caller]
    fn launch(&self, mut command: Command, arguments: &[&str]) {
        assert!(!self.is_running(), "{} is already running", self.name());
        let log = || File::options().create(true).append(true).open(self.log_path());
        let log = || log().expect("cannot open a log");
        command.arg("--metrics").arg(self.metrics.to_string()).args(arguments);
        command.stdin(Stdio::null()).stdout(log()).stderr(log());
        *self.child.lock().unwrap() = Some(process::spawn(command));
    }

    /// Kills it, starts it honest, and waits until it is ready.
    #[track_caller]
    pub fn restart(&self) {
        self.kill();
        self.start();
        self.wait_until_ready();
    }

    /// Kills a server, starts it with a fault, and waits until it listens.
    #[track_caller]
    pub fn restart_with(&self, fault: Fault) {
        let flag = ["--fault", &format!("{fault:?}").to_lowercase()];
        let known = self.command().args(flag).arg("--help").output();
        let known = known.is_ok_and(|help| help.status.success());
        assert!(known, "blindwall-server was built without faults. {BUILD_ADVICE}");
        self.kill();
        self.start_with(&flag);
        self.wait_for("listens", || self.get("/metrics").is_some());
    }

    /// Its program with `--config` set, on its host, for subcommands and checks.
    pub fn command(&self) -> Command {
        let program = self.programs.lock().unwrap().binary(&format!("blindwall-{}", self.role));
        let host = self.host.as_ref();
        let mut command = host.map_or_else(|| Command::new(&program), |on| on.command(&program));
        command.arg("--config").arg(self.config());
        command
    }

    /// Sends `SIGKILL`, if it is running, and waits for its end.
    pub fn kill(&self) {
        if let Some(mut child) = self.child.lock().unwrap().take() {
            child.kill().and_then(|()| child.wait()).expect("the child is ours");
        }
    }

    /// Sends `SIGTERM`, and waits for its end.
    #[track_caller]
    pub fn stop(&self) -> ExitStatus {
        self.signal(libc::SIGTERM);
        self.wait_for_exit()
    }

    /// Freezes it with `SIGSTOP`.
    #[track_caller]
    pub fn pause(&self) {
        self.signal(libc::SIGSTOP);
    }

    /// Thaws it with `SIGCONT`.
    #[track_caller]
    pub fn resume(&self) {
        self.signal(libc::SIGCONT);
    }

    /// Sends `SIGHUP`.
    #[track_caller]
    pub fn reload(&self) {
        self.signal(libc::SIGHUP);
    }

    /// Waits until it ends by itself.
    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        wait_until(&format!("{} exits", self.name()), || !self.is_running());
        let mut child = self.child.lock().unwrap().take().expect("it was started");
        child.wait().expect("the child is ours")
    }

    /// Whether it has been started and has not ended.
    pub fn is_running(&self) -> bool {
        let mut child = self.child.lock().unwrap();
        child.as_mut().is_some_and(|child| child.try_wait().expect("the child is ours").is_none())
    }

    /// Whether `/readyz` says yes.
    pub fn is_ready(&self) -> bool {
        self.get("/readyz").is_some_and(|(status, _)| status == 200)
    }

    /// Whether `/healthz` says yes.
    pub fn is_healthy(&self) -> bool {
        self.get("/healthz").is_some_and(|(status, _)| status == 200)
    }

    /// Waits for `/readyz`, and panics at once if the daemon exits.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        self.wait_for("is ready", || self.is_ready());
    }

    /// Scrapes `/metrics`.
    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        match self.get("/metrics") {
            Some((200, text)) => Metrics { text },
            other => panic!("{} answered {other:?} for its metrics", self.name()),
        }
    }

    /// The status and body of a page on its metrics port, if it answers.
    pub fn get(&self, path: &str) -> Option<(i32, String)> {
        let request = minreq::get(format!("http://{}{path}", self.metrics)).with_timeout(5);
        let response = match &self.host {
            Some(host) => host.run(|| request.send().ok())?,
            None => request.send().ok()?,
        };
        Some((response.status_code, String::from_utf8_lossy(response.as_bytes()).into_owned()))
    }

    /// Where it serves metrics, as seen from its own host.
    pub fn metrics_address(&self) -> SocketAddr {
        self.metrics
    }

    /// Its host, when the cluster is on a network.
    #[track_caller]
    pub fn host(&self) -> &Host {
        self.host.as_ref().expect("this cluster is on no network")
    }

    /// Its process id.
    #[track_caller]
    pub fn pid(&self) -> u32 {
        let pid = self.child.lock().unwrap().as_ref().map(Child::id);
        pid.expect("the daemon is not running")
    }

    /// Its resident memory, in bytes.
    pub fn memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()));
        let status = status.expect("/proc is mounted");
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        kilobytes.expect("the daemon has exited") * 1024
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("/proc is mounted").count()
    }

    /// The folder that `init` wrote for it.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Its configuration file.
    pub fn config(&self) -> PathBuf {
        self.folder.join(self.role).with_extension("toml")
    }

    /// Sets a key, which may be dotted, to a TOML value such as `"\"accept\""` or `"[1, 2]"`.
    #[track_caller]
    pub fn configure(&self, key: &str, value: &str) {
        let text = fs::read_to_string(self.config()).expect("cannot read the configuration");
        let mut root: toml::Table = text.parse().expect("the configuration is TOML");
        let mut path = key.split('.');
        let leaf = path.next_back().expect("splitting gives at least one part");
        let table = path.fold(&mut root, |table, name| {
            let inner = table.entry(name).or_insert_with(|| toml::Table::new().into());
            inner.as_table_mut().expect("a dotted key goes through tables")
        });
        table.insert(leaf.into(), value.parse().expect("the value is TOML"));
        fs::write(self.config(), root.to_string()).expect("cannot write the configuration");
    }

    /// A server's state.
    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// Kills a server, and deletes its state.
    pub fn wipe(&self) {
        self.kill();
        fs::remove_dir_all(self.data()).expect("cannot delete the server's state");
    }

    /// The path and contents of every file in its folder.
    pub fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        crate::files_under(&self.folder)
    }

    /// All that it has printed, over every start.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Such as `server-1`.
    pub fn name(&self) -> String {
        self.folder.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.folder.with_extension("log")
    }

    #[track_caller]
    fn signal(&self, signal: i32) {
        assert!(self.is_running(), "{} is not running", self.name());
        let child = self.child.lock().unwrap();
        sys::signal(child.as_ref().expect("it is running"), signal).expect("the child is ours");
    }

    #[track_caller]
    fn wait_for(&self, what: &str, condition: impl Fn() -> bool) {
        wait_until(&format!("{} {what}", self.name()), || {
            assert!(self.is_running(), "{} has exited", self.name());
            condition()
        });
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("---- the end of {}'s log ----\n{tail}", self.name());
        }
    }
}
