//! Addresses that wait for the objects around them to end.
//!
//! In `{"rule": {"ip": "192.0.2.7"}, "mode": "whitelist"}` the verdict comes after the address.

use std::collections::VecDeque;

use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::formats::columns::Columns;
use crate::meaning::words;
use crate::rule::Action;

/// The most addresses that wait. Older ones are counted as they stand.
const MAX_WAITING: usize = 1 << 16;

pub(super) struct Address {
    pub column: String,
    pub line: u64,
    pub finding: Finding,
    pub comment: Option<String>,
    pub deadline: Option<u64>,
    /// Its own record named an action, so one further out is only a default.
    pub has_action: bool,
}

#[derive(Default)]
pub(super) struct Waiting {
    addresses: VecDeque<Address>,
    /// How many have been passed on to their columns.
    released: usize,
}

impl Waiting {
    /// A mark for [`Self::apply`], which stands before any address that is added later.
    pub fn mark(&self) -> usize {
        self.released + self.addresses.len()
    }

    pub fn push(&mut self, address: Address, columns: &mut Columns) -> Result<(), Cause> {
        self.addresses.push_back(address);
        self.release(MAX_WAITING, columns)
    }

    /// Applies what an object says to the addresses that were found since it began.
    pub fn apply(&mut self, since: usize, stance: Stance, wanted: Action) -> Result<(), Cause> {
        let names_action = matches!(stance, Stance::Says(_));
        if since < self.released && stance != Stance::Says(wanted) {
            let what = "JSON that marks very many addresses at once as not to be listed";
            return Err(Cause::NotAList(what, "take that part out"));
        }
        for address in self.addresses.range_mut(since.saturating_sub(self.released)..) {
            let key = address.column.rsplit('.').next().unwrap_or_default();
            let overruled = || address.has_action || words::action_of_name(key).is_some();
            if !(names_action && overruled()) {
                address.finding = address.finding.given(Some(stance), wanted);
                address.has_action |= names_action;
            }
        }
        Ok(())
    }

    /// Passes on all but the newest `keep`.
    pub fn release(&mut self, keep: usize, columns: &mut Columns) -> Result<(), Cause> {
        for address in self.addresses.drain(..self.addresses.len().saturating_sub(keep)) {
            let details =
                Details { comment: address.comment.as_deref(), deadline: address.deadline };
            columns.add_with(&address.column, address.line, address.finding, details)?;
            self.released += 1;
        }
        Ok(())
    }
}
