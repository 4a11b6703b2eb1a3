//! Secret sharing, decoding, multiplication and comparison, with no sockets, clocks or addresses.
//!
//! [`scheme()`] chooses a [`Scheme`], which shares and reconstructs batches of [`Gf251`] values. One
//! party's part in a protocol is an async function over a [`Context`], which holds its randomness
//! and a [`Channel`] to its peers. A [`World`] runs all the parties in memory.
//!
//! ```
//! use blindwall_mpc::{Csprng, Decoder, Gf251, SchemeKind, scheme};
//!
//! let shamir = scheme(SchemeKind::Shamir, 4, 2, Decoder::BerlekampWelch)?;
//! let mut shares = shamir.share(&[Gf251::new(42)], &mut Csprng::from_os());
//! shares[2][0] += Gf251::ONE; // Party 3 lies.
//!
//! let replies: Vec<_> = shares.iter().map(|share| Some(&share[..])).collect();
//! let opened = shamir.reconstruct(&replies)?;
//! assert_eq!(opened.values, [Gf251::new(42)]);
//! assert_eq!(opened.wrong.to_string(), "3");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Algorithm and table numbers refer to Ken Goss's 2020 dissertation. Throughout, `m` is the number
//! of parties and `t` the number of shares that rebuild a secret.

pub mod compare;
pub mod slice;

mod context;
mod decode;
mod error;
mod field;
mod machine;
mod nonzero;
mod opened;
mod party;
mod polynomial;
mod product;
mod random;
mod reed_solomon;
mod repair;
mod scheme;
mod schemes;
mod triples;
mod world;

pub use context::{BoxFuture, Channel, Context, Message};
pub use decode::{Decoded, Decoder, Tolerance};
pub use error::{OpenError, ProtocolError, SchemeError};
pub use field::{Fp, Gf251};
pub use opened::Opened;
pub use party::{Party, PartySet};
pub use random::Csprng;
pub use repair::Repair;
pub use scheme::Scheme;
pub use schemes::{SchemeKind, scheme};
pub use world::{Envelope, Run, World};
