//! CSV and its kin, once their [`Layout`] is known.

mod grid;
mod layout;
mod rows;

use std::io::Read;

use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::lines;
use crate::meaning::cell::{join_ends, join_length, parse_cell, parse_typed};
use crate::meaning::names::Role;
use crate::meaning::record::{Convention, Meaning};
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;
pub(super) use layout::Layout;
use layout::Shape;
use rows::{Row, Rows};

pub(super) fn read(
    input: &mut dyn Read,
    layout: &Layout,
    options: &Options,
) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    tally.notes.clone_from(&layout.notes);
    tally.warnings.clone_from(&layout.warnings);
    let mut rows = Rows::new(layout.separator);
    let fits = |row: &Row| layout.roles.is_empty() || layout.roles.len() == row.cells.len();
    lines::for_each(input, |number, line| {
        if number < layout.first_line {
            return Ok(());
        }
        match rows.feed(number, line)? {
            // A stray quote swallows the lines up to the next one.
            Some(row) if row.line != number && !fits(&row) => Err(Cause::OpenQuote(row.line)),
            Some(row) => add_row(&mut tally, &row, layout, options),
            None => Ok(()),
        }
    })?;
    rows.open_since.map_or(Ok(tally), |line| Err(Cause::OpenQuote(line)))
}

fn add_row(tally: &mut Tally, row: &Row, layout: &Layout, options: &Options) -> Result<(), Cause> {
    let roles = layout.roles.iter().copied().chain(std::iter::repeat(Role::Unknown));
    let meaning = Meaning::of(roles.zip(row.cells.iter().copied()), layout.convention, options);
    let comment = layout.description.filter(|_| options.comments).map(|at| row.cell(at));
    let details = Details { comment, deadline: meaning.deadline };
    let filled = |columns: &'_ [usize]| -> Vec<&str> {
        columns.iter().map(|at| row.cell(*at)).filter(|cell| !cell.is_empty()).collect()
    };

    let allowed = filled(&layout.allowed);
    for cell in &allowed {
        let finding = parse_cell(cell).given(Some(Stance::Says(Action::Allow)), options.action);
        tally.add(row.line, finding)?;
    }
    let mut add = |finding: Finding| {
        tally.add_with(row.line, finding.given(meaning.stance, options.action), details)
    };
    match layout.shape {
        Shape::Span { start, end } => add(join_ends(row.cell(start), row.cell(end))),
        Shape::Network { address, length } => add(join_length(row.cell(address), row.cell(length))),
        Shape::Typed { value, kind } => {
            add(parse_typed(row.cell(value), row.cell(kind), layout.convention == Convention::Misp))
        }
        Shape::Each(ref columns) => match filled(columns)[..] {
            [] if allowed.is_empty() => add(Finding::invalid("the address column is empty")),
            ref cells => cells.iter().try_for_each(|cell| add(parse_in(layout.convention, cell))),
        },
    }
}

/// CrowdSec's table has decisions on other things too, such as `Country:ZZ`.
fn parse_in(convention: Convention, cell: &str) -> Finding {
    match (convention, cell.split_once(':')) {
        (Convention::CrowdSec, Some((scope, value))) if !parse_cell(cell).has_address() => {
            parse_typed(value, scope, true)
        }
        _ => parse_cell(cell),
    }
}
