//! What one line, cell or value turned out to be.

use blindwall_filter::Range;

use crate::left_out::Reason;
use crate::notation::{NotationError, WrittenRange};
use crate::rule::Action;
use crate::skipped::Flaw;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Finding {
    Range(WrittenRange),
    /// An address that came with a port.
    Endpoint(WrittenRange),
    /// Addresses that the source says must not be listed.
    Exception(Exception),
    /// Valid in its format, but not to be listed.
    LeftOut(Reason),
    Invalid(Flaw),
}

/// Addresses that are cut out of every listed range that is no narrower.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Exception {
    pub range: Range,
    pub reason: Reason,
    /// It also cancels the narrower ranges after it, as a firewall's first match does.
    pub cancels_later: bool,
}

/// What the rest of a record says about the addresses in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stance {
    Says(Action),
    /// It says so only of some traffic, such as that to one port.
    PartlySays(Action),
    Negated,
    LeftOut(Reason),
    Invalid(&'static str),
}

impl Stance {
    /// What a firewall's rule says of an address that it matches or, if `negated`, passes over.
    pub fn of_rule(action: Option<Action>, negated: bool, partial: bool) -> Self {
        match action {
            None => Self::LeftOut(Reason::NotABan),
            Some(Action::Block) if negated => Self::Negated,
            Some(Action::Allow) if negated => Self::LeftOut(Reason::Negated),
            Some(action) if partial => Self::PartlySays(action),
            Some(action) => Self::Says(action),
        }
    }
}

impl Finding {
    pub fn invalid(why: &'static str) -> Self {
        Self::Invalid(Flaw::Format(why))
    }

    /// The range to list, if there is one.
    pub fn written(self) -> Option<WrittenRange> {
        match self {
            Self::Range(written) | Self::Endpoint(written) => Some(written),
            Self::Exception(_) | Self::LeftOut(_) | Self::Invalid(_) => None,
        }
    }

    /// Whether it has an address, listed or not.
    pub fn has_address(self) -> bool {
        match self {
            Self::Range(_) | Self::Endpoint(_) | Self::Exception(_) => true,
            Self::LeftOut(reason) => reason.has_address(),
            Self::Invalid(_) => false,
        }
    }

    /// Marks a range as meant for some ports only.
    pub fn with_port(self) -> Self {
        self.written().map_or(self, Self::Endpoint)
    }

    pub fn negated(self) -> Self {
        self.given(Some(Stance::Negated), Action::Block)
    }

    /// Applies what the record says, for a caller that will give every range the `wanted` action.
    pub fn given(self, stance: Option<Stance>, wanted: Action) -> Self {
        let (Some(WrittenRange { range, .. }), Some(stance)) = (self.written(), stance) else {
            return self;
        };
        let except =
            |reason, cancels_later| Self::Exception(Exception { range, reason, cancels_later });
        let marked = if wanted == Action::Block { Reason::Allowed } else { Reason::Blocked };
        match stance {
            Stance::Says(action) if action == wanted => self,
            // A row about all addresses is the default for what no other row names.
            Stance::Says(Action::Allow) => except(marked, range.prefix_length() != Some(0)),
            Stance::Says(Action::Block) => except(marked, false),
            Stance::PartlySays(action) if action == wanted => Self::LeftOut(Reason::Conditional),
            Stance::PartlySays(_) => except(marked, false),
            Stance::Negated => except(Reason::Negated, false),
            Stance::LeftOut(reason) => Self::LeftOut(reason),
            Stance::Invalid(why) => Self::invalid(why),
        }
    }
}

impl From<Result<WrittenRange, NotationError>> for Finding {
    fn from(result: Result<WrittenRange, NotationError>) -> Self {
        result.map_or_else(|error| Self::Invalid(error.into()), Self::Range)
    }
}

/// What a record says besides, which goes with its range.
#[derive(Clone, Copy, Default)]
pub(crate) struct Details<'a> {
    pub comment: Option<&'a str>,
    /// In Unix milliseconds.
    pub deadline: Option<u64>,
}

impl<'a> Details<'a> {
    pub fn comment(comment: Option<&'a str>) -> Self {
        Self { comment, deadline: None }
    }
}
