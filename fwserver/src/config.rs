//! The command line and `server.toml`.

use std::net::SocketAddr;
use std::num::{NonZeroU8, NonZeroU32};
use std::path::PathBuf;

use blindwall_node::NodeConfig;
use serde::Deserialize;

/// Holds one share of a Blindwall list, and answers gateways' lookups.
#[derive(clap::Parser)]
#[command(name = "blindwall-server", version)]
pub struct Arguments {
    /// The server.toml that `blindwall init` wrote
    #[arg(long, value_name = "FILE", default_value = "/etc/blindwall/server/server.toml")]
    pub config: PathBuf,
    /// Serve /metrics, /healthz and /readyz here instead
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<String>,
    /// Keep the shares and the log in this folder instead
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Check the configuration and keys, then exit
    #[arg(long)]
    pub check: bool,
    #[command(flatten)]
    pub egress: crate::egress::Options,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make this machine's secret key, and print the public key to send to the admin
    Keygen {
        /// Where to write identity.key
        dir: PathBuf,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub metrics: String,
    #[serde(default = "default_data")]
    pub data: PathBuf,
    #[serde(default = "default_seeds")]
    pub seeds: PathBuf,
    #[serde(default = "default_rate")]
    pub probes_per_second: NonZeroU32,
    #[serde(default = "default_threads")]
    pub threads: NonZeroU8,
    pub node: NodeConfig,
}

fn default_data() -> PathBuf {
    "data".into()
}

fn default_seeds() -> PathBuf {
    "repair.seeds".into()
}

fn default_rate() -> NonZeroU32 {
    const { NonZeroU32::new(1_000_000).unwrap() }
}

fn default_threads() -> NonZeroU8 {
    NonZeroU8::MIN
}
