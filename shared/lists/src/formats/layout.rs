//! Finds a table's separator, header and address columns in its first lines.

use blindwall_filter::{Family, Range};

use super::cell::{join_ends, join_length, parse_cell};
use super::columns::{Candidate, check_unambiguous, quoted};
use super::names::{self, Role};
use super::plain;
use super::rows::Rows;
use super::sample::Sample;
use crate::error::Cause;
use crate::lines;
use crate::notation::split_netmask;
use crate::options::{Format, Options};
use crate::tally::{Finding, Tally};

/// In order of preference.
const SEPARATORS: [u8; 5] = *b"\t,;| ";
/// The most rows of title that may stand above a header, and the header itself.
const HEADER_ROWS: usize = 20;

/// How to read a table.
pub(super) struct Layout {
    pub separator: u8,
    /// The first line after the title and the header.
    pub first_line: u64,
    /// The header's number of cells.
    pub width: Option<usize>,
    pub shape: Shape,
    /// The column that says why a row is listed.
    pub description: Option<usize>,
    pub warning: Option<&'static str>,
}

/// Which columns make a row's ranges.
pub(super) enum Shape {
    Each(Vec<usize>),
    Span { start: usize, end: usize },
    Network { address: usize, length: usize },
    Typed { value: usize, kind: usize },
}

impl Layout {
    /// Gives `None` if the sample is no table. The plain reader then reads it, or refuses it.
    pub fn find(sample: &Sample, options: &Options) -> Result<Option<Self>, Cause> {
        let wanted = options.column.as_deref();
        let told = wanted.is_some() || options.format.is_some();
        let grids = SEPARATORS.iter().rev().map(|separator| Grid::new(sample, *separator, wanted));
        let grid = grids.filter(|grid| told || grid.is_credible()).max_by_key(Grid::merit);
        let Some(grid) = grid else { return Ok(None) };
        if !told && grid.header.is_none() && sample.mostly(plain::is_typical) {
            return Ok(None);
        }
        let Some((shape, warning)) = grid.shape(wanted, options.format)? else { return Ok(None) };
        let first_only = matches!(&shape, Shape::Each(columns) if columns == &[0]);
        let quoted = sample.mostly(|line| line.starts_with(['"', '\'']));
        if !told && grid.header.is_none() && first_only && !quoted {
            return Ok(None);
        }
        Ok(Some(Self {
            separator: grid.separator,
            first_line: grid.header.as_ref().map_or(0, |header| header.last_line + 1),
            width: grid.header.as_ref().map(|header| header.cells.len()),
            shape,
            description: grid.header.as_ref().and_then(|header| names::description(&header.cells)),
            warning,
        }))
    }

    pub fn format(&self) -> Format {
        if matches!(self.shape, Shape::Span { .. }) { Format::Ranges } else { Format::Csv }
    }
}

/// The sample, split at one separator.
struct Grid {
    separator: u8,
    header: Option<Record>,
    /// The rows below the header.
    rows: Vec<Record>,
    /// What each column of those rows holds.
    columns: Vec<Tally>,
}

#[derive(Clone)]
struct Record {
    last_line: u64,
    cells: Vec<String>,
}

