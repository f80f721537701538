//! Clients that watch, fall behind, and resume at other peers.

use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Batch, Notice, Watch, WatchId};
use pulsetree_storage::model::Keys;

use super::World;
use crate::history::Watched;

#[derive(Default)]
pub(super) struct Watchers {
    watchers: Vec<Watcher>,
    /// What watchers had seen when they were told of compaction.
    ended: Vec<Watched>,
    pub partial_batches: u64,
}

struct Watcher {
    watched: Watched,
    /// The peer, its run, and the id there.
    place: Option<(MemberId, u64, WatchId)>,
    busy_until: Time,
}

impl Watchers {
    pub fn add(&mut self, keys: Keys, with_previous: bool, starts_at: Time) {
        let watched = Watched {
            keys,
            with_previous,
            from: Revision(1),
            through: Revision(0),
            events: Vec::new(),
        };
        self.watchers.push(Watcher { watched, place: None, busy_until: starts_at });
    }

    /// With a `goal`, each only tries to get there.
    pub fn attend(&mut self, world: &mut World, goal: Option<Revision>) {
        for watcher in &mut self.watchers {
            if goal.is_none() && world.now() < watcher.busy_until {
                continue;
            }
            let Some((peer, id)) = watcher.find_place(world) else { continue };
            match world.take(peer, id) {
                Some(Notice::Events(batch)) => {
                    self.partial_batches += u64::from(batch.is_partial);
                    watcher.note(&batch);
                }
                Some(Notice::Compacted(_)) => {
                    watcher.leave();
                    let horizon =
                        world.cores().map(|core| core.dht().catalog().watch_horizon()).max();
                    let horizon = horizon.expect("one answered");
                    let (from, events) = (horizon.max(watcher.watched.through.next()), Vec::new());
                    let fresh = Watched {
                        from,
                        through: from.previous(),
                        events,
                        ..watcher.watched.clone()
                    };
                    self.ended.push(std::mem::replace(&mut watcher.watched, fresh));
                    continue;
                }
                None => {}
            }
            match (goal, world.rng.u8(0..100)) {
                (Some(_), _) | (_, 0..10) => {
                    world.with_dht(peer, |dht| {
                        dht.nudge(id, goal.unwrap_or(dht.catalog().last_write()))
                    });
                }
                (_, 10..12) => {
                    watcher.busy_until = world.now() + Duration::from_millis(world.rng.u64(..2000))
                }
                (_, 12) => {
                    world.with_dht(peer, |dht| dht.unwatch(id));
                    watcher.leave();
                }
                _ => {}
            }
        }
    }

    /// Lets all catch up, and returns what they saw. Panics if one cannot.
    pub fn finish(&mut self, world: &mut World) -> Vec<Watched> {
        let goal =
            world.cores().map(|core| core.dht().catalog().last_write()).max().unwrap_or_default();
        let began = world.now();
        while let Some(late) = self.watchers.iter().find(|watcher| watcher.watched.through < goal) {
            let stuck = world.now() - began > Duration::from_secs(600);
            assert!(
                !stuck,
                "a watcher at {:?} stays at {}, short of {goal}",
                late.place, late.watched.through
            );
            self.attend(world, Some(goal));
            world.run_for(Duration::from_millis(10));
        }
        for watcher in &mut self.watchers {
            watcher.leave();
        }
        self.ended
            .iter()
            .chain(self.watchers.iter().map(|watcher| &watcher.watched))
            .cloned()
            .collect()
    }

    pub fn compactions(&self) -> u64 {
        self.ended.len() as u64
    }

    pub fn events(&self) -> u64 {
        let all = self.ended.iter().chain(self.watchers.iter().map(|watcher| &watcher.watched));
        all.map(|watched| watched.events.len() as u64).sum()
    }
}

impl Watcher {
    fn find_place(&mut self, world: &mut World) -> Option<(MemberId, WatchId)> {
        let is_running = |&(peer, run, _): &_| world.run_mut(peer).is_some_and(|it| it.id == run);
        if let Some((peer, _, id)) = self.place.filter(is_running) {
            return Some((peer, id));
        }
        self.leave();
        let running = world.running();
        let &peer = world.rng.choice(&running)?;
        let Watched { keys, with_previous, through, .. } = &self.watched;
        let watch = Watch::new(keys.clone(), Some(through.next()), *with_previous).expect("valid");
        let (id, _) = world.with_dht(peer, |dht| dht.watch(watch))?.expect("there is room");
        self.place = Some((peer, world.run_mut(peer)?.id, id));
        Some((peer, id))
    }

    /// Any part of a revision is dropped, and comes again.
    fn leave(&mut self) {
        let Watched { through, events, .. } = &mut self.watched;
        events.retain(|event| event.revision() <= *through);
        self.place = None;
    }

    fn note(&mut self, batch: &Batch) {
        let Watched { through, events, .. } = &mut self.watched;
        let last = if batch.is_partial { batch.through.next() } else { batch.through };
        assert!(
            batch
                .events
                .iter()
                .all(|event| *through < event.revision() && event.revision() <= last),
            "after progress to {through} came {batch:?}"
        );
        events.extend(batch.events.iter().cloned());
        *through = batch.through.max(*through);
    }
}
