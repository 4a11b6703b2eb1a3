//! What the other cells of a row, or fields of an object, say about its address.

use super::names::Role;
use super::words;
use crate::finding::Stance;
use crate::left_out::Reason;
use crate::options::Options;
use crate::rule::Action;
use crate::time::{millis, parse_time, parse_time_left};

/// Whose conventions a record follows, in JSON or in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Convention {
    General,
    Stix,
    Misp,
    CrowdSec,
}

impl Convention {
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
    pub stance: Option<Stance>,
    /// The stance of records nested in it. A reply's `"status": "ok"` is not about those.
    pub for_nested: Option<Stance>,
    pub deadline: Option<u64>,
}

impl Meaning {
    pub fn of<'a>(
        cells: impl Iterator<Item = (Role, &'a str)>,
        convention: Convention,
        options: &Options,
    ) -> Self {
        let mut meaning = Self::default();
        for (role, text) in cells.filter(|(_, text)| !text.is_empty()) {
            let stance = match (role, convention) {
                (Role::ValidFrom | Role::ValidUntil, _)
                | (Role::TimeLeft, Convention::CrowdSec) => {
                    meaning.read_time(role, text, convention, options.now())
                }
                _ => stance(role, text, convention, options),
            };
            meaning.stance = stronger(meaning.stance, stance);
            if stance.is_some() && !may_describe_reply(role, text) {
                meaning.for_nested = stronger(meaning.for_nested, stance);
            }
        }
        meaning
    }

    fn read_time(
        &mut self,
        role: Role,
        text: &str,
        convention: Convention,
        now: u64,
    ) -> Option<Stance> {
        let time = match role {
            Role::TimeLeft => parse_time_left(text).map(|left| now.saturating_add(millis(left))),
            _ => parse_time(text).map(millis),
        };
        match (role, time) {
            (_, None) if convention == Convention::General => None,
            (_, None) => Some(Stance::Invalid("its time or duration cannot be read")),
            (Role::ValidFrom, Some(start)) => {
                (start > now).then_some(Stance::LeftOut(Reason::NotYetValid))
            }
            (_, Some(end)) => {
                self.deadline = Some(end);
                (end <= now).then_some(Stance::LeftOut(Reason::Expired))
            }
        }
    }
}

/// What one cell says.
fn stance(role: Role, text: &str, convention: Convention, options: &Options) -> Option<Stance> {
    let flag = |value| words::flag(text) == Some(value);
    let left_out = |applies: bool, reason| applies.then_some(Stance::LeftOut(reason));
    match role {
        Role::ToIds | Role::WithdrawnIf | Role::SimulatedIf
            if convention != Convention::General && words::flag(text).is_none() =>
        {
            Some(Stance::Invalid("a flag is neither true nor false"))
        }
        Role::AllowedIf => flag(true).then_some(Stance::Says(Action::Allow)),
        Role::NegatedIf => flag(true).then_some(Stance::Negated),
        Role::WithdrawnIf => left_out(flag(true), Reason::Withdrawn),
        Role::WithdrawnUnless => left_out(flag(false), Reason::Withdrawn),
        Role::SimulatedIf => left_out(flag(true), Reason::NotABan),
        Role::BannedIf => left_out(flag(false) && options.action == Action::Block, Reason::NotABan),
        Role::ToIds => left_out(flag(false) && !options.ignore_to_ids, Reason::ToIdsFalse),
        Role::Category if text == "Targeting data" => Some(Stance::LeftOut(Reason::Victim)),
        Role::Action | Role::Kind if convention == Convention::CrowdSec => {
            left_out(words::squeeze(text) != "ban", Reason::NotABan)
        }
        Role::Action | Role::Kind if words::is_mild(text) => Some(Stance::LeftOut(Reason::NotABan)),
        Role::Action | Role::Status => words::action_of_name(text).map(Stance::Says),
        Role::Unrelated | Role::Value => None,
        _ if matches!(text, "!" | "!=") => Some(Stance::Negated),
        _ => words::action(text).map(Stance::Says),
    }
}

/// Whether a word could be a reply's status or count, rather than a verdict on what it contains.
fn may_describe_reply(role: Role, text: &str) -> bool {
    let is_vague = ["ok", "pass", "accepted", "0", "1"].contains(&&*words::squeeze(text));
    role != Role::Action && is_vague || role == Role::Status && words::action(text).is_none()
}

/// Of two things that one record says, the one that counts. Nothing outweighs a reason not to block.
pub(crate) fn stronger(one: Option<Stance>, other: Option<Stance>) -> Option<Stance> {
    let weight = |stance: Option<Stance>| match stance {
        None => 0,
        Some(Stance::Says(Action::Block) | Stance::PartlySays(_)) => 1,
        Some(Stance::Says(Action::Allow) | Stance::Negated) => 2,
        Some(Stance::Invalid(_)) => 3,
        Some(Stance::LeftOut(Reason::ToIdsFalse)) => 4,
        Some(Stance::LeftOut(_)) => 5,
    };
    if weight(other) > weight(one) { other } else { one }
}
