//! Rules as lines of text, which other tools read as a plain list and we read back exactly.
//!
//! ```text
//! 192.0.2.0/24       # blindwall[block list=ssh until=2030-01-01T00:00:00.000Z left=5m comment="scan"]
//! ```
//!
//! The action comes first and a bracket last, so a line that is cut short is never another rule.

use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use blindwall_filter::Range;

use crate::origin::Origin;
use crate::rule::{Action, Comment, ListName, Rule};
use crate::text::is_unprintable;

pub(crate) const EXPORT_VERSION: u32 = 1;
const EXPORT_HEADER: &str = "# blindwall export, version ";
const EXPORT_TRAILER: &str = "# blindwall export ends, rules: ";
const MARK: &str = "# blindwall[";
/// The last millisecond of the year 9999, where RFC 3339 ends.
const LAST_DEADLINE: u64 = 253_402_300_799_999;

/// Writes the rules between a versioned header and a trailer that counts them.
pub fn write_export(mut out: impl Write, rules: &[Rule], now_ms: u64) -> io::Result<()> {
    writeln!(out, "{EXPORT_HEADER}{EXPORT_VERSION}")?;
    rules.iter().try_for_each(|rule| writeln!(out, "{}", rule.line(now_ms)))?;
    writeln!(out, "{EXPORT_TRAILER}{}", rules.len())?;
    out.flush()
}

impl Rule {
    /// The rule as one line, without its ending: the range, then our annotation.
    ///
    /// A deadline past the year 9999 is written as the end of that year.
    pub fn line(&self, now_ms: u64) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            write!(f, "{:<18} {MARK}{} list={}", self.range.to_string(), self.action, self.list)?;
            if let Some(deadline) = self.deadline.map(|deadline| deadline.min(LAST_DEADLINE)) {
                let until = UNIX_EPOCH + Duration::from_millis(deadline);
                write!(f, " until={} left=", humantime::format_rfc3339_millis(until))?;
                write_time_left(f, deadline.saturating_sub(now_ms).div_ceil(1000))?;
            }
            if let Some(comment) = &self.comment {
                f.write_str(" comment=")?;
                write_quoted(f, comment)?;
            }
            f.write_char(']')
        })
    }
}

/// The first or last line of an export.
pub(crate) enum Frame {
    Header { version: Option<u32> },
    Trailer { rules: Option<usize> },
}

impl Frame {
    pub fn parse(line: &str) -> Option<Self> {
        match line.strip_prefix(EXPORT_HEADER) {
            Some(version) => Some(Self::Header { version: version.parse().ok() }),
            None => Some(Self::Trailer { rules: line.strip_prefix(EXPORT_TRAILER)?.parse().ok() }),
        }
    }
}

/// Whether the text holds an annotation of ours, whole or damaged.
pub(crate) fn is_annotated(text: &str) -> bool {
    let marks = ["blindwall[", "allow list=", "[block list="];
    text.bytes().any(|byte| matches!(byte, b'[' | b'='))
        && marks.iter().any(|mark| text.contains(mark))
}

/// Whether a comment could be an annotation that was cut off before its bracket.
pub(crate) fn is_cut_off(comment: &str) -> bool {
    !comment.is_empty() && MARK.starts_with(comment)
}

/// Reads an annotation. A rule in the same list as the `previous` one shares its name's memory.
pub(crate) fn parse(range: Range, text: &str, previous: Option<&ListName>) -> Option<Rule> {
    let fields = text.strip_prefix(MARK)?.strip_suffix(']')?;
    let (fields, comment) = match fields.split_once(" comment=") {
        Some((fields, quoted)) => {
            (fields, Some(serde_json::from_str::<String>(quoted).ok()?.parse().ok()?))
        }
        None => (fields, None),
    };
    let mut fields = fields.split(' ').peekable();
    let action = match fields.next()? {
        "block" => Action::Block,
        "allow" => Action::Allow,
        _ => return None,
    };
    let list = match (fields.next()?.strip_prefix("list=")?, previous) {
        (name, Some(previous)) if name == previous.as_str() => previous.clone(),
        (name, _) => name.parse().ok()?,
    };
    let mut deadline = None;
    if let Some(until) = fields.next() {
        let until = humantime::parse_rfc3339(until.strip_prefix("until=")?).ok()?;
        deadline = Some(until.duration_since(UNIX_EPOCH).ok()?.as_millis().try_into().ok()?);
        fields.next_if(|field| field.starts_with("left="));
    }
    fields.next().is_none().then_some(Rule {
        range,
        list,
        action,
        deadline,
        comment,
        origin: Origin::UNKNOWN,
    })
}

fn write_time_left(f: &mut fmt::Formatter<'_>, seconds: u64) -> fmt::Result {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match (days, hours, minutes) {
        (1.., ..) => write!(f, "{days}d{}h", hours % 24),
        (_, 1.., _) => write!(f, "{hours}h{}m", minutes % 60),
        (.., 1..) => write!(f, "{minutes}m{}s", seconds % 60),
        _ => write!(f, "{seconds}s"),
    }
}

/// Writes a JSON string in which no spreadsheet finds a cell that starts a formula.
fn write_quoted(f: &mut fmt::Formatter<'_>, comment: &Comment) -> fmt::Result {
    f.write_char('"')?;
    let mut starts_cell = true;
    for character in comment.as_str().chars() {
        let formula = starts_cell && matches!(character, '=' | '+' | '-' | '@');
        match character {
            '"' | '\\' => write!(f, "\\{character}")?,
            _ if formula || is_unprintable(character) => write!(f, "\\u{:04x}", character as u32)?,
            _ => f.write_char(character)?,
        }
        starts_cell = matches!(character, ',' | ';' | '|' | '"') || starts_cell && character == ' ';
    }
    f.write_char('"')
}
