//! Every charter that a cluster has had, each proved by the one before.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Digest;
use crate::certified::Root;
use crate::charter::{Amendment, Charter};
use crate::cluster::Description;
use crate::commit::{Commit, Validators, item_id};

/// An amendment, with the log's decision of it.
///
/// Both are needed. Retired servers could forge the commit, and a revoked admin the signatures, or a
/// server could show an amendment that was signed and then lost to another.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ratified {
    /// The change.
    pub amendment: Amendment,
    /// The state that it led to.
    pub root: Arc<Root>,
    /// By the servers of the charter before it.
    pub commit: Commit,
}

/// Amendments in order, from the first, as they are sent and stored.
pub type Amendments = Vec<Arc<Ratified>>;

/// Amendments that have been checked. A copy is cheap.
#[derive(Clone, Debug)]
pub struct Lineage {
    amendments: Amendments,
    /// One more than the amendments.
    eras: Vec<Arc<Era>>,
}

#[derive(Debug)]
struct Era {
    charter: Charter,
    validators: Arc<Validators>,
}

/// Amendments that do not continue those that are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Astray {
    /// Some signature is wrong.
    #[error("it shows a change of servers or admins that was never made")]
    Forged,
    /// They part from ours.
    #[error(
        "its servers or admins changed in another way than this machine saw; if all servers were emptied, delete this machine's `lineage` file and restart"
    )]
    Forked,
}

impl Ratified {
    /// The id of its log item.
    pub fn item(&self) -> Digest {
        item_id(&self.root.summary(), &self.root.update)
    }
}

impl Lineage {
    /// With no amendment yet.
    pub fn genesis(description: &Description) -> Self {
        Self {
            amendments: Vec::new(),
            eras: vec![Era::new(Charter::genesis(description), &description.id)],
        }
    }

    /// As they are sent and stored.
    pub fn amendments(&self) -> &Amendments {
        &self.amendments
    }

    /// The latest charter.
    pub fn charter(&self) -> &Charter {
        &self.latest().charter
    }

    /// Whether this is the latest charter, or an earlier one.
    pub fn has(&self, charter: &Charter) -> bool {
        self.eras.get(usize::from(charter.amendments)).is_some_and(|era| era.charter == *charter)
    }

    /// The servers' signing keys under the latest charter.
    pub fn validators(&self) -> &Arc<Validators> {
        &self.latest().validators
    }

    /// Those under each charter, the latest first.
    pub fn all_validators(&self) -> impl Iterator<Item = &Validators> {
        self.eras.iter().rev().map(|era| &*era.validators)
    }

    /// Those that decided this height, as far as this lineage knows.
    pub fn validators_at(&self, height: u64) -> &Validators {
        let era = self.amendments.iter().take_while(|it| it.commit.height < height).count();
        &self.eras[era].validators
    }

    /// This lineage, with whatever is new among the amendments.
    pub fn following(&self, amendments: &[Arc<Ratified>]) -> Result<Self, Astray> {
        // Two servers may have gathered different commits for one amendment.
        if self
            .amendments
            .iter()
            .zip(amendments)
            .any(|(ours, theirs)| ours.amendment != theirs.amendment)
        {
            return Err(Astray::Forked);
        }
        let mut lineage = self.clone();
        for ratified in amendments.iter().skip(self.amendments.len()) {
            lineage.push(ratified.clone()).ok_or(Astray::Forged)?;
        }
        Ok(lineage)
    }

    /// Adds the next amendment. None unless it is genuine.
    pub fn push(&mut self, ratified: Arc<Ratified>) -> Option<()> {
        let Ratified { amendment, root, commit } = &*ratified;
        let charter = self.charter().amended(amendment).ok()?;
        let is_decided = commit.proves(self.validators(), &ratified.item());
        (root.charter == charter.digest && is_decided).then_some(())?;
        self.eras.push(Era::new(charter, &self.validators().cluster));
        self.amendments.push(ratified);
        Some(())
    }

    fn latest(&self) -> &Era {
        self.eras.last().expect("there is always the first")
    }
}

impl Era {
    fn new(charter: Charter, cluster: &Digest) -> Arc<Self> {
        Arc::new(Self { validators: charter.validators(cluster).into(), charter })
    }
}
