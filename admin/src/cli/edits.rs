//! The arguments that change single rules.

use std::time::Duration;

use blindwall_lists::{Comment, ListName, WrittenRange, parse_range};
use clap::Args;

/// Where `add` puts a rule, unless it is told otherwise.
pub const MANUAL_LIST: &str = "manual";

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
    #[arg(long, value_name = "NAME", default_value = MANUAL_LIST)]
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
    /// Only block rules
    #[arg(long, conflicts_with = "allow")]
    pub block: bool,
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
