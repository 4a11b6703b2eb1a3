//! CrowdSec, TAXII and MISP on their bad days, which the real programs do not have on demand.

use blindwall_feeds::{Feed, FetchOptions, Follower, Kind};
use serde_json::{Value, json};

use crate::listed;
use crate::server::{Reply, Server, response};

fn ok(body: Value) -> Reply {
    Reply::Bytes(response("200 OK", body.to_string()))
}

fn status(head: &str) -> Reply {
    Reply::Bytes(response(head, ""))
}

fn feed(kind: Kind, server: &Server, path: &str) -> Feed {
    let fetch = FetchOptions { retries: 0, ..FetchOptions::default() };
    Feed { kind, fetch, ..Feed::list(server.url(path).parse().unwrap()) }
}

fn read(feed: &Feed) -> String {
    feed.read().map_or_else(|error| format!("error: {error}"), |parsed| listed(&parsed))
}

#[track_caller]
fn assert_refused(feed: &Feed, cause: &str) {
    let outcome = read(feed);
    assert!(outcome.starts_with("error") && outcome.contains(cause), "{outcome}");
}

/// The path and query of each request.
fn targets(server: &Server) -> Vec<String> {
    server
        .exact_requests()
        .iter()
        .map(|request| request.split(' ').nth(1).unwrap().into())
        .collect()
}

fn bans(ids: impl IntoIterator<Item = u32>) -> Value {
    let ban = |id: u32| {
        let value = std::net::Ipv4Addr::from_bits(0xf000_0000 + id).to_string();
        json!({ "id": id, "scope": "Ip", "type": "ban", "value": value, "duration": "1h" })
    };
    ids.into_iter().map(ban).collect()
}

fn changes(new: Value, deleted: Value) -> Reply {
    ok(json!({ "new": new, "deleted": deleted }))
}

/// How many bans stand, if that changed.
fn poll(follower: &mut Follower) -> Result<Option<usize>, String> {
    let reading = follower.poll(|| 1000).map_err(|error| error.to_string())?;
    let all_timed = |listing: &blindwall_feeds::Listing| listing.deadline == Some(3_601_000);
    assert!(reading.iter().flat_map(|reading| &reading.listings).all(all_timed));
    Ok(reading.map(|reading| reading.listings.len()))
}

#[test]
fn a_stream_is_followed_by_id_and_starts_afresh_after_a_failure() {
    let server = Server::http([
        changes(bans(0..9000), Value::Null),
        ok(bans(0..9000)),
        changes(Value::Null, Value::Null),
        changes(bans([9000]), bans([0, 1, 77_777])),
        changes(Value::Null, bans([1])),
        status("500 Oops"),
        changes(Value::Null, bans(0..9001)),
        ok(Value::Null),
    ]);
    let mut follower = Follower::new(feed(Kind::Crowdsec, &server, "/api/?origins=cscli")).unwrap();
    for expected in [Some(9000), None, Some(8999), None] {
        assert_eq!(poll(&mut follower), Ok(expected));
    }
    assert!(poll(&mut follower).unwrap_err().contains("500"));
    assert_eq!(poll(&mut follower), Ok(Some(0)));

    let stream = "/api/v1/decisions/stream?origins=cscli&dedup=false";
    let startup = &format!("{stream}&startup=true");
    let all = "/api/v1/decisions?origins=cscli";
    assert_eq!(targets(&server), [startup, all, stream, stream, stream, stream, startup, all]);
}

#[test]
fn a_partial_reply_of_crowdsec_takes_nothing_away() {
    let partial = || changes(json!([]), json!([]));
    let server = Server::http([partial(), status("500 Database"), partial(), ok(bans(0..3))]);
    let mut follower = Follower::new(feed(Kind::Crowdsec, &server, "")).unwrap();
    assert!(poll(&mut follower).is_err());
    assert_eq!(poll(&mut follower), Ok(Some(3)));

    let only_stream = Server::http([status("404 No"), changes(bans([7]), json!([])), partial()]);
    assert_eq!(read(&feed(Kind::Crowdsec, &only_stream, "")), "240.0.0.7");
}

