//! The arguments that read lists.

use blindwall_feeds::Source;
use blindwall_lists::{Format, ListName};
use clap::Args;

#[derive(Args)]
pub struct Load {
    /// Files, URLs, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    pub sources: Vec<Source>,
    /// The list to replace [default: `default`, or the lists that the output of `list` names]
    #[arg(long, value_name = "NAME")]
    pub list: Option<ListName>,
    /// Make allow rules, which win over every block rule; also accepts those in the output of `list`
    #[arg(long)]
    pub allow: bool,
    /// Keep each line's comment, for `why` to show
    #[arg(long)]
    pub comments: bool,
    /// End each rule when the source says, as STIX's valid_until and CrowdSec's duration do
    #[arg(long)]
    pub deadlines: bool,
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
    /// The countries to take from a registry's delegation file: codes with commas between, or *
    #[arg(long, value_name = "CODE")]
    pub country: Option<String>,
    /// Take MISP's attributes even where their to_ids is false
    #[arg(long)]
    pub ignore_to_ids: bool,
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
pub struct SyncFeeds {
    /// Keep the feeds current until stopped, polling each at its interval
    #[arg(long, conflicts_with_all = ["force", "dry_run"])]
    pub watch: bool,
    #[command(flatten)]
    pub caution: Caution,
}

#[derive(Args)]
pub struct Inspect {
    /// A file, a URL, or - for standard input [default: the source of --feed]
    #[arg(required_unless_present = "feed")]
    pub source: Option<Source>,
    /// Use the settings of this list's feed in admin.toml, such as its token
    #[arg(long, value_name = "LIST")]
    pub feed: Option<ListName>,
    /// Read it as `load --allow` would
    #[arg(long)]
    pub allow: bool,
    #[command(flatten)]
    pub reading: Reading,
}

#[derive(Args)]
pub struct Import {
    /// An export, or - for standard input
    pub source: Source,
    /// Accept an export with no rules, and go on even if the present rules can no longer be read
    #[arg(long)]
    pub force: bool,
    /// Print what would be added and removed, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}
