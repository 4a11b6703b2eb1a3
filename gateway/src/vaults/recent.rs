//! A vault's latest changes, by which a verdict that they overtook may still be kept.
//!
//! Without them, a vault that is patched faster than it is asked would never have a verdict cached.

use std::collections::HashMap;

use blindwall_filter::Token;
use blindwall_protocol::Version;

/// The most tokens that are remembered, give or take one change.
const MAX_TOKENS: usize = 4096;

#[derive(Default)]
pub struct RecentChanges {
    /// The latest version whose changes the cache has followed.
    latest: Version,
    /// The changes after this version are all in `touched`.
    floor: Version,
    /// The last version to touch each token.
    touched: HashMap<Token, Version>,
}

impl RecentChanges {
    /// Moves on to a version that differs only in these tokens.
    pub fn patch(&mut self, version: Version, tokens: &[Token]) {
        if self.touched.len() > MAX_TOKENS {
            self.restart(self.latest);
        }
        self.latest = version;
        self.touched.extend(tokens.iter().map(|&token| (token, version)));
    }

    /// Moves on to a version in which anything may differ.
    pub fn restart(&mut self, version: Version) {
        *self = Self { latest: version, floor: version, touched: HashMap::new() };
    }

    /// Whether a verdict of this version, with these tokens, is untouched by the changes so far.
    pub fn spare(&self, version: Version, tokens: &[Token]) -> bool {
        let is_untouched = |token| self.touched.get(token).is_none_or(|&last| last <= version);
        version >= self.latest || (version >= self.floor && tokens.iter().all(is_untouched))
    }
}
