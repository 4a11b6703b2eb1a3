//! `make demo`: a whole Blindwall installation in private namespaces, narrated.

mod narration;
mod story;
mod watch;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use blindwall_testbed::{Addresses, Intervals, Span, enter_sandbox, sandboxed_self};
use clap::Parser;

use story::Story;

/// Runs Blindwall on real packets, in private namespaces, and tells what happens.
#[derive(Parser)]
struct Arguments {
    /// A blocklist of your own, to load as well.
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Keep running with traffic, for an hour at most, and serve the gateway's status page.
    #[arg(long)]
    watch: bool,
}

/// `unshare` exits with 1 when it is refused, so the demo's own failures use another status.
const FAILED: u8 = 3;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("\nThe demo failed: {}", panic.payload_as_str().unwrap_or("no cause given"));
    }));
    let result = if enter_sandbox() { perform(&arguments) } else { launch(&arguments) };
    result.unwrap_or_else(|error| {
        eprintln!("The demo cannot run: {error}");
        ExitCode::from(FAILED)
    })
}

/// Runs the demo in its sandbox. When that process ends, the kernel removes all that it made.
fn launch(arguments: &Arguments) -> io::Result<ExitCode> {
    let mut command = sandboxed_self();
    command.args(std::env::args_os().skip(1));
    if arguments.watch {
        // A socket stays in the namespace that made it, so this is the browser's one way in.
        command.stdin(OwnedFd::from(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?));
    }
    match command.status()?.code() {
        Some(0) => Ok(ExitCode::SUCCESS),
        Some(1) => Err(io::Error::other(
            "this system refused it private namespaces; run it as root, outside any container, \
             or allow user namespaces",
        )),
        _ => Ok(ExitCode::from(FAILED)),
    }
}

fn perform(arguments: &Arguments) -> io::Result<ExitCode> {
    let list = arguments.list.as_deref();
    let addresses = list.map_or(Ok(Addresses::default()), |list| {
        addresses_outside(list).map_err(|cause| io::Error::other(format!("{list:?}: {cause}")))
    })?;
    let story = Story::begin(addresses);
    story.tell(list);
    if arguments.watch {
        watch::run(&story, io::stdin().as_fd().try_clone_to_owned()?.into())?;
    }
    story.end();
    Ok(ExitCode::SUCCESS)
}

/// Addresses for the demo's hosts that the user's list says nothing about.
fn addresses_outside(list: &Path) -> Result<Addresses, Box<dyn std::error::Error>> {
    if !list.metadata()?.is_file() {
        return Err("this is not a file; save the list to one first".into());
    }
    let parsed = blindwall_lists::read(std::fs::File::open(list)?, &Default::default())?;
    let ranges = parsed.ranges.iter().chain(parsed.rules.iter().map(|rule| &rule.range));
    let listed: Intervals =
        ranges.map(|range| Span { first: range.first(), last: range.last() }).collect();
    Addresses::avoiding(|block| listed.touches(block.into()))
        .ok_or("it covers every block that the demo's hosts could use; try a narrower list".into())
}
