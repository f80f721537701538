//! Choosing who should hold each slot.
//!
//! The ring has `SLOTS × r` seats, and slot `s` takes the symmetric seats `s`, `s + SLOTS`,
//! `s + 2 × SLOTS`, …, so the problem is to give each slot's seats to distinct members. The result
//! is a function of its arguments alone, because every member works it out from the log.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::model::{SLOTS, Slot, SlotSet};

/// A member that may hold slots.
pub(super) struct Site<'a> {
    /// A member without a zone is a zone of its own.
    pub zone: Option<&'a str>,
    /// What it is meant to hold now.
    pub target: SlotSet,
    /// What it holds whole, and would cost a copy to move.
    pub current: SlotSet,
}

/// The new target of each site: `copies` of each slot, in as many zones as there are, as evenly
/// spread as that allows, and moving as little as it can.
pub(super) fn place(sites: &[Site<'_>], copies: usize) -> Vec<SlotSet> {
    let mut first_in_zone = BTreeMap::new();
    let zones = sites.iter().enumerate().map(|(index, site)| {
        site.zone.map_or(index, |zone| *first_in_zone.entry(zone).or_insert(index))
    });
    let mut table = Table {
        sites,
        zones: zones.collect(),
        seats: vec![Vec::new(); SLOTS],
        targets: vec![SlotSet::NONE; sites.len()],
    };
    for (index, site) in sites.iter().enumerate() {
        for slot in site.target.iter() {
            table.seat(slot, index);
        }
    }
    for slot in scattered() {
        table.fill(slot, copies.min(sites.len()));
    }
    while table.level() {}
    table.targets
}

/// All slots, in an order unlike that of their numbers, so that members share slots evenly.
fn scattered() -> impl Iterator<Item = Slot> {
    (0..SLOTS).filter_map(|index| Slot::try_from((index * 197 % SLOTS) as u16).ok())
}

struct Table<'a> {
    sites: &'a [Site<'a>],
    zones: Vec<usize>,
    seats: Vec<Vec<usize>>,
    targets: Vec<SlotSet>,
}

