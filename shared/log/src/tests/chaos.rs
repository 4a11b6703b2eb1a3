//! Everything at once, at random. `BLINDWALL_LOG_SEEDS=100..200` tries other seeds.

use rand::RngExt;

use super::world::{World, ms};

#[test]
fn chaos_never_forks_and_always_recovers() {
    let seeds = std::env::var("BLINDWALL_LOG_SEEDS").unwrap_or("0..20".into());
    let (first, end) = seeds.split_once("..").expect("a range of seeds");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        chaos([4, 3, 4, 7][seed as usize % 4], seed);
    }
}

fn chaos(servers: u8, seed: u64) {
    let mut world = World::new(servers, seed);
    world.loss = [0.0, 0.05, 0.3][world.rng.random_range(0..3)];
    world.delay = ms([2, 50, 600][world.rng.random_range(0..3)]);
    // The faulty servers equivocate in some runs, and lose their disks in others.
    let faulty = Vec::from_iter(1..=(servers - 1) / 3);
    let lying = world.rng.random_bool(0.5);
    let mend = |world: &mut World| if lying { world.equivocators(&faulty) } else { world.heal() };
    mend(&mut world);

    for job in 0..60 {
        let id = world.rng.random_range(1..=servers);
        let running = world.running().contains(&id);
        match world.rng.random_range(0..14) {
            0 => world.kill(id),
            1 | 2 => world.doomed = Some(id),
            3 => {
                world.ids().for_each(|id| world.kill(id));
                world.ids().for_each(|id| world.start(id));
            }
            4 if !lying && running && faulty.contains(&id) => world.wipe(id),
            5 if running => {
                let decided = world.app(id).done.len() as u64;
                let height = world.rng.random_range(0..=decided);
                world.prune(id, height);
            }
            6 => {
                let sides: u8 = world.rng.random();
                world.lose(move |from, to, _| (sides >> from ^ sides >> to) & 1 == 1);
            }
            7 | 8 => mend(&mut world),
            9..=11 => revive(&mut world),
            _ => {}
        }
        let reached: Vec<_> = world.ids().filter(|_| world.rng.random_bool(0.6)).collect();
        world.give(job, reached);
        let pause = [2, 30, 400, 1500][world.rng.random_range(0..4)];
        world.run(ms(pause));
    }

    world.doomed = None;
    mend(&mut world);
    revive(&mut world);
    world.decide(1000, &world.running());
    world.loss = 0.0;
    world.run(ms(60_000));
    // A job that only one server holds may have used up its rounds.
    for id in world.ids() {
        world.event(id, |log, now| {
            log.app().work.clear();
            log.tick(now)
        });
    }
    world.await_silence();
    let chosen: Vec<u64> =
        world.chosen.values().map(|(item, _)| borsh::from_slice(&item.summary).unwrap()).collect();
    for id in world.ids() {
        assert_eq!(world.app(id).done, chosen, "server {id}");
    }
}

fn revive(world: &mut World) {
    let running = world.running();
    world.ids().filter(|id| !running.contains(id)).for_each(|id| world.start(id));
}
