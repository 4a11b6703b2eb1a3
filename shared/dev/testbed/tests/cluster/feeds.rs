//! `sync`, against a real HTTP server on loopback.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_testbed::{Cluster, files_under, holds_address, wait_until};
use tiny_http::{Header, Response, Server};

use crate::support::{Mirrored, assert_mentions, span, spans};

const TOKEN: &str = "a-secret-token";

#[test]
fn a_failed_feed_keeps_its_rules_while_the_others_update() {
    let publisher = Publisher::start();
    let mut cluster = Mirrored::loaded(Cluster::start());
    publisher.subscribe(&cluster, "steady", "");
    publisher.subscribe(&cluster, "flaky", "retries = 0\ntimeout = \"2s\"");
    publisher.publish("steady", Page::List("198.51.100.1".into()));
    publisher.publish("flaky", Page::List("198.51.100.128/25".into()));
    let before = cluster.status().version.unwrap();
    cluster.admin(&["sync"]).ok();
    assert_eq!(cluster.status().version, Some(before + 1), "all feeds go in one deal");
    cluster.model.load("steady", false, spans("198.51.100.1"));
    cluster.model.load("flaky", false, spans("198.51.100.128/25"));
    cluster.verify();

    let html = Page::List("<html><body>Try again later</body></html>".into());
    let failures = [Page::Error, html, Page::List(String::new()), Page::Stall];
    for (failure, number) in failures.into_iter().zip(10..) {
        let entry = format!("198.51.100.{number}");
        publisher.publish("steady", Page::List(entry.clone()));
        publisher.publish("flaky", failure);
        let outcome = cluster.admin(&["sync"]).run();
        assert!(outcome.code.is_some_and(|code| code != 0), "{outcome:?}");
        assert_mentions(&outcome.stderr, &["flaky"]);
        cluster.model.load("steady", false, spans(&entry));
        cluster.verify();
    }
}

#[test]
fn a_dry_run_of_sync_changes_nothing_and_allow_feeds_win() {
    let publisher = Publisher::start();
    let mut cluster = Mirrored::loaded(Cluster::start());
    publisher.subscribe(&cluster, "partners", "allow = true\ncolumn = \"theirs\"");
    publisher.publish("partners", Page::List("ours,theirs\n192.0.2.7,192.0.2.70\n".into()));
    assert_mentions(&cluster.admin(&["sync", "--dry-run"]).ok(), &["192.0.2.70"]);
    cluster.verify();

    cluster.admin(&["sync"]).ok();
    cluster.model.load("partners", true, spans("192.0.2.70"));
    cluster.verify();
}

#[test]
fn a_secret_header_is_sent_and_neither_it_nor_the_list_is_kept() {
    let publisher = Publisher::start();
    let cluster = Cluster::start();
    let folder = cluster.folder().join("admin");
    fs::write(folder.join("token"), format!("X-Token: {TOKEN}\n")).unwrap();
    publisher.subscribe(&cluster, "private", "header_file = \"token\"\nretries = 0");
    let secret = span("2001:db8::5ec").first;
    let before = files_under(&folder);

    for (page, status) in [(Page::Error, 1), (Page::Private(secret.to_string()), 0)] {
        publisher.publish("private", page);
        let outcome = cluster.admin(&["sync"]).env("TMPDIR", &folder).run().expect(status);
        assert!(!format!("{outcome:?}").contains(TOKEN), "{outcome:?}");
    }
    assert_eq!(cluster.check(&[secret]), [true]);
    let changed = files_under(&folder).into_iter().filter(|file| !before.contains(file));
    for (path, bytes) in changed {
        assert!(!holds_address(&bytes, secret), "{path:?} holds the list");
    }
}

