//! From the bytes of a download to UTF-8 text: gzip, zip and UTF-16.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use crate::error::Cause;
use crate::limits::{MAX_BYTES, MAX_ZIP_BYTES};
use crate::text::Escaped;

/// A web server may compress a file that is compressed already.
const MAX_LAYERS: u32 = 2;

/// What to do with the text.
type Reader<'a, T> = &'a mut dyn FnMut(&mut dyn Read) -> Result<T, Cause>;

/// Unpacks and decodes a source, and hands the text to `reader`.
pub(crate) fn read<T>(input: &mut dyn Read, reader: Reader<T>) -> Result<T, Cause> {
    read_layer(&mut Input(input), reader, 0)
}

fn read_layer<T>(input: &mut dyn Read, reader: Reader<T>, layer: u32) -> Result<T, Cause> {
    let mut input = Capped { input, left: MAX_BYTES, cause: || Cause::TooLarge };
    let mut head = Vec::new();
    (&mut input).take(512).read_to_end(&mut head)?;
    let mut input = head.chain(input);
    let unpack_it = "unpack it and give the list on standard input";
    match head.as_slice() {
        [0x1f, 0x8b, ..] | [b'P', b'K', 3 | 5, 4 | 6, ..] if layer == MAX_LAYERS => {
            Err(Cause::NotAList("a nest of archives", unpack_it))
        }
        [0x1f, 0x8b, ..] => read_layer(&mut Packed(MultiGzDecoder::new(input)), reader, layer + 1),
        [b'P', b'K', 3 | 5, 4 | 6, ..] => read_zip(&mut input, reader, layer + 1),
        _ if is_other_archive(&head) => {
            Err(Cause::NotAList("an archive other than gzip or zip", unpack_it))
        }
        _ => {
            let mut text = DecodeReaderBytesBuilder::new()
                .encoding(unmarked_utf16(&head))
                .bom_override(true)
                .utf8_passthru(true)
                .strip_bom(true)
                .build(&mut input);
            reader(&mut text)
        }
    }
}

/// A zip file's index is at its end, so the packed bytes are held in memory.
fn read_zip<T>(input: &mut dyn Read, reader: Reader<T>, layer: u32) -> Result<T, Cause> {
    let mut bytes = Vec::new();
    Capped { input, left: MAX_ZIP_BYTES, cause: || Cause::LargeZip }.read_to_end(&mut bytes)?;
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut files = Vec::new();
    for index in 0..archive.len() {
        let file = archive.by_index_raw(index).map_err(damaged)?;
        let path = String::from_utf8_lossy(file.name_raw()).to_ascii_lowercase();
        if path == "[content_types].xml" || path == "mimetype" {
            return Err(Cause::NotAList("a spreadsheet or document", "save it as CSV"));
        }
        let name = path.rsplit('/').next().unwrap_or_default();
        let extra = [".", "readme", "license", "licence", "copyright"];
        if !name.is_empty() && !extra.iter().any(|start| name.starts_with(start)) {
            files.push(index);
        }
    }
    let [index] = files[..] else { return Err(Cause::ZipMembers(files.len())) };
    let file = archive.by_index(index).map_err(damaged)?;
    if file.size() > MAX_BYTES {
        return Err(Cause::TooLarge);
    }
    read_layer(&mut Packed(file), reader, layer)
}

/// xz, zstd, 7-Zip, RAR, bzip2 or tar.
fn is_other_archive(head: &[u8]) -> bool {
    let marks: [&[u8]; 4] = [b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"];
    marks.iter().any(|mark| head.starts_with(mark))
        || head.starts_with(b"BZh") && head.get(4..10) == Some(b"1AY&SY")
        || head.get(257..262) == Some(b"ustar") && head.contains(&0)
}

/// Lists are mostly ASCII, which in UTF-16 makes every other byte zero.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first| head.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > 4 * even && odd > head.len() / 8 => Some(UTF_16LE),
        (even, odd) if even > 4 * odd && even > head.len() / 8 => Some(UTF_16BE),
        _ => None,
    }
}

fn damaged(error: impl ToString) -> Cause {
    Cause::Archive(Escaped(&error.to_string()).to_string())
}

/// Blames a decompressor's own errors on the archive.
struct Packed<R>(R);

impl<R: Read> Read for Packed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| error.downcast().unwrap_or_else(damaged).into())
    }
}

/// Marks the errors of the caller's reader, so that [`Packed`] lets them through.
struct Input<R>(R);

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map_err(|error| Cause::Io(error).into()),
            }
        }
    }
}

/// A reader that fails past a size, where [`Read::take`] would quietly cut the list short.
struct Capped<R, F> {
    input: R,
    left: u64,
    cause: F,
}

impl<R: Read, F: Fn() -> Cause> Read for Capped<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.left = self.left.checked_sub(count as u64).ok_or_else(&self.cause)?;
        Ok(count)
    }
}
