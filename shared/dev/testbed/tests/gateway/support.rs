//! Other programs beside the gateway, and what the gateway says of itself.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use blindwall_testbed::{Daemon, Endpoint, Host, PATIENCE, holds_within, wait_until};
use tempfile::NamedTempFile;

/// A program that is killed when dropped. What it printed is shown if the test fails.
pub struct Background {
    child: Child,
    output: NamedTempFile,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(&output).unwrap();
        Self { child: command.stdout(file()).stderr(file()).spawn().unwrap(), output }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
        if std::thread::panicking() {
            eprintln!("---- a background program printed ----\n{}", self.output());
        }
    }
}

/// The first of these files that exists.
#[track_caller]
pub fn installed(paths: impl IntoIterator<Item = PathBuf>, name: &str) -> PathBuf {
    let found = paths.into_iter().find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is missing. `make test` installs what the tests need."))
}

/// Gives a file of the machine other contents, for this sandbox alone.
pub fn overlay(path: &str, contents: &str) {
    // A link into `/run` dangles here, since the sandbox has an empty one of its own.
    if !Path::new(path).exists() {
        let target = Path::new(path).with_file_name("").join(fs::read_link(path).unwrap());
        assert!(target.components().any(|part| part.as_os_str() == "run"), "{path} is missing");
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        return fs::write(target, contents).unwrap();
    }
    let (_, file) = NamedTempFile::new().unwrap().keep().unwrap();
    fs::write(&file, contents).unwrap();
    assert!(Command::new("mount").arg("--bind").arg(file).arg(path).status().unwrap().success());
}

pub fn endpoint(host: &Host, address: &str) -> Endpoint {
    Endpoint { host: host.clone(), address: address.parse().unwrap() }
}

/// A UDP socket on a port, or on any if that is 0, which waits patiently for datagrams.
pub fn bind(at: &Endpoint, port: u16) -> UdpSocket {
    let socket = at.host.run(|| UdpSocket::bind((at.address, port))).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// The exit status, standard output and standard error of a command.
pub fn run(gateway: &Daemon, arguments: &[&str], input: &str) -> (i32, String, String) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
    let output = gateway.command().args(arguments).stdin(file).output().unwrap();
    let [printed, errors] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.code().unwrap(), printed, errors)
}

/// Waits until `/readyz`, the status page and the metrics all give this reason.
#[track_caller]
pub fn wait_until_not_ready(gateway: &Daemon, reason: &str, words: &str) {
    let says =
        || gateway.get("/readyz").is_some_and(|(code, why)| code == 503 && why.contains(words));
    assert!(holds_within(PATIENCE, says), "/readyz says {:?}", gateway.get("/readyz"));
    wait_until_shown(gateway, "blindwall_not_ready", reason, words);
}

/// The same for a warning, which is in the log too.
#[track_caller]
pub fn wait_until_warned(gateway: &Daemon, reason: &str, words: &str) {
    wait_until_logged(gateway, words);
    wait_until_shown(gateway, "blindwall_warnings", reason, words);
}

#[track_caller]
pub fn wait_until_logged(gateway: &Daemon, words: &str) {
    wait_until(&format!("the log says {words:?}"), || gateway.log().contains(words));
}

#[track_caller]
fn wait_until_shown(gateway: &Daemon, metric: &str, reason: &str, words: &str) {
    wait_until(&format!("the page says {words:?}, and {metric} says {reason}"), || {
        gateway.metrics().sum(metric, &[("reason", reason)]) == 1.0
            && gateway.get("/").is_some_and(|(_, page)| page.contains(words))
    });
}
