//! The indicators of a TAXII 2.1 collection.

use std::time::{Duration, SystemTime};

use blindwall_lists::{Parsed, Service};
use ureq::http::HeaderMap;

use super::{Pager, with_parameter};
use crate::error::{Cause, Failure};
use crate::feed::Feed;
use crate::http::{Client, Request};

const ACCEPT: &str = "application/taxii+json;version=2.1";
/// Servers lower it to their own limit. Some fail on `next` without one.
const PAGE_SIZE: &str = "1000";

pub fn read(client: &Client, feed: &Feed) -> Result<Parsed, Cause> {
    let mut query = feed.url_of(&["objects"])?;
    query.set_path(&format!("{}/", query.path()));
    query = with_parameter(&query, "match[type]", Some("indicator"));
    if !query.query_pairs().any(|(name, _)| name == "limit") {
        query = with_parameter(&query, "limit", Some(PAGE_SIZE));
    }

    let mut pager = Pager::new(client, Service::Taxii, &feed.options);
    let mut url = query.clone();
    let mut reached = None;
    loop {
        let (page, headers) = pager.add(&Request::get(url, ACCEPT))?;
        if !page.more {
            return pager.finish();
        }
        url = match page.next {
            Some(next) => with_parameter(&query, "next", Some(&next)),
            None => {
                let last = last_added(&headers)
                    .ok_or(Failure::Paging("the server does not say where the next one starts"))?;
                if reached.replace(last).is_some_and(|before| before >= last) {
                    let why = "more objects were added at one moment than fit a page";
                    return Err(Failure::Paging(why).into());
                }
                // Objects that were added together share a time, and a page may end among them. So the
                // next starts just before it, unless pages are too small to overlap.
                let overlap = Duration::from_micros((page.records > 1).into());
                let after = humantime::format_rfc3339_micros(last - overlap).to_string();
                query = with_parameter(&query, "added_after", Some(&after));
                query.clone()
            }
        };
    }
}

fn last_added(headers: &HeaderMap) -> Option<SystemTime> {
    let text = headers.get("X-TAXII-Date-Added-Last")?.to_str().ok()?;
    let time = humantime::parse_rfc3339(text.trim()).ok()?;
    (time > SystemTime::UNIX_EPOCH + Duration::from_secs(1)).then_some(time)
}
