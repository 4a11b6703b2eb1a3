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

/// How many pairs of measurements are taken at a time, and at most.
const PAIRS: u32 = 60;
const MOST_PAIRS: u32 = 420;

/// The vaults of the cases that have many, `main` among them.
const VAULTS: u32 = 16;

pub struct Bench {
    pub folder: PathBuf,
    pub python: PathBuf,
    quick: bool,
    nftables: OnceLock<Site>,
    bare_queue: OnceLock<Site>,
    blindwall: OnceLock<Site>,
    many_vaults: OnceLock<Site>,
}

impl Bench {
    pub fn new(quick: bool, folder: PathBuf, python: PathBuf) -> Self {
        let (nftables, bare_queue, blindwall, many_vaults) = Default::default();
        Self { folder, python, quick, nftables, bare_queue, blindwall, many_vaults }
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

    /// Measures two contenders in turn until the median ratio of their figures is good to 3%, or
    /// time runs out. Gives the figures of each, and then the ratios.
    pub fn pair_off<C: Copy>(
        &self,
        pair: [C; 2],
        mut measure: impl FnMut(C) -> f64,
    ) -> [Samples; 3] {
        let [mut ours, mut theirs, mut ratios] = <[Samples; 3]>::default();
        for round in 0..self.scaled(MOST_PAIRS) {
            let mut figures = [0.0; 2];
            for turn in [round % 2, 1 - round % 2] {
                figures[turn as usize] = measure(pair[turn as usize]);
            }
            ours.push(figures[0]);
            theirs.push(figures[1]);
            ratios.push(figures[0] / figures[1]);
            // Looking only now and then keeps a lucky moment from ending the run.
            if round % PAIRS == PAIRS - 1 && ratios.uncertainty() <= 0.03 {
                break;
            }
        }
        [ours, theirs, ratios]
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
        self.nftables.get_or_init(|| Site::nftables().with(self.list()))
    }

    pub fn bare_queue(&self) -> &Site {
        self.bare_queue.get_or_init(|| Site::bare_queue(self))
    }

    pub fn blindwall(&self) -> &Site {
        self.blindwall.get_or_init(|| Site::blindwall(self, "").with(self.list()))
    }

    /// The same, with a thousand more rules in each further vault.
    pub fn many_vaults(&self) -> &Site {
        self.many_vaults.get_or_init(|| {
            // A flood of strangers costs each vault a lookup, and would run into both of these.
            let unlimit = |cluster: &Cluster| {
                let servers = cluster.servers().iter();
                servers.for_each(|it| it.configure("probes_per_second", &BUDGET.to_string()));
                cluster.gateway(1).configure("lookup_timeout", "\"3s\"");
            };
            let site = Site::prepared(self, "", unlimit).with(self.list());
            let mut list = List::new(1000);
            for number in 1..VAULTS {
                list = list.next_edition();
                let partner = site.cluster().contributor(&format!("partner-{number}"));
                partner.load("default", list.addresses()).ok();
            }
            site.cluster().wait_for_gateways();
            site
        })
    }
}
