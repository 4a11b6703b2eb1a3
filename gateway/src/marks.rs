//! What the gateway's few bits of the packet mark mean.
//!
//! The rules write a [`Question`] into a packet's mark before they queue it. The gateway replaces
//! it with a [`Stamp`], which the rules act on and then erase. All other bits belong to other
//! software.

use serde::Deserialize;

/// One end of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// What the rules want to know about a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    /// The source is a peer to check.
    pub source: bool,
    /// The destination is a peer to check.
    pub destination: bool,
    /// The packet's flow is already open, so it carries on if there is no verdict.
    pub open: bool,
}

/// The gateway's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    /// The packet passes. So does the rest of its flow, in the kernel, if the generation is
    /// current.
    Cleared(Generation),
    /// This packet passes, and the next one is asked about again.
    Provisional,
    /// Blocked, and no longer an open flow.
    Refused,
    /// Refused, and the kernel is to block the peer on this side by itself for `flood_hold`.
    Flooding(Side),
}

/// Tells one writing of the rules from the last few, so that a stamp which was on its way while
/// they changed clears no flow. There is an even number of generations, and they come round again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u32);

/// The mark bits that are the gateway's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u32")]
pub struct Marks(u32);

const SOURCE: u32 = 1;
const DESTINATION: u32 = 2;
const OPEN: u32 = 4;
const PROVISIONAL: u32 = 8;

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Source => "source",
            Self::Destination => "destination",
        }
    }
}

impl Generation {
    pub const FIRST: Self = Self(PROVISIONAL + 3);

    pub fn is_odd(self) -> bool {
        self.0 % 2 == 1
    }
}

impl Marks {
    pub fn mask(self) -> u32 {
        self.0
    }

    /// The bit that asks about one side.
    pub fn ask(self, side: Side) -> u32 {
        self.place(match side {
            Side::Source => SOURCE,
            Side::Destination => DESTINATION,
        })
    }

    /// The bit that adds to a question that the flow is open.
    pub fn open(self) -> u32 {
        self.place(OPEN)
    }

    /// The bits that are clear in every question, and not all clear in any stamp.
    pub fn answered(self) -> u32 {
        self.0 & !self.place(SOURCE | DESTINATION | OPEN)
    }

    /// Reads the question in a packet's mark, if it has one.
    pub fn question(self, mark: u32) -> Option<Question> {
        let source = mark & self.ask(Side::Source) != 0;
        let destination = mark & self.ask(Side::Destination) != 0;
        let question = Question { source, destination, open: mark & self.open() != 0 };
        (mark & self.answered() == 0 && (source || destination)).then_some(question)
    }

    /// A stamp's bits. All ones mean refused, so that a stray `0xffffffff` clears nothing.
    pub fn bits(self, stamp: Stamp) -> u32 {
        match stamp {
            Stamp::Cleared(Generation(number)) => self.place(number),
            Stamp::Provisional => self.place(PROVISIONAL),
            Stamp::Flooding(side) => self.place(PROVISIONAL) | self.ask(side),
            Stamp::Refused => self.0,
        }
    }

    /// `mark` with the gateway's bits replaced by `stamp`.
    pub fn stamped(self, mark: u32, stamp: Stamp) -> u32 {
        mark & !self.0 | self.bits(stamp)
    }

    pub fn after(self, Generation(number): Generation) -> Generation {
        if self.place(number + 1) == self.0 { Generation::FIRST } else { Generation(number + 1) }
    }

    fn place(self, value: u32) -> u32 {
        value << self.0.trailing_zeros()
    }
}

impl Default for Marks {
    fn default() -> Self {
        Self(0x1f00_0000)
    }
}

impl TryFrom<u32> for Marks {
    type Error = &'static str;

    fn try_from(mask: u32) -> Result<Self, Self::Error> {
        let bits = mask.count_ones();
        if bits < 4 || mask.leading_zeros() + bits + mask.trailing_zeros() != 32 {
            return Err("the mask needs at least 4 bits side by side, as in 0x1f000000");
        }
        Ok(Self(mask))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generations_cycle_without_meeting_any_other_meaning() {
        for (mask, expected) in [(0xf, 4), (0x1f00_0000, 20), (0xff00_0000, 244)] {
            let marks = Marks::try_from(mask).unwrap();
            let flooding = [Side::Source, Side::Destination].map(Stamp::Flooding);
            let others = [[Stamp::Provisional, Stamp::Refused], flooding].concat();
            let mut seen: Vec<_> = others.into_iter().map(|stamp| marks.bits(stamp)).collect();
            let mut generation = Generation::FIRST;
            for _ in 0..expected {
                let bits = marks.bits(Stamp::Cleared(generation));
                assert!(!seen.contains(&bits));
                seen.push(bits);
                assert_ne!(generation.is_odd(), marks.after(generation).is_odd());
                generation = marks.after(generation);
            }
            assert_eq!(generation, Generation::FIRST);
            for bits in seen {
                assert_eq!(bits & !mask, 0);
                assert_eq!(marks.question(bits), None);
            }
        }
    }

    #[test]
    fn masks_with_gaps_or_too_few_bits_are_refused() {
        for mask in [0, 0x7, 0x0f0f, 0x8000_0007] {
            assert!(Marks::try_from(mask).is_err(), "{mask:#x}");
        }
    }
}
