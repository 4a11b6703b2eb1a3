//! Keeps the demo busy, and lets a browser outside the sandbox see the gateway's status page.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use blindwall_testbed::{Family, Fault, Host, Protocol};

use crate::narration::{heading, say, show};
use crate::story::{LIAR, Story};

const MINUTES: u64 = 60;
/// The time between two callers.
const PACE: Duration = Duration::from_millis(20);
const IDLE_BROWSER: Duration = Duration::from_secs(60);

pub fn run(story: &Story, listener: TcpListener) -> io::Result<()> {
    heading("8. Watch it work");
    say("Open the gateway's status page in your browser. Its metrics are at /metrics.");
    show(&format!("http://{}/", listener.local_addr()?));
    say(&format!(
        "New peers and listed ones keep calling, and server {LIAR} lies for 15 seconds in every \
         two minutes. This ends after {MINUTES} minutes, or on Ctrl-C, and leaves nothing behind."
    ));
    let gateway = story.cluster.gateway(1);
    let (host, page) = (gateway.host().clone(), gateway.metrics_address());
    thread::spawn(move || {
        for browser in listener.incoming().flatten() {
            let host = host.clone();
            thread::spawn(move || relay(&browser, &host, page));
        }
    });

    for _ in 0..MINUTES / 2 {
        call_for(story, Duration::from_secs(105));
        story.cluster.server(LIAR).restart_with(Fault::Lie);
        call_for(story, Duration::from_secs(15));
        story.cluster.server(LIAR).restart();
    }
    Ok(())
}

/// Sends new flows at a steady pace: from unseen peers, a known one and the listed ones.
fn call_for(story: &Story, time: Duration) {
    let (network, foes) = (&story.network, story.foes().collect::<Vec<_>>());
    let end = Instant::now() + time;
    while Instant::now() < end {
        let caller = match rand::random_range(0..10) {
            0 => foes[rand::random_range(0..foes.len())].clone(),
            1..4 => network.peer(Family::V4, 0),
            _ => network.stranger(rand::random()),
        };
        let family = if caller.address.is_ipv4() { Family::V4 } else { Family::V6 };
        let took = caller.round_trip(&network.inside(family), Protocol::Udp, PACE);
        thread::sleep(PACE.saturating_sub(took.unwrap_or(PACE)));
    }
}

fn relay(browser: &TcpStream, host: &Host, page: SocketAddr) -> io::Result<()> {
    let gateway = host.run(|| TcpStream::connect(page))?;
    let pour = |mut from: &TcpStream, mut to: &TcpStream| {
        from.set_read_timeout(Some(IDLE_BROWSER))?;
        let copied = io::copy(&mut from, &mut to);
        copied.and(to.shutdown(Shutdown::Write))
    };
    thread::scope(|scope| {
        scope.spawn(|| pour(browser, &gateway));
        pour(&gateway, browser)
    })
}
