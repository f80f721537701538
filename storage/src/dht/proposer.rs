//! Putting this member's actions in the log.

use std::collections::BTreeMap;

use pulsetree_pulse::{Synchronizer, Ticket};

use super::context::Context;
use super::outbox::{Chore, Outbox};
use crate::catalog::Action;
use crate::model::Level;
use crate::store::{Meter, cost_of_bytes};

/// Every action of this member's goes to the order through here.
pub(super) fn propose(
    cx: &Context,
    meter: &Meter,
    order: &mut Synchronizer,
    action: &Action,
) -> Ticket {
    assert!(action.level() <= cx.catalog.level(), "an older peer would stop at it");
    assert_ne!(*action, Action::Raise(Level::FIRST), "the first release would stop at it");
    let bytes = action.encode(cx.catalog.security().accounts.restricted);
    meter.add(cost_of_bytes(bytes.len()));
    order.propose(bytes.into())
}

/// Invariant: at most one chore of each kind has been proposed and not yet delivered.
#[derive(Default)]
pub(super) struct Chores {
    /// The ticket of the last action of each kind.
    tickets: BTreeMap<Chore, Ticket>,
    /// The ticket of this member's first action that is not in a pulse which has been delivered whole.
    undelivered: Ticket,
}

impl Chores {
    /// The last pulse that the order handed over has been delivered whole.
    pub fn note_delivered(&mut self, order: &Synchronizer) {
        self.undelivered = order.ticket_undelivered();
    }

    /// Proposes the chores in the outbox. One that is dropped here is asked for again if it is still needed.
    pub fn propose(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        meter: &Meter,
        order: &mut Synchronizer,
    ) {
        for (kind, action) in out.chores.drain(..) {
            if cx.is_primary && self.tickets.get(&kind).is_none_or(|&it| it < self.undelivered) {
                self.tickets.insert(kind, propose(cx, meter, order, &action));
            }
        }
    }
}
