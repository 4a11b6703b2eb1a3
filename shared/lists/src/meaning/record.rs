//! What the other cells of a row, or fields of an object, say about its address.

use super::names::Role;
use super::words;
use crate::finding::Standing;
use crate::left_out::Reason;
use crate::options::Options;
use crate::rule::Action;
use crate::time::{millis, parse_time, parse_time_left};

/// Whose conventions a record follows, in JSON or in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    General,
    Stix,
    Misp,
    CrowdSec,
}

impl Dialect {
    /// Tells it from the roles that a record's fields have.
    pub fn of(has: impl Fn(Role) -> bool) -> Self {
        let from_api = has(Role::Scope) && has(Role::Value);
        let from_cscli = has(Role::Action) && has(Role::SimulatedIf);
        if has(Role::TimeLeft) && (from_api || from_cscli) {
            Self::CrowdSec
        } else if has(Role::ToIds) && has(Role::Kind) && has(Role::Value) {
            Self::Misp
        } else {
            Self::General
        }
    }

    /// The note that tells the operator of it.
    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::General => None,
            Self::Stix => Some("read as STIX indicators"),
            Self::Misp => Some("read as MISP attributes"),
            Self::CrowdSec => Some("read as CrowdSec decisions"),
        }
    }
}

/// What a record says.
#[derive(Clone, Copy, Default)]
pub(crate) struct Meaning {
    pub standing: Option<Standing>,
    /// The standing of records nested in it. A reply's `"status": "ok"` is not about those.
    pub for_nested: Option<Standing>,
    pub deadline: Option<u64>,
}

impl Meaning {
    pub fn of<'a>(
        cells: impl Iterator<Item = (Role, &'a str)>,
        dialect: Dialect,
        options: &Options,
    ) -> Self {
        let mut meaning = Self::default();
        for (role, text) in cells.filter(|(_, text)| !text.is_empty()) {
            let standing = match (role, dialect) {
                (Role::ValidFrom | Role::ValidUntil, _) | (Role::TimeLeft, Dialect::CrowdSec) => {
                    meaning.read_time(role, text, dialect, options.now())
                }
                _ => standing(role, text, dialect, options),
            };
            meaning.standing = stronger(meaning.standing, standing);
            if standing.is_some() && !may_describe_reply(role, text) {
                meaning.for_nested = stronger(meaning.for_nested, standing);
            }
        }
        meaning
    }

    fn read_time(
        &mut self,
        role: Role,
        text: &str,
        dialect: Dialect,
        now: u64,
    ) -> Option<Standing> {
        let time = match role {
            Role::TimeLeft => parse_time_left(text).map(|left| now.saturating_add(millis(left))),
            _ => parse_time(text).map(millis),
        };
        match (role, time) {
            (_, None) if dialect == Dialect::General => None,
            (_, None) => Some(Standing::Invalid("its time or duration cannot be read")),
            (Role::ValidFrom, Some(start)) => {
                (start > now).then_some(Standing::LeftOut(Reason::NotYetValid))
            }
            (_, Some(end)) => {
                self.deadline = Some(end);
                (end <= now).then_some(Standing::LeftOut(Reason::Expired))
            }
        }
    }
}

/// What one cell says.
fn standing(role: Role, text: &str, dialect: Dialect, options: &Options) -> Option<Standing> {
    let flag = |value| words::flag(text) == Some(value);
    let left_out = |applies: bool, reason| applies.then_some(Standing::LeftOut(reason));
    match role {
        Role::ToIds | Role::WithdrawnIf | Role::SimulatedIf
            if dialect != Dialect::General && words::flag(text).is_none() =>
        {
            Some(Standing::Invalid("a flag is neither true nor false"))
        }
        Role::AllowedIf => flag(true).then_some(Standing::Says(Action::Allow)),
        Role::NegatedIf => flag(true).then_some(Standing::Negated),
        Role::WithdrawnIf => left_out(flag(true), Reason::Withdrawn),
        Role::WithdrawnUnless => left_out(flag(false), Reason::Withdrawn),
        Role::SimulatedIf => left_out(flag(true), Reason::NotABan),
        Role::BannedIf => left_out(flag(false) && options.action == Action::Block, Reason::NotABan),
        Role::ToIds => left_out(flag(false) && !options.ignore_to_ids, Reason::ToIdsFalse),
        Role::Category if text == "Targeting data" => Some(Standing::LeftOut(Reason::Victim)),
        Role::Action | Role::Kind if dialect == Dialect::CrowdSec => {
            left_out(words::squeeze(text) != "ban", Reason::NotABan)
        }
        Role::Action | Role::Kind if words::is_mild(text) => {
            Some(Standing::LeftOut(Reason::NotABan))
        }
        Role::Action | Role::Status => words::action_of_name(text).map(Standing::Says),
        Role::Unrelated | Role::Value => None,
        _ if matches!(text, "!" | "!=") => Some(Standing::Negated),
        _ => words::action(text).map(Standing::Says),
    }
}

/// Whether a word could be a reply's status or count, rather than a verdict on what it contains.
fn may_describe_reply(role: Role, text: &str) -> bool {
    let is_vague = ["ok", "pass", "accepted", "0", "1"].contains(&&*words::squeeze(text));
    role != Role::Action && is_vague || role == Role::Status && words::action(text).is_none()
}

/// Of two things that one record says, the one that counts. Nothing outweighs a reason not to block.
pub(crate) fn stronger(one: Option<Standing>, other: Option<Standing>) -> Option<Standing> {
    let weight = |standing: Option<Standing>| match standing {
        None => 0,
        Some(Standing::Says(Action::Block) | Standing::PartlySays(_)) => 1,
        Some(Standing::Says(Action::Allow) | Standing::Negated) => 2,
        Some(Standing::Invalid(_)) => 3,
        Some(Standing::LeftOut(Reason::ToIdsFalse)) => 4,
        Some(Standing::LeftOut(_)) => 5,
    };
    if weight(other) > weight(one) { other } else { one }
}
