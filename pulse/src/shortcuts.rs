//! What a member tells others outside the tree, to spare them the way through the root.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, Time};

use crate::context::{Context, Outbox};
use crate::log::Log;
use crate::message::{Append, Message, Sealed, SyncId};
use crate::pulse::Position;
use crate::tally::Tally;

/// Beyond these, the tree's own acknowledgements must do.
const LISTENERS_MAX: usize = 8;
const VOTERS_MAX: usize = 9;
/// How long a member counts as waiting, besides a round trip.
const FLUSH_TIME: Duration = Duration::from_millis(50);

/// Invariants:
/// - It answers only in a turn. A member takes no turn while its disk may have gone back in time.
/// - It reports only what the tally has as this member's own mark.
#[derive(Default)]
pub(crate) struct Shortcuts {
    /// The last unanswered probe of each origin.
    probes: BTreeMap<MemberId, (Incarnation, SyncId)>,
    listeners: BTreeMap<MemberId, Listener>,
}

/// A member that probably waits for some pulse to be decided.
struct Listener {
    until: Time,
    told: Position,
}

impl Shortcuts {
    pub fn handle_probe(
        &mut self,
        cx: &Context,
        from: MemberId,
        incarnation: Incarnation,
        id: SyncId,
    ) {
        let last = self.probes.entry(from).or_insert((incarnation, id));
        *last = (incarnation, id).max(*last);
        self.add_listener(cx, from);
    }

    /// The origins of new actions wait for them.
    pub fn note_append(&mut self, cx: &Context, append: &Append) {
        let undecided = append
            .pulses
            .iter()
            .filter(|it| cx.view.has_shortcuts && it.position.number > append.decided);
        for batch in undecided.flat_map(|pulse| &pulse.batches) {
            self.add_listener(cx, batch.origin);
        }
    }

    fn add_listener(&mut self, cx: &Context, member: MemberId) {
        let until = cx.now + cx.view.round_trip_max + FLUSH_TIME;
        if member != cx.me
            && (self.listeners.len() < LISTENERS_MAX || self.listeners.contains_key(&member))
        {
            self.listeners
                .entry(member)
                .or_insert(Listener { until, told: Position::default() })
                .until = until;
        }
    }

    /// `is_root` must mean that this member acts as the root now. One that has handed the role over
    /// has the new epoch, and an old log.
    pub fn answer_probes(&mut self, cx: &Context, out: &mut Outbox, log: &Log, is_root: bool) {
        for (origin, (incarnation, id)) in std::mem::take(&mut self.probes) {
            let sealed = is_root.then(|| {
                let is_settled = log.is_configuration_decided()
                    && log.holds(Position { epoch: log.epoch(), number: log.decided() });
                let settled = if is_settled { log.decided() } else { log.last().number };
                Box::new(Sealed {
                    position: log.last(),
                    configuration: log.configuration().clone(),
                    settled,
                })
            });
            out.send(
                cx,
                origin,
                Message::Probed {
                    incarnation,
                    id,
                    promised: log.epoch(),
                    last: log.last().number,
                    sealed,
                },
            );
        }
    }

    /// Tells the listeners of what this member has newly stored, unless the root's word and their own disks suffice.
    pub fn tell_listeners(&mut self, cx: &Context, out: &mut Outbox, log: &Log, tally: &Tally) {
        self.listeners.retain(|_, listener| cx.now <= listener.until);
        let (configuration, root) = (log.configuration(), tally.root());
        let own = Position { epoch: log.epoch(), number: tally.mark(cx.me).stored };
        let is_useful =
            root != cx.me && own.number >= log.decided() && configuration.is_voter(cx.me);
        if self.listeners.is_empty()
            || !is_useful
            || configuration.newest().iter().count() > VOTERS_MAX
        {
            return;
        }
        for (&member, listener) in
            self.listeners.iter_mut().filter(|(member, it)| **member != root && it.told < own)
        {
            listener.told = own;
            if cx.view.has_shortcuts
                && !configuration.is_majority(&[root, member].into_iter().collect())
            {
                out.send(cx, member, Message::Stored { epoch: own.epoch, through: own.number });
            }
        }
    }
}
