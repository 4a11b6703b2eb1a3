//! Trying again, no sooner than the publisher allows.

use std::thread;
use std::time::{Duration, SystemTime};

use ureq::Body;
use ureq::http::{HeaderMap, Response, header};

use crate::error::{Cause, Failure};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A publisher that asks for more than this is left for a later run.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A slip in one reply must not end a feed for good.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// Repeats an attempt up to `retries` times, for as long as its failure is `worth_retrying`.
pub fn retry<T>(
    retries: u32,
    worth_retrying: impl Fn(&Failure) -> bool,
    mut attempt: impl FnMut() -> Result<T, Cause>,
) -> Result<T, Cause> {
    let mut pause = FIRST_PAUSE;
    for _ in 0..retries {
        let result = attempt();
        let Err(Cause::Fetch(failure)) = &result else { return result };
        let wait = failure.retry_after().unwrap_or_default().max(pause);
        if !worth_retrying(failure) || wait > LONGEST_WAIT {
            return result;
        }
        thread::sleep(wait);
        pause = LONGEST_PAUSE.min(2 * pause);
    }
    attempt()
}

/// The failure that a response with an unwanted status stands for.
pub fn refusal(response: &Response<Body>) -> Failure {
    match retry_after(response.headers()).filter(|wait| !wait.is_zero()) {
        Some(wait) => Failure::RetryAfter(response.status(), wait.min(LONGEST_RETRY_AFTER)),
        None => Failure::Status(response.status()),
    }
}

/// The header holds seconds or a date. A date is read against the server's own clock.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let value = text(header::RETRY_AFTER).filter(|value| !value.is_empty())?;
    if value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(value.parse().map_or(Duration::MAX, Duration::from_secs));
    }
    let now = date(header::DATE).unwrap_or_else(SystemTime::now);
    let wait = date(header::RETRY_AFTER)?.duration_since(now).ok()?;
    Some(Duration::from_secs(wait.as_secs_f64().ceil() as u64))
}
