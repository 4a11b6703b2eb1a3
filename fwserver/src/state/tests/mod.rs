//! What a dishonest server or member might try to get past an honest voter.

mod lineage;
mod orders;
mod pruning;
mod roster;

use super::Invalid;
use super::samples::Sample;

#[track_caller]
fn assert_refused(result: Result<Sample, Invalid>, reason: impl Into<Invalid>) {
    assert_eq!(result.map(drop), Err(reason.into()));
}