#[test]
fn a_ban_that_the_stream_skipped_is_found() {
    let quiet = || changes(Value::Null, Value::Null);
    let server = Server::http([quiet(), ok(Value::Null), quiet(), ok(bans([1]))]);
    let mut follower = Follower::new(feed(Kind::Crowdsec, &server, "")).unwrap();
    assert_eq!(poll(&mut follower), Ok(Some(0)));
    assert_eq!(poll(&mut follower), Ok(Some(1)));
}

fn indicators(hosts: &[u8]) -> Value {
    let indicator = |host| {
        json!({
            "type": "indicator",
            "id": format!("indicator--00000000-0000-4000-8000-{host:012}"),
            "modified": "2024-01-01T00:00:00Z",
            "pattern_type": "stix",
            "pattern": format!("[ipv4-addr:value = '192.0.2.{host}']"),
        })
    };
    hosts.iter().map(indicator).collect()
}

fn page(hosts: &[u8], next: &str) -> Reply {
    ok(json!({ "more": !next.is_empty(), "next": next, "objects": indicators(hosts) }))
}

/// A page with more to come, from a server that gives no `next`.
fn dated_page(hosts: &[u8], second: u8) -> Reply {
    let head = format!("200 OK\r\nX-TAXII-Date-Added-Last: 2024-01-01T00:00:{second:02}.000Z");
    Reply::Bytes(response(&head, json!({ "more": true, "objects": indicators(hosts) }).to_string()))
}

#[test]
fn taxii_pages_by_date_overlap_and_a_crowded_date_is_refused() {
    let server = Server::http([dated_page(&[1, 2], 5), dated_page(&[2, 3], 6), page(&[3, 4], "")]);
    let all = "192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4";
    assert_eq!(read(&feed(Kind::Taxii, &server, "/c/objects/?limit=2")), all);
    let query = "/c/objects/?limit=2&match%5Btype%5D=indicator";
    assert_eq!(targets(&server)[2], format!("{query}&added_after=2024-01-01T00%3A00%3A05.999999Z"));

    let crowded = Server::http([dated_page(&[1, 2], 5), dated_page(&[2, 1], 5)]);
    assert_refused(&feed(Kind::Taxii, &crowded, "/c"), "at one moment");
}

#[test]
fn a_failed_page_starts_the_reading_again_unless_it_was_only_put_off() {
    let server = Server::http([
        page(&[9], "a"),
        status("502 Lost"),
        page(&[1], "b"),
        status("429 Slow"),
        page(&[2], ""),
    ]);
    let mut feed = feed(Kind::Taxii, &server, "/c/");
    feed.fetch.retries = 1;
    assert_eq!(read(&feed), "192.0.2.1 192.0.2.2");
    let tokens =
        targets(&server).into_iter().map(|it| it.split_once("next=").map(|it| it.1.to_owned()));
    assert_eq!(Vec::from_iter(tokens.map(Option::unwrap_or_default)), ["", "a", "", "b", "b"]);
}

#[test]
fn pages_are_bounded_and_must_be_pages() {
    let taxii = |server: &Server| feed(Kind::Taxii, server, "/c/");
    assert_refused(&taxii(&Server::http([page(&[1], "a"), page(&[1], "a")])), "repeats");
    let lost = ok(json!({ "more": true, "objects": indicators(&[1]) }));
    assert_refused(&taxii(&Server::http([lost])), "where the next one starts");

    let endless = Server::http((0..100).map(|host| page(&[host], "a")));
    let mut capped = taxii(&endless);
    capped.fetch.max_bytes = 2000;
    assert_refused(&capped, "limit of 2000 bytes");

    for kind in [Kind::Crowdsec, Kind::Taxii, Kind::Misp] {
        let server = Server::http([ok(json!({ "message": "try later" }))]);
        assert_refused(&feed(kind, &server, "/"), "check the feed's URL");
    }
    let login = Server::http([status("302 Found\r\nLocation: /users/login")]);
    assert_refused(&feed(Kind::Misp, &login, "/"), "login page");
}
