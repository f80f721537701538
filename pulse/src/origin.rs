//! A member's own requests to the root: actions and syncs, sent again until they are answered.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::Time;

use crate::pulse::counter;
use crate::{Batch, Epoch, Message, Output, Position, Summary, Synchronizer};

const BATCH_BYTES_MAX: usize = 256 << 10;
const RESEND_AFTER: Duration = Duration::from_millis(700);
const RESEND_DOUBLINGS_MAX: u32 = 3;

counter! {
    /// An action's place among those of its origin, since that last started.
    Ticket
}

counter! {
    /// Names a call of [`Synchronizer::sync`].
    SyncId
}

#[derive(Default)]
pub(crate) struct Origin {
    /// Proposed and not yet delivered.
    actions: VecDeque<Bytes>,
    /// The ticket of the first of them.
    first: Ticket,
    pub bytes: usize,
    /// How many of them the current root was sent.
    sent: usize,
    sent_at: Time,
    resends: u32,
    /// The epoch of the root last written to.
    epoch: Epoch,
    sync_wanted: SyncId,
    sync_sent: SyncId,
    sync_sent_at: Time,
    sync_answered: SyncId,
    /// Answered syncs, which wait for the delivery of the root's sealed pulse.
    syncs: VecDeque<(SyncId, Position)>,
}

impl Synchronizer {
    /// Queues an action. It is delivered at most once, and certainly if this member stays up and
    /// finds a root. The caller bounds the queue by [`Self::backlog_bytes`].
    pub fn propose(&mut self, action: Bytes) -> Ticket {
        let origin = &mut self.origin;
        origin.bytes += action.len();
        origin.actions.push_back(action);
        Ticket(origin.first.0 + origin.actions.len() as u64 - 1)
    }

    /// The ticket of this member's first action that has not been delivered.
    pub fn ticket_undelivered(&self) -> Ticket {
        self.origin.first
    }

    /// Asks for [`Output::Synced`] once every action that any member has delivered by now has been
    /// delivered here. Calls in one turn share one message.
    pub fn sync(&mut self) -> SyncId {
        self.origin.sync_wanted = self.origin.sync_wanted.next();
        self.origin.sync_wanted
    }

    pub(crate) fn send_to_root(&mut self, now: Time) {
        let Some(root) = self.root(now) else { return };
        let timeout = RESEND_AFTER + 4 * self.view.round_trip_max + 2 * self.view.lag;
        let origin = &mut self.origin;
        let new_root = std::mem::replace(&mut origin.epoch, self.log.epoch()) != self.log.epoch();
        if new_root {
            (origin.sent, origin.resends) = (0, 0);
        } else if origin.sent > 0 && now - origin.sent_at > timeout * (1 << origin.resends) {
            origin.sent = 0;
            origin.resends = (origin.resends + 1).min(RESEND_DOUBLINGS_MAX);
        }
        let overdue = new_root || now - origin.sync_sent_at > timeout;
        if origin.sync_wanted > origin.sync_sent
            || (origin.sync_sent > origin.sync_answered && overdue)
        {
            (origin.sync_sent, origin.sync_sent_at) = (origin.sync_wanted, now);
            let id = origin.sync_sent;
            self.send(now, root, Message::Sync { incarnation: self.incarnation, id });
        }
        while let Some(batch) = self.next_batch(now) {
            self.send(now, root, Message::Submit(batch));
        }
    }

    fn next_batch(&mut self, now: Time) -> Option<Batch> {
        let origin = &mut self.origin;
        let mut bytes = 0;
        let unsent = origin.actions.range(origin.sent..).take_while(|action| {
            let fits = bytes < BATCH_BYTES_MAX;
            bytes += action.len();
            fits
        });
        let actions: Vec<Bytes> = unsent.cloned().collect();
        if actions.is_empty() {
            return None;
        }
        if origin.sent == 0 {
            origin.sent_at = now;
        }
        let first = Ticket(origin.first.0 + origin.sent as u64);
        origin.sent += actions.len();
        Some(Batch { origin: self.me, incarnation: self.incarnation, first, actions })
    }

    pub(crate) fn handle_synced(&mut self, id: SyncId, sealed: Position) {
        let origin = &mut self.origin;
        if origin.sync_answered < id && id <= origin.sync_sent {
            origin.sync_answered = id;
            origin.syncs.push_back((id, sealed));
            self.release_syncs();
        }
    }

    /// Lets go of the actions and syncs that delivery has caught up with.
    pub(crate) fn release_delivered(&mut self, now: Time) {
        let Summary { origins, .. } = &self.delivered;
        if let Some(&(incarnation, next)) = origins.get(&self.me)
            && incarnation == self.incarnation
        {
            let origin = &mut self.origin;
            while origin.first < next
                && let Some(action) = origin.actions.pop_front()
            {
                origin.first = origin.first.next();
                origin.bytes -= action.len();
                origin.sent = origin.sent.saturating_sub(1);
                (origin.sent_at, origin.resends) = (now, 0);
            }
        }
        self.release_syncs();
    }

    fn release_syncs(&mut self) {
        let Some(delivered) = self.summary().map(|summary| summary.position) else { return };
        // A pulse of a later epoch follows all that was decided in earlier ones, whether or not
        // the sealed pulse itself survived.
        while let Some(&(id, sealed)) = self.origin.syncs.front()
            && delivered >= sealed
        {
            self.origin.syncs.pop_front();
            self.outputs.push_back(Output::Synced(id));
        }
    }
}
