//! Rules as `--json` prints them.

use std::time::{Duration, UNIX_EPOCH};

use blindwall_lists::Rule;
use blindwall_protocol::identity::Name;
use serde::Serialize;

#[derive(Serialize)]
pub struct JsonRule<'a> {
    range: String,
    list: &'a str,
    action: String,
    until: Option<String>,
    comment: Option<&'a str>,
}

pub fn rules<'a>(rules: impl IntoIterator<Item = &'a Rule>) -> Vec<JsonRule<'a>> {
    let json = |rule: &'a Rule| JsonRule {
        range: rule.range.to_string(),
        list: rule.list.as_str(),
        action: rule.action.to_string(),
        until: rule
            .deadline
            .map(|deadline| humantime::format_rfc3339_millis(time(deadline)).to_string()),
        comment: rule.comment.as_ref().map(|comment| comment.as_str()),
    };
    rules.into_iter().map(json).collect()
}

/// A rule with its origin, if that is known.
#[derive(Serialize)]
pub struct TracedRule<'a> {
    #[serde(flatten)]
    rule: JsonRule<'a>,
    added_by: Option<Name>,
    added_at: Option<String>,
}

pub fn traced_rules(all: &[Rule]) -> Vec<TracedRule<'_>> {
    let traced = rules(all).into_iter().zip(all).map(|(json, rule)| {
        let (added_by, added_at) = origin(rule).unzip();
        TracedRule { rule: json, added_by, added_at }
    });
    traced.collect()
}

/// Who added a rule, and when.
pub fn origin(rule: &Rule) -> Option<(Name, String)> {
    let stamp = rule.origin.stamp?;
    Some((borsh::from_slice(&stamp.author).ok()?, timestamp(stamp.time.into())))
}

/// A time in Unix seconds, in RFC 3339.
pub fn timestamp(unix_seconds: u64) -> String {
    humantime::format_rfc3339_seconds(time(unix_seconds.saturating_mul(1000))).to_string()
}

/// RFC 3339 ends with the year 9999.
fn time(unix_millis: u64) -> std::time::SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_millis.min(253_402_300_799_999))
}
