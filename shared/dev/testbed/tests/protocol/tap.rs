//! A relay in front of each server that holds both ends' keys, and so sees what the server sees.

use std::sync::{Arc, Mutex};

use blindwall_node::Node;
use blindwall_node::frames::{Inbox, LARGE_FRAME, Outbox};
use blindwall_node::tls::{Dialer, Stream};
use blindwall_protocol::dialect::Wire;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{ClientMessage, PeerMessage, Request, ServerMessage};
use blindwall_testbed::Cluster;
use tokio::io::{ReadHalf, WriteHalf};
use tokio::net::TcpListener;

use crate::{addresses, node};

/// What passed between one server and the clients.
#[derive(Default)]
pub struct Heard {
    pub requests: Vec<ClientMessage>,
    pub replies: Vec<ServerMessage>,
}

pub struct Tap {
    /// Where clients should take the servers to be.
    pub addresses: Vec<String>,
    heard: Vec<Arc<Mutex<Heard>>>,
}

impl Tap {
    /// Relays for the client whose folder is named.
    pub async fn start(cluster: &Cluster, folder: &str, role: Role) -> Self {
        let (client, mut tap) =
            (node(cluster, folder, role), Self { addresses: Vec::new(), heard: Vec::new() });
        for party in client.cluster.parties() {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let (server, heard) = (
                node(cluster, &format!("server-{party}"), Role::Server),
                Arc::<Mutex<Heard>>::default(),
            );
            tap.addresses.push(listener.local_addr().unwrap().to_string());
            tap.heard.push(Arc::clone(&heard));
            let client = client.clone();
            tokio::spawn(async move {
                while let Ok((tcp, _)) = listener.accept().await {
                    let (server, client, heard) = (server.clone(), client.clone(), heard.clone());
                    tokio::spawn(async move {
                        let asked = |message| heard.lock().unwrap().requests.push(message);
                        let said = |message| heard.lock().unwrap().replies.push(message);
                        relay(tcp, &server, &client, asked, said).await;
                    });
                }
            });
        }
        tap
    }

    /// What each server heard and said since the last call.
    pub fn take(&self) -> Vec<Heard> {
        self.heard.iter().map(|heard| std::mem::take(&mut *heard.lock().unwrap())).collect()
    }
}

/// Answers a call as `server`, passes it on as `client`, and notes what each of them says.
async fn relay<Asked: Wire, Said: Wire>(
    tcp: tokio::net::TcpStream,
    server: &Node,
    client: &Node,
    asked: impl Fn(Asked),
    said: impl Fn(Said),
) {
    let party = server.name().party().unwrap();
    let Ok((near, _)) = server.tls.accept(tcp).await else { return };
    let mut dialer = Dialer::new(party, &client.addresses()[party.index()]);
    let Ok((far, _)) = dialer.dial(&client.tls).await else { return };
    let (from_client, to_client) = tokio::io::split(near);
    let (from_server, to_server) = tokio::io::split(far);
    tokio::select! {
        () = pass(from_client, to_server, asked) => {}
        () = pass(from_server, to_client, said) => {}
    }
}

async fn pass<T: Wire>(from: ReadHalf<Stream>, mut to: WriteHalf<Stream>, note: impl Fn(T)) {
    let (mut inbox, outbox) = (Inbox::new(from, LARGE_FRAME), Outbox::default());
    while let Ok(message) = inbox.next::<T>().await {
        outbox.send(&message);
        note(message);
        if outbox.flush(&mut to).await.is_err() {
            return;
        }
    }
}

/// Sends the `blindwall` command's own links through a tap.
pub async fn tap_admin(cluster: &Cluster) -> Tap {
    let tap = Tap::start(cluster, "admin", Role::Admin).await;
    let mut config = std::fs::read_to_string(cluster.admin_config()).unwrap();
    for (real, tapped) in addresses(cluster).iter().zip(&tap.addresses) {
        config = config.replace(real, tapped);
    }
    std::fs::write(cluster.admin_config(), config).unwrap();
    tap
}

pub fn requests(heard: &Heard) -> impl Iterator<Item = (u64, &Request)> {
    heard.requests.iter().filter_map(|message| match message {
        ClientMessage::Request { id, request, .. } => Some((*id, request)),
        ClientMessage::Ping | ClientMessage::Report(_) => None,
    })
}

/// Sends every link between servers through a relay, and gives all that passes. The servers must
/// not be running yet.
pub async fn tap_peers(cluster: &Cluster) -> Arc<Mutex<Vec<PeerMessage>>> {
    let heard = Arc::<Mutex<Vec<_>>>::default();
    let server = |id| node(cluster, &format!("server-{id}"), Role::Server);
    for dialer in 1..=cluster.servers().len() {
        let mut tapped = addresses(cluster);
        for listener in dialer + 1..=cluster.servers().len() {
            let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
            tapped[listener - 1] = socket.local_addr().unwrap().to_string();
            let (near, far, heard) = (server(listener), server(dialer), heard.clone());
            tokio::spawn(async move {
                while let Ok((tcp, _)) = socket.accept().await {
                    let note = |message| heard.lock().unwrap().push(message);
                    relay(tcp, &near, &far, note, note).await;
                }
            });
        }
        cluster.server(dialer).configure("node.servers", &format!("{tapped:?}"));
    }
    heard
}
