//! CSV and its kin, once their [`Layout`] is known.

use std::io::Read;

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::layout::{Layout, Shape};
use super::{names, plain};
use crate::entry::{self, EntryError, clean};
use crate::error::Cause;
use crate::limits::{MAX_COLUMNS, MAX_VALUE};
use crate::lines;
use crate::tally::{Item, Tally};

pub(super) fn read(input: &mut dyn Read, layout: &Layout) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    tally.warnings.extend(layout.warning.map(Into::into));
    let mut rows = Rows::new(layout.separator);
    lines::for_each(input, |number, line| {
        if number < layout.first_line {
            return Ok(());
        }
        match rows.feed(number, line)? {
            // A stray quote swallows the lines up to the next one.
            Some(row)
                if row.line != number && layout.width.is_some_and(|w| w != row.cells.len()) =>
            {
                Err(Cause::OpenQuote(row.line))
            }
            Some(row) => add_row(&mut tally, &row, &layout.shape),
            None => Ok(()),
        }
    })?;
    rows.open_since.map_or(Ok(tally), |line| Err(Cause::OpenQuote(line)))
}

fn add_row(tally: &mut Tally, row: &Row, shape: &Shape) -> Result<(), Cause> {
    let item = match *shape {
        Shape::Span { start, end } => join_ends(row.cell(start), row.cell(end)),
        Shape::Network { address, length } => join_length(row.cell(address), row.cell(length)),
        Shape::Typed { value, kind } => parse_typed(row.cell(value), row.cell(kind)),
        Shape::Each(ref columns) => {
            let mut cells = columns.iter().map(|at| row.cell(*at)).filter(|c| !c.is_empty());
            let Some(first) = cells.next() else {
                return tally.add(row.line, Item::invalid("the address column is empty"));
            };
            cells.try_for_each(|cell| tally.add(row.line, parse_cell(cell)))?;
            parse_cell(first)
        }
    };
    tally.add(row.line, item)
}

/// Reads a cell or JSON string, which is one entry and nothing more.
pub(super) fn parse_cell(cell: &str) -> Item {
    let cell = clean(cell);
    // A leading apostrophe is a spreadsheet's mark for text, and a scope is CrowdSec's.
    let cell = cell.trim_ascii().trim_matches('\'');
    let cell = cell.strip_prefix("Ip:").or(cell.strip_prefix("Range:")).unwrap_or(cell);
    let (entry, rest) = match entry::split_entry(cell) {
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let rest = plain::without_comment(rest);
    let mask = entry::split_netmask(rest.trim_ascii_start()).filter(|(_, rest)| rest.is_empty());
    match rest.strip_prefix([':', '|']).map(str::parse::<u16>) {
        _ if rest.is_empty() => Item::Entry(entry),
        Some(Ok(_)) => Item::Endpoint(entry),
        _ if mask.is_some() => plain::parse_line(cell),
        _ => Err(EntryError::Trailing).into(),
    }
}

/// Reads an indicator. One of another type is no fault of the list.
pub(super) fn parse_typed(value: &str, kind: &str) -> Item {
    match parse_cell(value) {
        Item::Invalid(_) if !kind.is_empty() && !names::is_address_kind(kind) => Item::Other,
        item => item,
    }
}

pub(super) fn join_ends(start: &str, end: &str) -> Item {
    let range = || {
        let (start, end) = (entry::parse_address(start)?, entry::parse_address(end));
        Ok(blindwall_filter::Range::new(start, end.or(Err(EntryError::RangeEnd))?)?.into())
    };
    range().into()
}

pub(super) fn join_length(address: &str, length: &str) -> Item {
    match length.trim_start_matches('/') {
        length if length.is_empty() || address.contains('/') => parse_cell(address),
        length => entry::parse_entry(&format!("{address}/{length}")).into(),
    }
}

/// A record, with its cells trimmed.
pub(super) struct Row<'a> {
    /// Where it starts.
    pub line: u64,
    pub cells: Vec<&'a str>,
}

impl Row<'_> {
    fn cell(&self, index: usize) -> &str {
        self.cells.get(index).copied().unwrap_or_default()
    }
}

/// Splits lines into rows. The parser is fed a line at a time, which keeps their numbers exact.
pub(super) struct Rows {
    separator: u8,
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How much of `text` and `ends` the open row fills.
    filled: (usize, usize),
    /// The line of a row whose quoted cell is still open.
    open_since: Option<u64>,
}

impl Rows {
    /// A space as `separator` stands for any run of blanks.
    pub fn new(separator: u8) -> Self {
        Self {
            separator,
            parser: ReaderBuilder::new().delimiter(separator).build(),
            text: vec![0; MAX_VALUE],
            ends: vec![0; MAX_COLUMNS],
            filled: (0, 0),
            open_since: None,
        }
    }

    /// Returns the row that this line completes, unless it is a comment or empty.
    pub fn feed<'a>(&'a mut self, number: u64, line: &'a str) -> Result<Option<Row<'a>>, Cause> {
        if self.open_since.is_none() && self.is_comment(line) {
            return Ok(None);
        } else if self.separator == b' ' {
            let words = plain::without_comment(line).split(lines::is_blank);
            return Ok(Some(Row {
                line: number,
                cells: words.filter(|w| !w.is_empty()).collect(),
            }));
        }
        let first_line = *self.open_since.get_or_insert(number);
        // Some publishers put a space before each opening quote, which would hide it.
        let spaced = line.starts_with('"') && line.contains("\", \"");
        let tightened = spaced.then(|| line.replace("\", \"", "\",\""));
        let mut complete = false;
        for input in [tightened.as_deref().unwrap_or(line), "\n"] {
            let (text, ends) = (&mut self.text[self.filled.0..], &mut self.ends[self.filled.1..]);
            let (result, _, bytes, cells) = self.parser.read_record(input.as_bytes(), text, ends);
            self.filled = (self.filled.0 + bytes, self.filled.1 + cells);
            match result {
                ReadRecordResult::OutputFull => return Err(Cause::OpenQuote(first_line)),
                ReadRecordResult::OutputEndsFull => return Err(Cause::TooManyColumns),
                result => complete = result == ReadRecordResult::Record,
            }
        }
        if !complete {
            return Ok(None);
        }
        let (bytes, cells) = std::mem::take(&mut self.filled);
        self.open_since = None;
        let text = str::from_utf8(&self.text[..bytes]).unwrap_or_default();
        let mut start = 0;
        let cells: Vec<_> = (self.ends[..cells].iter())
            .map(|&end| text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default())
            .map(|cell| cell.trim_matches(|c| c == '"' || lines::is_blank(c)))
            .collect();
        // A spreadsheet quotes a comment that holds a separator.
        let remark = cells.first().is_some_and(|cell| cell.starts_with("# "));
        let empty = cells.iter().all(|cell| cell.is_empty());
        Ok((!empty && !remark).then_some(Row { line: first_line, cells }))
    }

    /// Where semicolons separate, one at the start may follow an empty first cell.
    fn is_comment(&self, line: &str) -> bool {
        let line = line.trim_start_matches(lines::is_blank);
        lines::is_comment(line) && !(self.separator == b';' && line.starts_with(';'))
            || line
                .strip_prefix(';')
                .is_some_and(|rest| rest.starts_with(' ') && !rest.contains(';'))
    }
}
