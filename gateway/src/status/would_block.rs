//! The peers that a gateway in monitor mode would have blocked.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// The most peers remembered. When there are more, the half that was seen longest ago goes.
const MAX_PEERS: usize = 1000;

#[derive(Default)]
pub struct WouldBlock(HashMap<IpAddr, (u64, Instant)>);

pub struct Sighting {
    pub peer: IpAddr,
    pub flows: u64,
    /// The time since its last flow.
    pub age: Duration,
}

impl WouldBlock {
    pub fn note(&mut self, peer: IpAddr, now: Instant) {
        if self.0.len() >= MAX_PEERS && !self.0.contains_key(&peer) {
            let mut peers: Vec<_> = self.0.drain().collect();
            peers.sort_unstable_by_key(|&(_, (_, last))| last);
            self.0.extend(peers.drain(MAX_PEERS / 2..));
        }
        let (flows, last) = self.0.entry(peer).or_insert((0, now));
        *flows += 1;
        *last = now;
    }

    /// The peer with the most flows comes first.
    pub fn sightings(&self, now: Instant) -> Vec<Sighting> {
        let sighting = |(&peer, &(flows, last)): (&IpAddr, &(u64, Instant))| Sighting {
            peer,
            flows,
            age: now.duration_since(last),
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
            seen.note(Ipv4Addr::from_bits(number).into(), now);
            if number % 100 == 0 {
                seen.note(regular, now);
            }
        }
        let sightings = seen.sightings(now);
        assert!(sightings.len() <= MAX_PEERS);
        assert_eq!((sightings[0].peer, sightings[0].flows), (regular, 50));
    }
}
