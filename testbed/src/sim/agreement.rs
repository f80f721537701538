//! Checks the first guarantee as disks are written: one order, each action once and in turn.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulsetree_pulse::{Number, Pulse, Ticket};
use pulsetree_quorum::{Incarnation, MemberId};

use super::disk::Contents;

#[derive(Default)]
pub(super) struct Agreement {
    decided: BTreeMap<Number, Arc<Pulse>>,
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
