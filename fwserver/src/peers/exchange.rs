//! One joint computation's messages, as the protocols of `blindwall-mpc` send and receive them.

use std::time::Instant;

use blindwall_mpc::{BoxFuture, Channel, Message, Party, PartySet};
use blindwall_protocol::message::{Computation, Step, VaultMessage};

use super::Peers;
use super::mailbox::Letters;
use crate::store::Transcripts;

/// This server's end of one joint computation.
pub struct Exchange<'a> {
    peers: &'a Peers,
    computation: Computation,
    letters: Letters,
    deadline: Option<Instant>,
    transcripts: Option<&'a Transcripts>,
    /// The bytes that each peer may still send.
    allowances: [usize; Party::MAX],
}

impl<'a> Exchange<'a> {
    /// None if the computation is already running.
    pub fn open(
        peers: &'a Peers,
        computation: Computation,
        deadline: Option<Instant>,
    ) -> Option<Self> {
        let letters = peers.mailbox.open(computation)?;
        let allowances = [usize::MAX; Party::MAX];
        Some(Self { peers, computation, letters, deadline, transcripts: None, allowances })
    }

    /// Keeps a copy of what is sent for an update, so that a peer can finish it later.
    pub fn record_in(&mut self, transcripts: &'a Transcripts) {
        self.transcripts = Some(transcripts);
    }

    /// Ignores whatever a peer sends past this many bytes. Many batches run at once, and each would
    /// otherwise keep all that a liar sent ahead of its turn.
    pub fn allow(&mut self, bytes: usize) {
        self.allowances.fill(bytes);
    }
}

impl Channel for Exchange<'_> {
    fn send(&mut self, to: PartySet, step: u16, payload: &[u8]) {
        if let (Some(transcripts), Computation::Update(version)) =
            (self.transcripts, self.computation)
        {
            transcripts.record(version, to, step, payload);
        }
        self.peers.send(
            to,
            VaultMessage::Step(Step {
                computation: self.computation,
                step,
                payload: payload.to_vec(),
            }),
        );
    }

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        Box::pin(async {
            loop {
                let (message, _permit) = match self.deadline {
                    Some(deadline) => tokio::time::timeout_at(deadline.into(), self.letters.recv())
                        .await
                        .ok()??,
                    None => self.letters.recv().await?,
                };
                let allowance = &mut self.allowances[message.from.index()];
                if let Some(left) = allowance.checked_sub(message.payload.len()) {
                    *allowance = left;
                    return Some(message);
                }
            }
        })
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.peers.mailbox.close(self.computation);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use blindwall_protocol::{VaultName, Version};
    use tokio::sync::Semaphore;

    use super::*;
    use crate::egress::Egress;
    use crate::peers::Links;
    use crate::state::samples;

    #[tokio::test]
    async fn what_a_peer_sends_past_its_allowance_is_ignored() {
        let [me, flooder, honest] = [1, 2, 3].map(|id| Party::new(id).unwrap());
        let validators =
            blindwall_protocol::commit::Validators { cluster: Default::default(), keys: vec![] };
        let log = blindwall_log::Config {
            validators,
            me: 1,
            key: samples::identity("server-1").signing_key().clone(),
        };
        let links = Links::new(me, 4, Arc::new(Egress::new(&Default::default(), &log)));
        let peers = Peers::new(VaultName::MAIN, links.into());
        let computation = Computation::Update(Version(1));
        let mut exchange = Exchange::open(&peers, computation, None).unwrap();
        exchange.allow(250);

        let quota = Arc::new(Semaphore::new(100));
        for from in [flooder; 50].into_iter().chain([honest]) {
            let step = Step { computation, step: 0, payload: vec![0; 100] };
            peers.mailbox.deliver(from, step, quota.clone().try_acquire_owned().unwrap());
        }
        for expected in [flooder, flooder, honest] {
            assert_eq!(exchange.receive().await.unwrap().from, expected);
        }
        assert_eq!(quota.available_permits(), 100);
    }
}
