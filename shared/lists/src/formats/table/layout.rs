//! Works out from a table's first lines which columns make its ranges.

use blindwall_filter::{Family, Range};

use super::grid::{Grid, Record, is_netmask};
use crate::error::Cause;
use crate::finding::Finding;
use crate::formats::columns::{Candidate, check_unambiguous, chosen_note, describe, quoted};
use crate::formats::line;
use crate::formats::sample::Sample;
use crate::meaning::cell::{join_ends, join_length, parse_cell};
use crate::meaning::names::{self, Role};
use crate::meaning::record::Convention;
use crate::meaning::sizes::Sizes;
use crate::meaning::{indicator, words};
use crate::options::{Format, Options};
use crate::rule::Action;

/// In order of preference.
const SEPARATORS: [u8; 5] = *b"\t,;| ";

/// How to read a table.
pub(crate) struct Layout {
    pub separator: u8,
    /// The first line after the title and the header.
    pub first_line: u64,
    /// The role of each of the header's cells. It is empty if there is no header.
    pub roles: Vec<Role>,
    pub convention: Convention,
    pub shape: Shape,
    /// The columns whose header says that their addresses are allowed.
    pub allowed: Vec<usize>,
    /// The column that says why a row is listed.
    pub description: Option<usize>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// Which columns make a row's ranges.
pub(crate) enum Shape {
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
        let unheaded = !told && grid.header.is_none();
        if unheaded && sample.mostly(line::is_typical) {
            return Ok(None);
        }

        let roles = grid.roles();
        let convention = Convention::of(|role| roles.contains(&role));
        let mut chosen = grid.choose(options, convention)?;
        let allowed = grid.take_allowed(&mut chosen, options)?;
        let mut warnings = Vec::new();
        let Some(shape) = grid.shape(chosen, options, &mut warnings)? else { return Ok(None) };
        let first_only = matches!(&shape, Shape::Each(columns) if columns == &[0]);
        if unheaded && first_only && !sample.mostly(|line| line.starts_with(['"', '\''])) {
            return Ok(None);
        }
        warnings.extend(grid.check_sizes(&shape, options)?);
        Ok(Some(Self {
            separator: grid.separator,
            first_line: grid.header.as_ref().map_or(0, |header| header.last_line + 1),
            roles,
            convention,
            allowed,
            description: grid.header.as_ref().and_then(|header| names::description(&header.cells)),
            notes: convention
                .note()
                .map(Into::into)
                .into_iter()
                .chain([grid.note(&shape)])
                .collect(),
            shape,
            warnings,
        }))
    }

    pub fn format(&self) -> Format {
        if matches!(self.shape, Shape::Span { .. }) { Format::Ranges } else { Format::Csv }
    }
}

impl Grid {
    /// The columns that the options name, or else those that have addresses.
    fn choose(&self, options: &Options, convention: Convention) -> Result<Vec<usize>, Cause> {
        if let Some(wanted) = options.named_columns() {
            return self.resolve(wanted);
        }
        let wants_all = options.column.is_some() && convention == Convention::General;
        if let Some(value) = self.value_column(convention).filter(|_| !wants_all) {
            return Ok(vec![value]);
        }
        let most = self.most_addresses();
        Ok((0..self.columns.len()).filter(|at| self.columns[*at].is_candidate(most)).collect())
    }

    /// Takes out the columns that are headed as allowed, unless those are what is wanted.
    fn take_allowed(
        &self,
        chosen: &mut Vec<usize>,
        options: &Options,
    ) -> Result<Vec<usize>, Cause> {
        let allows = |at: &usize| words::action_of_name(&self.name(*at)) == Some(Action::Allow);
        let allowed: Vec<_> = chosen.iter().copied().filter(allows).collect();
        let named = options.named_columns().is_some();
        match options.action {
            _ if allowed.is_empty() => {}
            Action::Allow if named => {}
            Action::Allow => chosen.retain(allows),
            Action::Block if named || allowed.len() == chosen.len() => {
                return Err(Cause::OnlyAllowed(describe("column", &self.names(&allowed))));
            }
            Action::Block => {
                chosen.retain(|at| !allows(at));
                return Ok(allowed);
            }
        }
        Ok(Vec::new())
    }

