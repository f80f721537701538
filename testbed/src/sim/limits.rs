//! Checks on each turn: that it is short, that its memory is bounded, that it gives up no copy
//! which is needed, and that it says nothing which an older peer would not understand.

use std::time::Duration;

use pulsetree::node::{Frame, Message};
use pulsetree_base::MemberId;
use pulsetree_pulse::Pulse;
use pulsetree_storage::catalog::Action;
use pulsetree_storage::model::Level;
use pulsetree_storage::txn::VALUE_BYTES_MAX;

use super::World;

/// A turn may read this many times the budget of one of its parts.
const TURN_BUDGETS_MAX: u64 = 8;
/// Its steps may overshoot by this much, however small the budget: a few batches and values.
const TURN_VISITS_SLACK: u64 = 50_000;
/// A peer may hold this many times the size of a write to its store, and a few of the largest
/// values. Beyond that, works may hold only what the log has for them.
const MEMORY_WRITES_MAX: usize = 5;
const MEMORY_VALUES_MAX: usize = 4;
/// After a fault of the network or of a process, peers may be wrong about each other for this long.
const CONFUSION_MAX: Duration = Duration::from_secs(4);
/// An action takes at most this many times its size in the log when it is decoded.
const DECODED_SCALE_MAX: usize = 30;

impl World {
    /// The member has just taken a turn, which visited so much of its store.
    pub(super) fn check_turn(&self, member: MemberId, visits: u64) {
        let core = self.core(member).expect("it has just taken a turn");
        let (dht, policy) = (core.dht(), core.dht().policy());
        let visits_max = TURN_BUDGETS_MAX * policy.turn_cost + TURN_VISITS_SLACK;
        assert!(visits <= visits_max, "a turn of {member} is too long: {visits} visits");
        let logged = DECODED_SCALE_MAX * core.order().log_bytes_after(dht.applied());
        let bytes_max =
            MEMORY_WRITES_MAX * policy.memtable_bytes + MEMORY_VALUES_MAX * VALUE_BYTES_MAX;
        let (unwritten, works) = dht.memory_bytes();
        assert!(
            unwritten <= bytes_max && works <= bytes_max + logged,
            "{member} holds {unwritten} and {works} bytes"
        );
    }

    /// The root has just sealed the pulse.
    pub(super) fn check_sealed(&self, root: MemberId, pulse: &Pulse) {
        let catalog = self.core(root).expect("it has just taken a turn").dht().catalog();
        for (.., bytes) in pulse.actions() {
            match Action::decode(bytes).map(|(action, _)| action) {
                Ok(action) if action.is_void_in(pulse.position.epoch) => {}
                Ok(Action::Stale(member) | Action::GiveUp(member, _))
                    if self.now() - self.disturbed_at > CONFUSION_MAX
                        && self.is_unbroken()
                        && self.space.is_none()
                        && self.core(member).is_some() =>
                {
                    let has = |id, slot| catalog.ring().holding(id).current.contains(slot);
                    for slot in catalog.ring().holding(member).current.iter() {
                        let others =
                            self.running().into_iter().filter(|&id| id != member && has(id, slot));
                        assert!(
                            others.count() >= 2,
                            "{member} is given up, but its copy is needed"
                        );
                    }
                }
                Ok(action)
                    if action.level() > Level::FIRST || matches!(action, Action::Raise(_)) =>
                {
                    let mut members = catalog.members().keys();
                    assert!(
                        !members.any(|&id| self.is_older(id)),
                        "an older peer would stop at {action:?}"
                    );
                }
                _ => {}
            }
        }
    }

    pub(super) fn check_frame(&self, to: MemberId, frame: &Frame) {
        let Frame::Data { message, .. } = frame else { return };
        let is_later = match message {
            Message::Dht(message) => message.level() > Level::FIRST,
            Message::Order(message) => message.is_shortcut(),
            _ => false,
        };
        if is_later {
            let is_member =
                self.cores().all(|core| core.dht().catalog().members().contains_key(&to));
            assert!(!(is_member && self.is_older(to)), "{to} cannot decode {message:?}");
        }
    }

    /// Whether it runs as a release that has only level 1.
    pub(super) fn is_older(&self, member: MemberId) -> bool {
        self.core(member).is_some_and(|core| core.dht().policy().level_max == Level::FIRST)
    }
}
