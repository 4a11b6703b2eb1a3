//! Feeds, from real servers on loopback.

use std::time::{Duration, Instant};

use blindwall_feeds::{FetchOptions, SecretHeader, Source, read};
use blindwall_lists::Options;

use crate::server::{Reply, Server, response};
use crate::{gzip, listed};

const LIST: &str = "192.0.2.1\n192.0.2.123\n";
const LIST_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../lists/samples/plain.txt");
const RANGES: &str = "192.0.2.1 192.0.2.123";

fn list() -> Reply {
    Reply::Bytes(response("200 OK", LIST))
}

/// The body is a list too, so that only the status can be the reason for a refusal.
fn status(head: &str) -> Reply {
    Reply::Bytes(response(head, LIST))
}

fn redirect(to: &str) -> Reply {
    status(&format!("302 Found\r\nLocation: {to}"))
}

fn options(server: &Server) -> FetchOptions {
    FetchOptions {
        header: Some("X-Key: secret-1".parse().unwrap()),
        ca_file: server.ca_file.as_ref().map(|file| file.path().into()),
        retries: 0,
        ..FetchOptions::default()
    }
}

/// The ranges or the error, neither of which may hold a secret.
fn fetch_with(server: &Server, fetch: FetchOptions) -> Result<String, String> {
    let url = server.url("/secret-2/list.txt?key=secret-3").replace("//", "//user:secret-4@");
    let outcome = read(&url.parse().unwrap(), &Options::default(), &fetch);
    assert!(!format!("{outcome:?} {fetch:?}").contains("secret-"));
    outcome.map(|parsed| listed(&parsed)).map_err(|error| error.to_string())
}

fn fetch(server: &Server) -> Result<String, String> {
    fetch_with(server, options(server))
}

#[track_caller]
fn assert_fails(outcome: Result<String, String>, cause: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(cause)), "{outcome:?}");
}

#[test]
fn a_feed_is_fetched_with_its_secrets() {
    let packed = Reply::Bytes(response("200 OK\r\nContent-Encoding: gzip", gzip(LIST)));
    for server in [Server::http([list()]), Server::https([packed])] {
        assert_eq!(fetch(&server).unwrap(), RANGES);
        let request = server.requests().remove(0);
        assert!(request.starts_with("get /secret-2/list.txt?key=secret-3 "), "{request}");
        assert!(
            request.contains("x-key: secret-1\r\n") && request.contains("authorization: basic")
        );
    }
}

#[test]
fn an_unknown_certificate_is_refused_before_anything_is_sent() {
    let server = Server::https([list()]);
    assert_fails(fetch_with(&server, FetchOptions { ca_file: None, ..options(&server) }), "TLS");
    assert_eq!(server.requests(), [""; 0]);
    let ca_file = Some(LIST_FILE.into());
    assert_fails(fetch_with(&server, FetchOptions { ca_file, ..options(&server) }), "no PEM");
}

