//! The Blindwall gateway: an inline Linux firewall that asks the servers about each new peer.
//!
//! The `ruleset` sends a flow's first packet to a queue. There a `worker` has `dispatch` settle it,
//! from the `cache` or after a lookup. The `list_changes` applies the list's changes to the cache, and
//! the `rule_writer` carries their consequences to the `kernel`.

mod baseline;
mod cache;
mod config;
mod daemon;
mod dispatch;
mod gateway;
mod kernel;
mod list_changes;
mod marks;
mod metrics;
mod rule_writer;
mod ruleset;
mod status;
mod worker;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use self::baseline::BaselineRules;

/// Filters this machine's traffic by a list that only the Blindwall servers hold, in shares.
#[derive(Parser)]
#[command(name = "blindwall-gateway", version)]
pub struct Arguments {
    /// The configuration file
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = "/etc/blindwall/gateway/gateway.toml"
    )]
    config: PathBuf,
    /// Where to serve metrics and health, in place of the configured address
    #[arg(long, value_name = "HOST:PORT", value_parser = resolve)]
    metrics: Option<SocketAddr>,
    /// Validate the configuration and the keys, and change nothing
    #[arg(long)]
    check: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Remove the rules that a stopped gateway leaves behind, so that all traffic passes
    Cleanup,
}

/// Runs the program.
pub fn main() -> ExitCode {
    blindwall_manual::write_if_asked::<Arguments>();
    let arguments = Arguments::parse();
    blindwall_daemon::init_logging();
    let result = match arguments.command {
        _ if arguments.check => check(&arguments.config),
        Some(Command::Cleanup) => cleanup(),
        None => daemon::run(&arguments.config, arguments.metrics),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn check(path: &Path) -> anyhow::Result<()> {
    let (config, _) = daemon::load(path)?;
    // The file may be meant for another machine.
    if let Err(error) = kernel::links::survey(&config.wan) {
        eprintln!("warning: the gateway would not start here: {error:#}");
    }
    println!("the configuration is valid");
    Ok(())
}

fn cleanup() -> anyhow::Result<()> {
    kernel::table::Table::open()?.remove()?;
    println!("no Blindwall rules remain");
    Ok(())
}

fn resolve(address: &str) -> std::io::Result<SocketAddr> {
    let mut addresses = std::net::ToSocketAddrs::to_socket_addrs(address)?;
    addresses.next().ok_or_else(|| std::io::Error::other("the name has no address"))
}
