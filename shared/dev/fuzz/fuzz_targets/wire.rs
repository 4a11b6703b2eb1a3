//! Any bytes are a message or an error, and a message has only one encoding.

#![no_main]

use blindwall_protocol::dialect::Wire;
use blindwall_protocol::message::{ClientMessage, PeerMessage, ServerMessage};
use blindwall_protocol::update::{PatchShares, Update};
use borsh::{BorshDeserialize, BorshSerialize};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check::<ClientMessage>(bytes);
    check::<ServerMessage>(bytes);
    check::<PeerMessage>(bytes);
    check::<<ClientMessage as Wire>::First>(bytes);
    check::<<ServerMessage as Wire>::First>(bytes);
    check::<<PeerMessage as Wire>::First>(bytes);
    if let Some(update) = Update::from_body(bytes) {
        assert_eq!(update.body().as_deref(), Some(bytes));
    }
    check::<PatchShares>(bytes);
});

fn check<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) {
    let mut rest = bytes;
    if let Ok(message) = T::deserialize(&mut rest) {
        assert_eq!(blindwall_protocol::encode(&message), bytes[..bytes.len() - rest.len()]);
    }
}
