//! CSV and its kin, once their [`Layout`] is known.

use std::io::Read;

use super::cell::{join_ends, join_length, parse_cell, parse_typed};
use super::layout::{Layout, Shape};
use super::rows::{Row, Rows};
use crate::error::Cause;
use crate::lines;
use crate::options::Options;
use crate::tally::{Finding, Tally};

pub(super) fn read(
    input: &mut dyn Read,
    layout: &Layout,
    options: &Options,
) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    tally.warnings.extend(layout.warning.map(Into::into));
    let description = layout.description.filter(|_| options.comments);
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
            Some(row) => {
                add_row(&mut tally, &row, &layout.shape, description.map(|at| row.cell(at)))
            }
            None => Ok(()),
        }
    })?;
    rows.open_since.map_or(Ok(tally), |line| Err(Cause::OpenQuote(line)))
}

fn add_row(
    tally: &mut Tally,
    row: &Row,
    shape: &Shape,
    comment: Option<&str>,
) -> Result<(), Cause> {
    let finding = match *shape {
        Shape::Span { start, end } => join_ends(row.cell(start), row.cell(end)),
        Shape::Network { address, length } => join_length(row.cell(address), row.cell(length)),
        Shape::Typed { value, kind } => parse_typed(row.cell(value), row.cell(kind)),
        Shape::Each(ref columns) => {
            let mut cells = columns.iter().map(|at| row.cell(*at)).filter(|c| !c.is_empty());
            let Some(first) = cells.next() else {
                return tally.add(row.line, Finding::invalid("the address column is empty"));
            };
            cells.try_for_each(|cell| tally.add_commented(row.line, parse_cell(cell), comment))?;
            parse_cell(first)
        }
    };
    tally.add_commented(row.line, finding, comment)
}
