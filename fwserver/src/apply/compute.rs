//! Working out, with the other servers, what a patch or a lapse does to our shares.

use std::sync::Arc;

use blindwall_filter::{Adjustment, ComputeError, Place, SlotShares};
use blindwall_mpc::{Context, Scheme};
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::Write;

use crate::state::{Decided, Work};
use crate::store::{Diff, Memory};

/// Why an update that the log decided cannot be applied here.
#[derive(Debug, thiserror::Error)]
pub enum Unappliable {
    #[error("our part of the patch does not match its pages and timers")]
    Mismatch,
    #[error("the shares that undo a timed rule are missing")]
    NoUndoing,
    #[error(transparent)]
    Filter(#[from] ComputeError),
}

/// The diff that takes the shares in `memory` to a decided version, which must be their next. It
/// waits on nothing but the context's channel.
pub async fn diff(
    scheme: &dyn Scheme,
    context: &mut Context<'_>,
    memory: &Memory,
    decided: &Decided,
) -> Result<Diff, Unappliable> {
    let head = decided.head();
    let filter = head.deal.layout.filter;
    let offsets = head.deal.layout.offsets(scheme.lanes());
    let mut diff = Diff::default();
    let mut adjustments: Vec<(&[Place], Arc<Adjustment>)> = Vec::new();
    match &decided.work {
        Work::Patch { entries, timers, cancelled, shares } => {
            let sizes =
                timers.iter().map(|timer| filter.adjustment_len(scheme, timer.entries.len()));
            let undoings_fit = sizes.eq(shares.undoings.iter().map(|it| it.as_bytes().len()));
            if head.rewritten.len() != shares.pages.len() || !undoings_fit {
                return Err(Unappliable::Mismatch);
            }
            for (&page, elements) in head.rewritten.iter().zip(&shares.pages) {
                let place = offsets.page(page).filter(|_| elements.len() == PAGE);
                let offset = place.ok_or(Unappliable::Mismatch)?.start as u64;
                diff.writes.push(Write { offset, elements: elements.clone() });
            }
            diff.undoings.extend(cancelled.iter().map(|&id| (id, None)));
            let added = shares.undoings.iter().map(|undoing| Some(Arc::new(undoing.clone())));
            diff.undoings.extend(timers.iter().map(|timer| timer.id).zip(added));
            adjustments.push((entries, Arc::new(shares.adjustment.clone())));
        }
        Work::Lapse(timers) => {
            for timer in timers {
                let undoing = memory.with_current(|shares| shares.undoings.get(&timer.id).cloned());
                adjustments.push((&timer.entries, undoing.ok_or(Unappliable::NoUndoing)?));
                diff.undoings.insert(timer.id, None);
            }
        }
        Work::Pause | Work::Grant | Work::Deal | Work::Unknown => {}
    }

    let stored = |slot| memory.with_current(|shares| shares.slot(slot));
    let mut changed = SlotShares::new();
    for (entries, adjustment) in adjustments {
        filter.adjust(scheme, context, entries, &adjustment, stored, &mut changed).await?;
    }
    diff.writes.extend(changed.into_iter().map(|(slot, share)| Write {
        offset: offsets.slot(slot).start as u64,
        elements: share.into(),
    }));
    Ok(diff)
}
