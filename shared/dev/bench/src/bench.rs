//! What the cases share: the size of the run, and the sites that take seconds to set up.

use std::path::PathBuf;
use std::sync::OnceLock;

use blindwall_testbed::{Builder, Cluster};

use crate::list::List;
use crate::report::Samples;
use crate::site::Site;

/// Both the rate and the burst of each gateway's budget. The default would cap the cases that measure
/// rates. With this one every address is still counted.
pub const BUDGET: u32 = 1_000_000_000;

pub struct Bench {
    pub folder: PathBuf,
    pub python: PathBuf,
    quick: bool,
    nftables: OnceLock<Site>,
    bare_queue: OnceLock<Site>,
    blindwall: OnceLock<Site>,
}

impl Bench {
    pub fn new(quick: bool, folder: PathBuf, python: PathBuf) -> Self {
        let (nftables, bare_queue, blindwall) = Default::default();
        Self { folder, python, quick, nftables, bare_queue, blindwall }
    }

    /// An amount of work, or a fiftieth of it in a quick run.
    pub fn scaled(&self, amount: u32) -> u32 {
        if self.quick { amount.div_ceil(50) } else { amount }
    }

    /// Measures each contender in turn, `rounds` times over.
    pub fn interleave<C: Copy, const N: usize>(
        &self,
        rounds: u32,
        contenders: [C; N],
        mut measure: impl FnMut(C) -> f64,
    ) -> [Samples; N] {
        let mut samples = [(); N].map(|()| Samples::default());
        for round in 0..self.scaled(rounds) as usize {
            // Rotating the order keeps one from always paying for what another left behind.
            for turn in (0..N).map(|turn| (turn + round) % N) {
                samples[turn].push(measure(contenders[turn]));
            }
        }
        samples
    }

    /// A cluster with the defaults of `init` but for its [`BUDGET`], whose files are on disk.
    pub fn cluster<'a>(&self) -> Builder<'a> {
        let budget = format!("--budget {BUDGET} --burst {BUDGET}");
        Cluster::builder().capacity(self.scaled(65_536)).flags(&budget).under(&self.folder)
    }

    /// The list that a case uses unless it says otherwise.
    pub fn list(&self) -> List {
        List::new(self.scaled(1_000_000))
    }

    pub fn nftables(&self) -> &Site {
        self.nftables.get_or_init(|| Site::nftables(self))
    }

    pub fn bare_queue(&self) -> &Site {
        self.bare_queue.get_or_init(|| Site::bare_queue(self))
    }

    pub fn blindwall(&self) -> &Site {
        self.blindwall.get_or_init(|| Site::blindwall(self, ""))
    }
}
