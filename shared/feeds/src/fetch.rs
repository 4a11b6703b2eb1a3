//! Downloads over HTTP and HTTPS, straight into the parser.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, thread};

use blindwall_lists::{Escaped, Options, Parsed, parse_address, parse_range};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::http::{HeaderValue, Response, header};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy, ProxyProtocol};
use url::Url;

use crate::error::{Cause, Failure};
use crate::options::FetchOptions;

const MAX_REDIRECTS: usize = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// Keeps an absurd time-out from overflowing the clock.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(86_400);

/// Downloads and parses a list, and starts again after a failure that may pass.
pub(crate) fn read(url: &Url, options: &Options, fetch: &FetchOptions) -> Result<Parsed, Cause> {
    let tls = tls_config(fetch)?;
    let mut retries = fetch.retries;
    let mut pause = FIRST_PAUSE;
    loop {
        match attempt(url, &tls, options, fetch) {
            Err(Cause::Fetch(failure)) if failure.may_pass() && retries > 0 => thread::sleep(pause),
            result => return result,
        }
        retries -= 1;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

fn attempt(
    url: &Url,
    tls: &TlsConfig,
    options: &Options,
    fetch: &FetchOptions,
) -> Result<Parsed, Cause> {
    let body = follow(url, tls, fetch)?.into_body();
    let limit = fetch.max_bytes;
    if body.content_length().is_some_and(|length| length > limit) {
        return Err(Failure::TooLarge(limit).into());
    }
    Ok(blindwall_lists::read(Download { body: body.into_reader(), received: 0, limit }, options)?)
}

/// Follows redirects itself, as the client would carry a custom header to any origin.
fn follow(first: &Url, tls: &TlsConfig, options: &FetchOptions) -> Result<Response<Body>, Cause> {
    let deadline = Instant::now() + options.timeout.min(LONGEST_TIMEOUT);
    let mut url = first.clone();
    let mut at_home = true;
    for _ in 0..=MAX_REDIRECTS {
        let agent: Agent = Agent::config_builder()
            .tls_config(tls.clone())
            .proxy(proxy(&url, options, |name| env::var(name).ok())?)
            .timeout_global(Some(deadline.saturating_duration_since(Instant::now())))
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("blindwall/", env!("CARGO_PKG_VERSION")))
            .accept_encoding("gzip")
            .build()
            .into();
        url.set_fragment(None);
        let mut request = agent.get(url.as_str());
        if let Some(secret) = options.header.as_ref().filter(|_| at_home) {
            let mut value = HeaderValue::from_str(&secret.value).expect("it is printable ASCII");
            value.set_sensitive(true);
            request = request.header(&secret.name, value);
        }
        let response = request.call().map_err(Failure::from)?;
        match response.status().as_u16() {
            200 => return Ok(response),
            301..=303 | 307 | 308 => url = redirect(&url, &response)?,
            _ => return Err(Failure::Status(response.status()).into()),
        }
        at_home &= url.origin() == first.origin();
    }
    Err(Failure::Redirect("more than 10 times").into())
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

/// Chooses as curl does. The client's own choice would ignore the URL's scheme.
fn proxy(
    url: &Url,
    options: &FetchOptions,
    environment: impl Fn(&str) -> Option<String>,
) -> Result<Option<Proxy>, Cause> {
    let variable = |name: &str| {
        let value = environment(name).or_else(|| environment(&name.to_ascii_uppercase()));
        value.filter(|value| !value.is_empty())
    };
    let host = url.host_str().unwrap_or_default();
    let address = match &options.proxy {
        Some(address) => Some(address.clone()),
        None if variable("no_proxy").is_some_and(|hosts| is_exempt(host, &hosts)) => None,
        None => variable(&format!("{}_proxy", url.scheme())).or_else(|| variable("all_proxy")),
    };
    let Some(address) = address else { return Ok(None) };
    match Proxy::new(&address) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Ok(Some(proxy))
        }
        _ => Err(Cause::Setting("the proxy must be an http:// or https:// URL".into())),
    }
}

fn is_exempt(host: &str, no_proxy: &str) -> bool {
    no_proxy.to_ascii_lowercase().split([',', ' ']).any(|pattern| {
        let domain = pattern.trim_start_matches(['*', '.']);
        match (parse_address(host), parse_range(pattern)) {
            _ if pattern == "*" => true,
            (Ok(address), written) => written.is_ok_and(|written| written.range.contains(address)),
            _ => host == domain || !domain.is_empty() && host.ends_with(&format!(".{domain}")),
        }
    })
}

fn tls_config(options: &FetchOptions) -> Result<TlsConfig, Cause> {
    let roots = match &options.ca_file {
        None => rustls_native_certs::load_native_certs().certs,
        Some(path) => {
            let refuse = |why: String| {
                let path = path.to_string_lossy();
                Cause::Setting(format!("cannot use the CA file {}: {why}", Escaped(&path)))
            };
            let roots: Vec<_> = CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| refuse(error.to_string()))?;
            if roots.is_empty() {
                return Err(refuse("it holds no PEM certificate".into()));
            }
            roots
        }
    };
    let roots = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, as the rest of our TLS does"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(provider))
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .build())
}

/// A response's body, of bounded size. Its errors are each a [`Failure`].
struct Download<R> {
    body: R,
    received: u64,
    limit: u64,
}

impl<R: Read> Read for Download<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let failed = |error| io::Error::other(Failure::from(ureq::Error::from(error)));
        let count = self.body.read(buffer).map_err(failed)?;
        self.received += count as u64;
        if self.received > self.limit {
            return Err(io::Error::other(Failure::TooLarge(self.limit)));
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, variables: &[(&str, &str)]) -> Option<String> {
        let environment = |name: &str| {
            variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string())
        };
        let proxy = proxy(&url.parse().unwrap(), &FetchOptions::default(), environment);
        proxy.unwrap().map(|proxy| proxy.host().into())
    }

    #[test]
    fn the_environment_names_a_proxy_for_each_scheme() {
        let variables = [("HTTPS_PROXY", "secure:3128"), ("all_proxy", "http://any")];
        assert_eq!(chosen("https://feed.example/", &variables).as_deref(), Some("secure"));
        assert_eq!(chosen("http://feed.example/", &variables).as_deref(), Some("any"));
        assert_eq!(chosen("http://feed.example/", &variables[..1]), None);
    }

    #[test]
    fn no_proxy_covers_subdomains_and_networks() {
        let variables = [("all_proxy", "any"), ("NO_PROXY", "feed.example, 192.0.2.0/24,::1,")];
        for host in ["feed.example", "www.feed.example", "192.0.2.9", "[::1]"] {
            assert_eq!(chosen(&format!("https://{host}/"), &variables), None, "{host}");
        }
        for host in ["badfeed.example", "198.51.100.1"] {
            assert!(chosen(&format!("https://{host}/"), &variables).is_some(), "{host}");
        }
    }
}
