//! One run of the `blindwall` command.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::{Child, Command};
use std::time::Duration;

use crate::host::Host;
use crate::process::Programs;
use crate::{holds_within, process, sys};

/// A command that takes longer than this has hung.
const HUNG: Duration = Duration::from_secs(300);

/// A `blindwall` command that has yet to run.
#[must_use]
pub struct Admin {
    command: Command,
    input: Vec<u8>,
}

impl Admin {
    /// A command with no cluster, such as `init` or `inspect`.
    pub fn offline(arguments: &[impl AsRef<OsStr>]) -> Self {
        Self::on(None, &Programs::current(), arguments)
    }

    pub(crate) fn on(
        host: Option<&Host>,
        programs: &Programs,
        arguments: &[impl AsRef<OsStr>],
    ) -> Self {
        let program = programs.binary("blindwall");
        let mut command = host.map_or_else(|| Command::new(&program), |on| on.command(&program));
        command.args(arguments).env_remove("BLINDWALL_CONFIG").env_remove("RUST_BACKTRACE");
        Self { command, input: Vec::new() }
    }

    /// Sets its standard input.
    pub fn stdin(self, input: impl Into<Vec<u8>>) -> Self {
        Self { input: input.into(), ..self }
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Gives it a clock that is wrong by an offset such as `+10y` or `-1h`.
    #[track_caller]
    pub fn skewed(mut self, offset: &str) -> Self {
        process::skew_clock(&mut self.command, offset);
        self
    }

    /// Caps its memory, so that it aborts if it asks for more.
    pub fn memory_cap(mut self, bytes: u64) -> Self {
        sys::cap_memory(&mut self.command, bytes);
        self
    }

    /// Runs it, requires success, and returns its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.run().expect(0).stdout
    }

    /// Runs it, requires that it is refused with nothing changed, and returns its standard error.
    #[track_caller]
    pub fn refused(self) -> String {
        self.run().expect(1).stderr
    }

    /// Runs it to its end, whatever that is.
    #[track_caller]
    pub fn run(self) -> Finished {
        self.spawn().wait()
    }

    /// Starts it.
    pub fn spawn(mut self) -> Running {
        // Files, unlike pipes, never fill while nobody reads them.
        let [mut stdin, stdout, stderr] =
            [(); 3].map(|()| tempfile::tempfile().expect("cannot make a temporary file"));
        stdin.write_all(&self.input).and_then(|()| stdin.rewind()).expect("cannot write input");
        let copy = |file: &File| file.try_clone().expect("cannot copy a descriptor");
        self.command.stdin(stdin).stdout(copy(&stdout)).stderr(copy(&stderr));
        let command = process::describe(&self.command);
        Running { child: process::spawn(self.command), command, stdout, stderr }
    }
}

/// A `blindwall` command under way. It is killed when dropped.
pub struct Running {
    child: Child,
    command: String,
    stdout: File,
    stderr: File,
}

impl Running {
    /// Whether it has ended.
    pub fn is_finished(&mut self) -> bool {
        self.child.try_wait().expect("the child is ours").is_some()
    }

    /// Freezes it with `SIGSTOP`.
    pub fn pause(&self) {
        sys::signal(&self.child, libc::SIGSTOP).expect("the child is ours");
    }

    /// Thaws it with `SIGCONT`.
    pub fn resume(&self) {
        sys::signal(&self.child, libc::SIGCONT).expect("the child is ours");
    }

    /// Sends `SIGKILL`. The outcome is success if it had already succeeded.
    pub fn kill(mut self) -> Finished {
        self.child.kill().expect("the child is ours");
        self.wait()
    }

    /// Waits for its end, and panics if it hangs.
    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let finished = holds_within(HUNG, || self.is_finished());
        let [stdout, stderr] = [&mut self.stdout, &mut self.stderr].map(|file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("cannot read output");
            String::from_utf8_lossy(&bytes).into_owned()
        });
        assert!(finished, "{} hung, having said: {stderr}", self.command);
        let code = self.child.wait().expect("the child is ours").code();
        Finished { command: std::mem::take(&mut self.command), code, stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// How a command ended.
#[derive(Clone, Debug)]
pub struct Finished {
    command: String,
    /// Its exit status, or `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its results.
    pub stdout: String,
    /// Its progress, warnings and errors.
    pub stderr: String,
}

impl Finished {
    /// Whether it exited with 0.
    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// Requires an exit status.
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        let Self { command, code: actual, stderr, .. } = &self;
        assert!(*actual == Some(code), "{command} ended with {actual:?}, not {code}:\n{stderr}");
        self
    }
}
