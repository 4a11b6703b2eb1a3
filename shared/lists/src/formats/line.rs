//! One line of a plain list: a range, then perhaps a netmask, other fields and a comment.

use crate::finding::Finding;
use crate::left_out::Reason;
use crate::lines::without_comment;
use crate::meaning::cell::{parse_cell, strip_negation};
use crate::meaning::sizes::Sizes;
use crate::meaning::{indicator, words};
use crate::notation::{self, NotationError, WrittenRange, clean, parse_range};
use crate::rule::Action;

pub(super) struct Line {
    pub finding: Finding,
    /// The action that a word on the line names.
    pub says: Option<Action>,
    /// The first number after the range.
    pub number: Option<u32>,
}

impl Line {
    /// Reads a line that is no comment.
    pub fn parse(text: &str) -> Self {
        let original = text;
        let text = clean(text);
        let error = match notation::split_range(&text) {
            Ok((written, rest)) => return Self::with_fields(written, rest),
            Err(error) => error,
        };
        let from = |text: &str| {
            let (written, rest) = notation::split_range(text).ok()?;
            Some(Self::with_fields(written, rest))
        };
        let (word, rest) = text.split_once(is_separator).unwrap_or_default();
        let item = ["- ", "* ", "\u{2022} "].iter().find_map(|bullet| text.strip_prefix(bullet));
        let item = item.unwrap_or(&text);
        let (label, labelled) = item.split_once(": ").unwrap_or(("", item));
        let labelled = labelled.trim_ascii_start();
        if let Some(line) = strip_negation(&text).and_then(from) {
            line.finding.negated().into()
        } else if let Some((action, line)) = words::action(word).zip(from(rest.trim_ascii_start()))
        {
            Self { says: Some(action), ..line }
        } else if let Some(line) = from(labelled).filter(|_| original.contains("[.]")) {
            // Only its being defanged shows that an address after a bullet or label is a threat.
            Self { says: words::action_of_name(label).or(line.says), ..line }
        } else if is_other_indicator(&text) || is_other_indicator(labelled) && !has_address(label) {
            Finding::LeftOut(Reason::OtherIndicator).into()
        } else {
            Finding::from(Err(error)).into()
        }
    }

    fn with_fields(written: WrittenRange, rest: &str) -> Self {
        let (finding, rest) = match (notation::strip_port(rest), with_netmask(written, rest)) {
            (Some(rest), _) => (Finding::Endpoint(written), rest),
            (_, Some((network, rest))) => (network.into(), rest),
            _ => (Finding::Range(written), rest),
        };
        let fields = without_comment(rest);
        if fields.is_empty() {
            return finding.into();
        } else if let Some(Ok(number)) = fields.strip_prefix(is_separator).map(str::parse) {
            return Self { finding, says: None, number: Some(number) };
        }
        // In nginx's `geo` block, zero marks an address that is not to be refused.
        if fields.trim_ascii_start() == "0;" {
            return Self { finding, says: Some(Action::Allow), number: None };
        }
        match flaw(written, fields) {
            Some(flaw) => flaw.into(),
            None => Self {
                finding,
                says: words::first_action(fields.split(|c| is_separator(c) || c == '=')),
                number: has_digits(fields)
                    .then(|| split_fields(fields).find_map(Sizes::number))
                    .flatten(),
            },
        }
    }
}

impl From<Finding> for Line {
    fn from(finding: Finding) -> Self {
        Self { finding, says: None, number: None }
    }
}

/// Whether the line starts with an address. One that repeats it suggests start and end columns.
pub(super) fn is_typical(text: &str) -> bool {
    let mut fields = split_fields(text);
    let first = fields.next();
    Line::parse(text).finding.has_address()
        && first != fields.next()
        && first.and_then(words::action).is_none()
}

/// Why the fields after a range show that the line is not from a list.
fn flaw(written: WrittenRange, fields: &str) -> Option<Finding> {
    let is_host = || {
        notation::single(written.range)
            .is_ok_and(|host| host.is_unspecified() || host.is_loopback())
    };
    let is_another = |word| parse_range(word).is_ok_and(|other| other != written);
    Some(if !fields.starts_with(is_separator) {
        Err(NotationError::Trailing).into()
    } else if [" is ", " has ", " was "].iter().any(|verb| fields.starts_with(verb)) {
        Finding::invalid("a sentence, not an entry")
    } else if notation::may_be_range(fields)
        && split_fields(fields).map(|word| word.trim_start_matches('!')).any(is_another)
    {
        Finding::invalid("more than one address on the line")
    } else if fields.contains("] \"") {
        Finding::invalid("a line of a web server's log")
    } else if is_host() && fields.contains('.') {
        Finding::invalid("a line of a hosts file, which blocks a name and not this address")
    } else {
        return None;
    })
}

/// Whether the text starts with a domain or the like, and has no address.
fn is_other_indicator(text: &str) -> bool {
    split_fields(text).next().is_some_and(indicator::is_other) && !has_address(text)
}

fn has_digits(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

fn has_address(text: &str) -> bool {
    split_fields(text).any(|word| parse_cell(word.trim_matches(['(', ')', ':'])).has_address())
}

fn split_fields(text: &str) -> impl Iterator<Item = &str> {
    let fields = text.split(is_separator).map(|field| field.trim_matches(['"', '\'']));
    fields.filter(|field| !field.is_empty())
}

fn is_separator(character: char) -> bool {
    matches!(character, ' ' | '\t' | ',' | ';' | '|')
}

/// Reads `192.0.2.0 255.255.255.0` and `192.0.2.0 netmask 255.255.255.0`.
fn with_netmask(
    written: WrittenRange,
    rest: &str,
) -> Option<(Result<WrittenRange, NotationError>, &str)> {
    let field = rest.strip_prefix(is_separator)?.trim_start_matches([' ', '\t', ',']);
    let field = field.strip_prefix("netmask ").or(field.strip_prefix("mask ")).unwrap_or(field);
    let (length, rest) = notation::split_netmask(field)?;
    let address = notation::single(written.range).ok().filter(|address| address.is_ipv4())?;
    Some((notation::network(address, length), rest))
}