#[test]
fn a_long_retry_after_outlasts_the_run_that_heard_it() {
    let publisher = Publisher::start();
    let cluster = Cluster::start();
    publisher.subscribe(&cluster, "strict", "");
    publisher.publish("strict", Page::Later(7200));
    assert_mentions(&cluster.admin(&["sync"]).refused(), &["429"]);
    publisher.publish("strict", Page::List("192.0.2.7".into()));
    let refusal = cluster.admin(&["sync"]).refused();
    cluster.admin(&["inspect", "--feed", "strict"]).refused();
    assert_eq!(publisher.asked.lock().unwrap().len(), 1);

    let file = refusal.lines().find_map(|line| line.split_once("or delete ")).unwrap().1;
    fs::remove_file(file).unwrap();
    cluster.admin(&["sync"]).ok();
}

#[test]
fn the_watcher_stays_away_for_as_long_as_it_is_asked() {
    let publisher = Publisher::start();
    let cluster = Cluster::start();
    publisher.subscribe(&cluster, "strict", "interval = \"100ms\"\nretries = 0");
    publisher.publish("strict", Page::Later(2));
    let _watcher = cluster.admin(&["sync", "--watch"]).spawn();
    wait_until("it asks again", || publisher.asked.lock().unwrap().len() >= 2);
    let asked = publisher.asked.lock().unwrap();
    assert!(asked[1] - asked[0] >= Duration::from_secs(2));
}

/// A calendar with a random delay, or a run made up for after a boot, can come sooner.
#[test]
fn the_timer_counts_an_hour_from_the_last_run_or_from_the_boot() {
    let timer = include_str!("../../../../../packaging/systemd/blindwall-sync.timer");
    let triggers = Vec::from_iter(timer.lines().filter(|line| line.starts_with("On")));
    assert_eq!(triggers, ["OnBootSec=1h", "OnUnitInactiveSec=1h"]);
}

#[derive(Clone)]
enum Page {
    List(String),
    /// A list for those who send the token.
    Private(String),
    Error,
    /// Asks for this many seconds of peace.
    Later(u32),
    Stall,
}

struct Publisher {
    server: Arc<Server>,
    pages: Arc<Mutex<HashMap<String, Page>>>,
    /// When each request came.
    asked: Arc<Mutex<Vec<Instant>>>,
}

impl Publisher {
    fn start() -> Self {
        let server = Arc::new(Server::http("127.0.0.1:0").unwrap());
        let publisher =
            Self { server: server.clone(), pages: Arc::default(), asked: Arc::default() };
        let asked = publisher.asked.clone();
        let pages = publisher.pages.clone();
        std::thread::spawn(move || {
            let mut stalled = Vec::new();
            for request in server.incoming_requests() {
                asked.lock().unwrap().push(Instant::now());
                let mut headers = request.headers().iter();
                let trusted = headers.any(|h| h.field.equiv("X-Token") && h.value == TOKEN);
                let page = pages.lock().unwrap()[&request.url()[1..]].clone();
                let (status, body) = match page {
                    Page::List(list) => (200, list),
                    Page::Private(list) if trusted => (200, list),
                    Page::Private(_) => (403, String::new()),
                    // An error page must be refused even when it reads as a list.
                    Page::Error => (503, "192.0.2.1\n".into()),
                    Page::Later(seconds) => {
                        let header =
                            Header::from_bytes("Retry-After", seconds.to_string()).unwrap();
                        request.respond(Response::empty(429).with_header(header)).unwrap();
                        continue;
                    }
                    Page::Stall => {
                        stalled.push(request);
                        continue;
                    }
                };
                request.respond(Response::from_string(body).with_status_code(status)).unwrap();
            }
        });
        publisher
    }

    fn publish(&self, name: &str, page: Page) {
        self.pages.lock().unwrap().insert(name.into(), page);
    }

    fn subscribe(&self, cluster: &Cluster, name: &str, settings: &str) {
        let url = format!("http://{}/{name}", self.server.server_addr());
        let mut config = fs::File::options().append(true).open(cluster.admin_config()).unwrap();
        writeln!(config, "\n[[feed]]\nlist = {name:?}\nsource = {url:?}\n{settings}").unwrap();
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.server.unblock();
    }
}
