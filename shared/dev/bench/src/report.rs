//! Medians, spreads and ratios, printed as rows of Markdown tables.

use std::time::Instant;

/// One quantity, measured again and again.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.insert(self.0.partition_point(|&other| other < sample), sample);
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let place = share * (self.0.len() - 1) as f64;
        let (below, above) = (self.0[place.floor() as usize], self.0[place.ceil() as usize]);
        below + (above - below) * place.fract()
    }

    /// Half the width of a 95% confidence interval for the median, as a share of it. The interval
    /// is between two of the samples, and so holds however they are distributed.
    pub fn uncertainty(&self) -> f64 {
        let reach = (0.98 / (self.0.len() as f64).sqrt()).min(0.5);
        (self.quantile(0.5 + reach) - self.quantile(0.5 - reach)) / 2.0 / self.median()
    }

    /// The median and, given several samples, half the distance between the quartiles.
    pub fn show(&self, unit: Unit) -> String {
        let spread = (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median();
        match self.0.len() {
            1 => unit.show(self.median()),
            _ => format!("{} ±{:.0}%", unit.show(self.median()), 100.0 * spread),
        }
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        let mut all = Self::default();
        samples.into_iter().for_each(|sample| all.push(sample));
        all
    }
}

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    PerSecond,
    BitsPerSecond,
    Bytes,
    Percent,
}

impl Unit {
    /// To three significant digits.
    pub fn show(self, value: f64) -> String {
        let scales: &[(f64, &str)] = match self {
            Self::Seconds => &[(1e-6, " µs"), (1e-3, " ms"), (1.0, " s")],
            Self::PerSecond => &[(1.0, "/s"), (1e3, " k/s"), (1e6, " M/s")],
            Self::BitsPerSecond => &[(1e9, " Gbit/s")],
            Self::Bytes => &[(1e6, " MB")],
            Self::Percent => &[(1.0, "%")],
        };
        let (scale, name) = scales.iter().rfind(|(scale, _)| value >= *scale).unwrap_or(&scales[0]);
        format!("{}{name}", rounded(value / scale))
    }
}

/// What the ratio of our median to the peer's should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

/// Starts a table of [`compare`]d rows.
pub fn comparisons(title: &str) {
    table(title, &["Case", "Blindwall", "Peer", "Peer's figure", "Ratio", "Target"]);
}

pub fn compare(case: &str, unit: Unit, ours: &Samples, peer: (&str, &Samples), target: Target) {
    let ratio = Samples::from_iter([ours.median() / peer.1.median()]);
    compare_by(case, unit, ours, peer, &ratio, target);
}

/// The same, by the median of these `ratios`, with its uncertainty if there are several.
pub fn compare_by(
    case: &str,
    unit: Unit,
    ours: &Samples,
    (name, theirs): (&str, &Samples),
    ratios: &Samples,
    target: Target,
) {
    let ratio = ratios.median();
    let judge = |met| if met { "met" } else { "**missed**" };
    let target = match target {
        Target::AtLeast(bound) => format!("≥ {bound}x, {}", judge(ratio >= bound)),
        Target::AtMost(bound) => format!("≤ {bound}x, {}", judge(ratio <= bound)),
        Target::None => String::new(),
    };
    let ratio = match ratios.0.len() {
        1 => format!("{}x", rounded(ratio)),
        _ => format!("{}x ±{:.1}%", rounded(ratio), 100.0 * ratios.uncertainty()),
    };
    row(&[case, &ours.show(unit), name, &theirs.show(unit), &ratio, &target]);
}

/// A row for a figure that must stay within a fixed limit.
pub fn limit(case: &str, unit: Unit, ours: f64, (name, most): (&str, f64)) {
    let [ours, most] = [ours, most].map(|value| Samples::from_iter([value]));
    compare(case, unit, &ours, (name, &most), Target::AtMost(1.0));
}

pub fn table(title: &str, columns: &[&str]) {
    println!("\n### {title}\n");
    row(columns);
    println!("|{}", "---|".repeat(columns.len()));
}

pub fn row(cells: &[impl AsRef<str>]) {
    println!("| {} |", cells.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" | "));
}

/// How many seconds some work takes, and its result.
pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed().as_secs_f64(), result)
}

fn rounded(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}
