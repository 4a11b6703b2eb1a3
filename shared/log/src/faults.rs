//! Misbehaviour, for tests to apply to messages in transit.

use std::sync::Arc;

use arc_malachitebft_core_types::NilOrVal;

use crate::Config;
use crate::context::Id;
use crate::wire::{Claim, Message, Proposal, Vote};

/// Rewrites one of this server's outgoing proposals or votes into a validly signed one that
/// conflicts with it. Other messages give `None`.
///
/// A proposal's body gains a byte. A vote for an item becomes nil, and a nil vote becomes one for
/// an item that does not exist.
pub fn equivocate(config: &Config, message: &[u8]) -> Option<Vec<u8>> {
    let twin = match Message::decode(message)? {
        Message::Proposal(proposal, mut item) => {
            Arc::make_mut(&mut item).body.push(0);
            let twin = Proposal { id: item.id()?, polka: None, ..proposal.claim };
            Message::Proposal(twin.sign(config), item)
        }
        Message::Votes(mut votes) if votes.iter().any(|vote| vote.claim.voter.0 == config.me) => {
            for vote in votes.iter_mut().filter(|vote| vote.claim.voter.0 == config.me) {
                let value = match vote.claim.value {
                    NilOrVal::Nil => NilOrVal::Val(Id(Default::default())),
                    NilOrVal::Val(_) => NilOrVal::Nil,
                };
                *vote = Vote { value, ..vote.claim }.sign(config);
            }
            Message::Votes(votes)
        }
        _ => return None,
    };
    Some(twin.encode().to_vec())
}
