//! Reading a feed again and again.

use blindwall_filter::Range;
use blindwall_lists::Comment;

use crate::error::Error;
use crate::feed::{Feed, Kind};
use crate::services::crowdsec::Stream;

/// A range that a feed lists. Its list and its action are not the feed's to say.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listing {
    /// The addresses.
    pub range: Range,
    /// When the feed says that it ends, in Unix milliseconds.
    pub deadline: Option<u64>,
    /// The feed's reason, if the options asked for comments.
    pub comment: Option<Comment>,
}

/// What a poll found.
#[derive(Debug)]
pub struct Reading {
    /// All that the feed lists now. A range may repeat.
    pub listings: Vec<Listing>,
    /// How it was read, naming no address. A stream has one only when it starts afresh.
    pub report: Option<String>,
}

/// Polls one feed.
pub struct Follower {
    feed: Feed,
    stream: Option<Stream>,
}

impl Follower {
    /// Checks the settings, and asks nothing yet.
    pub fn new(feed: Feed) -> Result<Self, Error> {
        if feed.kind.is_service() {
            feed.url_of(&[])?;
        }
        let stream = (feed.kind == Kind::Crowdsec).then(|| Stream::new(&feed)).transpose()?;
        Ok(Self { feed, stream })
    }

    /// None if the feed is known to be as at the last poll. `clock` gives the time in Unix
    /// milliseconds.
    pub fn poll(&mut self, clock: impl Fn() -> u64) -> Result<Option<Reading>, Error> {
        if let Some(stream) = &mut self.stream {
            return Ok(stream.poll(&clock)?);
        }
        self.feed.options.now = Some(clock());
        let parsed = self.feed.read()?;
        let listing = |&range| Listing {
            range,
            deadline: parsed.deadline(range),
            comment: parsed.comment(range).cloned(),
        };
        let listings = parsed.ranges.iter().map(listing).collect();
        Ok(Some(Reading { listings, report: Some(parsed.report().to_string()) }))
    }
}
