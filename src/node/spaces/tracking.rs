//! Keeping track of how this peer's spaces stand: their state, the size of their files, and how far those have got.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use pulsetree_storage::catalog::SpaceId;

use super::member::Member;
use super::{Spaces, State, lock};
use crate::LocalSpace;
use crate::node::duties::Tenure;

const MEASURING_INTERVAL: Duration = Duration::from_secs(1);
/// The files of a space that takes no writes are measured only in one of so many rounds.
const IDLE_ROUNDS: u64 = 20;
/// A member takes a turn at least once a second. After so many rounds without one, it is taken to hang.
const HUNG_ROUNDS: u32 = 3;
const MARKING_INTERVAL: Duration = Duration::from_secs(10);

impl Spaces {
    /// Tells the status of `default` how the spaces stand.
    pub(super) fn publish(&self) {
        let (records, members) = (self.records.borrow().clone(), lock(&self.members));
        let spaces =
            records.iter().filter(|(_, it)| it.tenure != Tenure::Over).map(|(id, record)| {
                let named = LocalSpace { name: record.name.clone(), ..LocalSpace::default() };
                match members.get(&id) {
                    Some(State::Running(member)) => LocalSpace {
                        primary: member.handle.rootless_since().borrow().is_none(),
                        root: member.roll.borrow().is_root(),
                        revision: member.handle.revision().0,
                        disk_taken_bytes: member.handle.disk_usage().taken_bytes,
                        ..named
                    },
                    Some(State::Failed(cause)) => {
                        LocalSpace { failure: Some(cause.clone()), ..named }
                    }
                    Some(State::Removed) | None => named,
                }
            });
        let mut spaces = Vec::from_iter(spaces);
        spaces.sort_by(|a, b| a.name.cmp(&b.name));
        *lock(&self.setting.default.peer.spaces) = spaces;
    }

    /// Counts the spaces' files in the peer's use of its disk, and tells each space how full that is.
    pub(super) async fn measure(self: Arc<Self>) {
        let (disk, mut told, mut actions) =
            (self.setting.default.disk.clone(), None, BTreeMap::new());
        let (mut readings, mut measured_at) = (disk.space.subscribe(), self.setting.switch.started);
        for round in 0_u64.. {
            let _ = tokio::time::timeout(2 * MEASURING_INTERVAL, readings.changed()).await;
            let space = *readings.borrow();
            let is_low = space.map(|it| [it.is_low(false), it.is_low(true)]);
            let is_news = std::mem::replace(&mut told, is_low) != is_low;
            if !is_news && measured_at.elapsed() < MEASURING_INTERVAL / 2 {
                continue;
            }
            measured_at = tokio::time::Instant::now();
            let running = self.running();
            actions.retain(|id, _| running.binary_search_by_key(id, |(id, _)| *id).is_ok());
            let (mut due, mut taken_bytes) = (Vec::new(), 0);
            for (id, member) in running {
                let count = member.handle.gauges.actions.load(Ordering::Relaxed);
                taken_bytes += member.handle.disk_usage().taken_bytes;
                if actions.insert(id, count) != Some(count)
                    || is_news
                    || id.0.wrapping_add(round) % IDLE_ROUNDS == 0
                {
                    due.push(member.handle);
                }
            }
            disk.spaces_bytes.store(taken_bytes, Ordering::Relaxed);
            if let Some(space) = space.filter(|_| !due.is_empty()) {
                let _ = tokio::task::spawn_blocking(move || {
                    for handle in due {
                        handle.remeasure(space)
                    }
                })
                .await;
            }
            self.publish();
        }
    }

    /// Closes the links of each member that hangs. The peer's heartbeats go on, so the others could not tell.
    pub(super) async fn watch_turns(self: Arc<Self>) {
        let (mut seen, mut rounds) = (BTreeMap::new(), self.rounds(MEASURING_INTERVAL));
        loop {
            rounds.tick().await;
            let look = |(id, member): (SpaceId, Member)| {
                let turns = member.handle.gauges.turns.load(Ordering::Relaxed);
                let still = seen
                    .get(&id)
                    .filter(|(its, _)| *its == turns)
                    .map_or(0, |(_, still)| still + 1);
                if still == HUNG_ROUNDS {
                    self.setting.switch.shut_out(id);
                }
                (id, (turns, still))
            };
            seen = self.running().into_iter().map(look).collect();
        }
    }

    pub(super) async fn keep_marks(self: Arc<Self>) {
        let mut rounds = self.rounds(MARKING_INTERVAL);
        loop {
            rounds.tick().await;
            self.store_marks(self.running()).await;
        }
    }

    /// Records how far the files of these members have got, so that an older copy is found out even where no other member can tell.
    pub(super) async fn store_marks(self: &Arc<Self>, members: Vec<(SpaceId, Member)>) {
        if members.is_empty() {
            return;
        }
        let spaces = self.clone();
        let store = move || {
            spaces.change_records(|records| {
                for (id, member) in members {
                    records.advance(id, *lock(&member.handle.gauges.disk_mark));
                }
            })
        };
        // A failure of this disk stops the peer by itself.
        let _ = tokio::task::spawn_blocking(store).await;
    }

    /// They fall together with the peer's other timers, so that an idle one wakes no more often.
    fn rounds(&self, period: Duration) -> tokio::time::Interval {
        let mut rounds = tokio::time::interval_at(self.setting.switch.started + period, period);
        rounds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        rounds
    }
}
