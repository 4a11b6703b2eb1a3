//! Which version to rebuild the shares at.

use blindwall_mpc::Scheme;
use blindwall_protocol::Version;
use blindwall_protocol::message::ShareState;

use crate::state::Chain;

/// How many versions our log may lag behind the peers' shares, which they keep a short history of.
const LOG_LAG: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// Ask the peers for their shares of this version.
    Rebuild(Version),
    /// Too few peers are there and ready, or our own log must catch up first.
    Wait,
    /// Only a new deal can give this server shares.
    Impossible,
}

/// Chooses the newest version, from `oldest` on, that our log has and enough peers have reached.
/// `peers` is what each linked peer says of its shares.
pub fn choose(scheme: &dyn Scheme, peers: &[ShareState], chain: &Chain, oldest: Version) -> Choice {
    // A peer that is down may come back with its shares. One that has lost them cannot help.
    let lost = peers.iter().filter(|shares| shares.version().is_none()).count();
    if scheme.repair().is_none() || scheme.parties() - 1 - lost < scheme.quorum() {
        return Choice::Impossible;
    }
    let mut versions: Vec<_> = peers.iter().filter_map(|shares| shares.version()).collect();
    versions.sort_unstable();
    let Some(&reached) = versions.iter().rev().nth(scheme.quorum() - 1) else {
        return Choice::Wait;
    };
    let head = chain.head();
    let version = reached.min(head.version);
    // Peers keep no deal but their own, so one that we have yet to hear of rules them out too.
    let usable = reached.0 <= head.version.0 + LOG_LAG
        && version >= oldest.max(head.dealt)
        && chain.get(version).is_some();
    if usable { Choice::Rebuild(version) } else { Choice::Wait }
}

#[cfg(test)]
mod tests {
    use blindwall_mpc::{Decoder, SchemeKind};

    use super::*;
    use crate::state::{Work, samples};

    /// The choice of one of four servers, whose log has a deal at version 2 and ends at version 5.
    fn choice(peers: &[ShareState], oldest: u64) -> Choice {
        let scheme = blindwall_mpc::scheme(SchemeKind::Shamir, 4, 2, Decoder::BerlekampWelch);
        let chain =
            samples::chain([Work::Pause, Work::Deal, Work::Pause, Work::Pause, Work::Pause]);
        choose(&*scheme.unwrap(), peers, &chain, Version(oldest))
    }

    fn at<const N: usize>(versions: [u64; N]) -> [ShareState; N] {
        versions.map(|version| ShareState::Sound(Version(version)))
    }

    #[test]
    fn it_takes_the_newest_version_that_a_quorum_of_peers_and_its_own_log_have() {
        assert_eq!(choice(&at([5, 5, 5]), 0), Choice::Rebuild(Version(5)));
        assert_eq!(choice(&at([5, 3, 4]), 0), Choice::Rebuild(Version(3)));
        assert_eq!(choice(&at([7, 7, 7]), 0), Choice::Rebuild(Version(5)));
        assert_eq!(choice(&at([4, 4, u64::MAX]), 4), Choice::Rebuild(Version(4)));
    }

    #[test]
    fn it_waits_for_peers_and_for_its_log() {
        assert_eq!(choice(&at([5, 5]), 0), Choice::Wait, "a peer is down");
        assert_eq!(choice(&at([5, 5, 1]), 0), Choice::Wait, "a peer lacks the deal");
        assert_eq!(choice(&at([5, 5, 3]), 4), Choice::Wait, "a peer lacks the update");
        assert_eq!(choice(&at([10, 10, 10]), 0), Choice::Wait, "our log lags");
    }

    #[test]
    fn a_second_server_without_shares_leaves_too_few_to_rebuild_from() {
        for lost in [ShareState::Rebuilding, ShareState::NeedsDeal] {
            assert_eq!(choice(&[&at([5, 5])[..], &[lost]].concat(), 0), Choice::Impossible);
        }
    }

    #[test]
    fn a_cluster_with_no_server_to_spare_cannot_repair() {
        let scheme = blindwall_mpc::scheme(SchemeKind::Shamir, 3, 2, Decoder::BerlekampWelch);
        let choice = choose(&*scheme.unwrap(), &at([0, 0]), &samples::chain([]), Version(0));
        assert_eq!(choice, Choice::Impossible);
    }
}
