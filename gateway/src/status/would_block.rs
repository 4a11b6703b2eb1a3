//! The peers that would have been blocked, but for `monitor` or `monitor_vaults`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// The most peers remembered. When there are more, the half that was seen longest ago goes.
const MAX_PEERS: usize = 1000;

#[derive(Default)]
pub struct WouldBlock(HashMap<IpAddr, Seen>);

struct Seen {
    flows: u64,
    last: Instant,
    vaults: Option<String>,
}

pub struct Sighting {
    pub peer: IpAddr,
    pub flows: u64,
    /// The time since its last flow.
    pub age: Duration,
    /// The vaults that would have blocked that flow, in a cluster that has several.
    pub vaults: Option<String>,
}

impl WouldBlock {
    pub fn note(&mut self, peer: IpAddr, vaults: Option<String>, now: Instant) {
        if self.0.len() >= MAX_PEERS && !self.0.contains_key(&peer) {
            let mut peers: Vec<_> = self.0.drain().collect();
            peers.sort_unstable_by_key(|(_, seen)| seen.last);
            self.0.extend(peers.drain(MAX_PEERS / 2..));
        }
        let flows = self.0.get(&peer).map_or(0, |seen| seen.flows) + 1;
        self.0.insert(peer, Seen { flows, last: now, vaults });
    }

    /// The peer with the most flows comes first.
    pub fn sightings(&self, now: Instant) -> Vec<Sighting> {
        let sighting = |(&peer, seen): (&IpAddr, &Seen)| Sighting {
            peer,
            flows: seen.flows,
            age: now.duration_since(seen.last),
            vaults: seen.vaults.clone(),
        };
        let mut sightings: Vec<_> = self.0.iter().map(sighting).collect();
        sightings.sort_unstable_by_key(|seen| (std::cmp::Reverse(seen.flows), seen.peer));
        sightings
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_regular_outlasts_a_flood_of_strangers() {
        let mut seen = WouldBlock::default();
        let mut now = Instant::now();
        let regular = IpAddr::from([192, 0, 2, 1]);
        for number in 0..5000 {
            now += Duration::from_millis(1);
            seen.note(Ipv4Addr::from_bits(number).into(), None, now);
            if number % 100 == 0 {
                seen.note(regular, None, now);
            }
        }
        let sightings = seen.sightings(now);
        assert!(sightings.len() <= MAX_PEERS);
        assert_eq!((sightings[0].peer, sightings[0].flows), (regular, 50));
    }
}
