//! A relay in front of each server that holds both ends' keys, and so sees what the server sees.

use std::sync::{Arc, Mutex};

use blindwall_node::Node;
use blindwall_node::frames::{Inbox, LARGE_FRAME, Outbox};
use blindwall_node::tls::{Dialer, Stream};
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{ClientMessage, ServerMessage};
use blindwall_testbed::Cluster;
use borsh::{BorshDeserialize, BorshSerialize};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::net::TcpListener;

use crate::node;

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
            let (server, heard) =
                (node(cluster, &format!("server-{party}"), Role::Server), Arc::default());
            tap.addresses.push(listener.local_addr().unwrap().to_string());
            tap.heard.push(Arc::clone(&heard));
            let client = client.clone();
            tokio::spawn(async move {
                while let Ok((tcp, _)) = listener.accept().await {
                    tokio::spawn(relay(tcp, server.clone(), client.clone(), heard.clone()));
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

async fn relay(
    tcp: tokio::net::TcpStream,
    server: Arc<Node>,
    client: Arc<Node>,
    heard: Arc<Mutex<Heard>>,
) {
    let party = server.name().party().unwrap();
    let Ok((near, _)) = server.tls.accept(tcp).await else { return };
    let (far, _) =
        Dialer::new(party, &client.addresses()[party.index()]).dial(&client.tls).await.unwrap();
    let ((from_client, to_client), (from_server, to_server)) =
        (tokio::io::split(near), tokio::io::split(far));
    tokio::select! {
        () = pass(from_client, to_server, |message| heard.lock().unwrap().requests.push(message)) => {}
        () = pass(from_server, to_client, |message| heard.lock().unwrap().replies.push(message)) => {}
    }
}

async fn pass<T: BorshSerialize + BorshDeserialize>(
    from: ReadHalf<Stream>,
    mut to: WriteHalf<Stream>,
    note: impl Fn(T),
) {
    let (mut inbox, outbox) = (Inbox::new(from, LARGE_FRAME), Outbox::default());
    while let Ok(message) = inbox.next::<T>().await {
        outbox.send(&message);
        note(message);
        if outbox.flush(&mut to).await.is_err() {
            return;
        }
    }
}
