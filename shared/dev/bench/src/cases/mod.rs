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
    /// `load` and `add`, beside `nft`
    Updates,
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
            Self::Open => flows::open(bench),
            Self::Latency => latency::healthy(bench),
            Self::Faults => latency::faulty(bench),
            Self::New => flows::new(bench),
            Self::Flood => flows::flood(bench),
            Self::Updates => updates::run(bench),
            Self::Footprint => footprint::run(bench),
        }
    }
}
