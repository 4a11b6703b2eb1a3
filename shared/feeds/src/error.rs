//! Why a source could not be read.

use std::io;
use std::time::Duration;

use blindwall_lists::Escaped;
use ureq::http::StatusCode;

/// Why a source or a setting was refused, and what to do next.
///
/// The message is one line, safe to print and to log: it has no listed address, URL or secret.
/// The caller adds which [`Source`](crate::Source) it is about.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Cause);

impl Error {
    /// How long the publisher asked us to stay away, if it did.
    pub fn retry_after(&self) -> Option<Duration> {
        match &self.0 {
            Cause::Fetch(failure) => failure.retry_after(),
            _ => None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("{0}")]
    Setting(String),
    #[error("cannot read it: {0}")]
    Io(io::Error),
    #[error(transparent)]
    Fetch(#[from] Failure),
    #[error(transparent)]
    List(blindwall_lists::Error),
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self(cause)
    }
}

/// A download fails inside the parser, which hands the [`Failure`] back in an [`io::Error`].
impl From<blindwall_lists::Error> for Cause {
    fn from(error: blindwall_lists::Error) -> Self {
        match error.into_io() {
            Ok(error) => error.downcast().map_or_else(Self::Io, Self::Fetch),
            Err(error) => Self::List(error),
        }
    }
}

/// Why a download failed. None holds a URL or a header.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the server answered {0}; {advice}", advice = advice(*.0))]
    Status(StatusCode),
    #[error(
        "the server answered {0}, and asks for {wait} before the next try",
        wait = humantime::format_duration(*.1)
    )]
    RetryAfter(StatusCode, Duration),
    #[error("the download timed out; try again, or raise the timeout")]
    Timeout,
    #[error("the download was cut off; try again")]
    CutOff,
    #[error("the connection failed: {0}; check the URL, the network and any proxy")]
    Connection(String),
    #[error("TLS failed: {0}; for a private authority, give its certificate as the CA file")]
    Tls(String),
    #[error("the server redirects {0}; give the list's final URL")]
    Redirect(&'static str),
    #[error("the download is larger than the limit of {0} bytes; raise the feed's size cap")]
    TooLarge(u64),
    #[error("the pages do not come to an end: {0}; check the server, or ask it for less")]
    Paging(&'static str),
}

impl Failure {
    pub fn has_status(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Status(status) | Self::RetryAfter(status, _) if *status == wanted)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::RetryAfter(_, wait) => Some(*wait),
            _ => None,
        }
    }

    pub fn may_pass(&self) -> bool {
        match self {
            Self::Status(status) | Self::RetryAfter(status, _) => {
                status.is_server_error() || matches!(status.as_u16(), 408 | 429)
            }
            Self::Timeout | Self::CutOff | Self::Connection(_) => true,
            Self::Tls(_) | Self::Redirect(_) | Self::TooLarge(_) | Self::Paging(_) => false,
        }
    }
}

/// Repeats the client's words only where they cannot hold the URL.
impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::*;
        let safe = |text: String| Escaped(&text).to_string();
        match error {
            Timeout(_) | BodyStalled => Self::Timeout,
            Io(error) if error.kind() == io::ErrorKind::TimedOut => Self::Timeout,
            Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => Self::CutOff,
            Io(error) if error.get_ref().is_some_and(|inner| inner.is::<Self>()) => Self::CutOff,
            Io(error) => match error.downcast::<rustls::Error>() {
                Ok(error) => Rustls(error).into(),
                Err(error) => Self::Connection(safe(error.to_string())),
            },
            Rustls(error) => Self::Tls(safe(error.to_string())),
            Tls(why) => Self::Tls(why.into()),
            HostNotFound | ConnectionFailed | ConnectProxyFailed(_) => {
                Self::Connection(safe(error.to_string()))
            }
            _ => Self::Connection("the exchange was not valid HTTP".into()),
        }
    }
}

fn advice(status: StatusCode) -> &'static str {
    match status.as_u16() {
        401 | 403 => "check the feed's token",
        406 => "check the feed's kind, and that a TAXII server speaks version 2.1",
        408 | 429 | 500.. => "try again later",
        _ => "check the URL",
    }
}
