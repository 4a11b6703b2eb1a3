//! From the results of probes to the verdicts of addresses.

use blindwall_filter::Token;
use blindwall_mpc::{Gf251, slice};
use blindwall_protocol::Version;
use zeroize::Zeroizing;

/// One vault's answer to a lookup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdicts {
    /// The version at which they hold. A lookup of several batches gives the oldest.
    pub version: Version,
    /// Whether the vault blocks each address, in the order asked.
    pub listed: Vec<bool>,
    /// Whether an allow rule overrules other vaults' blocks of it. Only `main` ever says so.
    pub overruled: Vec<bool>,
    tokens: Vec<Token>,
    /// Where each address's tokens end.
    ends: Vec<usize>,
}

impl Verdicts {
    /// For no address yet.
    pub fn new(version: Version) -> Self {
        Self {
            version,
            listed: Vec::new(),
            overruled: Vec::new(),
            tokens: Vec::new(),
            ends: Vec::new(),
        }
    }

    /// Adds the next address.
    pub fn push(&mut self, listed: bool, overruled: bool, tokens: impl IntoIterator<Item = Token>) {
        self.listed.push(listed);
        self.overruled.push(overruled);
        self.tokens.extend(tokens);
        self.ends.push(self.tokens.len());
    }

    /// The tokens of the address at this index. Its verdict stands until a deal, or a change that
    /// touches one of them.
    pub fn tokens(&self, index: usize) -> &[Token] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.tokens[start..self.ends[index]]
    }

    pub(crate) fn append(&mut self, other: &Self) {
        self.version = self.version.min(other.version);
        for index in 0..other.listed.len() {
            self.push(
                other.listed[index],
                other.overruled[index],
                other.tokens(index).iter().copied(),
            );
        }
    }

    /// Reads which of a batch's probes are listed, and their tokens. `probes` says how many belong to each address in turn.
    /// If there are twice as many, the second half is of the allow rules.
    pub(crate) fn read(
        version: Version,
        listed: &[bool],
        tokens: &[Token],
        probes: &[usize],
    ) -> Self {
        let half: usize = probes.iter().sum();
        let mut verdicts = Self::new(version);
        let mut start = 0;
        for &count in probes {
            let [blocks, allows] = [start, half + start].map(|start| start..start + count);
            let says = |run| listed.get(run).is_some_and(|own: &[bool]| own.contains(&true));
            let own =
                [blocks.clone(), allows.clone()].map(|run| tokens.get(run).unwrap_or_default());
            verdicts.push(says(blocks), says(allows), own.into_iter().flatten().copied());
            start += count;
        }
        verdicts
    }
}

/// Takes the client's one-time mask off the values that the servers gave. Without agreement the
/// mask is empty, and they are the results already.
pub(crate) fn unmask(values: &[Gf251], mask: &[Gf251]) -> Zeroizing<Vec<Gf251>> {
    let mut results = Zeroizing::new(values.to_vec());
    if !mask.is_empty() {
        slice::sub(&mut results, mask);
    }
    results
}
