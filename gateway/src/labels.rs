//! What the gateway's 32 bits of a flow's connection tracking label mean.
//!
//! The connection mark would be simpler, but other software copies it to packets and routes by it.
//! A rule can set label bits and never clear them, and the encoding here is made for that.

/// The flow was blocked, so it no longer counts as open.
pub const STOPPED: u128 = 1 << 127;

/// The flow's first packet has passed the queue, so no later hook asks about that packet again.
pub const ASKED: u128 = 1 << 126;

/// The bits that carry a [`Clearance`].
pub const CLEARANCE_MASK: u128 = ((1 << CLEARANCE_BITS) - 1) << CLEARANCE_SHIFT;

const CLEARANCE_BITS: u32 = 30;
const CLEARANCE_SHIFT: u32 = 96;

/// The label of the flows that one gateway cleared in one epoch.
///
/// It is one of 155 million values, drawn at random. So a flow that was cleared in an earlier
/// epoch, or by another gateway and then copied here by conntrackd, does not pass by it. Exactly
/// half of its bits are set, so two clearances on one flow never add up to a third.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clearance(u32);

impl Clearance {
    pub fn random() -> Self {
        loop {
            let bits = rand::random::<u32>() >> (u32::BITS - CLEARANCE_BITS);
            if bits.count_ones() == CLEARANCE_BITS / 2 {
                return Self(bits);
            }
        }
    }

    pub fn bits(self) -> u128 {
        u128::from(self.0) << CLEARANCE_SHIFT
    }
}
