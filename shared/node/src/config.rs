//! Reading the files that people edit.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

const MAX_FILE: u64 = 4 << 20;

/// A configuration, key or certificate file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct ConfigError {
    path: PathBuf,
    problem: String,
}

impl ConfigError {
    /// `problem` gives the cause and the next step.
    pub fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// Reads a TOML file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        // The parser's own display quotes the line, which may hold a feed's token.
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        ConfigError::new(
            path,
            format!("line {}: {}", before.matches('\n').count() + 1, error.message()),
        )
    })
}

/// The folder that a configuration file's relative paths start from.
pub fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}

/// Reads a small text file as editors save it: UTF-8 or marked UTF-16, with any line ending.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    read_text_up_to(path, MAX_FILE)
}

pub(crate) fn read_text_up_to(path: &Path, limit: u64) -> Result<Zeroizing<String>, ConfigError> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    read.map_err(|error| {
        ConfigError::new(path, format!("{error}; check the path and who may read it"))
    })?;
    if bytes.len() as u64 > limit {
        return Err(ConfigError::new(
            path,
            format!("is over {} MiB, so it cannot be the right file", limit >> 20),
        ));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes[2..].as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).ok().map(str::to_owned),
    };
    let text = Zeroizing::new(
        text.ok_or_else(|| ConfigError::new(path, "is not UTF-8; save it as UTF-8"))?,
    );
    let text = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Ok(Zeroizing::new(text.replace('\r', "\n")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        port: u16,
    }

    fn parse(bytes: &[u8]) -> Result<Example, ConfigError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path())
    }

    #[test]
    fn marks_and_line_endings_do_not_matter() {
        let text = "\u{feff}# note\r\nport = 7\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(parse(text.as_bytes()).unwrap().port, 7);
        assert_eq!(parse(&utf16).unwrap().port, 7);
    }

    #[test]
    fn a_misspelt_key_is_named_with_its_line_and_without_its_value() {
        let error = parse(b"port = 7\nprot = 'hunter2'\n").unwrap_err().to_string();
        assert!(
            error.contains("line 2") && error.contains("prot") && !error.contains("hunter2"),
            "{error}"
        );
    }
}
