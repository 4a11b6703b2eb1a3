//! The source of all secret randomness.

use std::convert::Infallible;

use chacha20::ChaCha20Rng;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use rand::{Rng, SeedableRng, TryCryptoRng, TryRng};
use zeroize::Zeroizing;

/// A ChaCha20 generator, whose state is erased on drop and left out of `Debug`.
#[derive(Debug)]
pub struct Csprng(ChaCha20Rng);

impl Csprng {
    /// Seeds a generator from the operating system.
    ///
    /// # Panics
    ///
    /// If the system has no randomness to give, since nothing secret can be done without it.
    pub fn from_os() -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        UnwrapErr(SysRng).fill_bytes(&mut *seed);
        Self::from_seed(*seed)
    }

    /// The generator that `seed` determines.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(ChaCha20Rng::from_seed(seed))
    }

    /// Splits off an independent generator, with no system call.
    pub fn fork(&mut self) -> Self {
        Self::from_seed(*self.draw_seed())
    }

    pub(crate) fn draw_seed(&mut self) -> Zeroizing<[u8; 32]> {
        let mut seed = Zeroizing::new([0; 32]);
        self.fill_bytes(&mut *seed);
        seed
    }
}

impl TryRng for Csprng {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)
    }
}

impl TryCryptoRng for Csprng {}
