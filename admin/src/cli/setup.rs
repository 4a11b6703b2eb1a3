//! The arguments that make clusters and members.

use std::num::NonZeroU32;
use std::path::PathBuf;

use blindwall_protocol::budget::Budget;
use blindwall_protocol::identity::{Name, PublicKey, split_address};
use clap::{Args, ValueEnum};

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
    /// The key that `keygen` printed on each server, in the same order. Their folders then hold no secret
    #[arg(long, value_name = "KEY", num_args = 1..)]
    pub server_key: Vec<PublicKey>,
    /// How many admins must approve a change of members, once there are that many
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    pub approvals: u8,
    /// The shares that rebuild a secret [default: the most that still corrects liars]
    #[arg(long, value_name = "T")]
    pub threshold: Option<u8>,
    /// How many gateways
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(0..=100))]
    pub gateways: u16,
    #[command(flatten)]
    pub gateway: GatewaySettings,
    /// The addresses a second that each gateway may ask about
    #[arg(long, value_name = "RATE", default_value_t = Budget::DEFAULT.rate)]
    pub budget: NonZeroU32,
    /// The most of that which it can save up
    #[arg(long, value_name = "N", default_value_t = Budget::DEFAULT.burst)]
    pub burst: NonZeroU32,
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
    /// What holds the entries
    #[arg(long, default_value = "auto")]
    pub filter: FilterChoice,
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
pub struct Replace {
    /// Such as server-2
    pub server: Name,
    /// The folder to create
    pub dir: PathBuf,
    /// Where the new machine is to be reached [default: where the old one was]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    pub address: Option<String>,
    /// The key that `keygen` printed on that machine. Its folder then holds no secret
    #[arg(long, value_name = "KEY")]
    pub key: Option<PublicKey>,
    /// Go on although other servers lack shares, which can stop verdicts or lose a list
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct SetBudget {
    /// Such as gateway-1
    #[arg(requires = "rate")]
    pub gateway: Option<Name>,
    /// Addresses a second
    pub rate: Option<NonZeroU32>,
    /// The most that it can save up [default: as it is]
    #[arg(long, value_name = "N", requires = "rate")]
    pub burst: Option<NonZeroU32>,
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
    /// Fastest, and tells a gateway one bit for each probe
    Sum,
    /// Multiplies instead, in more rounds; a stolen gateway can learn more from it
    Product,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum FilterChoice {
    /// A Bloom filter, and a compact table for loaded lists that outgrow its first size
    Auto,
    /// Only a Bloom filter: larger, but removing a loaded rule needs no deal
    Bloom,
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
    /// Filters packets
    Gateway,
    /// Runs the cluster, and owns the main lists
    Admin,
    /// Keeps lists of its own, in a vault, and can do nothing else
    Contributor,
}

pub fn parse_address(text: &str) -> Result<String, &'static str> {
    split_address(text).map(|_| text.to_owned()).ok_or("give HOST:PORT, such as s1.example:7401")
}
