//! The gateway's status page, in headless Chromium. The screenshots stay in `target/tmp`.

use std::fs;
use std::path::Path;

use blindwall_testbed::{Daemon, Fault, Network, PATIENCE, holds_within, isolated, wait_until};

use super::{LIAR, run, send_traffic, start};
use crate::support::{assert_mentions, tool};

/// In a sandbox every user is root, for whom Chromium's own sandbox does not start. The browser's
/// clock runs ahead to the page's first refresh.
const FLAGS: &str = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
    --disable-dev-shm-usage --hide-scrollbars --window-size=1140,900 --virtual-time-budget=3000 \
    --dump-dom";

#[test]
fn the_status_page_charts_traffic_refreshes_itself_and_names_a_liar() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start(&network);
        let gateway = cluster.gateway(1);
        let drawn = |page: &str| {
            part(page, "id=\"latency\"", "</svg>").contains("stroke=\"#2563EB\"")
                && part(page, "id=\"verdicts\"", "</svg>").matches("<polygon").count() >= 2
        };
        wait_until("the charts have a median and both verdicts", || {
            send_traffic(&network);
            gateway.get("/").is_some_and(|(_, page)| drawn(&page))
        });
        let page = browse_until(gateway, "healthy", "All 4 servers are healthy", || ());
        assert!(drawn(&page));
        assert_eq!(states(&page), ["ok"; 4]);
        let version = format!("List version</dt><dd>{}<", cluster.status().version.unwrap());
        assert_mentions(&page, &[&version, "4 of 4 <small>3 needed", "1 to spare"]);

        cluster.server(LIAR).restart_with(Fault::Lie);
        let page = browse_until(gateway, "lying", "Server 3 is lying", || {
            wait_until("the page counts a lie", || {
                send_traffic(&network);
                let (_, page) = gateway.get("/").unwrap();
                page.contains("<b>lying</b>")
                    && !part(&page, "<b>lying", "</tr>").contains("<td>0<")
            });
        });
        assert_eq!(states(&page), ["ok", "ok", "lying", "ok"]);
        assert_mentions(&page, &["3 of 4 <small>3 needed", "none to spare"]);
    });
}

/// The document, once the page's own script has fetched this headline. On a busy machine a server
/// may be late for a moment, and then the browser looks again.
fn browse_until(gateway: &Daemon, name: &str, headline: &str, prepare: impl Fn()) -> String {
    let screenshot = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("status-{name}.png"));
    fs::remove_file(&screenshot).ok();
    let mut page = String::new();
    let shown = holds_within(PATIENCE, || {
        prepare();
        page = browse(gateway, &screenshot);
        page.contains(&format!("<title>{headline} · Blindwall"))
            && states(&page).iter().all(|state| ["ok", name].contains(state))
    });
    assert!(shown, "the page never said {headline:?}:\n{page}");
    assert_mentions(&page, &[&format!("<h1>{headline}</h1>"), "data-link=\"live\""]);
    assert!(fs::read(&screenshot).unwrap().starts_with(b"\x89PNG"));
    page
}

fn browse(gateway: &Daemon, screenshot: &Path) -> String {
    let home = tempfile::tempdir().unwrap();
    let mut command = gateway.host().command("timeout");
    command.arg(PATIENCE.as_secs().to_string()).arg(tool("chromium"));
    command.args(FLAGS.split(' ')).env("HOME", home.path());
    command.arg(format!("--user-data-dir={}", home.path().display()));
    command.arg(format!("--screenshot={}", screenshot.display()));
    run(command.arg(format!("http://{}/", gateway.metrics_address())))
}

/// What each server's row says of it.
fn states(page: &str) -> Vec<&str> {
    page.split("<tr class=").skip(1).map(|row| part(row, "<b>", "</b>")).collect()
}

#[track_caller]
fn part<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let part = text.split_once(start).and_then(|(_, rest)| rest.split_once(end));
    part.unwrap_or_else(|| panic!("no {start} and {end} in:\n{text}")).0
}
