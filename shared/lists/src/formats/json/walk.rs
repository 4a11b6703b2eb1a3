//! Turns the events of a JSON source into findings, each in the column that its keys name.

use std::collections::BTreeMap;

use super::envelope::Envelope;
use super::events::Event;
use super::fields::{Fields, shorten};
use super::stix::{self, Indicators};
use super::waiting::{Address, Waiting};
use crate::error::{CHECK_DOWNLOAD, Cause};
use crate::finding::{Details, Finding, Stance};
use crate::formats::columns::{Columns, describe};
use crate::left_out::Reason;
use crate::limits::MAX_COLUMNS;
use crate::meaning::cell::parse_cell;
use crate::meaning::names::{self, Role};
use crate::meaning::record::{Convention, Meaning, stronger};
use crate::meaning::sizes::Sizes;
use crate::meaning::words;
use crate::notation::may_be_range;
use crate::options::Options;
use crate::tally::Tally;

/// How many fields of an object are considered together.
const RECORD_FIELDS: usize = 128;

pub(crate) struct Walk {
    options: Options,
    /// The containers that are open, the outermost first.
    open: Vec<Container>,
    /// The keys that lead to the innermost of them, with dots between.
    path: String,
    envelope: Envelope,
    waiting: Waiting,
    columns: Columns,
    indicators: Indicators,
    convention: Convention,
    /// The evidence on each field that has numbers beside addresses.
    sizes: BTreeMap<String, Sizes>,
}

struct Container {
    shape: Shape,
    /// The length of the path outside it.
    outer_path: usize,
    /// Where its addresses start among those that wait.
    mark: usize,
    /// The key of the value that comes next.
    key: String,
    /// The mark of that key, if it is an address.
    key_mark: Option<usize>,
    /// What that key is.
    key_finding: Option<Finding>,
    elements: u64,
    fields: Fields,
    /// What its tags, or the fields that were already counted, say of it.
    stance: Option<Stance>,
    /// Why nothing in it counts, if its key or an outer one says so.
    left_out: Option<Reason>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Object,
    List,
    /// An array in an array, whose columns go by number.
    Row,
}

