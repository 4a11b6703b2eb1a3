//! Finding programs, and starting them so that none outlives us.

use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::{LazyLock, mpsc};

use crate::sys;

/// A folder that holds one build of `blindwall`, `blindwall-server` and `blindwall-gateway`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Programs(PathBuf);

impl Programs {
    /// Those from the same build as the running program. `BLINDWALL_PROGRAMS` names another
    /// folder, to try a test on another release.
    pub fn current() -> Self {
        if let Some(folder) = std::env::var_os("BLINDWALL_PROGRAMS") {
            return Self::at(folder);
        }
        let program = std::env::current_exe().expect("the running program has a path");
        let mut folder = program.parent().expect("a program is in a folder");
        if folder.ends_with("deps") || folder.ends_with("examples") {
            folder = folder.parent().expect("Cargo's folders are in a profile's folder");
        }
        Self::at(folder)
    }

    /// Those in this folder.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self(folder.into())
    }

    /// The path of one of them.
    pub fn binary(&self, name: &str) -> PathBuf {
        let path = self.0.join(name);
        assert!(path.exists(), "{} is missing. {BUILD_ADVICE}", path.display());
        path
    }
}

/// The path of one of the [`Programs::current`].
pub fn binary(name: &str) -> PathBuf {
    Programs::current().binary(name)
}

pub(crate) const BUILD_ADVICE: &str =
    "Run `make test`, or first `cargo build --workspace --features faults`.";

/// A command that finds `ip` and `nft` even for a user whose `PATH` lacks the `sbin` folders.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new(program);
    command.env("PATH", path);
    command
}

/// Shifts the calendar that a program sees by an offset such as `+10y`, but not its timers.
#[track_caller]
pub(crate) fn skew_clock(command: &mut Command, offset: &str) {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(
        PathBuf::from(&library).exists(),
        "libfaketime is missing. `make test` installs what the tests need."
    );
    command
        .env("LD_PRELOAD", library)
        .env("FAKETIME", offset)
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
}

/// Starts a child that dies with this process, however that ends.
///
/// The kernel ties a child to the thread that spawned it, so one lasting thread spawns them all.
pub(crate) fn spawn(mut command: Command) -> Child {
    type Job = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::spawn(move || {
            for (mut command, reply) in queue {
                reply.send(command.spawn()).expect("the caller is waiting");
            }
        });
        jobs
    });

    let program = command.get_program().to_owned();
    sys::die_with_parent(&mut command);
    let (reply, result) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the spawner never ends");
    let result = result.recv().expect("the spawner replies");
    result.unwrap_or_else(|error| panic!("cannot start {}: {error}", program.display()))
}

/// Runs a short command that must succeed, and returns what it printed.
#[track_caller]
pub(crate) fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        let program = command.get_program().display();
        panic!("cannot run {program}: {error}. `make test` installs what the tests need.")
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{} failed: {errors}", describe(command));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The start of a command line, for messages.
pub(crate) fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args().take(24));
    format!("`{}`", words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" "))
}
