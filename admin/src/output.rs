//! Results on standard output, everything else on standard error, and the exit status.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use blindwall_protocol::identity::Name;
use blindwall_protocol::roster::{Pending, Roster};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// An update was proposed, and may or may not have taken effect.
#[derive(Debug, thiserror::Error)]
#[error(
    "the outcome is unknown: {0}. The update takes effect everywhere or nowhere; once `blindwall status` \
     is healthy, `blindwall list` shows which, and running the command again is safe"
)]
pub struct UnknownOutcome(pub &'static str);

/// A change has been approved, by too few admins so far.
#[derive(Debug, Serialize, thiserror::Error)]
#[error(
    "{change}: approved by {}, and it needs {needed} admins. Another can run: blindwall approve {id}",
    joined(approvers)
)]
pub struct Awaiting {
    id: String,
    change: String,
    approvers: Vec<Name>,
    needed: usize,
}

impl Awaiting {
    pub fn new(pending: &Pending, roster: &Roster) -> Self {
        Self {
            id: pending.id(),
            change: pending.change.to_string(),
            approvers: pending.approvers.iter().map(|(name, _)| *name).collect(),
            needed: roster.charter.approvals_needed(),
        }
    }

    /// Every change that waits.
    pub fn all(roster: &Roster) -> Vec<Self> {
        roster.pending.iter().map(|pending| Self::new(pending, roster)).collect()
    }
}

/// The arguments make no sense together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadUsage(pub String);

pub fn finish(result: anyhow::Result<()>, form: Form) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(awaiting) = error.downcast_ref::<Awaiting>() {
        form.show(&BTreeMap::from([("pending", awaiting)]), || say(awaiting));
        return ExitCode::from(4);
    }
    // As in `blindwall list | head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    note(format_args!("error: {error:#}"));
    ExitCode::from(match error {
        _ if error.is::<UnknownOutcome>() => 3,
        _ if error.is::<BadUsage>() => 2,
        _ => 1,
    })
}

/// How a command prints its result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Text,
    /// One object, on one line.
    Json,
}

impl Form {
    /// Prints a result as JSON, or has `text` print it for people.
    pub fn show(self, json: &impl Serialize, text: impl FnOnce()) {
        match self {
            Self::Text => text(),
            Self::Json => say(serde_json::to_string(json).expect("results have no odd keys")),
        }
    }
}

/// Reports what was done. It is done whether or not anyone reads this, so a closed stream is no error.
pub fn say(result: impl Display) {
    let _ = writeln!(io::stdout(), "{result}");
}

/// Asks a yes-or-no question of the person at the terminal. None if there is no such person.
pub fn confirm(question: impl Display) -> Option<bool> {
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        return None;
    }
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    let _ = io::stdin().read_line(&mut answer);
    Some(["y", "yes"].contains(&&*answer.trim().to_lowercase()))
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// `1 rule`, `2 rules`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn joined(names: &[Name]) -> String {
    Vec::from_iter(names.iter().map(Name::to_string)).join(", ")
}

/// A bar for work on this many bytes. It shows on a terminal, and only for work that takes a while.
pub fn progress(action: &'static str, bytes: usize) -> ProgressBar {
    if bytes < 8 << 20 {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}")
        .expect("the template is a constant");
    ProgressBar::new(bytes as u64)
        .with_style(style)
        .with_message(action)
        .with_finish(ProgressFinish::AndClear)
}