    fn shape(
        &self,
        chosen: Vec<usize>,
        options: &Options,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Shape>, Cause> {
        let told_ranges = options.format == Some(Format::Ranges);
        Ok(Some(match chosen[..] {
            [start, end] if told_ranges => Shape::Span { start, end },
            _ if told_ranges => {
                let advice = "name the start and end columns, as in --column 1,2";
                return Err(Cause::Setting(advice.into()));
            }
            // A header with no rows is an empty list.
            [] if self.rows.is_empty() && self.header.is_some() => Shape::Each(vec![0]),
            [] => return Ok(None),
            [value] => match (self.length_column(value), self.kind_column()) {
                (Some(length), _) => Shape::Network { address: value, length },
                (None, Some(kind)) if self.is_kind_of(kind, value) => Shape::Typed { value, kind },
                (None, _) => Shape::Each(chosen),
            },
            [start, end] if self.names_span(start, end) => Shape::Span { start, end },
            [end, start] if self.names_span(start, end) => Shape::Span { start, end },
            _ if options.column.is_some() => Shape::Each(chosen),
            [start, end] if self.header.is_none() && self.holds_spans(start, end) => {
                let exact = self.spans(start, end).all(|range| range.prefix_length().is_some());
                let warning = "two unnamed columns were read as the start and end of a range";
                warnings.extend((!exact).then(|| warning.into()));
                Shape::Span { start, end }
            }
            _ => {
                let names = self.names(&chosen);
                let candidates: Vec<_> = (chosen.iter().zip(&names))
                    .map(|(at, name)| Candidate { name, tally: &self.columns[*at] })
                    .collect();
                check_unambiguous(&candidates, "columns")?;
                Shape::Each(chosen)
            }
        }))
    }

    /// The column that gives each indicator's type: by its cells, or else by its header.
    fn kind_column(&self) -> Option<usize> {
        let roles = self.roles();
        let with = |role| roles.iter().position(|other| *other == role);
        let has_kinds = |at: &usize| self.mostly(*at, |row| indicator::is_kind(row.cell(*at)));
        // In `Indicator,Data` the first is the type.
        let first_of_two = with(Role::Value).filter(|first| {
            let indicators = self.columns.get(*first).map_or(0, |column| column.addresses());
            indicators == 0 && roles[first + 1..].contains(&Role::Value)
        });
        let named = with(Role::Scope).or(with(Role::Kind)).or(first_of_two);
        named.or_else(|| (0..self.columns.len()).find(has_kinds))
    }

    /// Whether the types describe this column. A `type` beside `ip` may be the type of attack.
    fn is_kind_of(&self, kind: usize, value: usize) -> bool {
        kind != value
            && (self.roles().get(value) == Some(&Role::Value)
                || self.rows.iter().any(|row| indicator::is_address_kind(row.cell(kind))))
    }

    /// The column that a table of mixed indicators, or of decisions, keeps them in.
    fn value_column(&self, convention: Convention) -> Option<usize> {
        let roles = self.roles();
        let kind = self.kind_column();
        let has_indicators = |at: usize| {
            self.most_addresses() == 0
                || self.columns.get(at).is_some_and(|c| c.addresses() + c.other_indicators() > 0)
        };
        let is_value = |at: &usize| roles[*at] == Role::Value && Some(*at) != kind;
        match (0..roles.len()).find(is_value) {
            Some(value) if convention != Convention::General => Some(value),
            Some(value) => (kind.is_some() && has_indicators(value)).then_some(value),
            None if convention == Convention::CrowdSec => {
                (0..roles.len()).find(|at| names::same(&self.name(*at), "ip"))
            }
            None => None,
        }
    }

    /// Refuses to drop a column that may give the size of each network.
    fn check_sizes(&self, shape: &Shape, options: &Options) -> Result<Option<String>, Cause> {
        let addresses = match shape {
            Shape::Each(columns) => columns.as_slice(),
            Shape::Typed { value, .. } => std::slice::from_ref(value),
            Shape::Span { .. } | Shape::Network { .. } => return Ok(None),
        };
        let first_address = |row: &Record| {
            addresses.iter().map(|at| parse_cell(row.cell(*at))).find(|found| found.has_address())
        };
        let found: Vec<Option<Finding>> = self.rows.iter().map(first_address).collect();
        for column in (0..self.columns.len()).filter(|at| Sizes::may_be_in(&self.name(*at))) {
            let mut sizes = Sizes::default();
            for (row, address) in self.rows.iter().zip(&found) {
                if let Some((address, number)) = address.zip(Sizes::number(row.cell(column))) {
                    sizes.add(address, number);
                }
            }
            let place = || describe("column", &self.names(&[column]));
            if let Some(warning) = sizes.check(place, "csv", options.format.is_some())? {
                return Ok(Some(warning));
            }
        }
        Ok(None)
    }

    /// Says which columns are read.
    fn note(&self, shape: &Shape) -> String {
        let read = |columns: &[usize]| chosen_note("column", &self.names(columns));
        match *shape {
            Shape::Each(ref columns) => read(columns),
            Shape::Typed { value, .. } => read(&[value]),
            Shape::Span { start, end } => read(&[start, end]) + " as start and end",
            Shape::Network { address, length } => read(&[address, length]) + " as address and mask",
        }
    }

    fn names(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|at| self.name(*at)).collect()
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
            let most = |test: &dyn Fn(&Record) -> bool| self.mostly(at, test);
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