impl Grid {
    fn new(sample: &Sample, separator: u8, wanted: Option<&str>) -> Self {
        let mut splitter = Rows::new(separator);
        let mut rows: Vec<_> = (sample.lines.iter())
            .map_while(|(number, line)| Record::split(&mut splitter, *number, line))
            .flatten()
            .collect();
        let header = find_header(&rows, wanted, separator).or_else(|| {
            let first = rows.first()?;
            let above = sample.lines.iter().filter(|(number, _)| *number < first.last_line);
            above.rev().take(3).find_map(|(number, line)| {
                let text = line.strip_prefix('#')?.trim_start_matches(lines::is_blank);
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
                let finding =
                    if is_netmask(cell) && !is_end() { Finding::Other } else { parse_cell(cell) };
                columns[at]
                    .add(row.last_line, finding)
                    .expect("a sample is below the limit of ranges");
            }
        }
        Self { separator, header, rows, columns }
    }

    /// Whether it is a table rather than prose with an address in it.
    fn is_credible(&self) -> bool {
        let at_start = self.columns.first().is_some_and(|column| column.len() > 0);
        match (&self.header, self.separator) {
            (None, b' ') => at_start,
            (None, _) | (Some(_), b' ') => at_start || self.most_ranges() > 1,
            (Some(_), _) => true,
        }
    }

    /// Ranks the separators: the right one gives the most cells that are addresses.
    fn merit(&self) -> impl Ord + use<> {
        let typed = self.header.as_ref().is_some_and(Record::is_typed);
        let split = self.header.as_ref().or(self.rows.last()).is_some_and(|r| r.cells.len() > 1);
        let headed = self.header.is_some();
        (typed, self.most_ranges(), headed, split && self.separator != b' ')
    }

    fn most_ranges(&self) -> usize {
        self.columns.iter().map(Tally::len).max().unwrap_or(0)
    }

    fn shape(
        &self,
        wanted: Option<&str>,
        format: Option<Format>,
    ) -> Result<Option<(Shape, Option<&'static str>)>, Cause> {
        let typed = self.header.as_ref().and_then(Record::typed_columns);
        let most = self.most_ranges();
        let holding = (0..self.columns.len()).filter(|at| self.columns[*at].is_candidate(most));
        let chosen: Vec<usize> = match (wanted, typed) {
            (None, Some((value, _))) => vec![value],
            (None | Some("*"), _) => holding.collect(),
            (Some(wanted), _) => self.resolve(wanted)?,
        };
        let shape = match chosen[..] {
            [start, end] if format == Some(Format::Ranges) => Shape::Span { start, end },
            _ if format == Some(Format::Ranges) => {
                let advice = "name the start and end columns, as in --column 1,2";
                return Err(Cause::Setting(advice.into()));
            }
            // A header with no rows is an empty list.
            [] if self.rows.is_empty() && self.header.is_some() => Shape::Each(vec![0]),
            [] => return Ok(None),
            [address] => match (typed, self.length_column(address)) {
                (Some((value, kind)), _) if value == address => Shape::Typed { value, kind },
                (_, Some(length)) => Shape::Network { address, length },
                _ => Shape::Each(chosen),
            },
            [start, end] if self.names_span(start, end) => Shape::Span { start, end },
            [end, start] if self.names_span(start, end) => Shape::Span { start, end },
            _ if wanted.is_some() => Shape::Each(chosen),
            [start, end] if self.header.is_none() && self.holds_spans(start, end) => {
                let exact = self.spans(start, end).all(|range| range.prefix_length().is_some());
                let warning = "two unnamed columns were read as the start and end of a range";
                return Ok(Some((Shape::Span { start, end }, (!exact).then_some(warning))));
            }
            _ => {
                let names: Vec<_> = chosen.iter().map(|at| self.name(*at)).collect();
                let candidates: Vec<_> = (chosen.iter().zip(&names))
                    .map(|(at, name)| Candidate { name, tally: &self.columns[*at] })
                    .collect();
                check_unambiguous(&candidates, "columns")?;
                Shape::Each(chosen)
            }
        };
        Ok(Some((shape, None)))
    }

    /// The header's word for a column, or else its number.
    fn name(&self, index: usize) -> String {
        let name = self.header.as_ref().map(|header| header.cell(index));
        name.filter(|name| !name.is_empty()).map_or_else(|| (index + 1).to_string(), Into::into)
    }

    fn resolve(&self, wanted: &str) -> Result<Vec<usize>, Cause> {
        let width = self.columns.len().max(self.header.as_ref().map_or(0, |h| h.cells.len()));
        let names: Vec<_> = (0..width).map(|at| self.name(at)).collect();
        let find = |wanted: &str| {
            let number = wanted.parse::<usize>().ok().filter(|number| (1..=width).contains(number));
            let named = names.iter().position(|name| names::same(name, wanted));
            named.or(number.map(|number| number - 1)).ok_or_else(|| {
                let known = quoted(names.iter().map(String::as_str));
                Cause::NoSuchColumn(quoted([wanted].into_iter()), known)
            })
        };
        wanted.split(',').map(str::trim).map(find).collect()
    }

    /// The column that gives the addresses their prefix length or netmask.
    fn length_column(&self, address: usize) -> Option<usize> {
        (0..self.columns.len()).filter(|at| *at != address).find(|&at| {
            let rows = || self.rows.iter().filter(|row| !row.cell(at).is_empty());
            let most = |test: &dyn Fn(&Record) -> bool| {
                2 * rows().filter(|row| test(row)).count() > rows().count()
            };
            let joined = |row: &Record| join_length(row.cell(address), row.cell(at)).written();
            let aligned = || most(&|row| joined(row).is_some_and(|written| !written.host_bits));
            let name = self.name(at);
            most(&|row| is_netmask(row.cell(at)))
                || names::is_length(&name, true)
                    && most(&|row| joined(row).is_some())
                    && names::is_length(&name, aligned())
        })
    }

    fn names_span(&self, start: usize, end: usize) -> bool {
        let (first, last) = (self.name(start), self.name(end));
        (names::role(&first), names::role(&last)) == (Role::Start, Role::End)
            && (!names::may_be_sender(&first) || self.holds_spans(start, end))
    }

    /// Whether two columns are ranges, rather than two addresses that happen to be in order.
    fn holds_spans(&self, start: usize, end: usize) -> bool {
        let mut spans: Vec<_> = self.spans(start, end).collect();
        let pairs = self.columns[start].len().min(self.columns[end].len());
        let ordered = end == start + 1 && pairs > 0 && spans.len() >= pairs - pairs / 4;
        spans.sort_unstable();
        spans.dedup();
        let round = |range: &&Range| (range.bounds().0 % 4, range.bounds().1 % 4) == (0, 3);
        let near = |range: &&Range| {
            let host_bits = if range.family() == Family::V4 { 8 } else { 64 };
            range.bounds().0 >> host_bits == range.bounds().1 >> host_bits
        };
        let networks = spans.iter().filter(|range| range.prefix_length().is_some()).count();
        let likely = spans.iter().filter(|range| round(range) || near(range)).count();
        let overlaps = spans.windows(2).filter(|pair| pair[0].overlaps(pair[1])).count();
        let tidy = 4 * likely >= 3 * spans.len() && overlaps <= spans.len() / 10;
        ordered && (2 * networks > spans.len() || tidy)
    }

    fn spans(&self, start: usize, end: usize) -> impl Iterator<Item = Range> {
        let span = move |row: &Record| join_ends(row.cell(start), row.cell(end)).written();
        self.rows.iter().filter_map(span).map(|written| written.range)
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

    fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    fn addresses(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|at| parse_cell(self.cell(*at)).written().is_some())
    }

    fn heads(&self, row: &Self) -> bool {
        row.addresses().any(|at| names::is_heading(self.cell(at)))
    }

    fn is_wanted(&self, wanted: Option<&str>) -> bool {
        let has = |name: &str| self.cells.iter().any(|cell| names::same(cell, name));
        let is_name = |name: &str| name.trim().parse::<usize>().is_err();
        wanted.is_some_and(|wanted| wanted.split(',').all(|name| is_name(name) && has(name)))
    }

    fn is_typed(&self) -> bool {
        self.typed_columns().is_some()
    }

    /// The value and type columns of a table of mixed indicators.
    fn typed_columns(&self) -> Option<(usize, usize)> {
        let with = |role| self.cells.iter().position(|cell| names::role(cell) == role);
        let scope = self.cells.iter().position(|cell| names::same(cell, "scope"));
        Some((with(Role::Value)?, scope.or(with(Role::Kind))?))
    }
}

fn is_netmask(cell: &str) -> bool {
    split_netmask(cell).is_some_and(|(_, rest)| rest.is_empty())
}
