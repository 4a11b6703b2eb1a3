//! Requests over HTTP and HTTPS, whose replies go straight into a parser.

mod proxy;
mod retry;
mod tls;
mod transport;

use std::env;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read};
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use ureq::http::{self, HeaderMap, HeaderValue, Response, header};
use ureq::tls::TlsConfig;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::{Agent, Body, BodyReader};
use url::Url;
use zeroize::Zeroizing;

pub use self::retry::retry;
use self::transport::StrictConnector;
use crate::error::{Cause, Failure};
use crate::options::{FetchOptions, SecretHeader};

const MAX_REDIRECTS: usize = 10;
/// Keeps an absurd time-out from overflowing the clock.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(86_400);

pub struct Client {
    pub options: FetchOptions,
    tls: TlsConfig,
}

pub struct Request {
    pub url: Url,
    pub accept: &'static str,
    /// The body of a POST. Without one it is a GET.
    pub json: Option<String>,
}

impl Request {
    pub fn get(url: Url, accept: &'static str) -> Self {
        Self { url, accept, json: None }
    }
}

impl Client {
    pub fn new(options: &FetchOptions) -> Result<Self, Cause> {
        Ok(Self { tls: tls::config(options)?, options: options.clone() })
    }

    /// The time for one request.
    pub fn timeout(&self) -> Duration {
        self.options.timeout.min(LONGEST_TIMEOUT)
    }

    /// Sends a request once. `received` is the size of earlier pages, which counts against the cap.
    pub fn send(&self, request: &Request, received: u64) -> Result<Reply, Cause> {
        let (head, body) = self.follow(request)?.into_parts();
        let limit = self.options.max_bytes;
        if body.content_length().is_some_and(|length| length.saturating_add(received) > limit) {
            return Err(Failure::TooLarge(limit).into());
        }
        let body = body.into_reader();
        Ok(Reply { headers: head.headers, body, received, limit, hasher: DefaultHasher::new() })
    }

    /// Follows redirects itself, as the library would carry a custom header to any origin.
    fn follow(&self, request: &Request) -> Result<Response<Body>, Cause> {
        let deadline = Instant::now() + self.timeout();
        let mut url = request.url.clone();
        let mut header = self.options.header.as_ref();
        let mut password = None;
        for _ in 0..=MAX_REDIRECTS {
            password = take_credentials(&mut url).or(password);
            url.set_fragment(None);
            let response = self.exchange(request, &url, [password.as_ref(), header], deadline)?;
            let next = match response.status().as_u16() {
                200 => return Ok(response),
                301..=303 if request.json.is_some() => {
                    return Err(Failure::Redirect("the search, perhaps to a login page").into());
                }
                301..=303 | 307 | 308 => redirect(&url, &response)?,
                _ => return Err(retry::refusal(&response).into()),
            };
            if next.origin() != url.origin() {
                header = None;
                password = None;
            }
            url = next;
        }
        Err(Failure::Redirect("more than 10 times").into())
    }

    /// Of two secrets with one name, the later is sent.
    fn exchange(
        &self,
        request: &Request,
        url: &Url,
        secrets: [Option<&SecretHeader>; 2],
        deadline: Instant,
    ) -> Result<Response<Body>, Cause> {
        let config = Agent::config_builder()
            .tls_config(self.tls.clone())
            .proxy(proxy::choose(url, &self.options, |name| env::var(name).ok())?)
            .timeout_global(Some(deadline.saturating_duration_since(Instant::now())))
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("blindwall/", env!("CARGO_PKG_VERSION")))
            .accept(request.accept)
            .accept_encoding("gzip")
            .build();
        let agent =
            Agent::with_parts(config, StrictConnector::default(), DefaultResolver::default());

        let mut head = http::Request::builder().uri(url.as_str());
        for secret in secrets.into_iter().flatten() {
            let name: header::HeaderName = secret.name.parse().map_err(|_| {
                Cause::Setting("the header's name is too long for HTTP; check its file".into())
            })?;
            let mut value = HeaderValue::from_str(&secret.value).expect("it is printable ASCII");
            value.set_sensitive(true);
            head.headers_mut().map(|headers| headers.insert(name, value));
        }
        let response = match &request.json {
            None => head.body(()).map(|get| agent.run(get)),
            Some(json) => {
                let head = head.method("POST").header(header::CONTENT_TYPE, "application/json");
                head.body(json.as_str()).map(|post| agent.run(post))
            }
        };
        Ok(response.map_err(ureq::Error::from).flatten().map_err(Failure::from)?)
    }
}

/// Moves a URL's user and password into a header. The library would send them still encoded.
fn take_credentials(url: &mut Url) -> Option<SecretHeader> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let parts = [url.username(), ":", url.password().unwrap_or_default()];
    let credentials =
        Zeroizing::new(Vec::from_iter(parts.into_iter().flat_map(percent_decode_str)));
    url.set_username("").and(url.set_password(None)).expect("a web URL has a host");
    Some(SecretHeader::basic(&credentials))
}

fn redirect(from: &Url, response: &Response<Body>) -> Result<Url, Failure> {
    let location = response.headers().get(header::LOCATION);
    let to = location.and_then(|to| from.join(&String::from_utf8_lossy(to.as_bytes())).ok());
    let to = to.ok_or(Failure::Redirect("to no valid URL"))?;
    match (from.scheme(), to.scheme()) {
        (_, "https") | ("http", "http") => Ok(to),
        (_, "http") => Err(Failure::Redirect("from HTTPS to plain HTTP")),
        _ => Err(Failure::Redirect("to something other than HTTP or HTTPS")),
    }
}

/// A reply, which reads as its body, of bounded size. Its errors are each a [`Failure`].
pub struct Reply {
    pub headers: HeaderMap,
    /// The bytes read so far, with those of earlier pages.
    pub received: u64,
    body: BodyReader<'static>,
    limit: u64,
    hasher: DefaultHasher,
}

impl Reply {
    /// A hash of what was read, by which to notice a page that comes twice.
    pub fn fingerprint(&self) -> u64 {
        self.hasher.finish()
    }
}

impl Read for Reply {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let failed = |error| io::Error::other(Failure::from(ureq::Error::from(error)));
        let count = self.body.read(buffer).map_err(failed)?;
        self.received += count as u64;
        if self.received > self.limit {
            return Err(io::Error::other(Failure::TooLarge(self.limit)));
        }
        self.hasher.write(&buffer[..count]);
        Ok(count)
    }
}
