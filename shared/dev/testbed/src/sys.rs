//! The few system calls that the standard library lacks.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::Arc;

pub fn is_root() -> bool {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

/// Moves the calling thread into a new network namespace.
pub fn unshare_network() -> io::Result<()> {
    // SAFETY: takes no pointers.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNET) })
}

/// Moves the calling thread into a network namespace.
pub fn join_network(namespace: &OwnedFd) -> io::Result<()> {
    // SAFETY: takes no pointers, and the descriptor is open.
    checked(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) })
}

/// Makes the command start in a network namespace.
pub fn start_in_network(command: &mut Command, namespace: Arc<OwnedFd>) {
    // SAFETY: between fork and exec, the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(move || join_network(&namespace)) };
}

/// Makes the kernel kill the command when the thread that spawned it ends.
pub fn die_with_parent(command: &mut Command) {
    // SAFETY: between fork and exec, the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| checked(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))) };
}

/// Makes the command's allocations fail past a total.
pub fn cap_memory(command: &mut Command, bytes: u64) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    // SAFETY: between fork and exec, the closure makes one system call, on memory that it owns.
    unsafe { command.pre_exec(move || checked(libc::setrlimit(libc::RLIMIT_DATA, &limit))) };
}

/// Signals a child that has not been waited for, whose id therefore cannot have been reused.
pub fn signal(child: &Child, signal: i32) -> io::Result<()> {
    // SAFETY: takes no pointers.
    checked(unsafe { libc::kill(child.id().cast_signed(), signal) })
}

fn checked(result: i32) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
