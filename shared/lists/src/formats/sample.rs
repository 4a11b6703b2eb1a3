//! The first lines of a source, from which its format is told.

use crate::lines;

/// Detection looks at this many bytes, and at no more lines of them than `SAMPLE_LINES`.
pub(super) const SAMPLE_BYTES: usize = 256 << 10;
const SAMPLE_LINES: usize = 1000;

pub(crate) struct Sample {
    /// The lines that are not blank, with their numbers.
    pub lines: Vec<(u64, String)>,
    /// The lines that are neither blank nor comments, trimmed.
    pub data: Vec<String>,
}

impl Sample {
    pub fn new(head: &[u8]) -> Self {
        let mut sample = Self { lines: Vec::new(), data: Vec::new() };
        // JSON and nftables may put everything on one line, so a long one is cut and not refused.
        lines::for_each_in(head, head.len() < SAMPLE_BYTES, |number, line| {
            let trimmed = line.trim_matches(lines::is_blank);
            if sample.data.len() < SAMPLE_LINES {
                sample.lines.push((number, line.to_owned()));
                sample.data.extend((!lines::is_comment(trimmed)).then(|| trimmed.to_owned()));
            }
        });
        sample
    }

    /// Whether any line of data passes the test.
    pub fn any(&self, test: impl Fn(&str) -> bool) -> bool {
        self.data.iter().any(|line| test(line))
    }

    /// Whether one of the first lines of data passes the test.
    pub fn starts_like(&self, test: impl Fn(&str) -> bool) -> bool {
        self.data.iter().take(20).any(|line| test(line))
    }

    /// Whether more than half of the data passes the test.
    pub fn mostly(&self, test: impl Fn(&str) -> bool) -> bool {
        2 * self.data.iter().filter(|line| test(line)).count() > self.data.len()
    }
}
