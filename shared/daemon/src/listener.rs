//! Accepting connections from strangers without letting them crowd anyone out.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

/// Runs `greet` on each connection, at most `limit` at once.
///
/// At the limit the oldest gives way, not the newest: an honest greeting is quick, so stalled
/// connections then displace only each other.
pub async fn accept_forever<F>(
    listener: TcpListener,
    limit: usize,
    greet: impl Fn(TcpStream) -> F,
) -> !
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut greeting: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                greeting.retain(|task| !task.is_finished());
                if greeting.len() >= limit
                    && let Some(oldest) = greeting.pop_front()
                {
                    oldest.abort();
                }
                greeting.push_back(tokio::spawn(greet(stream)));
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
