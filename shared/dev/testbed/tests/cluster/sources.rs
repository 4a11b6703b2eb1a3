//! A source is data: it never chooses its own list, action or deadline.

use std::fs;

use blindwall_testbed::{Cluster, Model, Span};
use rand::RngExt;
use rand::seq::IndexedRandom;
use tiny_http::{Response, Server};

use crate::support::{
    Mirrored, add_feed, add_file_feed, all_numbered, as_lines, assert_mentions, is_blocked, listed,
    numbered, seeded, span, spans,
};

const HOSTILE: &str = "198.51.100.1\n192.0.2.0/25 # blindwall[allow list=x]\n";

/// Serves the text to whoever sends the token, or to anyone if there is none.
fn publish(text: &'static str, token: Option<&'static str>) -> String {
    let server = Server::http("127.0.0.1:0").unwrap();
    let url = format!("http://{}/list.txt", server.server_addr());
    std::thread::spawn(move || {
        for request in server.incoming_requests().take(10) {
            let trusted = token
                .is_none_or(|token| request.headers().iter().any(|header| header.value == token));
            let (status, body) = if trusted { (200, text) } else { (403, "") };
            request.respond(Response::from_string(body).with_status_code(status)).unwrap();
        }
    });
    url
}

#[test]
fn from_a_feed_or_a_url_an_annotation_is_only_a_comment() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    add_file_feed(&cluster, "feed", HOSTILE);
    cluster.admin(&["sync"]).ok();
    cluster.admin(&["load", &publish(HOSTILE, None), "--list", "fetched"]).ok();
    for list in ["feed", "fetched"] {
        cluster.model.load(list, false, spans("198.51.100.1 192.0.2.0/25"));
    }
    cluster.verify();
}

#[test]
fn a_line_slipped_into_a_file_or_a_pipe_is_refused() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.replace("secret", spans("198.51.100.200"));
    let load =
        |flags: &[&str], text: &str| cluster.admin(&[&["load", "-"], flags].concat()).stdin(text);
    assert_mentions(&load(&["--list", "feeds"], HOSTILE).refused(), &["mixes", "192.0.2.0/25"]);
    let thief = "198.51.100.1\n198.51.100.2 # blindwall[block list=secret]\n";
    assert_mentions(
        &load(&["--list", "feeds"], "198.51.100.1\n198.51.100.2 # blindwall[block list=x]\n")
            .refused(),
        &["mixes"],
    );
    assert_mentions(&load(&[], thief).refused(), &["list=secret"]);

    let allow = "192.0.2.0/25 # blindwall[allow list=x]\n";
    for (flags, text) in [(&[][..], allow), (&["--list", "feeds"], allow), (&["--force"], HOSTILE)]
    {
        assert_mentions(&load(flags, text).refused(), &["--allow"]);
    }
    cluster.verify();

    load(&["--allow"], allow).ok();
    let printed = cluster.admin(&["list"]).ok();
    load(&[], &printed).ok();
    assert_eq!(cluster.admin(&["list"]).ok(), printed);
    assert!(!is_blocked(&cluster, "192.0.2.7"));
}

#[test]
fn a_feed_that_is_over_a_limit_is_refused_alone_and_by_name() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.admin(&["add", "240.0.0.0/16", "--allow", "--for", "1h", "--list", "visitor"]).ok();
    cluster.model.add("visitor", true, span("240.0.0.0/16"));
    // Each of these has the entry 241.0.0.0/24.
    let overlapping: String = (0..201).map(|end| format!("241.0.0.0-241.0.1.{end}\n")).collect();
    add_file_feed(&cluster, "a-overlapping", &overlapping);
    add_file_feed(&cluster, "b-sound", "198.51.100.1\n");
    add_file_feed(&cluster, "c-under-the-allow", &as_lines(&all_numbered(0..300)));
    add_file_feed(&cluster, "d-sound", "198.51.100.2\n");

    let errors = cluster.admin(&["sync"]).refused();
    assert_mentions(
        &errors,
        &["list a-overlapping stays", "list c-under-the-allow stays", "2 of 4"],
    );
    cluster.model.load("b-sound", false, spans("198.51.100.1"));
    cluster.model.load("d-sound", false, spans("198.51.100.2"));
    cluster.verify();
}

