//! Reads the range in a table's cell or a JSON string, or in two that belong together.

use super::indicator;
use crate::finding::Finding;
use crate::left_out::Reason;
use crate::lines;
use crate::notation::{self, NotationError, clean};

/// Reads a cell that is one range and nothing more, or else an indicator of another kind.
pub(crate) fn parse_cell(cell: &str) -> Finding {
    let cell = clean(cell);
    // Spreadsheets mark text with an apostrophe, and CrowdSec puts `Ip:` or `Range:` in front.
    let cell = cell.trim_ascii().trim_matches('\'');
    let cell = cell.strip_prefix("Ip:").or(cell.strip_prefix("Range:")).unwrap_or(cell);
    match (strip_negation(cell), parse_range(cell)) {
        (Some(negated), _) => parse_range(negated).negated(),
        (None, Finding::Invalid(_)) if indicator::is_other(cell) => {
            Finding::LeftOut(Reason::OtherIndicator)
        }
        (None, finding) => finding,
    }
}

/// What follows `!` or `not`.
pub(crate) fn strip_negation(text: &str) -> Option<&str> {
    let marks = ["!=", "!", "not ", "NOT "];
    marks.iter().find_map(|mark| text.strip_prefix(mark)).map(str::trim_ascii_start)
}

fn parse_range(cell: &str) -> Finding {
    let (written, rest) = match notation::split_range(cell) {
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let rest = lines::without_comment(rest);
    let has_port = || rest.strip_prefix([':', '|']).is_some_and(|port| port.parse::<u16>().is_ok());
    match notation::split_netmask(rest.trim_ascii_start()) {
        _ if rest.is_empty() => Finding::Range(written),
        _ if has_port() => Finding::Endpoint(written),
        Some((length, "")) if written.range.first().is_ipv4() => notation::single(written.range)
            .and_then(|first| notation::network(first, length))
            .into(),
        _ => Err(NotationError::Trailing).into(),
    }
}

/// Reads an indicator of a stated kind. One of another kind is no fault of the list.
///
/// Where the kinds are `exact`, as MISP's are, an address of another kind is not listed either.
pub(crate) fn parse_typed(value: &str, kind: &str, exact: bool) -> Finding {
    // MISP joins two values with a bar, as in `domain|ip`.
    if let (Some((_, kind)), Some((_, value))) = (kind.split_once('|'), value.rsplit_once('|'))
        && indicator::is_address_kind(kind)
    {
        return parse_cell(value);
    }
    let finding = parse_cell(value);
    let lower = kind.to_ascii_lowercase();
    if kind.is_empty() || indicator::is_address_kind(kind) {
        finding
    } else if finding.has_address() && (lower.starts_with("target") || lower.contains("victim")) {
        Finding::LeftOut(Reason::Victim)
    } else if finding.has_address() && !exact && !lower.contains("version") {
        finding
    } else {
        Finding::LeftOut(Reason::NoAddress)
    }
}

pub(crate) fn join_ends(start: &str, end: &str) -> Finding {
    let range = || {
        let start = notation::parse_address(start)?;
        let end = notation::parse_address(end).or(Err(NotationError::RangeEnd))?;
        Ok(blindwall_filter::Range::new(start, end)?.into())
    };
    range().into()
}

pub(crate) fn join_length(address: &str, length: &str) -> Finding {
    // A spreadsheet may have made it `24.0`. A netmask has more dots.
    let whole = length.strip_suffix(".0").filter(|whole| !whole.contains('.'));
    match whole.unwrap_or(length).trim_start_matches('/') {
        length if length.is_empty() || address.contains('/') => parse_cell(address),
        length => parse_cell(&format!("{address}/{length}")),
    }
}
