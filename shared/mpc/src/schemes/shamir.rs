//! Shamir's sharing, with every opening checked: the default scheme.

use std::sync::Arc;

use super::{check_shamir, lying, on_collusion, on_outages};
use crate::reed_solomon::Code;
use crate::{Csprng, Decoder, Gf251, OpenError, Opened, Repair, Scheme, SchemeError};

/// Accepts a value once `2t-1` shares lie on one polynomial, and multiplies with dealt triples.
pub(super) struct Shamir {
    code: Arc<Code>,
    repair: Option<Repair>,
}

impl Shamir {
    pub(super) fn new(
        parties: usize,
        threshold: usize,
        decoder: Decoder,
    ) -> Result<Self, SchemeError> {
        check_shamir(parties, threshold, decoder)?;
        let code = Arc::new(Code::new(parties, threshold, 2 * threshold - 1, decoder));
        Ok(Self { repair: Repair::new(&code), code })
    }
}

impl Scheme for Shamir {
    fn parties(&self) -> usize {
        self.code.parties
    }

    fn threshold(&self) -> usize {
        self.code.threshold
    }

    fn quorum(&self) -> usize {
        self.code.quorum
    }

    fn withstands(&self) -> Vec<String> {
        let liars = self.threshold() - 1;
        let spare = self.parties() - self.quorum();
        let consequence = if spare >= liars {
            "or stop the answers, and will be named. A server that is down counts as one".into()
        } else {
            format!(
                "but can stop the answers: the lie is detected, and correcting every such lie takes \
                 {} servers",
                self.quorum() + liars
            )
        };
        vec![
            on_collusion(self.threshold()),
            on_outages(self.parties(), self.quorum()),
            format!("{} cannot change a verdict {consequence}.", lying(liars)),
        ]
    }

    fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        self.code.share(secrets, rng)
    }

    fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        self.code.reconstruct(shares)
    }

    fn repair(&self) -> Option<&Repair> {
        self.repair.as_ref()
    }
}
