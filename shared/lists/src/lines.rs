//! Numbered lines of bounded length, whatever their ending and code page.

use std::borrow::Cow;
use std::convert::Infallible;
use std::io::Read;

use encoding_rs::WINDOWS_1252;

use crate::error::Cause;
use crate::limits::{MAX_LINE, MAX_VALUE, MAX_VALUES};
use crate::notation::clean;
use crate::text::is_invisible;

/// Calls `visit` with the number and trimmed text of each line that is not blank.
///
/// Tabs are not trimmed, as they may stand for empty cells.
pub(crate) fn for_each(
    input: &mut dyn Read,
    mut visit: impl FnMut(u64, &str) -> Result<(), Cause>,
) -> Result<(), Cause> {
    let mut buffer = Vec::new();
    let mut counter = Counter::new();
    loop {
        let ended = input.take(4 * MAX_LINE as u64).read_to_end(&mut buffer)? == 0;
        if ended {
            buffer.push(b'\n');
        }
        let used = counter.split(&buffer, |number, line| match line.len() {
            ..=MAX_LINE => trimmed(&decode(line)).map_or(Ok(()), |text| visit(number, text)),
            _ => Err(Cause::LongLine(number)),
        })?;
        buffer.drain(..used);
        if ended {
            return Ok(());
        } else if buffer.len() > MAX_LINE {
            return Err(Cause::LongLine(counter.number));
        } else if counter.number > MAX_VALUES {
            return Err(Cause::TooManyValues);
        }
    }
}

/// Like [`for_each`], but joins a line that ends in a backslash to the next, and skips comments.
pub(crate) fn for_each_command(
    input: &mut dyn Read,
    mut visit: impl FnMut(u64, &str) -> Result<(), Cause>,
) -> Result<(), Cause> {
    let mut command = String::new();
    let mut first_line = None;
    for_each(input, |number, line| {
        let line = line.trim_matches(is_blank);
        let start = *first_line.get_or_insert(number);
        command.push_str(line.strip_suffix('\\').unwrap_or(line));
        if command.len() > MAX_VALUE {
            return Err(Cause::LongValue(start));
        } else if !line.ends_with('\\') {
            if !is_comment(&command) {
                visit(start, &clean(&command))?;
            }
            command.clear();
            first_line = None;
        }
        Ok(())
    })?;
    let cut_off = first_line.is_some() && !is_comment(&command);
    if cut_off { Err(Cause::Truncated("its last line ends in a backslash".into())) } else { Ok(()) }
}

/// Like [`for_each`], on the first bytes of a source and with no limit.
///
/// An unfinished last line counts if `head` is the `whole` source, or if that line is a long one.
pub(crate) fn for_each_in(head: &[u8], whole: bool, mut visit: impl FnMut(u64, &str)) {
    let mut visit = |number, line: &[u8]| {
        if let Some(text) = trimmed(&decode(line)) {
            visit(number, text);
        }
        Ok::<_, Infallible>(())
    };
    let mut counter = Counter::new();
    let Ok(used) = counter.split(head, &mut visit);
    if whole || head.len() - used > MAX_LINE {
        let Ok(()) = visit(counter.number, &head[used..]);
    }
}

/// Whether a line without leading blanks is a comment.
pub(crate) fn is_comment(line: &str) -> bool {
    line.starts_with(['#', ';']) || line.starts_with("//")
}

/// Cuts a trailing comment off. A semicolon with no space before it separates fields.
pub(crate) fn without_comment(text: &str) -> &str {
    let bytes = text.as_bytes();
    let spaced = |at: usize| at > 0 && bytes[at - 1].is_ascii_whitespace();
    let start = (0..bytes.len()).find(|&at| match bytes[at] {
        b'#' => true,
        b';' => spaced(at),
        b'/' => spaced(at) && bytes.get(at + 1) == Some(&b'/'),
        _ => false,
    });
    text[..start.unwrap_or(text.len())].trim_ascii_end()
}

/// What [`without_comment`] cuts off, less its opening mark.
pub(crate) fn comment_of(text: &str) -> &str {
    let comment = text[without_comment(text).len()..].trim_ascii_start();
    comment.trim_start_matches(['#', ';', '/'])
}

/// Spaces of every width, stray byte-order marks, and the end-of-file mark of DOS.
pub(crate) fn is_blank(character: char) -> bool {
    !character.is_ascii_graphic()
        && (character.is_whitespace() || character == '\x1a' || is_invisible(character))
}

/// Ranges are ASCII, so the code page matters only to odd spaces and dashes.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(bytes).0,
    }
}

fn trimmed(line: &str) -> Option<&str> {
    let line = line.trim_matches(|character| character != '\t' && is_blank(character));
    (!line.chars().all(is_blank)).then_some(line)
}

struct Counter {
    number: u64,
    /// Whether the last ending was a carriage return, which a line feed then belongs to.
    after_return: bool,
}

impl Counter {
    fn new() -> Self {
        Self { number: 1, after_return: false }
    }

    /// Visits the finished lines that are not empty, and returns where the last one ends.
    fn split<E>(
        &mut self,
        bytes: &[u8],
        mut visit: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<usize, E> {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            if end > start {
                visit(self.number, &bytes[start..end])?;
            }
            self.number += u64::from(!(self.after_return && end == start && bytes[end] == b'\n'));
            self.after_return = bytes[end] == b'\r';
            start = end + 1;
        }
        Ok(start)
    }
}
