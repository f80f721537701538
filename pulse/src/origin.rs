//! A member's own requests to the root: actions and syncs, sent again until they are answered.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{MemberId, Time};

use crate::context::{Context, Outbox, Output};
use crate::message::{Message, SyncId};
use crate::pulse::{Batch, Epoch, Position, Summary, Ticket};

const BATCH_BYTES_MAX: usize = 256 << 10;
const RESEND_AFTER: Duration = Duration::from_millis(700);
const RESEND_DOUBLINGS_MAX: u32 = 3;

/// Invariants:
/// - An action stays here, under the same ticket, until this member has delivered it.
/// - `sync_answered <= sync_sent <= sync_wanted`.
/// - A sync is complete only when delivery has reached the pulse that the root named for it.
#[derive(Default)]
pub(crate) struct Origin {
    /// The actions that have been proposed and not yet delivered.
    actions: VecDeque<Bytes>,
    /// The ticket of the first of them.
    first: Ticket,
    bytes: usize,
    /// How many of them the current root was sent.
    sent: usize,
    sent_at: Time,
    resends: u32,
    /// The epoch of the root that was last written to.
    epoch: Epoch,
    sync_wanted: SyncId,
    sync_sent: SyncId,
    sync_sent_at: Time,
    sync_answered: SyncId,
    /// The answered syncs, which wait for the delivery of the root's sealed pulse.
    syncs: VecDeque<(SyncId, Position)>,
}

impl Origin {
    pub fn propose(&mut self, action: Bytes) -> Ticket {
        self.bytes += action.len();
        self.actions.push_back(action);
        Ticket(self.first.0 + self.actions.len() as u64 - 1)
    }

    pub fn sync(&mut self) -> SyncId {
        self.sync_wanted = self.sync_wanted.next();
        self.sync_wanted
    }

    pub fn ticket_undelivered(&self) -> Ticket {
        self.first
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Sends the root of `epoch` whatever it has not been sent, or has left unanswered for too long.
    pub fn send(&mut self, cx: &Context, out: &mut Outbox, root: MemberId, epoch: Epoch) {
        let timeout = RESEND_AFTER + 4 * cx.view.round_trip_max + 2 * cx.view.lag;
        let is_new_root = std::mem::replace(&mut self.epoch, epoch) != epoch;
        if is_new_root {
            (self.sent, self.resends) = (0, 0);
        } else if self.sent > 0 && cx.now - self.sent_at > timeout * (1 << self.resends) {
            self.sent = 0;
            self.resends = (self.resends + 1).min(RESEND_DOUBLINGS_MAX);
        }
        let is_overdue = is_new_root || cx.now - self.sync_sent_at > timeout;
        if self.sync_wanted > self.sync_sent || (self.sync_sent > self.sync_answered && is_overdue)
        {
            (self.sync_sent, self.sync_sent_at) = (self.sync_wanted, cx.now);
            out.send(cx, root, Message::Sync { incarnation: cx.incarnation, id: self.sync_sent });
        }
        while let Some(batch) = self.next_batch(cx) {
            out.send(cx, root, Message::Submit(batch));
        }
    }

    fn next_batch(&mut self, cx: &Context) -> Option<Batch> {
        let mut bytes = 0;
        let unsent = self.actions.range(self.sent..).take_while(|action| {
            let fits = bytes < BATCH_BYTES_MAX;
            bytes += action.len();
            fits
        });
        let actions: Vec<Bytes> = unsent.cloned().collect();
        if actions.is_empty() {
            return None;
        }
        if self.sent == 0 {
            self.sent_at = cx.now;
        }
        let first = Ticket(self.first.0 + self.sent as u64);
        self.sent += actions.len();
        Some(Batch { origin: cx.me, incarnation: cx.incarnation, first, actions })
    }

    /// Takes the root's answer. Follow it with [`Self::release_syncs`].
    pub fn handle_synced(&mut self, id: SyncId, sealed: Position) {
        if self.sync_answered < id && id <= self.sync_sent {
            self.sync_answered = id;
            self.syncs.push_back((id, sealed));
        }
    }

    /// Lets go of the actions that have been delivered.
    pub fn release_actions(&mut self, cx: &Context, delivered: &Summary) {
        let own = delivered.origins.get(&cx.me).filter(|(run, _)| *run == cx.incarnation);
        let Some(&(_, next)) = own else { return };
        while self.first < next
            && let Some(action) = self.actions.pop_front()
        {
            self.first = self.first.next();
            self.bytes -= action.len();
            self.sent = self.sent.saturating_sub(1);
            (self.sent_at, self.resends) = (cx.now, 0);
        }
    }

    /// Completes the syncs that delivery has caught up with.
    pub fn release_syncs(&mut self, out: &mut Outbox, delivered: Position) {
        // A pulse of a later epoch follows all that was decided in earlier ones, whether or not
        // the sealed pulse itself survived.
        while let Some(&(id, sealed)) = self.syncs.front()
            && delivered >= sealed
        {
            self.syncs.pop_front();
            out.outputs.push_back(Output::Synced(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn undelivered_actions_are_sent_again_after_a_silence_and_to_a_new_root() {
        let ((mut cx, _, mut out), mut origin) = (member(B, &[]), Origin::default());
        let tickets = ["x", "y"].map(|action| origin.propose(action.into()));
        assert_eq!(tickets, [Ticket(0), Ticket(1)]);
        for wait in [0, 100, 700] {
            cx.wait(wait);
            origin.send(&cx, &mut out, A, Epoch(1));
        }
        assert_eq!(out.sent(), vec![(A, Message::Submit(batch(B, 0, &["x", "y"]))); 2]);

        let mut delivered = founding();
        delivered.origins.insert(B, (cx.incarnation, Ticket(1)));
        origin.release_actions(&cx, &delivered);
        origin.send(&cx, &mut out, C, Epoch(2));
        assert_eq!(out.sent(), [(C, Message::Submit(batch(B, 1, &["y"])))]);
    }

    #[test]
    fn syncs_share_a_message_and_wait_for_the_delivery_of_the_sealed_pulse() {
        let ((cx, _, mut out), mut origin) = (member(B, &[]), Origin::default());
        let (_, id) = (origin.sync(), origin.sync());
        origin.send(&cx, &mut out, A, Epoch(1));
        assert_eq!(out.sent(), [(A, Message::Sync { incarnation: cx.incarnation, id })]);
        origin.handle_synced(id, position(1, 5));
        origin.release_syncs(&mut out, position(1, 4));
        assert!(out.outputs.is_empty());
        origin.release_syncs(&mut out, position(1, 5));
        assert!(matches!(out.outputs.pop_front(), Some(Output::Synced(done)) if done == id));
    }
}
