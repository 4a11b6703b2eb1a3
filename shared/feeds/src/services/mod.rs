//! The services that speak a protocol of their own, and the paging that two of them share.

pub mod crowdsec;
pub mod misp;
pub mod taxii;

use std::time::Instant;

use blindwall_lists::{Options, Page, Pages, Parsed, Service};
use ureq::http::{HeaderMap, StatusCode};
use url::Url;

use crate::error::{Cause, Failure};
use crate::http::{Client, Request, retry};

const MAX_PAGES: u32 = 20_000;
/// All pages together may take this many times as long as one.
const TIMEOUTS_IN_ALL: u32 = 30;

/// Reads pages into one list, within bounds on their number, size and time.
struct Pager<'a> {
    client: &'a Client,
    pages: Pages,
    count: u32,
    received: u64,
    last_fingerprint: Option<u64>,
    deadline: Instant,
}

impl<'a> Pager<'a> {
    fn new(client: &'a Client, service: Service, options: &Options) -> Self {
        Self {
            client,
            pages: Pages::new(service, options),
            count: 0,
            received: 0,
            last_fingerprint: None,
            deadline: Instant::now() + TIMEOUTS_IN_ALL * client.timeout(),
        }
    }

    fn add(&mut self, request: &Request) -> Result<(Page, HeaderMap), Cause> {
        self.count += 1;
        if self.count > MAX_PAGES {
            return Err(Failure::Paging("there are over 20,000").into());
        }
        if Instant::now() > self.deadline {
            return Err(Failure::Paging("they take over 30 times the timeout").into());
        }
        // After any other failure the server may have moved on, so only a fresh start is safe.
        let was_not_served = |failure: &Failure| failure.has_status(StatusCode::TOO_MANY_REQUESTS);
        let retries = if self.count > 1 { self.client.options.retries } else { 0 };
        let mut reply =
            retry(retries, was_not_served, || self.client.send(request, self.received))?;

        let page = self.pages.add(&mut reply)?;
        self.received = reply.received;
        let fingerprint = Some(reply.fingerprint());
        if page.records > 0 && fingerprint == self.last_fingerprint {
            return Err(Failure::Paging("the server repeats one").into());
        }
        self.last_fingerprint = fingerprint;
        Ok((page, reply.headers))
    }

    fn finish(self) -> Result<Parsed, Cause> {
        Ok(self.pages.finish()?)
    }
}

/// The URL with one parameter of its query set, or taken out.
fn with_parameter(url: &Url, name: &str, value: Option<&str>) -> Url {
    let others = url.query_pairs().filter(|(other, _)| other != name);
    let mut changed = url.clone();
    changed.query_pairs_mut().clear().extend_pairs(others).extend_pairs(value.map(|it| (name, it)));
    if changed.query() == Some("") {
        changed.set_query(None);
    }
    changed
}
