//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use blindwall_feeds::Source;
use blindwall_lists::{Comment, Format, ListName, WrittenRange, parse_range};
use blindwall_protocol::identity::Name;
use clap::error::{ContextKind, ContextValue};
use clap::{Args, Parser, Subcommand, ValueEnum};

/// Manages the lists of a Blindwall firewall, which no machine stores.
#[derive(Parser)]
#[command(name = "blindwall", version, after_help = EXIT_STATUS)]
pub struct Arguments {
    /// admin.toml, or its folder [default: in /etc/blindwall]
    #[arg(long, global = true, env = "BLINDWALL_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

impl Arguments {
    /// Reads the command line, or exits. A script may have taken a value from anywhere, so one that
    /// is quoted in an error is escaped.
    pub fn read() -> Self {
        Self::try_parse().unwrap_or_else(|mut error| {
            for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg] {
                if let Some(ContextValue::String(text)) = error.get(kind) {
                    error.insert(kind, ContextValue::String(text.escape_debug().to_string()));
                }
            }
            error.exit()
        })
    }
}

const EXIT_STATUS: &str = "Exit status: 0 done; 1 refused or failed; 2 bad usage; 3 contact was lost, and the update may or may not have taken effect.";

#[derive(Subcommand)]
pub enum Command {
    /// Make the keys and configuration of a new cluster, one folder a machine
    Init(Init),
    /// Replace a list from files, URLs or standard input
    Load(Load),
    /// Delete a list
    Unload {
        /// The list
        name: ListName,
    },
    /// Refresh the feeds named in admin.toml
    Sync(Caution),
    /// Block or allow addresses, networks or ranges
    Add(Add),
    /// Remove the rules for exactly these addresses, networks or ranges
    Remove(Remove),
    /// Ask the servers about addresses, as a gateway would
    Check {
        /// Addresses, or - for one a line on standard input
        #[arg(required = true, value_name = "ADDRESS")]
        addresses: Vec<String>,
    },
    /// Show the rules that cover an address
    Why {
        /// The address
        #[arg(value_parser = blindwall_lists::parse_address)]
        address: std::net::IpAddr,
    },
    /// Print the rules, in a form that `load` reads back
    List {
        /// Only this list
        #[arg(long, value_name = "NAME")]
        list: Option<ListName>,
    },
    /// Show how a list would be read, without a cluster
    Inspect {
        /// A file, a URL, or - for standard input
        source: Source,
        #[command(flatten)]
        reading: Reading,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Probe every server
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print every list, for a backup or a move. The output is the whole secret
    Export,
    /// Replace every list with those of an export
    Import {
        /// An export, or - for standard input
        source: Source,
        /// Go on even if the present rules can no longer be read
        #[arg(long)]
        force: bool,
    },
    /// Give every server fresh shares of the same rules, under fresh keys
    Reshare,
    /// Add a gateway or an admin, and write its folder
    Enroll {
        /// What the machine will be
        role: Newcomer,
        /// The folder to create
        dir: PathBuf,
        #[command(flatten)]
        gateway: GatewaySettings,
    },
    /// Shut a gateway or an admin out, and change every key that it knew
    Revoke {
        /// Such as gateway-2
        name: Name,
    },
    /// Issue a new certificate for a machine's present key
    Renew {
        /// Such as server-3
        name: Name,
        /// Write it to this file instead of standard output
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// How long it lasts
        #[arg(long, default_value_t = crate::setup::CERTIFICATE_DAYS, value_parser = clap::value_parser!(u16).range(1..=3650))]
        days: u16,
    },
    /// Verify a gateway's audit log, offline
    Audit {
        /// The log
        file: PathBuf,
        /// Check against this cluster.json instead of the admin's
        #[arg(long, value_name = "FILE")]
        cluster: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Init {
    /// Where to write the folders
    pub dir: PathBuf,
    /// This many servers, all on this machine [default: 4, or 3 for dual and additive]
    #[arg(long, value_name = "M", conflicts_with = "server")]
    pub servers: Option<u8>,
    /// A server's address; give one for each
    #[arg(long, value_name = "HOST:PORT", num_args = 1..)]
    pub server: Vec<String>,
    /// The shares that rebuild a secret [default: the most that still corrects liars]
    #[arg(long, value_name = "T")]
    pub threshold: Option<u8>,
    /// How many gateways
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(0..=100))]
    pub gateways: u16,
    #[command(flatten)]
    pub gateway: GatewaySettings,
    /// How secrets are shared
    #[arg(long, default_value = "shamir")]
    pub scheme: SchemeChoice,
    /// With shamir: trust the servers not to lie, and take any T replies
    #[arg(long)]
    pub passive: bool,
    /// How a probe's cells are combined
    #[arg(long, default_value = "sum")]
    pub evaluation: EvaluationChoice,
    /// How wrong shares are found
    #[arg(long, default_value = "berlekamp-welch")]
    pub decoder: DecoderChoice,
    /// Have the servers vote on each verdict [default: on for shamir, unless passive]
    #[arg(long)]
    pub agreement: Option<Switch>,
    /// The entries that the filter starts with room for; it doubles as needed
    #[arg(long, value_name = "N", default_value_t = 65_536)]
    pub capacity: u32,
    /// The most that an unlisted address may be blocked by chance
    #[arg(long, value_name = "P", default_value = "1e-7")]
    pub false_positive_rate: f64,
    /// The IPv4 prefix lengths to probe [default: 8,12,...,32]
    #[arg(long, value_name = "LENGTHS", value_delimiter = ',')]
    pub ipv4_lengths: Option<Vec<u8>>,
    /// The IPv6 prefix lengths to probe [default: 16,20,...,64,72,...,128]
    #[arg(long, value_name = "LENGTHS", value_delimiter = ',')]
    pub ipv6_lengths: Option<Vec<u8>>,
}

#[derive(Args)]
pub struct GatewaySettings {
    /// An interface that faces the outside; give one for each
    #[arg(long, value_name = "IFACE", num_args = 1..)]
    pub wan: Vec<String>,
    /// What a gateway does with a new flow when it can get no verdict
    #[arg(long, default_value = "drop", value_parser = ["drop", "accept"])]
    pub on_failure: String,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum SchemeChoice {
    /// Corrects and names a lying server
    Shamir,
    /// Shamir and additive shares side by side; detects a liar, and needs every server up
    Dual,
    /// Three servers, all up, and no promise against a liar
    Additive,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum EvaluationChoice {
    /// Fastest
    Sum,
    /// Hides partial matches from the gateway, in a few more rounds
    Product,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum DecoderChoice {
    /// For any size of cluster
    BerlekampWelch,
    /// Tries every subset of T shares; for small clusters
    Combinational,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Newcomer {
    Gateway,
    Admin,
}

#[derive(Args)]
pub struct Load {
    /// Files, URLs, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    pub sources: Vec<Source>,
    /// The list to replace [default: `default`, or the lists that the output of `list` names]
    #[arg(long, value_name = "NAME")]
    pub list: Option<ListName>,
    /// Make allow rules, which win over every block rule
    #[arg(long)]
    pub allow: bool,
    #[command(flatten)]
    pub reading: Reading,
    #[command(flatten)]
    pub caution: Caution,
}

#[derive(Args)]
pub struct Reading {
    /// Read it as this format, instead of telling from the content
    #[arg(long)]
    pub format: Option<Format>,
    /// The name or number of the column that holds the addresses
    #[arg(long)]
    pub column: Option<String>,
    /// Refuse the source for a single bad line
    #[arg(long)]
    pub strict: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Caution {
    /// Accept a list that is empty, under half its former size, or covers half of all addresses
    #[arg(long)]
    pub force: bool,
    /// Print what would be added and removed, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Add {
    /// Such as 192.0.2.7, 192.0.2.0/24 or 192.0.2.10-192.0.2.20
    #[arg(required = true, value_name = "ENTRY", value_parser = parse_range)]
    pub entries: Vec<WrittenRange>,
    /// Let the rule lapse after this long, such as 90s, 10m or 7d
    #[arg(long = "for", value_name = "TIME", value_parser = parse_lifetime)]
    pub lifetime: Option<Duration>,
    /// Make allow rules, which win over every block rule
    #[arg(long)]
    pub allow: bool,
    /// Say why, in at most 200 bytes
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub comment: Option<Comment>,
    /// The list to add to
    #[arg(long, value_name = "NAME", default_value = "manual")]
    pub list: ListName,
    /// Deal afresh, so that the servers cannot see which cells change
    #[arg(long)]
    pub reshare: bool,
    /// Accept entries that cover half of all addresses
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Remove {
    /// As they were added
    #[arg(required = true, value_name = "ENTRY", value_parser = parse_range)]
    pub entries: Vec<WrittenRange>,
    /// Only from this list
    #[arg(long, value_name = "NAME")]
    pub list: Option<ListName>,
    /// Only allow rules
    #[arg(long)]
    pub allow: bool,
    /// Deal afresh, so that the servers cannot see which cells change
    #[arg(long)]
    pub reshare: bool,
}

fn parse_lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let sensible = Duration::from_millis(1)..=Duration::from_secs(100 * 365 * 24 * 60 * 60);
    sensible
        .contains(&lifetime)
        .then_some(lifetime)
        .ok_or_else(|| "give a time from 1ms to 100 years, or none".into())
}