impl Walk {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            open: Vec::new(),
            path: String::new(),
            envelope: Envelope::default(),
            waiting: Waiting::default(),
            columns: Columns::default(),
            indicators: Indicators::default(),
            convention: Convention::General,
            sizes: BTreeMap::new(),
        }
    }

    /// The keys that lead to the innermost open container.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// How many containers are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// Says that the source is of this convention, so that having no record of it makes it empty.
    pub fn expect(&mut self, convention: Convention) -> Result<(), Cause> {
        self.convention = convention;
        self.columns.declare_known("(none)").map(drop)
    }

    pub fn add(&mut self, event: Event, line: u64) -> Result<(), Cause> {
        match event {
            Event::OpenObject => self.open(Shape::Object),
            Event::OpenArray => self.open(Shape::List),
            Event::Close => return self.close(),
            Event::Key(key) => return self.add_key(shorten(key), line),
            Event::Scalar(text) => return self.add_scalar(text, line),
            Event::Nothing => drop(self.start_value()),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Tally, Cause> {
        self.waiting.release(0, &mut self.columns)?;
        if self.convention == Convention::Stix {
            self.indicators
                .add_newest_to(self.columns.declare_known("pattern")?, self.options.action)?;
        }
        let is_list = self.columns.has_addresses() || self.columns.has_known();
        self.columns.common.warnings.extend(self.envelope.check(is_list)?);
        if !is_list && !self.columns.is_empty() {
            return Err(Cause::NotAList("JSON that holds no address", CHECK_DOWNLOAD));
        }
        self.columns.common.notes.extend(self.convention.note().map(Into::into));
        for (name, sizes) in
            self.sizes.into_iter().filter(|_| self.convention == Convention::General)
        {
            let place = || describe("field", &[name]);
            let warning = sizes.check(place, "json", self.options.format.is_some())?;
            self.columns.common.warnings.extend(warning);
        }
        self.columns.choose(&self.options, "field", "fields")
    }

    /// Counts a value in its container, and gives its key. An element of a list has none.
    fn start_value(&mut self) -> String {
        let Some(container) = self.open.last_mut() else {
            self.envelope.documents += 1;
            return String::new();
        };
        container.elements += 1;
        self.envelope.has_elements |= container.shape != Shape::Object;
        match container.shape {
            Shape::Object => std::mem::take(&mut container.key),
            Shape::List => String::new(),
            Shape::Row => container.elements.to_string(),
        }
    }

    fn open(&mut self, shape: Shape) {
        let key = self.start_value();
        let outer = self.open.last();
        let in_array = outer.is_some_and(|outer| outer.shape != Shape::Object);
        let container = Container {
            shape: if shape == Shape::List && in_array { Shape::Row } else { shape },
            outer_path: self.path.len(),
            // What the value of an address says is about that address.
            mark: outer.and_then(|outer| outer.key_mark).unwrap_or(self.waiting.mark()),
            key: String::new(),
            key_mark: None,
            key_finding: None,
            elements: 0,
            fields: Fields::default(),
            stance: None,
            left_out: outer.and_then(|outer| outer.left_out).or_else(|| left_out_by_key(&key)),
        };
        self.path = self.column(&key);
        self.open.push(container);
    }

    fn add_key(&mut self, key: &str, line: u64) -> Result<(), Cause> {
        if self.open.len() == 1 {
            self.envelope.add_key(key)?;
        }
        let address = may_be_range(key).then(|| parse_cell(key)).filter(|key| key.has_address());
        let key_mark = address.map(|_| self.waiting.mark());
        let name = if let Some(finding) = address {
            self.add_finding("(key)", line, finding, None, Details::default())?;
            "(value)"
        } else if is_id(key) && !self.options.named_columns().is_some_and(|all| all.contains(key)) {
            // ThreatFox files each record under its number, and they are one column.
            "(id)"
        } else {
            key
        };
        let container = self.innermost();
        container.key = name.into();
        container.key_mark = key_mark;
        container.key_finding = address;
        Ok(())
    }

    fn add_scalar(&mut self, text: &str, line: u64) -> Result<(), Cause> {
        let key = self.start_value();
        let shape = self.open.last().map_or(Shape::List, |container| container.shape);
        let key_mark = self.open.last().and_then(|container| container.key_mark);
        if shape != Shape::List && key_mark.is_none() {
            let fields = &mut self.innermost().fields;
            fields.push(key, text, line);
            return if fields.0.len() == RECORD_FIELDS { self.add_record() } else { Ok(()) };
        }
        if let Some(address) = self.open.last().and_then(|container| container.key_finding) {
            self.weigh_size(address, &key, text);
        }
        // A word alone is a tag of the record around it, or the verdict on the address that is its key.
        match (words::action(text).map(Stance::Says), key_mark, self.open.last_mut()) {
            (Some(says), Some(mark), _) => self.waiting.apply(mark, says, self.options.action)?,
            (says, None, Some(list)) => list.stance = stronger(list.stance, says),
            _ => {}
        }
        self.add_finding(&key, line, parse_cell(shorten(text)), None, Details::default())
    }

    fn close(&mut self) -> Result<(), Cause> {
        if self.innermost().shape != Shape::List {
            self.add_record()?;
        }
        let Container { shape, outer_path, mark, stance, .. } =
            self.open.pop().expect("only what was opened is closed");
        let is_keyed = self.open.last().is_some_and(|outer| outer.key_mark.is_some());
        let is_tags = shape == Shape::List && is_tags(&self.path);
        self.path.truncate(outer_path);
        match (stance, self.open.last_mut()) {
            (Some(_), Some(outer)) if is_tags => outer.stance = stronger(outer.stance, stance),
            (Some(stance), _) if shape != Shape::List || is_keyed => {
                self.waiting.apply(mark, stance, self.options.action)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Counts the scalar fields that the innermost container has gathered.
    fn add_record(&mut self) -> Result<(), Cause> {
        let fields = std::mem::take(&mut self.innermost().fields);
        if self.open.len() == 1 && self.envelope.add_fields(&fields)? {
            return Ok(());
        }
        let convention = self.dialect_of(&fields);
        let meaning = Meaning::of(fields.cells(), convention, &self.options);
        let is_victim = fields.get("name") == Some("victim") && self.path.ends_with("Object");
        let is_keyed = self.open.iter().nth_back(1).is_some_and(|outer| outer.key_mark.is_some());
        let container = self.innermost();
        let stance = stronger(meaning.stance, container.stance);
        let nested = match is_keyed {
            _ if is_victim => Some(Stance::LeftOut(Reason::Victim)),
            true => meaning.stance,
            false => meaning.for_nested,
        };
        container.stance = stronger(container.stance, nested);

        let comment = self.options.comments.then(|| fields.description()).flatten();
        let details = Details { comment, deadline: meaning.deadline };
        if convention == Convention::Stix {
            self.indicators.add(&fields, stance, details)?;
        }
        if convention != Convention::General {
            self.convention = convention;
        }
        let mut address = None;
        for (field, finding) in fields.findings(convention) {
            if field.role == Role::Value
                && matches!(convention, Convention::Misp | Convention::CrowdSec)
            {
                self.columns.declare_known(&self.column(&field.key))?;
            }
            address = address.or(finding.written().map(|_| finding));
            self.add_finding(&field.key, field.line, finding, stance, details)?;
        }
        if let Some(address) = address {
            fields.0.iter().for_each(|field| self.weigh_size(address, &field.key, &field.text));
        }
        Ok(())
    }

    fn dialect_of(&self, fields: &Fields) -> Convention {
        let has = |role| fields.with(role).is_some();
        if stix::is_object(fields)
            || self.convention == Convention::Stix && stix::is_observable(fields)
        {
            Convention::Stix
        } else if !has(Role::Value) {
            Convention::General
        } else if self.path.ends_with("Attribute") && has(Role::Kind) {
            Convention::Misp
        } else {
            Convention::of(has)
        }
    }

    /// Notes a value that stands beside an address, and may be the size of its network.
    fn weigh_size(&mut self, address: Finding, key: &str, text: &str) {
        let Some(number) = Sizes::number(text) else { return };
        if Sizes::may_be_in(key) && self.sizes.len() < MAX_COLUMNS {
            self.sizes.entry(self.column(key)).or_default().add(address, number);
        }
    }

    fn add_finding(
        &mut self,
        key: &str,
        line: u64,
        finding: Finding,
        stance: Option<Stance>,
        details: Details,
    ) -> Result<(), Cause> {
        let column = self.column(key);
        let left_out = self.open.last().and_then(|container| container.left_out);
        let stance = left_out.map(Stance::LeftOut).or(stance);
        let finding = finding.given(stance, self.options.action);
        if !finding.has_address() {
            return self.columns.add(&column, line, finding);
        }
        let address = Address {
            column,
            line,
            finding,
            comment: details.comment.map(Into::into),
            deadline: details.deadline,
            has_action: matches!(stance, Some(Stance::Says(_))),
        };
        self.waiting.push(address, &mut self.columns)
    }

    /// The name of the column for a key of the innermost container.
    fn column(&self, key: &str) -> String {
        let dot = if self.path.is_empty() || key.is_empty() { "" } else { "." };
        [&self.path, dot, key].concat()
    }

    fn innermost(&mut self) -> &mut Container {
        self.open.last_mut().expect("keys and fields come inside a container")
    }
}

/// CrowdSec's stream has its lifted bans under `deleted`, and MISP keeps proposals apart.
fn left_out_by_key(key: &str) -> Option<Reason> {
    match key {
        "" => None,
        "ShadowAttribute" | "RelatedAttribute" | "RelatedEvent" => Some(Reason::NotABan),
        _ => (names::role(key) == Role::WithdrawnIf).then_some(Reason::Withdrawn),
    }
}

/// Whether a list at this path labels the record that it is in.
fn is_tags(path: &str) -> bool {
    ["tags", "labels", "indicator_types"].iter().any(|key| path.ends_with(key))
}

/// Whether a key is a number, a hash or a UUID, which names a record and not a field.
fn is_id(key: &str) -> bool {
    let is_hex = || key.len() >= 24 && key.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-');
    !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_digit()) || is_hex()
}