#[test]
fn only_failures_that_may_pass_are_retried() {
    let patient = |server| fetch_with(server, FetchOptions { retries: 2, ..options(server) });
    let cut = Reply::Bytes(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n192.0.2.9\n".into());
    let recovering = Server::http([status("503 Busy"), cut, list()]);
    assert_eq!(patient(&recovering).unwrap(), RANGES);
    let busy = Server::http(["429 Slow", "500 Oops", "502 Down", "200 OK"].map(status));
    assert_fails(patient(&busy), "502");
    let closed = Server::http([status("403 No"), list()]);
    assert_fails(patient(&closed), "403 Forbidden; check the feed's token");
}

#[test]
fn what_is_not_the_whole_list_is_refused() {
    let whole = response("200 OK", LIST);
    let chunked = format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n16\r\n{LIST}\r\n");
    for (bytes, cause) in [
        (whole[..whole.len() - 2].into(), "cut off"),
        (chunked.into(), "cut off"),
        (Vec::new(), "cut off"),
        (response("206 Partial Content", LIST), "206"),
        (response("200 OK", "<html>Sign in</html>"), "HTML"),
        (response("200 OK", "invalid key secret-3"), "does not look like a list"),
        (LIST.into(), "not valid HTTP"),
    ] {
        assert_fails(fetch(&Server::http([Reply::Bytes(bytes.clone())])), cause);
        assert_fails(fetch(&Server::https([Reply::Bytes(bytes)])), cause);
    }
}

#[test]
fn a_body_with_no_length_counts_only_if_its_connection_ends_well() {
    let unstated = || Vec::from(format!("HTTP/1.1 200 OK\r\n\r\n{LIST}"));
    assert_fails(fetch(&Server::http([Reply::Reset(unstated())])), "cut off");
    assert_fails(fetch(&Server::https([Reply::Reset(unstated())])), "cut off");
    assert_fails(fetch(&Server::https([Reply::Unannounced(unstated())])), "cut off");

    assert_eq!(fetch(&Server::https([Reply::Bytes(unstated())])).unwrap(), RANGES);
    let stated = Reply::Unannounced(response("200 OK", LIST));
    assert_eq!(fetch(&Server::https([stated])).unwrap(), RANGES);
}

#[test]
fn a_password_is_decoded_and_follows_redirects_within_its_origin() {
    let other = Server::http([list()]);
    let home = Server::http([
        Reply::RedirectHome("/absolute"),
        redirect("/relative"),
        redirect(&other.url("/")),
    ]);
    let url = home.url("/").replace("//", "//m%C3%A9:p%40ss%3A%2F@");
    read(&url.parse().unwrap(), &Options::default(), &FetchOptions::default()).unwrap();
    // "mé:p@ss:/"
    let sent = |request: &String| request.contains("authorization: Basic bcOpOnBAc3M6Lw==\r\n");
    assert_eq!(Vec::from_iter(home.exact_requests().iter().map(sent)), [true; 3]);
    assert!(!other.requests()[0].contains("authorization"));
}

#[test]
fn a_retry_waits_as_long_as_the_publisher_asks() {
    let date = "Date: Sun, 06 Nov 1994 08:49:37 GMT\r\nRetry-After: Sun, 06 Nov 1994 08:49:38 GMT";
    for head in ["429 Slow\r\nRetry-After: 1", &format!("503 Busy\r\n{date}")] {
        let server = Server::http([status(head), list()]);
        let start = Instant::now();
        assert_eq!(
            fetch_with(&server, FetchOptions { retries: 1, ..options(&server) }).unwrap(),
            RANGES
        );
        assert!(start.elapsed() >= Duration::from_secs(1), "{head}");
    }
}

#[test]
fn a_wait_that_is_too_long_is_left_to_the_caller() {
    for (asked, seconds) in [("61", 61), ("7200", 7200), ("99999999999999999999999", 7 * 86_400)] {
        let server = Server::http([status(&format!("429 Slow\r\nRetry-After: {asked}")), list()]);
        let source = server.url("/").parse().unwrap();
        let error = read(&source, &Options::default(), &FetchOptions::default()).unwrap_err();
        assert_eq!(error.retry_after(), Some(Duration::from_secs(seconds)));
        assert_eq!(server.requests().len(), 1);
    }
}

#[test]
fn a_stall_times_out() {
    let whole = response("200 OK", LIST);
    for sent in [0, whole.len() - 2] {
        let stall = || [Reply::Stall(whole[..sent].into())];
        for server in [Server::http(stall()), Server::https(stall())] {
            let hasty = FetchOptions { timeout: Duration::from_millis(300), ..options(&server) };
            assert_fails(fetch_with(&server, hasty), "timed out");
        }
    }
}

#[test]
fn the_size_cap_holds_with_or_without_a_stated_length() {
    let unstated = || Reply::Bytes(format!("HTTP/1.1 200 OK\r\n\r\n{LIST}").into());
    let server = Server::http([list(), unstated(), unstated()]);
    let capped = |max_bytes| fetch_with(&server, FetchOptions { max_bytes, ..options(&server) });
    assert_fails(capped(21), "limit of 21 bytes");
    assert_fails(capped(21), "limit of 21 bytes");
    assert_eq!(capped(22).unwrap(), RANGES);
}

#[test]
fn secrets_follow_a_redirect_only_within_their_origin() {
    let other = Server::https([redirect("again"), list()]);
    let home = Server::http([redirect("../moved"), redirect(&other.url("/mirror"))]);
    assert_eq!(fetch_with(&home, options(&other)).unwrap(), RANGES);
    let moved = home.requests().remove(1);
    assert!(moved.starts_with("get /moved ") && moved.contains("secret-1"), "{moved}");
    let elsewhere = other.requests().concat();
    assert!(!elsewhere.contains("secret") && !elsewhere.contains("authorization"), "{elsewhere}");
}

#[test]
fn a_redirect_may_not_downgrade_leave_the_web_or_loop() {
    let plain = Server::http([list()]);
    assert_fails(fetch(&Server::https([redirect(&plain.url("/"))])), "HTTPS to plain HTTP");
    assert_eq!(plain.requests(), [""; 0]);
    let file = format!("file://{LIST_FILE}");
    assert_fails(fetch(&Server::http([redirect(&file)])), "other than HTTP");
    assert_fails(fetch(&Server::http((0..20).map(|_| redirect("/")))), "more than 10");
}

#[test]
fn a_proxy_carries_the_download_and_sees_none_of_its_secrets() {
    let server = Server::https([list()]);
    let proxy = Server::http([status("407 Who"), Reply::Tunnel(server.address)]);
    let url = proxy.url("").replace("//", "//user:secret-5@");
    let proxied = FetchOptions { proxy: Some(url), ..options(&server) };
    assert_fails(fetch_with(&server, proxied.clone()), "407");
    assert_eq!(fetch_with(&server, proxied).unwrap(), RANGES);
    let request = proxy.requests().remove(1);
    assert!(request.starts_with(&format!("connect {} ", server.address)), "{request}");
    assert!(request.contains("proxy-authorization") && !request.contains("secret"), "{request}");
}

#[test]
fn a_source_prints_without_its_tokens() {
    for (source, shown) in [
        (
            "https://me:secret@feed.example/drop_v4.json?secret#secret",
            "https://feed.example/drop_v4.json",
        ),
        (
            "HTTP://feed.example:8080/secret/level1.netset",
            "http://feed.example:8080/.../level1.netset",
        ),
        ("https://feed.example/a81f0c77.txt", "https://feed.example/..."),
        ("https://feed.example/secret", "https://feed.example/..."),
        ("lists/a\nb.txt", r"lists/a\nb.txt"),
        ("-", "standard input"),
    ] {
        let source: Source = source.parse().unwrap();
        assert_eq!(format!("{source} {source:?}"), format!("{shown} {shown}"));
    }
    for bad in ["ftp://me:secret@feed.example/", "https://me:secret@feed.example:x/"] {
        assert!(!bad.parse::<Source>().unwrap_err().to_string().contains("secret"));
    }
    for bad in ["secret", "X-Key:", "X Key: secret", "X-Key: secret\r\nHost: b"] {
        assert!(!bad.parse::<SecretHeader>().unwrap_err().to_string().contains("secret"));
    }
}
