//! The bans of CrowdSec's local API.
//!
//! Its stream tells a bouncer what changed since its last request, but cannot be trusted alone. When
//! the database fails it may answer 200 with only some decisions, and it skips whatever went to
//! another holder of the key or was being stored during a request. `/v1/decisions` answers with
//! every decision or an error, so that route says what stands, and the stream keeps it current.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use blindwall_lists::{Decision, Decisions, Options, Pages, Parsed, Service};
use ureq::http::StatusCode;
use url::Url;

use super::with_parameter;
use crate::error::Cause;
use crate::feed::Feed;
use crate::follow::{Listing, Reading};
use crate::http::{Client, Request};

const ACCEPT: &str = "application/json";

/// All decisions are read again after this long for each, which keeps the load on CrowdSec about the
/// same at any size: every 10 s for a thousand, and every 17 minutes for 100,000.
const REREAD_PER_DECISION: Duration = Duration::from_millis(10);

/// Two replies give one ban deadlines that differ by less than this many milliseconds.
const DEADLINE_NOISE: u64 = 60_000;

pub fn read(client: &Client, feed: &Feed) -> Result<Parsed, Cause> {
    let routes = Routes::of(feed)?;
    let start = Instant::now();
    let read = |url: &Url| {
        let reply = client.send(&Request::get(url.clone(), ACCEPT), 0)?;
        let now = feed.options.now.map(|now| now.saturating_add(millis(start.elapsed())));
        let options = Options { now, ..feed.options.clone() };
        if *url == routes.startup {
            return Ok(blindwall_lists::read(reply, &options)?);
        }
        let mut pages = Pages::new(Service::Crowdsec, &options);
        pages.add(reply)?;
        Ok(pages.finish()?)
    };
    routes.read_standing(read, Parsed::len)
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

struct Routes {
    standing: Url,
    changes: Url,
    startup: Url,
}

impl Routes {
    fn of(feed: &Feed) -> Result<Self, Cause> {
        let stream = with_parameter(&feed.url_of(&["v1", "decisions", "stream"])?, "startup", None);
        let mut standing = with_parameter(&stream, "dedup", None);
        standing.path_segments_mut().expect("a web URL has a path").pop();
        // Otherwise only an address's longest ban is sent, and not its deletion while another stands.
        let changes = with_parameter(&stream, "dedup", Some("false"));
        Ok(Self { standing, startup: with_parameter(&changes, "startup", Some("true")), changes })
    }

    /// Has `read` fetch a reply with every decision that stands.
    fn read_standing<T>(
        &self,
        read: impl Fn(&Url) -> Result<T, Cause>,
        size: impl Fn(&T) -> usize,
    ) -> Result<T, Cause> {
        match read(&self.standing) {
            // Behind a proxy that passes only the stream, the fuller of two replies has to do.
            Err(Cause::Fetch(failure)) if failure.has_status(StatusCode::NOT_FOUND) => {
                Ok(std::cmp::max_by_key(read(&self.startup)?, read(&self.startup)?, size))
            }
            reply => reply,
        }
    }
}

/// A reply, and the time from which its durations count.
fn ask(client: &Client, url: &Url, clock: &dyn Fn() -> u64) -> Result<(Decisions, u64), Cause> {
    let reply = client.send(&Request::get(url.clone(), ACCEPT), 0)?;
    let now = clock();
    Ok((Decisions::read(reply)?, now))
}

/// The bans that stand, kept current.
pub struct Stream {
    client: Client,
    routes: Routes,
    with_comments: bool,
    /// By CrowdSec's id.
    bans: BTreeMap<u64, Listing>,
    /// When to read all decisions again. None at first, and after a failure.
    reread: Option<Instant>,
}

impl Stream {
    pub fn new(feed: &Feed) -> Result<Self, Cause> {
        Ok(Self {
            client: Client::new(&feed.fetch)?,
            routes: Routes::of(feed)?,
            with_comments: feed.options.comments,
            bans: BTreeMap::new(),
            reread: None,
        })
    }

    /// The bans, if they changed. A request is never repeated, as CrowdSec may have counted its
    /// changes as delivered: the poll after a failure starts afresh.
    pub fn poll(&mut self, clock: &dyn Fn() -> u64) -> Result<Option<Reading>, Cause> {
        let reread = self.reread.take();
        // The stream goes first, so that it later brings whatever happens during a full reading.
        let route = if reread.is_some() { &self.routes.changes } else { &self.routes.startup };
        let (changes, now) = ask(&self.client, route, clock)?;
        if reread.is_some_and(|reread| Instant::now() < reread) {
            self.reread = reread;
            return Ok(self.apply(changes, now).then(|| self.reading(None)));
        }
        drop(changes);

        let read = |url: &Url| ask(&self.client, url, clock);
        let (standing, now) = self.routes.read_standing(read, |(reply, _)| reply.new.len())?;
        let Decisions { new, left_out, invalid, .. } = &standing;
        let report = reread.is_none().then(|| {
            format!("bans: {}; other decisions: {left_out}; unreadable: {invalid}", new.len())
        });
        let changed = self.replace(standing.new, now);
        self.reread = Some(Instant::now() + REREAD_PER_DECISION * self.bans.len() as u32);
        Ok((changed || report.is_some()).then(|| self.reading(report)))
    }

    /// Tells whether any ban came or went.
    fn apply(&mut self, changes: Decisions, now: u64) -> bool {
        let mut changed = false;
        for decision in changes.new {
            let id = decision.id;
            let listing = self.listing(decision, now);
            changed |= self.bans.insert(id, listing.clone()) != Some(listing);
        }
        for decision in changes.deleted {
            changed |= self.bans.remove(&decision.id).is_some();
        }
        changed
    }

    /// Tells whether any ban came or went.
    fn replace(&mut self, standing: Vec<Decision>, now: u64) -> bool {
        let entry = |decision: Decision| (decision.id, self.listing(decision, now));
        let bans = standing.into_iter().map(entry).collect();
        std::mem::replace(&mut self.bans, bans) != self.bans
    }

    fn reading(&self, report: Option<String>) -> Reading {
        Reading { listings: self.bans.values().cloned().collect(), report }
    }

    /// A ban that is known already keeps its deadline.
    fn listing(&self, decision: Decision, now: u64) -> Listing {
        let Decision { id, range, left, scenario } = decision;
        let deadline = now.saturating_add(millis(left));
        let known =
            self.bans.get(&id).filter(|ban| ban.range == range).and_then(|ban| ban.deadline);
        let known = known.filter(|known| known.abs_diff(deadline) < DEADLINE_NOISE);
        Listing {
            range,
            deadline: known.or(Some(deadline)),
            comment: scenario.filter(|_| self.with_comments),
        }
    }
}
