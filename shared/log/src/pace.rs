//! When to stop waiting, and when to stay silent. Safety depends on none of this.
//!
//! A server is *busy* while it has work or knows of a polka. Only a busy server waits for a leader
//! of its own accord, or repeats itself. Any other is *drawn* into a round by its peers' prevotes.
//! Each peer can do that only so often at one height: often enough for a lone server's turn to
//! come, and not enough for a faulty one to keep the cluster awake.

use std::time::{Duration, Instant};

use arc_malachitebft_core_types::VoteType;

use crate::agreement::{Agreement, Phase};
use crate::peers::Peers;

/// The first wait for a proposal. Those for straggling votes are a third of it.
const PATIENCE: Duration = Duration::from_millis(300);
/// How much each unit of strain lengthens the waits.
const GROWTH: f64 = 1.06;
/// The strain of a round whose leader may just have been slow. Any other adds one.
const SLOW_ROUND: u32 = 4;
/// The strain that gives waits of 5 s: the most without a sign that waiting would help.
const BARREN_STRAIN: u32 = 48;
/// The strain that gives waits of 5 minutes.
const MAX_STRAIN: u32 = 118;
/// The first and the longest pause before a busy server repeats itself.
const RECAP: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(1600)];

/// The timers of one height.
pub struct Pace {
    /// How many more rounds each server may draw this one into.
    credit: Vec<usize>,
    /// Grows with each failed round, and unlike the round's number starts afresh with new work.
    strain: u32,
    /// Whether a valid proposal has come too late.
    slow: bool,
    had_work: bool,
    round: RoundPace,
}

#[derive(Default)]
struct RoundPace {
    number: u32,
    drawn: bool,
    /// Whether the leader was down or had nothing to propose.
    leaderless: bool,
    /// Since when each phase has waited.
    since: [Option<Instant>; 3],
    /// When the next recap is due, and the pause before it.
    recap: Option<(Instant, Duration)>,
}

const PHASES: [Phase; 3] = [Phase::Propose, Phase::Prevote, Phase::Precommit];

impl Pace {
    pub fn new(servers: usize) -> Self {
        let credit = vec![2 * servers; servers];
        Self { credit, strain: 0, slow: false, had_work: false, round: RoundPace::default() }
    }

    /// Brings the timers up to date, and names a phase that is not worth any more waiting.
    pub fn expired(
        &mut self,
        agreement: &Agreement,
        peers: &Peers,
        has_work: bool,
        now: Instant,
    ) -> Option<Phase> {
        self.follow(agreement, has_work);
        let busy = has_work || agreement.has_polka();
        self.round.recap = busy.then(|| self.round.recap.unwrap_or((now + RECAP[0], RECAP[0])));
        if !busy && !self.round.drawn && agreement.waits(Phase::Propose) {
            self.round.drawn = self.draw(agreement);
        }
        let awake = busy || self.round.drawn;
        for (phase, since) in PHASES.into_iter().zip(&mut self.round.since) {
            let waits = agreement.waits(phase) && (awake || phase != Phase::Propose);
            *since = waits.then(|| since.unwrap_or(now));
        }

        let absent = if agreement.leads() {
            !has_work
        } else {
            // With few links up, the trouble is more likely ours than the leader's.
            !peers.is_up(agreement.leader().0) && peers.up().count() + 1 >= agreement.quorum()
        };
        self.round.leaderless = agreement.leader_passed() || absent && !agreement.leads();
        let hopeless = agreement.leader_passed()
            || awake && absent
            || agreement.nils(VoteType::Prevote) > agreement.faulty();
        if hopeless && agreement.waits(Phase::Propose) {
            return Some(Phase::Propose);
        }
        // After a quorum of nils there is nothing to wait for, except to keep rounds from spinning.
        let all_nil = |kind| agreement.nils(kind) >= agreement.quorum();
        if agreement.waits(Phase::Precommit)
            && all_nil(VoteType::Prevote)
            && all_nil(VoteType::Precommit)
            && self.strain < BARREN_STRAIN
        {
            return Some(Phase::Precommit);
        }
        PHASES.into_iter().find(|phase| self.timeout(*phase).is_some_and(|due| due <= now))
    }

    /// Notes that a valid proposal came after this server had given up on it.
    pub fn came_late(&mut self) {
        self.slow = true;
    }

    /// Whether it is time to repeat what peers may have missed.
    pub fn recap_due(&mut self, now: Instant) -> bool {
        let Some((_, pause)) = self.round.recap.filter(|(due, _)| *due <= now) else {
            return false;
        };
        let pause = (2 * pause).min(RECAP[1]);
        self.round.recap = Some((now + pause, pause));
        true
    }

    /// Whether a timeout is running.
    pub fn is_awake(&self) -> bool {
        self.round.since.iter().any(Option::is_some)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timeouts = PHASES.into_iter().filter_map(|phase| self.timeout(phase));
        timeouts.chain(self.round.recap.map(|(due, _)| due)).min()
    }

    fn follow(&mut self, agreement: &Agreement, has_work: bool) {
        if agreement.round() != self.round.number {
            let strain = if self.round.leaderless { 1 } else { SLOW_ROUND };
            let most = if self.slow || agreement.has_polka() { MAX_STRAIN } else { BARREN_STRAIN };
            self.strain = (self.strain + strain).min(most);
            self.round = RoundPace { number: agreement.round(), ..RoundPace::default() };
        }
        if has_work && !self.had_work {
            self.strain = 0;
        }
        self.had_work = has_work;
    }

    /// Whether the prevotes so far draw this server in: free if one is surely honest.
    fn draw(&mut self, agreement: &Agreement) -> bool {
        if agreement.prevoters().count() > agreement.faulty() {
            return true;
        }
        let mut payers = agreement.prevoters().map(|server| usize::from(server.0) - 1);
        let payer = payers.find(|index| self.credit[*index] > 0);
        payer.inspect(|index| self.credit[*index] -= 1).is_some()
    }

    fn timeout(&self, phase: Phase) -> Option<Instant> {
        let first = if phase == Phase::Propose { PATIENCE } else { PATIENCE / 3 };
        Some(self.round.since[phase as usize]? + first.mul_f64(GROWTH.powf(self.strain.into())))
    }
}
