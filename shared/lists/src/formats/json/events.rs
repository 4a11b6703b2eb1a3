//! JSON and JSON Lines as a stream of events, within our limits.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Bytes, Read};

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use crate::error::Cause;
use crate::limits::{MAX_DEPTH, MAX_VALUE, MAX_VALUES};

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    OpenObject,
    OpenArray,
    Close,
    Key(&'a str),
    /// A string, whole number or boolean.
    Scalar(&'a str),
    /// `null`, or a fraction.
    Nothing,
}

/// What takes each event, with the line that it is on.
type Handler<'a> = &'a mut dyn FnMut(Event, u64) -> Result<(), Cause>;

/// Reads every document of the input.
pub(crate) fn for_each(input: &mut dyn Read, handler: Handler) -> Result<(), Cause> {
    let position = Position { line: Cell::new(1), in_value: Cell::new(0) };
    // The parser would refuse the whole list for one legacy byte in a description.
    let input = DecodeReaderBytesBuilder::new().encoding(Some(UTF_8)).build(input);
    let input = Metered { bytes: BufReader::new(input).bytes(), position: &position };
    let mut parser = serde_json::Deserializer::from_reader(input);
    let mut stream = Stream { handler, position: &position, depth: 0, values: 0, failure: None };
    loop {
        match parser.end() {
            Ok(()) => return Ok(()),
            Err(error) if error.is_io() => return Err(explain(error)),
            Err(_more_follows) => {}
        }
        if let Err(error) = (&mut stream).deserialize(&mut parser) {
            return Err(stream.failure.unwrap_or_else(|| explain(error)));
        }
    }
}

pub(crate) fn explain(error: serde_json::Error) -> Cause {
    match error.classify() {
        serde_json::error::Category::Io => io::Error::from(error).into(),
        serde_json::error::Category::Eof => {
            Cause::Truncated(format!("the JSON breaks off on line {}", error.line()))
        }
        _ => Cause::Json(error),
    }
}

struct Stream<'a> {
    handler: Handler<'a>,
    position: &'a Position,
    depth: usize,
    values: u64,
    /// Why we stopped the parser, whose own errors can carry only a string.
    failure: Option<Cause>,
}

impl Stream<'_> {
    fn emit<E: de::Error>(&mut self, event: Event) -> Result<(), E> {
        (self.handler)(event, self.position.line.get()).map_err(|cause| self.fail(cause))
    }

    fn fail<E: de::Error>(&mut self, cause: Cause) -> E {
        self.failure = Some(cause);
        E::custom("refused")
    }
}

impl<'de> DeserializeSeed<'de> for &mut Stream<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        self.position.in_value.set(0);
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err(self.fail(Cause::TooManyValues));
        } else if self.depth == MAX_DEPTH {
            return Err(self.fail(Cause::DeepJson));
        }
        self.depth += 1;
        parser.deserialize_any(&mut *self)?;
        self.depth -= 1;
        Ok(())
    }
}

impl<'de> Visitor<'de> for &mut Stream<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.emit(Event::Scalar(text))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<(), E> {
        self.emit(Event::Scalar(&number.to_string()))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<(), E> {
        self.emit(Event::Scalar(&number.to_string()))
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.emit(Event::Scalar(if value { "true" } else { "false" }))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<(), E> {
        match number.fract() == 0.0 && number.abs() < 1e15 {
            true => self.emit(Event::Scalar(&number.to_string())),
            false => self.emit(Event::Nothing),
        }
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.emit(Event::Nothing)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<(), A::Error> {
        self.emit::<A::Error>(Event::OpenArray)?;
        while array.next_element_seed(&mut *self)?.is_some() {}
        self.emit(Event::Close)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        self.emit::<A::Error>(Event::OpenObject)?;
        while let Some(key) = object.next_key::<String>()? {
            self.emit::<A::Error>(Event::Key(&key))?;
            object.next_value_seed(&mut *self)?;
        }
        self.emit(Event::Close)
    }
}

/// How far the parser has read.
struct Position {
    line: Cell<u64>,
    /// Bytes since the last value began.
    in_value: Cell<usize>,
}

/// Counts lines, and stops one endless string before the parser has buffered it.
struct Metered<'a, R> {
    bytes: Bytes<BufReader<R>>,
    position: &'a Position,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(slot) = buffer.first_mut() else { return Ok(0) };
        let Some(byte) = self.bytes.next().transpose()? else { return Ok(0) };
        let Position { line, in_value } = self.position;
        line.set(line.get() + u64::from(byte == b'\n'));
        if in_value.replace(in_value.get() + 1) > MAX_VALUE {
            return Err(Cause::LongValue(line.get()).into());
        }
        *slot = byte;
        Ok(1)
    }
}
