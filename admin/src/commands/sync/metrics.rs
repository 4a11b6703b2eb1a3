//! The `metrics_file`, for the textfile collector of Prometheus's node exporter.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::Result;
use blindwall_lists::ListName;

use crate::commands::status::Fill;
use crate::setup::replace_file;

const LAST_SUCCESS: &str = "blindwall_feed_last_success_timestamp_seconds";

/// The next contents of the file.
pub struct MetricsFile {
    path: PathBuf,
    text: String,
}

impl MetricsFile {
    /// Starts with what every `sync` writes. A list with no time of success, in Unix seconds, keeps
    /// the one that the file gave it before.
    pub fn new(
        path: &Path,
        successes: &BTreeMap<&ListName, Option<u64>>,
        fill: Option<Fill>,
    ) -> Self {
        let before = std::fs::read_to_string(path).unwrap_or_default();
        let earlier = |list| {
            let series = format!("{LAST_SUCCESS}{{list=\"{list}\"}} ");
            before.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok()).unwrap_or(0)
        };
        let times =
            successes.iter().map(|(list, time)| (list, time.unwrap_or_else(|| earlier(list))));
        let mut file = Self { path: path.into(), text: String::new() };
        file.labelled(LAST_SUCCESS, "When each feed was last loaded, or 0.", "list", times);
        if let Some(Fill { entries, capacity, .. }) = fill {
            let help = "The filter's entries over its capacity.";
            file.single(
                "blindwall_filter_fill_ratio",
                help,
                f64::from(entries) / f64::from(capacity),
            );
        }
        file
    }

    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.describe(name, help);
        self.text += &format!("{name} {value}\n");
    }

    /// The label's values must need no escaping, as a list's name does not.
    pub fn labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        self.describe(name, help);
        for (key, value) in samples {
            self.text += &format!("{name}{{{label}=\"{key}\"}} {value}\n");
        }
    }

    pub fn write(&self) -> Result<()> {
        replace_file(&self.path, &self.text)
    }

    fn describe(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
    }
}
