//! Several replies of a TAXII collection or a MISP search, read as one list.

use std::io::Read;

use crate::error::{Cause, Error};
use crate::formats::json::Walk;
use crate::formats::json::events::{self, Event};
use crate::meaning::record::Convention;
use crate::options::{Format, Options};
use crate::parsed::Parsed;
use crate::unpack;

/// A service that answers in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// The objects of a TAXII 2 collection.
    Taxii,
    /// MISP's `attributes/restSearch`.
    Misp,
    /// CrowdSec's `GET /v1/decisions`, which is always one page.
    Crowdsec,
}

impl Service {
    /// How deep the array of records is, and the keys that lead to it.
    fn place_of_records(self) -> (usize, &'static str) {
        match self {
            Self::Taxii => (2, "objects"),
            Self::Misp => (3, "response.Attribute"),
            Self::Crowdsec => (1, ""),
        }
    }
}

/// What one page says about the paging.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// Its objects, attributes or decisions, of any type. An empty page has none.
    pub records: usize,
    /// TAXII says that more pages follow.
    pub more: bool,
    /// TAXII's token for the next page.
    pub next: Option<String>,
}

/// The pages so far. A later version of a STIX indicator replaces one on any other page.
///
/// After an error, start again: part of the failed page may have been taken in.
pub struct Pages {
    service: Service,
    strict: bool,
    walk: Walk,
}

impl Pages {
    /// Starts with no page. The options' format and column do not apply.
    pub fn new(service: Service, options: &Options) -> Self {
        let walk = Walk::new(Options { format: None, column: None, ..options.at_present() });
        Self { service, strict: options.strict, walk }
    }

    /// Reads one reply, which may be compressed. Anything but a page of this service is refused.
    pub fn add(&mut self, mut input: impl Read) -> Result<Page, Error> {
        let mut outline = Outline::default();
        let mut handler = |event: Event, line| {
            let place = (self.walk.depth(), self.walk.path());
            outline.add(event, place.0, place == self.service.place_of_records());
            self.walk.add(event, line)
        };
        unpack::read(&mut input, &mut |text| events::for_each(text, &mut handler))?;

        let Outline { page, root, has_records, has_other_keys, .. } = outline;
        let what = match (self.service, root) {
            // TAXII's empty page is `{}`, and CrowdSec's is `null`.
            (Service::Taxii, Root::Object) if has_records || !has_other_keys => return Ok(page),
            (Service::Misp, Root::Object) if has_records => return Ok(page),
            (Service::Crowdsec, Root::Array | Root::Null) => return Ok(page),
            (Service::Taxii, _) => "a reply without STIX objects",
            (Service::Misp, _) => "a reply without MISP attributes",
            (Service::Crowdsec, _) => "a reply without CrowdSec's decisions",
        };
        Err(Cause::NotAList(what, "check the feed's URL and credentials").into())
    }

    /// Gives what all the pages list together.
    pub fn finish(mut self) -> Result<Parsed, Error> {
        self.walk.expect(match self.service {
            Service::Taxii => Convention::Stix,
            Service::Misp => Convention::Misp,
            Service::Crowdsec => Convention::CrowdSec,
        })?;
        Ok(self.walk.finish()?.finish(Format::Json, self.strict)?)
    }
}

/// What one reply looks like from outside.
#[derive(Default)]
struct Outline {
    page: Page,
    root: Root,
    /// The root's key that was seen last.
    key: String,
    /// It has the array of records, which may be empty.
    has_records: bool,
    /// The root has a key that no TAXII page has.
    has_other_keys: bool,
}

#[derive(Clone, Copy, Default)]
enum Root {
    Object,
    Array,
    Null,
    #[default]
    Other,
}

impl Outline {
    fn add(&mut self, event: Event, depth: usize, in_records: bool) {
        match (event, depth, self.key.as_str()) {
            (Event::OpenObject, 0, _) => self.root = Root::Object,
            (Event::OpenArray, 0, _) => self.root = Root::Array,
            (Event::Nothing, 0, _) => self.root = Root::Null,
            (Event::Key(key), 1, _) => {
                self.has_other_keys |= !matches!(key, "more" | "next" | "objects");
                self.key = key.into();
            }
            (Event::Scalar(text), 1, "more") => self.page.more = text == "true",
            (Event::Scalar(text), 1, "next") if !text.is_empty() => {
                self.page.next = Some(text.into())
            }
            (Event::OpenObject, ..) if in_records => self.page.records += 1,
            (Event::Close, ..) if in_records => self.has_records = true,
            _ => {}
        }
    }
}
