//! Checks the first guarantee as disks are written: one order, each action once and in turn.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_pulse::{Number, Position, Pulse, Revision, Ticket};
use pulsetree_storage::catalog::{Action, LeaseOp};

use super::disk::Contents;

#[derive(Default)]
pub(super) struct Agreement {
    decided: BTreeMap<Number, Arc<Pulse>>,
    sealed_at: BTreeMap<Position, Time>,
}

impl Agreement {
    /// Compares what a disk holds as decided, after pulse `from`, with what any other did.
    pub fn observe(&mut self, member: MemberId, disk: &Contents, from: Number) {
        for (number, pulse) in
            disk.pulses.range(from.next()..).take_while(|(number, _)| **number <= disk.decided)
        {
            let first = self.decided.entry(*number).or_insert_with(|| pulse.clone());
            assert!(
                Arc::ptr_eq(first, pulse) || first == pulse,
                "{member} decided {pulse:?}, and another {first:?}"
            );
        }
    }

    /// Some member has this pulse now. Returns whether it is the first.
    pub fn note_sealed(&mut self, now: Time, position: Position) -> bool {
        let is_new = !self.sealed_at.contains_key(&position);
        self.sealed_at.entry(position).or_insert(now);
        is_new
    }

    /// That of the last decided action.
    pub fn revision(&self) -> Revision {
        self.decided.values().next_back().map(|pulse| pulse.revision).unwrap_or_default()
    }

    /// Each decided action, with when it was sealed. Those of clients are left out if they were checked
    /// before the last change to the users, which in the simulator always takes something away.
    pub fn actions(&self) -> impl Iterator<Item = (Revision, Time, Action)> {
        let all = self.decided.values().flat_map(move |pulse| {
            pulse.actions().map(move |(revision, .., bytes)| {
                (revision, self.sealed_at[&pulse.position], bytes)
            })
        });
        let mut restricted = Revision(0);
        all.filter_map(move |(revision, at, bytes)| {
            let (action, checked_at) = Action::decode(bytes).expect("a peer wrote it");
            let is_clients = match &action {
                Action::Lease(_, lease_op) => !matches!(lease_op, LeaseOp::Lapse(_)),
                Action::Isolate(..) | Action::Reserve(..) | Action::EditAccounts(_) => true,
                action => action.txn().is_some(),
            };
            if is_clients && checked_at < restricted {
                return None;
            } else if matches!(action, Action::EditAccounts(_)) {
                restricted = revision;
            }
            Some((revision, at, action))
        })
    }

    pub fn check_origins(&self) {
        let mut due: BTreeMap<MemberId, (Incarnation, Ticket)> = BTreeMap::new();
        let unbroken = (1..).map_while(|number| self.decided.get(&Number(number)));
        for (revision, batch, ticket, _) in unbroken.flat_map(|pulse| pulse.actions()) {
            let (incarnation, next) =
                due.insert(batch.origin, (batch.incarnation, ticket.next())).unwrap_or_default();
            let expected = if incarnation == batch.incarnation { next } else { Ticket(0) };
            assert!(
                incarnation <= batch.incarnation && ticket == expected,
                "revision {revision} is out of its origin's order"
            );
        }
    }
}
