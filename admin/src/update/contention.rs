//! What an owner does when another's update has taken the version that it built on.

use std::time::{Duration, Instant};

use blindwall_client::{Call, Client, ServerState};
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::{Reply, Request};
use rand::RngExt;

use crate::session::Session;

/// The longest that one try waits for its turn, since the server that keeps the queue may be lying.
const QUEUE_TIME: Duration = Duration::from_secs(3);

/// How long the version that a turn names may take to be announced by enough servers.
const NEWS_TIME: Duration = Duration::from_millis(100);

/// Waits between the tries of an update, at random so that rivals draw apart.
#[derive(Default)]
pub struct Backoff {
    tries: u64,
}

impl Backoff {
    pub async fn wait(&mut self) {
        self.tries += 1;
        let millis = rand::rng().random_range(0..=(4 * self.tries * self.tries).min(400));
        tokio::time::sleep(Duration::from_millis(millis)).await;
    }
}

/// Waits between the tries of a patch, in a queue that the first sound server keeps. Many owners
/// then make patches as fast as one does. If that server is of release 1, it backs off instead.
#[derive(Default)]
pub struct Queue {
    /// Our place, which a try out of turn does not give up.
    place: Option<Call>,
    backoff: Backoff,
}

impl Queue {
    pub async fn wait(&mut self, session: &Session) {
        let client = session.client();
        self.place = self.place.take().or_else(|| join(client));
        let Some(place) = &mut self.place else { return self.backoff.wait().await };
        let Some((_, response)) = place.next(Instant::now() + QUEUE_TIME).await else { return };
        self.place = None;
        let Ok(Reply::Turn(base)) = response else { return self.backoff.wait().await };
        let has_heard =
            |client: &Client| client.view().is_some_and(|view| view.head().version >= base);
        client.until(Instant::now() + NEWS_TIME, has_heard).await;
    }
}

fn join(client: &Client) -> Option<Call> {
    let keeper = client.health().into_iter().find(|health| health.state == ServerState::Ok)?;
    (keeper.dialect > Some(Dialect::First)).then(|| client.call([(keeper.server, Request::Turn)]))
}
