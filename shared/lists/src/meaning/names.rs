//! What publishers call their columns and fields.

use super::words::{self, squeeze};
use crate::rule::Action;

/// What a column's name says of its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The first address of a range.
    Start,
    /// The last address of a range.
    End,
    /// The type of each indicator.
    Kind,
    /// The same in CrowdSec, whose `type` is the action.
    Scope,
    /// Indicators of any type.
    Value,
    /// What to do with the address.
    Action,
    /// What has been done with it, or which list it is on.
    Status,
    /// True if the address is allowed.
    AllowedIf,
    /// True if the address is negated.
    NegatedIf,
    /// True if the record is withdrawn.
    WithdrawnIf,
    /// False if the record is withdrawn.
    WithdrawnUnless,
    /// True if the ban is not for real.
    SimulatedIf,
    /// False if the address is not banned.
    BannedIf,
    /// MISP's flag for what is fit to act on.
    ToIds,
    /// MISP's category.
    Category,
    ValidFrom,
    ValidUntil,
    /// CrowdSec's time left.
    TimeLeft,
    /// A word such as `OK` or `allow` here is not about the record's address.
    Unrelated,
    Unknown,
}

pub(crate) fn role(name: &str) -> Role {
    let name = squeeze(name);
    match name.as_str() {
        "type" | "ioctype" | "indicatortype" | "attributetype" | "entitytype" => Role::Kind,
        "observabletype" => Role::Kind,
        "scope" => Role::Scope,
        "value" | "indicator" | "ioc" | "iocvalue" | "indicatorvalue" | "attributevalue" => {
            Role::Value
        }
        "data" | "artifact" | "observable" | "observablevalue" => Role::Value,
        "action" | "mode" | "verdict" | "policy" | "decision" | "disposition" => Role::Action,
        "status" | "list" | "listname" | "listtype" | "access" | "rule" => Role::Status,
        "toids" | "attributetoids" => Role::ToIds,
        "category" | "attributecategory" => Role::Category,
        "validfrom" => Role::ValidFrom,
        "validuntil" => Role::ValidUntil,
        "duration" | "expiration" => Role::TimeLeft,
        // Oklahoma is OK.
        "region" | "regioncode" | "statecode" | "province" => Role::Unrelated,
        name if name.starts_with("default") => Role::Unrelated,
        name => flag_role(name).unwrap_or_else(|| end_role(name)),
    }
}

fn flag_role(name: &str) -> Option<Role> {
    let name = name.strip_prefix("is").or(name.strip_prefix("meta")).unwrap_or(name);
    Some(match (name, words::action_of_squeezed(name)) {
        ("negate" | "negated" | "not" | "invert" | "inverted", _) => Role::NegatedIf,
        ("revoked" | "deleted" | "remove" | "removed" | "disabled" | "expired", _) => {
            Role::WithdrawnIf
        }
        ("enabled" | "active", _) => Role::WithdrawnUnless,
        ("simulated", _) => Role::SimulatedIf,
        // `"ok": true` is how a reply says that the request worked.
        ("ok", _) => return None,
        // A column of this name says whether Spamhaus's DROP has the address too.
        ("drop", _) => return None,
        ("falsepositive", _) | (_, Some(Action::Allow)) => Role::AllowedIf,
        ("malicious", _) | (_, Some(Action::Block)) => Role::BannedIf,
        _ => return None,
    })
}

fn end_role(mut name: &str) -> Role {
    const FILLERS: [&str; 9] =
        ["address", "addr", "ipv4", "ipv6", "ip", "range", "net", "block", "of"];
    while let Some(rest) =
        FILLERS.iter().find_map(|filler| name.strip_prefix(filler).or(name.strip_suffix(filler)))
    {
        name = rest;
    }
    match name {
        "start" | "starting" | "first" | "begin" | "low" | "from" => Role::Start,
        "end" | "ending" | "last" | "stop" | "high" | "to" => Role::End,
        _ => Role::Unknown,
    }
}

/// `from` and `to` may as well be the two ends of a connection.
pub(crate) fn may_be_sender(name: &str) -> bool {
    squeeze(name).starts_with("from")
}

/// Whether a number in this column is a prefix length.
///
/// A vague name counts only where the address is `aligned` to that length.
pub(crate) fn is_length(name: &str, aligned: bool) -> bool {
    let name = squeeze(name);
    let vague = ["cidr", "subnet", "len", "length", "bits"];
    name.contains("mask") || name.contains("prefix") || aligned && vague.contains(&&*name)
}

/// Whether a cell could head a column of addresses.
pub(crate) fn is_heading(name: &str) -> bool {
    const STARTS: [&str; 9] =
        ["ip", "addr", "cidr", "net", "subnet", "prefix", "host", "range", "source"];
    let lower = name.to_ascii_lowercase();
    let words: Vec<_> = lower.split([' ', '_', '-', '/']).filter(|word| !word.is_empty()).collect();
    let telling = |word: &&str| word.ends_with("ip") || STARTS.iter().any(|s| word.starts_with(s));
    let plain = words.len() <= 3 && !words.contains(&"your") && !name.contains(['.', ':']);
    plain && words.iter().any(telling)
        || matches!(role(name), Role::Start | Role::End | Role::Value)
}

/// Which of these columns or fields best says why a record is listed.
pub(crate) fn description(names: impl IntoIterator<Item = impl AsRef<str>>) -> Option<usize> {
    const BEST_FIRST: [&str; 13] = [
        "comment",
        "comments",
        "description",
        "metadesc",
        "reason",
        "note",
        "notes",
        "sblid",
        "scenario",
        "malwareprintable",
        "malware",
        "threattype",
        "name",
    ];
    let rank = |name: &str| BEST_FIRST.iter().position(|known| *known == name);
    let ranked = names.into_iter().map(|name| rank(&squeeze(name.as_ref()))).enumerate();
    ranked.filter_map(|(at, rank)| Some((rank?, at))).min().map(|(_, at)| at)
}

/// Whether the names are equal but for case, spaces and punctuation.
pub(crate) fn same(one: &str, other: &str) -> bool {
    one == other || squeeze(one) == squeeze(other) && !squeeze(one).is_empty()
}
