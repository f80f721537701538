//! A member's own requests to the root: actions and syncs, sent again until they are answered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{MemberId, Time};

use crate::context::{Context, Outbox, Output};
use crate::log::Log;
use crate::message::{Message, Sealed, SyncId};
use crate::probes::{Answer, Probes};
use crate::pulse::{Batch, Epoch, Position, Summary, Ticket};

const BATCH_BYTES_MAX: usize = 256 << 10;
const RESEND_AFTER: Duration = Duration::from_millis(700);
const PROBE_TIMEOUT: Duration = Duration::from_millis(50);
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
    /// Since when no sync has been answered although some are waiting.
    sync_progress_at: Time,
    /// Whether the last sync was sent as a probe.
    was_probe: bool,
    probes: Probes,
    /// The answered syncs, which wait for the delivery of the root's sealed pulse.
    syncs: BTreeMap<SyncId, Position>,
    sync_done: SyncId,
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

    /// Sends the root whatever it has not been sent, or has left unanswered for too long.
    pub fn send(&mut self, cx: &Context, out: &mut Outbox, log: &Log, root: MemberId) {
        let epoch = log.epoch();
        let timeout = RESEND_AFTER + 4 * cx.view.round_trip_max + 2 * cx.view.lag;
        let is_new_root = std::mem::replace(&mut self.epoch, epoch) != epoch;
        if is_new_root {
            (self.sent, self.resends) = (0, 0);
        } else if self.sent > 0 && cx.now - self.sent_at > timeout * (1 << self.resends) {
            self.sent = 0;
            self.resends = (self.resends + 1).min(RESEND_DOUBLINGS_MAX);
        }
        self.send_sync(cx, out, log, root, is_new_root || cx.now - self.sync_sent_at > timeout);
        while let Some(batch) = self.next_batch(cx) {
            out.send(cx, root, Message::Submit(batch));
        }
    }

    /// Probes where that saves time. If probes go unanswered, it asks the root alone, which can use any majority.
    fn send_sync(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &Log,
        root: MemberId,
        is_overdue: bool,
    ) {
        let is_waiting = self.sync_sent > self.sync_answered;
        if !is_waiting {
            self.sync_progress_at = cx.now;
        }
        let is_stuck = cx.now - self.sync_progress_at
            > PROBE_TIMEOUT + 2 * (cx.view.round_trip_max + cx.view.lag);
        if self.sync_wanted == self.sync_sent
            && !(is_waiting && (is_overdue || (is_stuck && self.was_probe)))
        {
            return;
        }
        (self.sync_sent, self.sync_sent_at) = (self.sync_wanted, cx.now);
        let (incarnation, id) = (cx.incarnation, self.sync_sent);
        let targets = Probes::targets(cx, log, root).filter(|_| !is_stuck);
        self.was_probe = targets.is_some();
        let Some(targets) = targets else {
            return out.send(cx, root, Message::Sync { incarnation, id });
        };
        self.probes.note_own(Answer { id, promised: log.epoch(), last: log.last().number });
        for target in targets {
            out.send(cx, target, Message::Probe { incarnation, id });
        }
    }

    /// Takes an answer to a probe. Follow it with [`Self::release_syncs`].
    pub fn handle_probed(
        &mut self,
        cx: &Context,
        from: MemberId,
        answer: Answer,
        sealed: Option<Sealed>,
    ) {
        if answer.id <= self.sync_sent {
            self.probes.note_answer(from, answer, sealed);
        }
        for (id, sealed) in self.probes.confirmed(cx.me, self.sync_done) {
            self.handle_synced(cx, id, sealed);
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
    pub fn handle_synced(&mut self, cx: &Context, id: SyncId, sealed: Position) {
        if id <= self.sync_done || id > self.sync_sent {
            return;
        }
        if id > self.sync_answered {
            (self.sync_answered, self.sync_progress_at) = (id, cx.now);
        }
        let sealed = self.syncs.get(&id).map_or(sealed, |known| sealed.min(*known));
        // An earlier sync that would wait as long is completed by this one.
        while let Some((&earlier, _)) =
            self.syncs.range(..id).next_back().filter(|(_, it)| **it >= sealed)
        {
            self.syncs.remove(&earlier);
        }
        self.syncs.insert(id, sealed);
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
        while let Some((&id, &sealed)) = self.syncs.first_key_value()
            && delivered >= sealed
        {
            self.syncs.pop_first();
            self.sync_done = id;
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
        let ((mut cx, log, mut out), mut origin) = (member(B, &[1]), Origin::default());
        let tickets = ["x", "y"].map(|action| origin.propose(action.into()));
        assert_eq!(tickets, [Ticket(0), Ticket(1)]);
        for wait in [0, 100, 700] {
            cx.wait(wait);
            origin.send(&cx, &mut out, &log, A);
        }
        assert_eq!(out.sent(), vec![(A, Message::Submit(batch(B, 0, &["x", "y"]))); 2]);

        let mut delivered = founding();
        delivered.origins.insert(B, (cx.incarnation, Ticket(1)));
        origin.release_actions(&cx, &delivered);
        origin.send(&cx, &mut out, &member(B, &[2]).1, C);
        assert_eq!(out.sent(), [(C, Message::Submit(batch(B, 1, &["y"])))]);
    }

    #[test]
    fn syncs_share_a_message_and_wait_for_the_delivery_of_the_sealed_pulse() {
        let ((cx, log, mut out), mut origin) = (member(B, &[1]), Origin::default());
        let (_, id) = (origin.sync(), origin.sync());
        origin.send(&cx, &mut out, &log, A);
        assert_eq!(out.sent(), [(A, Message::Sync { incarnation: cx.incarnation, id })]);
        origin.handle_synced(&cx, id, position(1, 5));
        origin.release_syncs(&mut out, position(1, 4));
        assert!(out.outputs.is_empty());
        origin.release_syncs(&mut out, position(1, 5));
        assert!(matches!(out.outputs.pop_front(), Some(Output::Synced(done)) if done == id));
    }
}
