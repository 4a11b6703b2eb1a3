//! Splits the lines of a table into rows and cells.

use csv_core::{ReadRecordResult, ReaderBuilder};

use crate::error::Cause;
use crate::limits::{MAX_COLUMNS, MAX_VALUE};
use crate::lines;

/// A record, with its cells trimmed.
pub(super) struct Row<'a> {
    /// Where it starts.
    pub line: u64,
    pub cells: Vec<&'a str>,
}

impl Row<'_> {
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).copied().unwrap_or_default()
    }
}

/// Splits lines into rows. The parser is fed a line at a time, which keeps their numbers exact.
pub(super) struct Rows {
    separator: u8,
    /// It is slow to build, and only lines with quotes need it.
    parser: Option<csv_core::Reader>,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How much of `text` and `ends` the open row fills.
    filled: (usize, usize),
    /// The line of a row whose quoted cell is still open.
    pub open_since: Option<u64>,
}

impl Rows {
    /// A space as `separator` stands for any run of blanks.
    pub fn new(separator: u8) -> Self {
        Self {
            separator,
            parser: None,
            text: Vec::new(),
            ends: Vec::new(),
            filled: (0, 0),
            open_since: None,
        }
    }

    /// Returns the row that this line completes, unless it is a comment or empty.
    pub fn feed<'a>(&'a mut self, number: u64, line: &'a str) -> Result<Option<Row<'a>>, Cause> {
        if self.open_since.is_none() && self.is_comment(line) {
            return Ok(None);
        } else if self.separator == b' ' {
            let words = lines::without_comment(line).split(lines::is_blank);
            return Ok(Some(Row {
                line: number,
                cells: words.filter(|w| !w.is_empty()).collect(),
            }));
        }
        let is_quoted = self.open_since.is_some() || line.contains('"');
        let first_line = self.open_since.unwrap_or(number);
        let mut cells = match is_quoted {
            true => match self.split_quoted(first_line, line)? {
                Some(cells) => cells,
                None => return Ok(None),
            },
            false => line.split(char::from(self.separator)).collect(),
        };
        if cells.len() > MAX_COLUMNS {
            return Err(Cause::TooManyColumns);
        }
        for cell in &mut cells {
            *cell = cell.trim_matches(|c| c == '"' || lines::is_blank(c));
        }
        // A spreadsheet quotes a comment that holds a separator.
        let remark = cells.first().is_some_and(|cell| cell.starts_with("# "));
        let empty = cells.iter().all(|cell| cell.is_empty());
        Ok((!empty && !remark).then_some(Row { line: first_line, cells }))
    }

    /// Gives the cells of the row that starts on `first_line`, once its last quote is closed.
    fn split_quoted(&mut self, first_line: u64, line: &str) -> Result<Option<Vec<&str>>, Cause> {
        self.open_since = Some(first_line);
        let separator = self.separator;
        let parser =
            self.parser.get_or_insert_with(|| ReaderBuilder::new().delimiter(separator).build());
        // Some publishers put a space before each opening quote, which would hide it.
        let spaced = line.starts_with('"') && line.contains("\", \"");
        let tightened = spaced.then(|| line.replace("\", \"", "\",\""));
        // The buffers grow with the row, up to the limits.
        self.text.resize((self.filled.0 + line.len() + 2).min(MAX_VALUE), 0);
        self.ends.resize((self.filled.1 + line.len() + 2).min(MAX_COLUMNS), 0);
        let mut complete = false;
        for input in [tightened.as_deref().unwrap_or(line), "\n"] {
            let text = &mut self.text[self.filled.0..];
            let ends = &mut self.ends[self.filled.1..];
            let (result, _, bytes, cells) = parser.read_record(input.as_bytes(), text, ends);
            self.filled = (self.filled.0 + bytes, self.filled.1 + cells);
            match result {
                ReadRecordResult::OutputFull => return Err(Cause::OpenQuote(first_line)),
                ReadRecordResult::OutputEndsFull => return Err(Cause::TooManyColumns),
                result => complete = result == ReadRecordResult::Record,
            }
        }
        if !complete {
            return Ok(None);
        }
        let (bytes, cells) = std::mem::take(&mut self.filled);
        self.open_since = None;
        let text = str::from_utf8(&self.text[..bytes]).unwrap_or_default();
        let mut start = 0;
        let cell =
            |&end: &usize| text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default();
        Ok(Some(self.ends[..cells].iter().map(cell).collect()))
    }

    /// Where semicolons separate, one at the start may follow an empty first cell.
    fn is_comment(&self, line: &str) -> bool {
        let line = line.trim_start_matches(lines::is_blank);
        lines::is_comment(line) && !(self.separator == b';' && line.starts_with(';'))
            || line
                .strip_prefix(';')
                .is_some_and(|rest| rest.starts_with(' ') && !rest.contains(';'))
    }
}
