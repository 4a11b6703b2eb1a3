//! The ways in which an owner can misuse its vault. Each starts from a sound, empty deal.

use std::sync::Arc;
use std::time::Duration;

use blindwall_client::Failure;
use blindwall_filter::{Adjustment, Place, ServersKey};
use blindwall_mpc::{Csprng, Gf251};
use blindwall_protocol::deal::DealId;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{Refusal, Stage, Write};
use blindwall_protocol::update::{
    Command, MAX_PATCH_ENTRIES, MAX_PATCH_SHARES, MAX_TIMER_ENTRIES, Patch, Timer, TimerId,
};
use blindwall_testbed::{Cluster, PATIENCE, files_under, wait_until};

use crate::actor::{Actor, CAPACITY};

/// What a gateway then gets from the misused vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    ListsNothing,
    ListsEverything,
    NoVerdict,
    /// It depends on chance.
    Any,
}

#[derive(Clone, Copy)]
pub struct Misdeed {
    pub name: &'static str,
    pub commit: fn(&Actor, &Cluster),
    /// Whether it is committed again and again.
    pub endless: bool,
    pub effect: Effect,
}

const fn once(name: &'static str, commit: fn(&Actor, &Cluster), effect: Effect) -> Misdeed {
    Misdeed { name, commit, endless: false, effect }
}

const fn endless(name: &'static str, commit: fn(&Actor, &Cluster), effect: Effect) -> Misdeed {
    Misdeed { endless: true, ..once(name, commit, effect) }
}

pub const ALL_WRONG: Misdeed = once("all-shares-wrong", all_shares_wrong, Effect::NoVerdict);
pub const ALL_ONES: Misdeed = once("all-ones", all_ones, Effect::ListsEverything);
pub const NEVER_STAGED: Misdeed = once("never-staged", never_staged, Effect::NoVerdict);

pub const SPOILING: [Misdeed; 9] = [
    once("one-share-wrong", one_share_wrong, Effect::ListsNothing),
    ALL_WRONG,
    once("different-keys", different_keys, Effect::NoVerdict),
    once("bad-triples", bad_triples, Effect::Any),
    once("unopenable-shares", unopenable_shares, Effect::Any),
    once("misfit-undoing", misfit_undoing, Effect::Any),
    once("bad-undoing", bad_undoing, Effect::Any),
    ALL_ONES,
    NEVER_STAGED,
];

pub const HOGGING: [Misdeed; 7] = [
    endless("endless-patches", |it, _| offer(it, Command::Patch(it.patch(|_, _| {}))), Effect::Any),
    endless(
        "endless-pauses",
        |it, _| offer(it, Command::Pause(DealId([1; 16]))),
        Effect::ListsNothing,
    ),
    endless("endless-deals", |it, _| it.deal(it.dealing(Gf251::ZERO)), Effect::ListsNothing),
    endless(
        "heaviest-patches",
        |it, _| offer(it, padded(it, MAX_PATCH_SHARES - 1024)),
        Effect::Any,
    ),
    endless("oversized-stages", oversized_stages, Effect::ListsNothing),
    endless("oversized-patches", oversized_patches, Effect::ListsNothing),
    endless("abandoned-stages", abandoned_stages, Effect::ListsNothing),
];

fn noise(length: usize) -> Vec<Gf251> {
    Gf251::random(&mut Csprng::from_os(), length)
}

fn noisy_adjustment(length: usize) -> Adjustment {
    Adjustment::from_bytes(Gf251::as_bytes(&noise(length)).to_vec())
}

fn deal_with_noise(owner: &Actor, servers: usize) {
    let mut dealing = owner.dealing(Gf251::ZERO);
    let slots = dealing.deal.layout.filter.slots();
    dealing.shares[..servers].iter_mut().for_each(|it| it[..slots].copy_from_slice(&noise(slots)));
    owner.deal(dealing);
}

fn one_share_wrong(owner: &Actor, _: &Cluster) {
    deal_with_noise(owner, 1);
}

fn all_shares_wrong(owner: &Actor, _: &Cluster) {
    deal_with_noise(owner, 4);
}

fn different_keys(owner: &Actor, _: &Cluster) {
    let mut dealing = owner.dealing(Gf251::ZERO);
    let key = dealing.deal.layout.offsets(1).key();
    for shares in &mut dealing.shares {
        shares[key.clone()].copy_from_slice(&noise(ServersKey::ELEMENTS));
    }
    owner.deal(dealing);
}

fn all_ones(owner: &Actor, _: &Cluster) {
    owner.deal(owner.dealing(Gf251::ONE));
}

fn never_staged(owner: &Actor, _: &Cluster) {
    owner.order(Command::Deal { deal: owner.dealing(Gf251::ZERO).deal.into(), timers: Vec::new() });
    wait_until("the servers miss the shares", || {
        owner.client.health().iter().all(|it| it.shares.is_some_and(|it| it.version().is_none()))
    });
}

