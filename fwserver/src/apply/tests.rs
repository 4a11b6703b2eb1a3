//! Applying updates, with all four servers in memory.

use std::sync::Arc;

use blindwall_filter::{Adjustment, Deltas, Filter, Place};
use blindwall_mpc::{Csprng, Decoder, Gf251, Party, PartySet, Scheme, SchemeKind, World};
use blindwall_protocol::deal::DealId;
use blindwall_protocol::head::Head;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::update::{PatchShares, Timer, TimerId};
use blindwall_protocol::{Format, Version};

use super::compute::{self, Unappliable};
use super::next::{Task, next_task};
use crate::state::samples::{Sample, chain, deal, dealing, decided};
use crate::state::{Chain, VaultState, Work};
use crate::store::{Memory, Shares};

const TIMER: TimerId = TimerId { deadline: 1, tag: 1 };
const LIAR: Party = Party::new(2).unwrap();

struct Servers {
    scheme: Arc<dyn Scheme>,
    head: Head,
    memories: Vec<Memory>,
    rng: Csprng,
}

impl Servers {
    /// With an empty filter, whose shares are all zero.
    fn new() -> Self {
        let head = Head::clone(&Sample::new(Format::Second).state.main().head);
        let memory = |_| {
            let memory = Memory::default();
            memory.write().current = Shares::blank(head.deal.id, head.deal.layout, 1).ok();
            memory
        };
        Self {
            scheme: blindwall_mpc::scheme(SchemeKind::Shamir, 4, 2, Decoder::BerlekampWelch)
                .unwrap(),
            memories: (0..4).map(memory).collect(),
            head,
            rng: Csprng::from_seed([1; 32]),
        }
    }

    fn filter(&self) -> Filter {
        self.head.deal.layout.filter
    }

    fn adjustments(&mut self, entries: &[Place], delta: i32) -> Vec<Adjustment> {
        let mut deltas = Deltas::default();
        deltas.add(entries.iter().copied(), delta);
        self.filter().deal_adjustment(&*self.scheme, &deltas, &mut self.rng)
    }

    /// Each server's work for a patch that adds the entries, with a timer that removes them again.
    fn timed_patch(&mut self, entries: &[Place]) -> Vec<Work> {
        self.head.rewritten = vec![0];
        let work = |(adjustment, undoing)| {
            let pages = vec![vec![Gf251::ONE; PAGE].into()];
            let shares = PatchShares { adjustment, pages, undoings: vec![undoing] };
            let timers = vec![Arc::new(Timer { id: TIMER, entries: entries.to_vec() })];
            Work::Patch { entries: entries.to_vec(), timers, cancelled: vec![], shares }
        };
        let adding = self.adjustments(entries, 1);
        adding.into_iter().zip(self.adjustments(entries, -1)).map(work).collect()
    }

    /// Has every server apply its work, and gives the liars that each found.
    fn apply(&self, world: World, works: Vec<Work>) -> Result<Vec<PartySet>, Unappliable> {
        let state = VaultState::new(self.head.clone().into(), Arc::default());
        let decided: Vec<_> = works.into_iter().map(|work| decided(&state, work)).collect();
        let run = world.run(async |context| {
            let me = context.me().index();
            let diff =
                compute::diff(&*self.scheme, context, &self.memories[me], &decided[me]).await?;
            self.memories[me].write().current.as_mut().unwrap().replay(&diff).unwrap();
            context.check_late().await;
            Ok(context.liars())
        });
        run.outputs.into_iter().collect()
    }

    /// Requires that every server's shares are of the filter that an admin would build.
    #[track_caller]
    fn assert_lists(&self, entries: &[Place]) {
        let slots = 0..self.filter().slots();
        let read = |memory: &Memory| {
            memory.with_current(|shares| {
                Some(Gf251::from_bytes(&shares.bytes()[slots.clone()])?.to_vec())
            })
        };
        let shares: Vec<_> = self.memories.iter().map(read).collect();
        let opened = self
            .scheme
            .reconstruct(&shares.iter().map(Option::as_deref).collect::<Vec<_>>())
            .unwrap();
        assert!(opened.wrong.is_empty());
        assert!(opened.values == *self.filter().build(entries, None).secrets(slots).unwrap());
    }
}