impl Table<'_> {
    fn seat(&mut self, slot: Slot, site: usize) {
        self.seats[slot.index()].push(site);
        self.targets[site].insert(slot);
    }

    fn unseat(&mut self, slot: Slot, site: usize) {
        self.seats[slot.index()].retain(|&seated| seated != site);
        self.targets[site] -= slot.into();
    }

    /// How many other replicas of the slot are in the site's zone.
    fn crowding(&self, slot: Slot, site: usize) -> usize {
        let others = self.seats[slot.index()].iter().filter(|&&other| other != site);
        others.filter(|&&other| self.zones[other] == self.zones[site]).count()
    }

    fn best_newcomer(&self, slot: Slot) -> Option<usize> {
        let free = (0..self.sites.len()).filter(|&site| !self.targets[site].contains(slot));
        free.min_by_key(|&site| (self.crowding(slot, site), self.targets[site].len()))
    }

    fn fill(&mut self, slot: Slot, copies: usize) {
        // The number of copies has been lowered. Those that are not whole yet go first.
        while self.seats[slot.index()].len() > copies
            && let Some(site) = self.seats[slot.index()].iter().copied().max_by_key(|&site| {
                (
                    self.crowding(slot, site),
                    !self.sites[site].current.contains(slot),
                    self.targets[site].len(),
                )
            })
        {
            self.unseat(slot, site);
        }
        while self.seats[slot.index()].len() < copies
            && let Some(site) = self.best_newcomer(slot)
        {
            self.seat(slot, site);
        }
        // Move a copy out of a zone that has several, while some zone has none.
        loop {
            let seated = self.seats[slot.index()].iter().copied();
            let crowded = seated.filter(|&site| self.crowding(slot, site) > 0);
            let Some(from) = crowded.max_by_key(|&site| self.targets[site].len()) else { return };
            let Some(to) = self.best_newcomer(slot).filter(|&to| self.crowding(slot, to) == 0)
            else {
                return;
            };
            self.unseat(slot, from);
            self.seat(slot, to);
        }
    }

    /// Moves one slot from a fuller site to an emptier one. Returns whether it could.
    fn level(&mut self) -> bool {
        let mut by_load: Vec<usize> = (0..self.sites.len()).collect();
        by_load.sort_by_key(|&site| Reverse(self.targets[site].len()));
        for &to in by_load.iter().rev() {
            for &from in &by_load {
                if self.targets[from].len() <= self.targets[to].len() + 1 {
                    break;
                }
                if let Some(slot) = self.movable(from, to) {
                    self.unseat(slot, from);
                    self.seat(slot, to);
                    return true;
                }
            }
        }
        false
    }

    fn movable(&self, from: usize, to: usize) -> Option<Slot> {
        let keeps_zones = |slot| {
            self.zones[from] == self.zones[to]
                || self.crowding(slot, from) > 0
                || self.crowding(slot, to) == 0
        };
        let possible = self.targets[from] - self.targets[to];
        let cheapest_first =
            [possible & self.sites[to].current, possible - self.sites[from].current, possible];
        let mut choices = cheapest_first.into_iter().filter(|slots| !slots.is_empty());
        choices
            .find_map(|slots| scattered().find(|&slot| slots.contains(slot) && keeps_zones(slot)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn replan(zones: &[Option<&str>], old: &[SlotSet], copies: usize) -> Vec<SlotSet> {
        let sites =
            zones.iter().zip(old).map(|(&zone, &target)| Site { zone, target, current: target });
        place(&sites.collect::<Vec<_>>(), copies)
    }

    fn replicas(targets: &[SlotSet], slot: Slot) -> impl Iterator<Item = usize> + '_ {
        (0..targets.len()).filter(move |&site| targets[site].contains(slot))
    }

    #[test]
    fn joins_and_leaves_stay_balanced_and_move_little() {
        let mut rng = fastrand::Rng::with_seed(1);
        for copies in [1, 2, 3, 5] {
            let mut targets = vec![SlotSet::ALL];
            for _ in 0..90 {
                let mut needed = 0;
                if targets.len() > 1 && rng.u8(0..4) == 0 {
                    needed = targets.remove(rng.usize(..targets.len())).len();
                } else {
                    targets.push(SlotSet::NONE);
                }
                let new = replan(&vec![None; targets.len()], &targets, copies);
                let share = (SLOTS * copies.min(new.len())) as f64 / new.len() as f64;
                let moved: usize =
                    new.iter().zip(&targets).map(|(new, old)| (*new - *old).len()).sum();
                assert!(
                    Slot::all().all(|slot| replicas(&new, slot).count() == copies.min(new.len()))
                );
                assert!(new.iter().all(|target| target.len() as f64 <= share.ceil()));
                assert!(moved as f64 <= 2.0 * share.max(needed as f64), "{moved} of {share}");
                targets = new;
            }
        }
    }

    #[test]
    fn fewer_copies_stay_balanced_and_in_different_zones() {
        let zones = ["a", "a", "b", "b", "c", "c"].map(Some);
        let fewer = replan(&zones, &replan(&zones, &[SlotSet::NONE; 6], 5), 2);
        for slot in scattered() {
            let held = Vec::from_iter(replicas(&fewer, slot).map(|site| zones[site]));
            assert!(held.len() == 2 && held[0] != held[1], "{held:?}");
        }
        assert!(fewer.iter().all(|it| (169..=172).contains(&it.len())), "{fewer:?}");
    }

    #[test]
    fn copies_spread_over_as_many_zones_as_there_are() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..40 {
            let copies = rng.usize(1..=4);
            let (mut zones, mut targets) = (vec![Some("a")], vec![SlotSet::ALL]);
            for _ in 0..8 {
                zones.push(rng.choice(["a", "b", "c"]));
                targets.push(SlotSet::NONE);
                targets = replan(&zones, &targets, copies);
                let wanted = zones.iter().collect::<BTreeSet<_>>().len().min(copies);
                for slot in Slot::all() {
                    let used: BTreeSet<_> =
                        replicas(&targets, slot).map(|site| zones[site]).collect();
                    assert_eq!(
                        (replicas(&targets, slot).count(), used.len()),
                        (copies.min(zones.len()), wanted)
                    );
                }
            }
        }
    }
}
