//! How to fetch a URL.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use zeroize::Zeroizing;

use crate::error::{Cause, Error};

/// How to fetch a URL.
#[derive(Clone)]
pub struct FetchOptions {
    /// A header for the URL's own origin. No redirect takes it elsewhere.
    pub header: Option<SecretHeader>,
    /// A proxy's URL, in place of `https_proxy`, `http_proxy`, `all_proxy` and `no_proxy`.
    pub proxy: Option<String>,
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The time for one request, redirects and body included. The default is a minute.
    pub timeout: Duration,
    /// Further attempts after a failure that may pass. The default is 2.
    pub retries: u32,
    /// The most bytes to download, over all pages. The default is 256 MiB.
    pub max_bytes: u64,
}

impl Default for FetchOptions {
    fn default() -> Self {
        Self {
            header: None,
            proxy: None,
            ca_file: None,
            timeout: Duration::from_secs(60),
            retries: 2,
            max_bytes: 256 << 20,
        }
    }
}

/// Leaves out the proxy, whose URL may hold a password.
impl fmt::Debug for FetchOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FetchOptions")
            .field("header", &self.header)
            .field("ca_file", &self.ca_file)
            .field("timeout", &self.timeout)
            .field("retries", &self.retries)
            .field("max_bytes", &self.max_bytes)
            .finish_non_exhaustive()
    }
}

/// An HTTP header that holds a token, written `Name: value`.
///
/// This copy is zeroized. Those in the HTTP client's buffers are not.
#[derive(Clone)]
pub struct SecretHeader {
    pub(crate) name: String,
    pub(crate) value: Zeroizing<String>,
}

impl SecretHeader {
    /// None unless both parts are fit for HTTP.
    pub(crate) fn new(name: &str, value: &str) -> Option<Self> {
        let valid = !name.is_empty()
            && !value.is_empty()
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
        valid.then(|| Self { name: name.into(), value: Zeroizing::new(value.into()) })
    }

    /// Basic authentication, from `user:password`.
    pub(crate) fn basic(credentials: &[u8]) -> Self {
        let mut value = Zeroizing::new(String::with_capacity(16 + 2 * credentials.len()));
        value.push_str("Basic ");
        BASE64_STANDARD.encode_string(credentials, &mut value);
        Self { name: "Authorization".into(), value }
    }
}

impl FromStr for SecretHeader {
    type Err = Error;

    fn from_str(header: &str) -> Result<Self, Error> {
        let (name, value) = header.split_once(':').unwrap_or_default();
        Self::new(name.trim_start_matches('\u{feff}').trim(), value.trim()).ok_or_else(|| {
            let rule = "write the header as `Name: value`, in ASCII and on one line";
            Cause::Setting(rule.into()).into()
        })
    }
}

impl fmt::Debug for SecretHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretHeader").finish_non_exhaustive()
    }
}
