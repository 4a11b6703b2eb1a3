//! The name of a vault.

use std::fmt;
use std::io::{self, Read, Write};
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

const MAX_LENGTH: usize = 32;

/// A vault's public name. It is never used for a second vault, so it is also the vault's id, and it
/// is plain enough to stand in a path, a label or a line of output.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct VaultName([u8; MAX_LENGTH]);

/// Text that cannot name a vault.
#[derive(Debug, thiserror::Error)]
#[error(
    "a vault's name has up to {MAX_LENGTH} small letters, digits, - and _, and starts with a letter or a digit, as in cert-eu"
)]
pub struct VaultNameError;

impl VaultName {
    /// The vault that every cluster has.
    pub const MAIN: Self = Self(*b"main\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0");

    /// Whether this is [`Self::MAIN`].
    pub fn is_main(self) -> bool {
        self == Self::MAIN
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        let length = self.0.iter().position(|&byte| byte == 0).unwrap_or(MAX_LENGTH);
        str::from_utf8(&self.0[..length]).expect("a name is ASCII")
    }

    fn new(text: &[u8]) -> Result<Self, VaultNameError> {
        let is_plain = |byte: &u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
        let sound = text.len() <= MAX_LENGTH
            && text.first().is_some_and(is_plain)
            && text.iter().all(|byte| is_plain(byte) || b"-_".contains(byte));
        if !sound {
            return Err(VaultNameError);
        }
        let mut name = [0; MAX_LENGTH];
        name[..text.len()].copy_from_slice(text);
        Ok(Self(name))
    }
}

impl FromStr for VaultName {
    type Err = VaultNameError;

    fn from_str(text: &str) -> Result<Self, VaultNameError> {
        Self::new(text.as_bytes())
    }
}

impl TryFrom<String> for VaultName {
    type Error = VaultNameError;

    fn try_from(text: String) -> Result<Self, VaultNameError> {
        text.parse()
    }
}

impl From<VaultName> for String {
    fn from(name: VaultName) -> Self {
        name.as_str().to_owned()
    }
}

impl fmt::Display for VaultName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for VaultName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A byte of length, and then the text.
impl BorshSerialize for VaultName {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        let text = self.as_str().as_bytes();
        writer.write_all(&[text.len() as u8])?;
        writer.write_all(text)
    }
}

impl BorshDeserialize for VaultName {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
        let mut buffer = [0; u8::MAX as usize];
        let text = &mut buffer[..u8::deserialize_reader(reader)?.into()];
        reader.read_exact(text)?;
        Self::new(text).map_err(io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encode;

    #[test]
    fn only_plain_names_parse_or_decode() {
        assert_eq!("main".parse::<VaultName>().unwrap(), VaultName::MAIN);
        for text in ["a", "9-to_5", &"x".repeat(32)] {
            let name: VaultName = text.parse().unwrap();
            assert_eq!(borsh::from_slice::<VaultName>(&encode(&name)).unwrap().as_str(), text);
        }
        for text in ["", "Main", "-a", "..", "a/b", "a b", "a\0", "é", &"x".repeat(33)] {
            let bytes = [&[text.len() as u8], text.as_bytes()].concat();
            assert!(text.parse::<VaultName>().is_err(), "{text:?}");
            assert!(borsh::from_slice::<VaultName>(&bytes).is_err(), "{text:?}");
        }
    }
}