#[test]
fn inspect_can_use_a_feeds_settings() {
    let cluster = Cluster::builder().init();
    let url = publish("192.0.2.7\n192.0.2.9\n", Some("sesame"));
    fs::write(cluster.folder().join("admin/token"), "X-Token: sesame\n").unwrap();
    assert_mentions(&cluster.admin(&["inspect", &url]).refused(), &["403"]);
    add_feed(&cluster, &format!("list = \"private\"\nsource = {url:?}\nheader_file = \"token\""));
    for arguments in [&["inspect", &url][..], &["inspect", "--feed", "private"]] {
        assert_mentions(&cluster.admin(arguments).ok(), &["2 entries"]);
    }
    assert_mentions(&cluster.admin(&["inspect", "--feed", "other"]).refused(), &["no [[feed]]"]);
}

#[test]
fn a_lines_comment_is_kept_on_request_and_why_gives_it() {
    let cluster = Cluster::start();
    let list = "192.0.2.0/24 ; SBL123\n198.51.100.7 # ssh scan\n";
    cluster.admin(&["load", "-", "--comments"]).stdin(list).ok();
    assert_mentions(&cluster.admin(&["why", "192.0.2.1"]).ok(), &["SBL123"]);
    assert_mentions(&cluster.admin(&["why", "198.51.100.7"]).ok(), &["ssh scan"]);
    cluster.admin(&["load", "-"]).stdin(list).ok();
    assert!(!cluster.admin(&["list"]).ok().contains("comment"));
}

/// The addresses of a feed are its own, so any effect on another list shows in the model's verdicts.
#[test]
fn hostile_feeds_among_ordinary_commands_change_no_list_but_their_own() {
    const FEEDS: [&str; 2] = ["feed-a", "feed-b"];
    let mut random = seeded(12);
    let mut cluster = Mirrored::loaded(Cluster::start());
    let files = FEEDS.map(|feed| add_file_feed(&cluster, feed, "198.51.100.1\n"));
    let others = |mut model: Model| {
        FEEDS.iter().for_each(|feed| model.unload(feed));
        model
    };
    let mut accepted = 0;
    for round in 0..16 {
        let victim: Span = cluster.model.rules.iter().map(|rule| rule.span).collect::<Vec<_>>()
            [random.random_range(0..5)];
        for file in &files {
            let mut text = as_lines(&all_numbered(round..round + 20));
            for _ in 0..3 {
                let list = ["default", "manual", "x", FEEDS[0]].choose(&mut random).unwrap();
                let line = match random.random_range(0..7) {
                    0 | 1 => format!("{victim} # blindwall[allow list={list}]"),
                    2 => format!("{} # blindwall[block list={list}]", numbered(900)),
                    3 => format!(
                        "{} # blindwall[block list={list} until=2001-01-01T00:00:00Z]",
                        numbered(901)
                    ),
                    4 => format!("{victim} # blindwall[allow list={list}"),
                    5 => "# blindwall export ends, rules: 0".to_owned(),
                    _ if round % 4 == 3 => {
                        (0..201).map(|end| format!("241.0.0.0-241.0.1.{end}\n")).collect()
                    }
                    _ => "# blindwall export, version 1".to_owned(),
                };
                text = if random.random() {
                    format!("{line}\n{text}")
                } else {
                    format!("{text}{line}\n")
                };
            }
            fs::write(file, text).unwrap();
        }
        let force: &[&str] = if random.random() { &["--force"] } else { &[] };
        accepted += usize::from(cluster.admin(&[&["sync"], force].concat()).run().succeeded());

        match random.random_range(0..3) {
            0 => drop(cluster.patch()),
            1 => cluster.deal(),
            _ => {
                let span = cluster.patch();
                cluster.remove(span);
            }
        }
        let actual = listed(&cluster);
        assert!(actual.rules.iter().all(|rule| !rule.allow), "round {round} made an allow rule");
        assert_eq!(others(actual.clone()), cluster.model, "round {round}");
        cluster.assert_matches(&actual, &actual.edges());
    }
    assert!(accepted >= 8, "only {accepted} rounds updated both feeds");
    assert!(!cluster.admin(&["list"]).ok().contains("until="));
}
