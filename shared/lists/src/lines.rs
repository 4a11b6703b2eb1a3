//! Numbered lines of bounded length, whatever their ending and code page.

use std::borrow::Cow;
use std::io::Read;

use crate::entry::is_invisible;
use crate::error::Cause;
use crate::limits::{MAX_ITEMS, MAX_LINE};

/// Calls `visit` with the number and trimmed text of each line that is not blank.
///
/// Tabs are not trimmed from the start, where they stand for empty cells.
pub(crate) fn for_each(
    input: &mut dyn Read,
    mut visit: impl FnMut(u64, &str) -> Result<(), Cause>,
) -> Result<(), Cause> {
    let mut buffer = Vec::with_capacity(5 * MAX_LINE);
    let mut number = 1;
    // Whether the last ending was a carriage return, which a line feed then belongs to.
    let mut after_return = false;
    loop {
        let ended = input.take(4 * MAX_LINE as u64).read_to_end(&mut buffer)? == 0;
        if ended {
            buffer.push(b'\n');
        }
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', &buffer) {
            let line = &buffer[start..end];
            if line.len() > MAX_LINE {
                return Err(Cause::LongLine(number));
            }
            if !line.is_empty() {
                let text = decode(line);
                match text.trim_end_matches(is_blank) {
                    "" => {}
                    text => visit(number, text.trim_start_matches(|c| c != '\t' && is_blank(c)))?,
                }
            }
            number += u64::from(!(after_return && line.is_empty() && buffer[end] == b'\n'));
            (start, after_return) = (end + 1, buffer[end] == b'\r');
        }
        buffer.drain(..start);
        if ended {
            return Ok(());
        } else if buffer.len() > MAX_LINE {
            return Err(Cause::LongLine(number));
        } else if number > MAX_ITEMS {
            return Err(Cause::TooManyItems);
        }
    }
}

/// Whether a line without leading blanks is a comment.
pub(crate) fn is_comment(line: &str) -> bool {
    line.starts_with(['#', ';']) || line.starts_with("//")
}

/// Spaces of every width, stray byte-order marks, and the end-of-file mark of DOS.
pub(crate) fn is_blank(character: char) -> bool {
    !character.is_ascii_graphic()
        && (character.is_whitespace() || character == '\x1a' || is_invisible(character))
}

/// Entries are ASCII, so the code page matters only to odd spaces and dashes.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => String::from_utf8_lossy(bytes),
    }
}
