//! One joint computation's messages, as the protocols of `blindwall-mpc` send and receive them.

use std::time::Instant;

use blindwall_mpc::{BoxFuture, Channel, Message, Party, PartySet};
use blindwall_protocol::message::{Computation, PeerMessage, Step};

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
            &PeerMessage::Step(Step {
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
