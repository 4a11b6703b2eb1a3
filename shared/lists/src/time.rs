//! Times and durations, as STIX and CrowdSec write them.

use std::time::{Duration, UNIX_EPOCH};

/// Reads an RFC 3339 time, or a date, as the time since 1970. No zone means UTC.
pub(crate) fn parse_time(text: &str) -> Option<Duration> {
    let text = Some(text.trim()).filter(|text| text.is_ascii() && text.len() >= 10)?;
    let (local, zone) = match text[10..].find(['+', '-', 'Z']) {
        Some(at) => text.split_at(10 + at),
        None => (text, "Z"),
    };
    if local[..4].parse::<u16>().ok()? < 1970 {
        return Some(Duration::ZERO);
    }
    let midnight = if local.len() == 10 { "T00:00:00" } else { "" };
    let local = humantime::parse_rfc3339_weak(&format!("{local}{midnight}")).ok()?;
    let local = local.duration_since(UNIX_EPOCH).ok()?;
    if zone == "Z" {
        return Some(local);
    }
    let digits = Some(zone[1..].replace(':', "")).filter(|digits| digits.len() == 4)?;
    let digits = u64::from(digits.parse::<u16>().ok()?);
    let offset = Duration::from_secs(60 * (digits / 100 * 60 + digits % 100));
    Some(if zone.starts_with('+') { local.saturating_sub(offset) } else { local + offset })
}

/// Reads a time left in Go's syntax, such as `3h59m57.6s`. A negative one is zero.
pub(crate) fn parse_time_left(text: &str) -> Option<Duration> {
    let is_digit = |character: char| character.is_ascii_digit() || character == '.';
    let mut rest = Some(text.trim_start_matches(['-', '+'])).filter(|rest| !rest.is_empty())?;
    let mut seconds = 0.0;
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|character| !is_digit(character))?);
        let (unit, after) = after.split_at(after.find(is_digit).unwrap_or(after.len()));
        let unit = match unit {
            "d" => 86_400.0,
            "h" => 3600.0,
            "m" => 60.0,
            "s" => 1.0,
            "ms" => 1e-3,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1e-6,
            "ns" => 1e-9,
            _ => return None,
        };
        seconds += number.parse::<f64>().ok()? * unit;
        rest = after;
    }
    Duration::try_from_secs_f64(if text.starts_with('-') { 0.0 } else { seconds }).ok()
}

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
