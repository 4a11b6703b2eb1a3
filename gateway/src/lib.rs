//! The Blindwall gateway: an inline Linux firewall that asks the servers about each new peer.
//!
//! The `ruleset` sends a flow's first packet to a queue. There a `worker` has `dispatch` settle it,
//! from the `cache` or after a lookup in each of the `vaults`. `list_changes` applies each new
//! version to the cache, `vault_watch` follows the roster and the vaults' health, the `survey`
//! follows the machine's interfaces, and the `rule_writer` carries the consequences of all three to
//! the `kernel`. `readiness` says when any of that falls short.

mod baseline;
mod cache;
mod config;
mod cut_off;
mod daemon;
mod dispatch;
mod gateway;
mod kernel;
mod keys;
mod label_wiper;
mod labels;
mod list_changes;
mod marks;
mod metrics;
mod problem;
mod readiness;
mod rule_writer;
mod ruleset;
mod site;
mod status;
mod survey;
mod vault_metrics;
mod vault_report;
mod vault_watch;
mod vaults;
mod why;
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
    /// Make this machine's secret key, and print the public key to send to the admin
    Keygen {
        /// Where to write identity.key
        dir: PathBuf,
    },
    /// Say whether this gateway blocks, allows or exempts each peer
    Why {
        /// The peers' addresses, or - to read one a line from standard input
        #[arg(required = true, value_name = "ADDRESS", value_parser = why::Argument::parse)]
        addresses: Vec<why::Argument>,
    },
}

/// Runs the program.
pub fn main() -> ExitCode {
    blindwall_manual::write_if_asked::<Arguments>();
    let arguments = Arguments::parse();
    let result = match arguments.command {
        _ if arguments.check => check(&arguments.config),
        Some(Command::Cleanup) => cleanup(),
        Some(Command::Keygen { dir }) => {
            blindwall_node::keygen::keygen(&dir).map(|key| println!("{key}")).map_err(Into::into)
        }
        Some(Command::Why { addresses }) => why::run(&arguments.config, &addresses),
        None => {
            blindwall_daemon::init_logging();
            daemon::run(&arguments.config, arguments.metrics)
        }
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
    let config = config::Config::load(path)?;
    keys::load(&config, path)?;
    // The file may be meant for another machine, so what is amiss on this one is no error.
    let problems = survey::Surveyor::new()?.survey(&config).problems;
    for problem in &problems {
        eprintln!("warning: {}", problem.text);
    }
    match problem::readiness(&problems) {
        Ok(()) => println!("the configuration is valid"),
        Err(_) => {
            println!("the gateway would start, but traffic on this machine would get past it")
        }
    }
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