fn lapse(entries: &[Place]) -> Vec<Work> {
    let timer = Arc::new(Timer { id: TIMER, entries: entries.to_vec() });
    (0..4).map(|_| Work::Lapse(vec![timer.clone()])).collect()
}

#[test]
fn a_patch_gives_shares_of_the_filter_with_its_entries_and_a_lapse_takes_them_out() {
    let mut servers = Servers::new();
    // Enough for some to share a cell.
    let entries: Vec<_> = (1..=32).map(Place).collect();
    let patch = servers.timed_patch(&entries);
    servers.apply(World::new(4, 1), patch).unwrap();
    servers.assert_lists(&entries);

    servers.apply(World::new(4, 2), lapse(&entries)).unwrap();
    servers.assert_lists(&[]);
    let again = servers.apply(World::new(4, 3), lapse(&entries));
    assert!(matches!(again, Err(Unappliable::NoUndoing)), "{again:?}");
}

#[test]
fn a_liar_changes_no_share_and_is_named() {
    let mut servers = Servers::new();
    let patch = servers.timed_patch(&[Place(7)]);
    let world = World::new(4, 4).tamper(|envelope| {
        if envelope.from == LIAR {
            envelope.payload[0] = (envelope.payload[0] + 1) % 251;
        }
    });
    let liars = servers.apply(world, patch).unwrap();
    assert_eq!(liars, [LIAR.into(), PartySet::default(), LIAR.into(), LIAR.into()]);
    servers.assert_lists(&[Place(7)]);
}

#[test]
fn a_patch_whose_parts_do_not_match_changes_nothing() {
    let mut servers = Servers::new();
    let patch = servers.timed_patch(&[Place(7)]);
    servers.head.rewritten = vec![99];
    let applied = servers.apply(World::new(4, 5), patch);
    assert!(matches!(applied, Err(Unappliable::Mismatch)), "{applied:?}");
    servers.assert_lists(&[]);
}

#[test]
fn the_next_task_follows_from_our_shares_and_the_chain() {
    let mut chain = chain([Work::Deal, Work::Pause, Work::Unknown, Work::Pause]);
    let deal = chain.head().deal.id;
    let task = |chain: &_, ours: Option<(_, u64)>| match next_task(
        ours.map(|(deal, version)| (deal, Version(version))),
        chain,
    ) {
        Task::Rest => "rest".to_owned(),
        Task::Update(next) => format!("update to {}", next.head().version),
        Task::Deal(latest) => format!("deal of {}", latest.head().version),
        Task::Repair { wanted, .. } => format!("repair to {wanted}"),
    };
    assert_eq!(task(&chain, Some((deal, 4))), "rest");
    assert_eq!(task(&chain, Some((deal, 9))), "rest", "our log was lost");
    assert_eq!(task(&chain, Some((deal, 1))), "update to 2");
    assert_eq!(task(&chain, Some((deal, 2))), "repair to 3", "our part did not open");
    assert_eq!(task(&chain, Some((DealId::GENESIS, 0))), "deal of 4");
    assert_eq!(task(&chain, None), "deal of 4");
    chain.prune(Version(4), Some(Version(1)));
    assert_eq!(task(&chain, Some((deal, 1))), "update to 2", "what our shares need was kept");
    chain.prune(Version(4), None);
    assert_eq!(task(&chain, Some((deal, 1))), "repair to 2", "the updates are gone");
}

#[test]
fn shares_of_an_earlier_deal_with_the_same_id_are_not_taken_for_the_latest() {
    let mut sample = Sample::new(Format::Second);
    let first = decided(sample.state.main(), Work::Deal);
    let ours = (first.head().deal.id, first.head().version);
    let mut chain = Chain::starting_at(first.certified, first.timers);
    for id in [2, 1] {
        sample = sample
            .ordered("admin-1", "main", dealing(deal(Format::Second, id, &["admin-1"])))
            .unwrap();
        chain.push(decided(sample.state.main(), Work::Deal));
    }
    assert_eq!(chain.head().deal.id, ours.0);
    assert!(matches!(next_task(Some(ours), &chain), Task::Deal(_)));
}
