//! The addresses in MISP's published events.

use blindwall_lists::{Parsed, Service};
use serde_json::json;

use super::Pager;
use crate::error::Cause;
use crate::feed::Feed;
use crate::http::{Client, Request};

const TYPES: [&str; 5] = ["ip-src", "ip-dst", "ip-src|port", "ip-dst|port", "domain|ip"];
const PAGE_SIZE: u32 = 10_000;

/// MISP takes allowed values out of a page after cutting it, and gives no total. So a short page is
/// not the end, and even one empty page need not be.
const EMPTY_PAGES_AT_END: u32 = 2;

pub fn read(client: &Client, feed: &Feed) -> Result<Parsed, Cause> {
    let url = feed.url_of(&["attributes", "restSearch"])?;
    let mut search = json!({
        "returnFormat": "json",
        "type": TYPES,
        "published": true,
        "enforceWarninglist": true,
        "order": "Attribute.id",
        "limit": PAGE_SIZE,
    });
    if !feed.options.ignore_to_ids {
        search["to_ids"] = true.into();
    }
    if !feed.search.tags.is_empty() {
        search["tags"] = json!(feed.search.tags);
    }
    if let Some(last) = &feed.search.last {
        search["last"] = json!(last);
    }

    let mut pager = Pager::new(client, Service::Misp, &feed.options);
    let mut empty_pages = 0;
    while empty_pages < EMPTY_PAGES_AT_END {
        search["page"] = (pager.count + 1).into();
        let json = Some(search.to_string());
        let (page, _) =
            pager.add(&Request { url: url.clone(), accept: "application/json", json })?;
        empty_pages = if page.records == 0 { empty_pages + 1 } else { 0 };
    }
    pager.finish()
}
