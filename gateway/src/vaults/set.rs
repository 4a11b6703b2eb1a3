//! Sets of vaults, small enough to keep several for each cached peer.

use std::ops::{BitAnd, BitOr, Sub};

use blindwall_protocol::roster::MAX_VAULTS;

/// A vault's number in this gateway, for as long as the gateway asks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u8);

/// One bit for each [`Slot`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VaultSet(u32);

const _: () = assert!(MAX_VAULTS == u32::BITS as usize);

impl Slot {
    pub const MAIN: Self = Self(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl VaultSet {
    pub const NONE: Self = Self(0);
    pub const MAIN: Self = Self(1);
    pub const ALL: Self = Self(u32::MAX);

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn contains(self, slot: Slot) -> bool {
        !(self & slot.into()).is_empty()
    }

    pub fn set(&mut self, slot: Slot, is_member: bool) {
        *self = if is_member { *self | slot.into() } else { *self - slot.into() };
    }

    /// `main` comes first.
    pub fn iter(mut self) -> impl Iterator<Item = Slot> {
        std::iter::from_fn(move || {
            let slot = (!self.is_empty()).then(|| Slot(self.0.trailing_zeros() as u8))?;
            self.set(slot, false);
            Some(slot)
        })
    }
}

impl From<Slot> for VaultSet {
    fn from(slot: Slot) -> Self {
        Self(1 << slot.0)
    }
}

impl FromIterator<Slot> for VaultSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        slots.into_iter().fold(Self::NONE, |set, slot| set | slot.into())
    }
}

impl BitAnd for VaultSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for VaultSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for VaultSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
