//! The one way out for messages. A build with the `faults` feature swaps this file for `faults.rs`,
//! so that no other code knows about misbehaving.

use blindwall_mpc::Party;
use blindwall_protocol::message::{PeerMessage, ServerMessage};

use blindwall_node::frames::Outbox;

#[derive(Default, clap::Args)]
pub struct Options {}

pub struct Egress;

impl Egress {
    pub fn new(_: &Options, _: &blindwall_log::Config) -> Self {
        Self
    }

    pub fn to_client(&self, link: &Outbox, message: ServerMessage) {
        link.send(&message);
    }

    pub fn to_peer(&self, link: &Outbox, _: Party, message: &PeerMessage) {
        link.send(message);
    }

    pub fn applies_updates(&self) -> bool {
        true
    }
}
