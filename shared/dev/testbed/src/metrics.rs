//! A daemon's metrics, as Prometheus would scrape them.

/// One scrape.
#[derive(Clone, Debug)]
pub struct Metrics {
    /// The page as it was served.
    pub text: String,
}

impl Metrics {
    /// The sum of a metric's samples that have all these labels, or 0 when there are none.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let wanted =
            |have: &str| labels.iter().all(|&(key, value)| label(have, key) == Some(value));
        self.samples(name).filter(|(have, _)| wanted(have)).fold(0.0, |sum, (_, value)| sum + value)
    }

    /// The values of a label among a metric's samples that are above zero, sorted and distinct.
    pub fn raised(&self, name: &str, key: &str) -> Vec<String> {
        let raised = self.samples(name).filter(|&(_, value)| value > 0.0);
        let mut values: Vec<_> = raised.filter_map(|(labels, _)| label(labels, key)).collect();
        values.sort_unstable();
        values.dedup();
        values.into_iter().map(str::to_owned).collect()
    }

    /// Whether the metric has any sample.
    pub fn has(&self, name: &str) -> bool {
        self.samples(name).next().is_some()
    }

    /// Each sample's labels, as text, and its value.
    fn samples(&self, name: &str) -> impl Iterator<Item = (&str, f64)> {
        self.text.lines().filter_map(move |line| {
            let (labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let value = value.parse().ok()?;
            (labels.is_empty() || labels.starts_with('{')).then_some((labels, value))
        })
    }
}

/// Blindwall's label values are plain words and numbers, so none holds a comma or an escape.
fn label<'a>(labels: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = labels.trim_matches(['{', '}']).split(',');
    pairs.find_map(|pair| pair.strip_prefix(key)?.strip_prefix("=\"")?.strip_suffix('"'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_chosen_by_whole_name_and_labels() {
        let text = "# HELP faults Faults\nfaults{kind=\"lie\",server=\"1\"} 2\n\
                    faults{kind=\"late\",server=\"1\"} 3\nfaults{kind=\"lie\",server=\"2\"} 0\n\
                    faults_more 9\n";
        let metrics = Metrics { text: text.into() };
        assert_eq!(metrics.sum("faults", &[]), 5.0);
        assert_eq!(metrics.sum("faults", &[("server", "1"), ("kind", "lie")]), 2.0);
        assert_eq!(metrics.sum("faults_more", &[]), 9.0);
        assert_eq!(metrics.raised("faults", "server"), ["1"]);
        assert!(!metrics.has("fault"));
    }
}
