//! The first lines of a table, split at one separator, with their header found.

use super::rows::Rows;
use crate::finding::Finding;
use crate::formats::sample::Sample;
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::meaning::names::{self, Role};
use crate::meaning::sizes::Sizes;
use crate::notation::split_netmask;
use crate::tally::Tally;

/// The most rows of title that may stand above a header, and the header itself.
const HEADER_ROWS: usize = 20;

/// The sample, split at one separator.
pub(super) struct Grid {
    pub separator: u8,
    pub header: Option<Record>,
    /// The rows below the header.
    pub rows: Vec<Record>,
    /// What each column of those rows holds.
    pub columns: Vec<Tally>,
}

#[derive(Clone)]
pub(super) struct Record {
    pub last_line: u64,
    pub cells: Vec<String>,
}

impl Grid {
    pub fn new(sample: &Sample, separator: u8, wanted: Option<&str>) -> Self {
        let mut splitter = Rows::new(separator);
        let mut rows: Vec<_> = (sample.lines.iter())
            .map_while(|(number, line)| Record::split(&mut splitter, *number, line))
            .flatten()
            .collect();
        let header = find_header(&rows, wanted, separator).or_else(|| {
            let first = rows.first()?;
            let above = sample.lines.iter().filter(|(number, _)| *number < first.last_line);
            above.rev().take(3).find_map(|(number, line)| {
                // Zeek's header starts with `#fields`.
                let text = line.strip_prefix("#fields").or(line.strip_prefix('#'))?;
                let text = text.trim_start_matches(lines::is_blank);
                let record = Record::split(&mut Rows::new(separator), *number, text)??;
                let named = record.is_wanted(wanted) || record.is_typed() || record.heads(first);
                let fits = record.cells.len() == first.cells.len() && record.cells.len() > 1;
                (named && fits && separator != b' ').then_some(record)
            })
        });
        rows.retain(|row| header.as_ref().is_none_or(|header| row.last_line > header.last_line));

        let mut columns: Vec<Tally> = Vec::new();
        for row in &rows {
            columns.resize_with(columns.len().max(row.cells.len()), Tally::default);
            for (at, cell) in row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
                // A range may end at 255.255.255.255.
                let is_end =
                    || header.as_ref().is_some_and(|h| names::role(h.cell(at)) == Role::End);
                let finding = if (is_netmask(cell) || is_wildcard(cell)) && !is_end() {
                    Finding::LeftOut(Reason::NoAddress)
                } else {
                    parse_cell(cell)
                };
                columns[at].add(row.last_line, finding).expect("a sample is below the limit");
            }
        }
        Self { separator, header, rows, columns }
    }

    /// Whether it is a table rather than prose with an address in it.
    pub fn is_credible(&self) -> bool {
        let at_start = self.columns.first().is_some_and(|column| column.addresses() > 0);
        match (&self.header, self.separator) {
            (None, b' ') => at_start,
            (None, _) | (Some(_), b' ') => at_start || self.most_addresses() > 1,
            (Some(_), _) => true,
        }
    }

    /// Ranks the separators: the right one gives the most cells that are addresses.
    pub fn merit(&self) -> impl Ord + use<> {
        let typed = self.header.as_ref().is_some_and(Record::is_typed);
        let split = self.header.as_ref().or(self.rows.last()).is_some_and(|r| r.cells.len() > 1);
        let headed = self.header.is_some();
        (typed, self.most_addresses(), headed, split && self.separator != b' ')
    }

    pub fn most_addresses(&self) -> usize {
        self.columns.iter().map(Tally::addresses).max().unwrap_or(0)
    }

    /// The header's word for a column, or else its number.
    pub fn name(&self, index: usize) -> String {
        let name = self.header.as_ref().map(|header| header.cell(index));
        name.filter(|name| !name.is_empty()).map_or_else(|| (index + 1).to_string(), Into::into)
    }

    /// The role of each column, by its header.
    pub fn roles(&self) -> Vec<Role> {
        self.header.iter().flat_map(Record::roles).collect()
    }

    /// Whether most of a column's cells that are not empty pass a test, which is given their row.
    pub fn mostly(&self, column: usize, test: impl Fn(&Record) -> bool) -> bool {
        let rows = || self.rows.iter().filter(|row| !row.cell(column).is_empty());
        2 * rows().filter(|row| test(row)).count() > rows().count()
    }
}

/// The header is above the first address, and below any title.
fn find_header(rows: &[Record], wanted: Option<&str>, separator: u8) -> Option<Record> {
    let first = rows.iter().position(|row| row.addresses().next().is_some());
    let above = &rows[..first.unwrap_or(rows.len()).min(HEADER_ROWS)];
    let named = above.iter().rfind(|row| row.is_wanted(wanted) || row.is_typed());
    let header = named.or_else(|| match (first.map(|first| &rows[first]), rows) {
        (Some(first), _) => above.iter().rfind(|row| row.heads(first)).or_else(|| {
            // A header in a language that we do not know is the row of words above the data.
            let last = above.last().filter(|row| row.cells.len() == first.cells.len())?;
            let is_word = |cell: &str| cell.starts_with(char::is_alphabetic) && !cell.contains('.');
            let worded = first.addresses().all(|at| is_word(last.cell(at)));
            (worded && last.cells.len() > 1 && separator != b' ').then_some(last)
        }),
        (None, [only]) if separator != b' ' && only.cells.len() > 1 => only
            .cells
            .iter()
            .any(|cell| !cell.contains(' ') && names::is_heading(cell))
            .then_some(only),
        (None, _) => None,
    });
    header.cloned()
}

impl Record {
    /// The outer `None` means that the lines are no table with this separator.
    fn split(splitter: &mut Rows, number: u64, line: &str) -> Option<Option<Self>> {
        let row = splitter.feed(number, line).ok()?;
        let own = |cells: Vec<&str>| cells.into_iter().map(Into::into).collect();
        Some(row.map(|row| Self { last_line: number, cells: own(row.cells) }))
    }

    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    fn addresses(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|at| parse_cell(self.cell(*at)).has_address())
    }

    fn heads(&self, row: &Self) -> bool {
        row.addresses().any(|at| names::is_heading(self.cell(at)))
    }

    fn is_wanted(&self, wanted: Option<&str>) -> bool {
        let has = |name: &str| self.cells.iter().any(|cell| names::same(cell, name));
        let is_name = |name: &str| name.trim().parse::<usize>().is_err();
        wanted.is_some_and(|wanted| wanted.split(',').all(|name| is_name(name) && has(name)))
    }

    /// Whether it heads a table of mixed indicators, as `type,value` and `Indicator,Data` do.
    fn is_typed(&self) -> bool {
        let count = |role| self.roles().filter(|other| *other == role).count();
        let values = count(Role::Value);
        values > 0 && values + count(Role::Kind) + count(Role::Scope) > 1
    }

    fn roles(&self) -> impl Iterator<Item = Role> {
        self.cells.iter().map(|cell| names::role(cell))
    }
}

/// A wildcard mask, such as `0.0.0.255`, which looks like an address.
fn is_wildcard(cell: &str) -> bool {
    cell.starts_with("0.") && cell != "0.0.0.0" && Sizes::number(cell).is_some()
}

pub(super) fn is_netmask(cell: &str) -> bool {
    split_netmask(cell).is_some_and(|(_, rest)| rest.is_empty())
}
