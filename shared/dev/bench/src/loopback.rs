//! Three parties of a protocol, linked by plain TCP on loopback as MPyC's are.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Instant;

use blindwall_mpc::{BoxFuture, Channel, Context, Csprng, Gf251, Message, Party, PartySet};
use blindwall_node::frames::{Inbox, LARGE_FRAME, Outbox};
use blindwall_protocol::message::{Computation, PeerMessage, Step, VaultMessage};
use blindwall_protocol::{VaultName, Version};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

pub const PARTIES: usize = 3;

/// One party's part in one batch.
pub trait Part: Send + Sync + 'static {
    fn play(&self, context: &mut Context<'_>) -> impl Future<Output = Vec<Gf251>> + Send;
}

/// Plays a batch `repeats` times. Gives the seconds for each, and every party's last result.
pub fn play(part: &Arc<impl Part>, repeats: u32) -> (f64, Vec<Vec<Gf251>>) {
    Runtime::new().expect("cannot start threads").block_on(async {
        let ends = connect().await.expect("cannot connect on loopback");
        let start = Instant::now();
        let spawn = |(me, mut end): (Party, End)| {
            let part = part.clone();
            tokio::spawn(async move {
                let mut context = Context::new(me, PARTIES, &mut end, Csprng::from_os());
                for _ in 1..repeats {
                    part.play(&mut context).await;
                }
                part.play(&mut context).await
            })
        };
        let mut results = Vec::new();
        for party in Party::all(PARTIES).zip(ends).map(spawn).collect::<Vec<_>>() {
            results.push(party.await.expect("a party failed"));
        }
        (start.elapsed().as_secs_f64() / f64::from(repeats), results)
    })
}

/// One party's links.
struct End {
    outboxes: [Outbox; PARTIES],
    messages: mpsc::UnboundedReceiver<Message>,
}

impl Channel for End {
    fn send(&mut self, to: PartySet, step: u16, payload: &[u8]) {
        let step = Step {
            computation: Computation::Update(Version::GENESIS),
            step,
            payload: payload.to_vec(),
        };
        let message = PeerMessage::Vault(VaultName::MAIN, VaultMessage::Step(step));
        for peer in to.iter() {
            self.outboxes[peer.index()].send(&message);
        }
    }

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        Box::pin(self.messages.recv())
    }
}

/// A connection each way between every two parties.
async fn connect() -> io::Result<Vec<End>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let outboxes: [[Outbox; PARTIES]; PARTIES] = Default::default();
    let mut ends = Vec::new();
    for me in Party::all(PARTIES) {
        let (deliver, messages) = mpsc::unbounded_channel();
        for from in Party::all(PARTIES).filter(|&from| from != me) {
            let writer = TcpStream::connect(listener.local_addr()?).await?;
            writer.set_nodelay(true)?;
            let outbox = outboxes[from.index()][me.index()].clone();
            tokio::spawn(async move { outbox.drain(writer).await });

            let mut inbox = Inbox::new(listener.accept().await?.0, LARGE_FRAME);
            let deliver = deliver.clone();
            tokio::spawn(async move {
                while let Ok(PeerMessage::Vault(_, VaultMessage::Step(Step { step, payload, .. }))) =
                    inbox.next().await
                    && deliver.send(Message { from, step, payload }).is_ok()
                {}
            });
        }
        ends.push(End { outboxes: outboxes[me.index()].clone(), messages });
    }
    Ok(ends)
}
