//! Reads the range in a table's cell or a JSON string, or in two that belong together.

use super::{names, plain};
use crate::lines;
use crate::notation::{self, NotationError, clean};
use crate::tally::Finding;

/// Reads a cell or JSON string, which is one range and nothing more.
pub(super) fn parse_cell(cell: &str) -> Finding {
    let cell = clean(cell);
    // Spreadsheets mark text with an apostrophe, and CrowdSec puts `Ip:` or `Range:` in front.
    let cell = cell.trim_ascii().trim_matches('\'');
    let cell = cell.strip_prefix("Ip:").or(cell.strip_prefix("Range:")).unwrap_or(cell);
    let (written, rest) = match notation::split_range(cell) {
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let rest = lines::without_comment(rest);
    let mask = notation::split_netmask(rest.trim_ascii_start()).filter(|(_, rest)| rest.is_empty());
    match rest.strip_prefix([':', '|']).map(str::parse::<u16>) {
        _ if rest.is_empty() => Finding::Range(written),
        Some(Ok(_)) => Finding::Endpoint(written),
        _ if mask.is_some() => plain::parse_line(cell),
        _ => Err(NotationError::Trailing).into(),
    }
}

/// Reads an indicator. One of another type is no fault of the list.
pub(super) fn parse_typed(value: &str, kind: &str) -> Finding {
    match parse_cell(value) {
        Finding::Invalid(_) if !kind.is_empty() && !names::is_address_kind(kind) => Finding::Other,
        finding => finding,
    }
}

pub(super) fn join_ends(start: &str, end: &str) -> Finding {
    let range = || {
        let (start, end) = (notation::parse_address(start)?, notation::parse_address(end));
        Ok(blindwall_filter::Range::new(start, end.or(Err(NotationError::RangeEnd))?)?.into())
    };
    range().into()
}

pub(super) fn join_length(address: &str, length: &str) -> Finding {
    match length.trim_start_matches('/') {
        length if length.is_empty() || address.contains('/') => parse_cell(address),
        length => notation::parse_range(&format!("{address}/{length}")).into(),
    }
}