/// Wrong on one server, which the others can correct, and then on all.
fn bad_triples(owner: &Actor, _: &Cluster) {
    for servers in [1, 4] {
        owner.order(Command::Patch(owner.patch(|server, shares| {
            if server.index() < servers {
                let (delta, triples) = shares.adjustment.as_bytes().split_at(1);
                let triples = noisy_adjustment(triples.len());
                shares.adjustment = Adjustment::from_bytes([delta, triples.as_bytes()].concat());
            }
        })));
    }
}

fn unopenable_shares(owner: &Actor, _: &Cluster) {
    let mut patch = owner.patch(|_, _| {});
    patch.shares.rotate_left(1);
    offer(owner, Command::Patch(patch));
}

/// A patch with a timer that is due at once, and this many bytes of noise to undo its entries.
fn timed(owner: &Actor, entries: usize, undoing: usize) -> Command {
    let patch = owner.patch(|_, shares| shares.undoings.push(noisy_adjustment(undoing)));
    let timer = Timer { id: TimerId { deadline: 1, tag: 1 }, entries: vec![Place(1); entries] };
    Command::Patch(Patch { timers: vec![Arc::new(timer)], ..patch })
}

fn adjustment_len(owner: &Actor, entries: usize) -> usize {
    owner.head().deal.layout.filter.adjustment_len(&*owner.client.node().cluster.scheme, entries)
}

fn misfit_undoing(owner: &Actor, _: &Cluster) {
    owner.order(timed(owner, 1, adjustment_len(owner, 8)));
}

fn bad_undoing(owner: &Actor, _: &Cluster) {
    owner.order(timed(owner, 1, adjustment_len(owner, 1)));
}

/// Proposes an order that the servers may keep waiting, or have no room for.
fn offer(owner: &Actor, command: Command) {
    match owner.try_order(command, Duration::from_millis(300)) {
        Ok(_) => {}
        Err(Failure::Refused(Refusal::Busy)) => std::thread::sleep(Duration::from_millis(20)),
        Err(failure) => panic!("the order was refused: {failure}"),
    }
}

fn padded(owner: &Actor, bytes: usize) -> Command {
    Command::Patch(
        owner.patch(|_, shares| shares.adjustment = Adjustment::from_bytes(vec![0; bytes])),
    )
}

fn oversized_stages(owner: &Actor, _: &Cluster) {
    let layout = owner.head().deal.layout;
    let begin = |layout| owner.stage(|_| Stage::Begin { deal: DealId(rand::random()), layout });
    let filter = owner.client.node().cluster.choices().filter_of(CAPACITY + 1).unwrap();
    for layout in [Layout { filter, ..layout }, Layout { buckets: 1000, ..layout }] {
        assert_eq!(begin(layout), Err(Refusal::Flawed(Flaw::OverVaultLimit).into()));
    }
    begin(layout).unwrap();
    for offset in [layout.offsets(1).size() as u64, u64::MAX] {
        let write = Stage::Write(vec![Write { offset, elements: noise(1).into() }]);
        assert_eq!(owner.stage(|_| write.clone()), Err(Refusal::Malformed.into()));
    }
    let undoing = Adjustment::from_bytes(vec![0; adjustment_len(owner, 5 * CAPACITY as usize)]);
    let undoings = Stage::Undoings(vec![(TimerId::default(), undoing)]);
    assert_eq!(owner.stage(|_| undoings.clone()), Err(Refusal::Malformed.into()));
}

fn oversized_patches(owner: &Actor, _: &Cluster) {
    let wide = Patch { entries: vec![Place(1); MAX_PATCH_ENTRIES + 1], ..owner.patch(|_, _| {}) };
    for (command, flaw) in [
        (Command::Patch(wide), Flaw::TooLarge),
        (padded(owner, MAX_PATCH_SHARES + 1), Flaw::TooLarge),
        (timed(owner, MAX_TIMER_ENTRIES + 1, 1), Flaw::BadTimer),
    ] {
        assert_eq!(owner.try_order(command, PATIENCE), Err(Refusal::Flawed(flaw).into()));
    }
}

/// Each could still be chosen by the log, yet only a few may stay on the disk.
fn abandoned_stages(owner: &Actor, cluster: &Cluster) {
    let folder = cluster.server(1).data().join("vaults").join(owner.client.vault().as_str());
    let files_after = |stages| {
        (0..stages).for_each(|_| drop(owner.staged(owner.dealing(Gf251::ZERO))));
        files_under(&folder).len()
    };
    let few = files_after(6);
    let many = files_after(10);
    // A stage has two files, and one more of them may be waiting for the next sweep.
    assert!(many <= few + 2, "the files grew from {few} to {many}");
}
