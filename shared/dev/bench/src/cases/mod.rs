//! The cases, one file a family.

mod arithmetic;
mod flows;
mod footprint;
mod latency;
mod lookups;
mod scale;
mod sweeps;
mod updates;

use crate::bench::Bench;

/// In the order of a run. Those that need no site come first, while no other daemon is up.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Case {
    /// Comparisons and multiplications, beside MPyC
    Arithmetic,
    /// Lookups in the thesis's setting, beside a textbook filter
    Lookups,
    /// The thesis's sweeps, and their plot
    Sweeps,
    /// More rules, and more servers
    Scale,
    /// Ten million rules, under a cap on memory
    Largest,
    /// Lookups with the table, beside `--filter bloom`
    Filters,
    /// `load`, beside `nft -f`
    Loads,
    /// A flow's first round trip, with the servers 5 and 40 ms apart
    Distant,
    /// Open flows, beside an nftables set
    Open,
    /// A flow's first round trip, beside a bare queue
    Latency,
    /// The same, with one server dead, silent or lying
    Faults,
    /// New flows a second, beside both
    New,
    /// A flood from a blocked peer, beside an nftables set
    Flood,
    /// `add`, beside `nft`, and how soon it stops an open flow
    Bans,
    /// Unseen peers with 16 vaults, beside one
    Vaults,
    /// The gateway's memory, and idle processor time
    Footprint,
}

impl Case {
    pub fn run(self, bench: &Bench) {
        match self {
            Self::Arithmetic => arithmetic::run(bench),
            Self::Lookups => lookups::run(bench),
            Self::Sweeps => sweeps::run(bench),
            Self::Scale => scale::run(bench),
            Self::Largest => scale::largest(bench),
            Self::Filters => scale::filters(bench),
            Self::Loads => updates::loads(bench),
            Self::Distant => latency::distant(bench),
            Self::Open => flows::open(bench),
            Self::Latency => latency::healthy(bench),
            Self::Faults => latency::faulty(bench),
            Self::New => flows::new(bench),
            Self::Flood => flows::flood(bench),
            Self::Bans => updates::bans(bench),
            Self::Vaults => latency::vaults(bench),
            Self::Footprint => footprint::run(bench),
        }
    }
}
