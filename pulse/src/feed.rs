//! The parent's side of a tree link: sending each child the log at the child's own pace.

use std::collections::{BTreeMap, VecDeque};

use pulsetree_base::{MemberId, Time};

use crate::context::{Context, HEARTBEAT, HEARTBEAT_QUIET, Outbox};
use crate::log::{ArchiveError, Log};
use crate::message::{Append, Message, Round};
use crate::pulse::{Epoch, Number};
use crate::tally::Tally;
use crate::window::Window;

const APPEND_BYTES_MAX: usize = 512 << 10;

/// Invariants:
/// - A feed carries either one root's log, or only decided pulses. It starts afresh when that changes.
/// - A child is sent no further pulse while its unacknowledged ones fill its window.
#[derive(Default)]
pub(crate) struct Feeds {
    feeds: BTreeMap<MemberId, Feed>,
    /// How many feeds have been started, which numbers them.
    started: u64,
}

#[derive(Default)]
struct Feed {
    id: u64,
    /// The epoch of the root whose log is being fed. With `None`, only decided pulses are.
    source: Option<Epoch>,
    /// The last pulse sent.
    sent: Number,
    unacked: VecDeque<(Number, usize)>,
    unacked_bytes: usize,
    window: Window,
    sent_at: Option<Time>,
    told_round: Round,
    /// The last pulse that the child was told is decided, or was given the means to decide.
    told_decided: Number,
}

impl Feeds {
    /// Starts a child's feed afresh after pulse `sent`.
    fn restart(&mut self, child: MemberId, source: Option<Epoch>, sent: Number) {
        self.started += 1;
        self.feeds.insert(child, Feed { id: self.started, source, sent, ..Feed::default() });
    }

    pub fn handle_resume(&mut self, child: MemberId, id: u64, after: Number) {
        if let Some(feed) = self.feeds.get(&child).filter(|feed| feed.id == id) {
            self.restart(child, feed.source, after.min(feed.sent));
        }
    }

    pub fn handle_ack(&mut self, cx: &Context, child: MemberId, through: Number) {
        let Some(feed) = self.feeds.get_mut(&child) else { return };
        while let Some(&(number, bytes)) = feed.unacked.front()
            && number <= through
        {
            feed.unacked_bytes -= bytes;
            feed.unacked.pop_front();
            feed.window.note_stored(cx.now, bytes, cx.view.round_trip_max);
        }
    }

    /// Sends each child what it lacks, as far as its window allows.
    pub fn send(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &Log,
        tally: Option<&Tally>,
    ) -> Result<(), ArchiveError> {
        let tally = tally.filter(|tally| tally.is_in_view(cx, log));
        let source = tally.map(|_| log.epoch());
        // Decided pulses are part of every root's log that this member may follow.
        let end = log.decided().max(tally.map_or(Number(0), Tally::matched));
        self.feeds.retain(|child, feed| feed.source == source && cx.view.children.contains(child));
        for &child in &cx.view.children {
            if !self.feeds.contains_key(&child) {
                self.restart(child, source, end);
            }
            let feed = self.feeds.get_mut(&child).expect("every child has a feed");
            while let Some(message) = feed.next(cx, log, tally, child, end)? {
                out.send(cx, child, message);
            }
        }
        Ok(())
    }
}

impl Feed {
    fn note_sent(&mut self, through: Number, bytes: usize) {
        assert!(through > self.sent, "a feed goes back only by starting afresh");
        self.sent = through;
        self.unacked.push_back((through, bytes));
        self.unacked_bytes += bytes;
    }

    fn next(
        &mut self,
        cx: &Context,
        log: &Log,
        tally: Option<&Tally>,
        child: MemberId,
        end: Number,
    ) -> Result<Option<Message>, ArchiveError> {
        if self.sent < log.base() {
            return Ok(self.snapshot(cx, log));
        }
        let previous = log.head(self.sent).expect("only the log was sent").position;
        let (mut pulses, mut bytes, mut last) = (Vec::new(), 0, self.sent);
        while last < end
            && bytes < APPEND_BYTES_MAX
            && self.unacked_bytes + bytes < self.window.bytes()
        {
            last = last.next();
            let pulse = log.pulse(last)?;
            bytes += pulse.bytes();
            pulses.push(pulse);
        }
        let (decided, round) = (log.decided(), tally.map_or(Round(0), Tally::round));
        let decidable =
            tally.and_then(|tally| tally.decidable(log, Some(child))).unwrap_or(decided).min(last);
        let silence_max =
            if tally.is_some() { HEARTBEAT_QUIET + 2 * HEARTBEAT } else { 2 * HEARTBEAT };
        let is_overdue = self.sent_at.is_none_or(|at| cx.now - at >= silence_max);
        let has_news = round > self.told_round || decidable > self.told_decided;
        if !pulses.is_empty() {
            self.note_sent(last, bytes);
        } else if !has_news && !is_overdue {
            return Ok(None);
        }
        (self.sent_at, self.told_round) = (Some(cx.now), round);
        self.told_decided = self.told_decided.max(decidable);
        Ok(Some(Message::Append(Append {
            epoch: log.epoch(),
            root: tally.map(Tally::root),
            feed: self.id,
            previous,
            pulses,
            decided,
            round,
            stored_by: tally.map(|tally| tally.ahead_of(decided)).unwrap_or_default(),
        })))
    }

    /// The child needs pulses that have been trimmed, so it gets the snapshot that replaced them.
    fn snapshot(&mut self, cx: &Context, log: &Log) -> Option<Message> {
        if self.unacked_bytes >= self.window.bytes()
            && self.sent_at.is_some_and(|at| cx.now - at < 50 * HEARTBEAT)
        {
            return None;
        }
        let snapshot = Box::new(log.base_snapshot().clone());
        self.note_sent(log.base(), snapshot.state.len());
        Some(Message::Snapshot { epoch: log.epoch(), snapshot })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::pulse::{Batch, Pulse, Snapshot, Summary};
    use crate::testing::*;

    /// A's feed to its child B, which has asked for the log from its start.
    fn rewound(cx: &mut Context, log: &Log, tally: Option<&Tally>) -> Feeds {
        let mut feeds = Feeds::default();
        (cx.view.children, cx.view.root) = (vec![B], tally.map(|_| (log.epoch(), A)));
        feeds.send(cx, &mut Outbox::default(), log, tally).unwrap();
        feeds.handle_resume(B, 1, Number(0));
        feeds
    }

    fn pulses(sent: Vec<(MemberId, Message)>) -> Vec<u64> {
        let pulses = sent.into_iter().flat_map(|(_, message)| match message {
            Message::Append(append) => append.pulses,
            _ => Vec::new(),
        });
        pulses.map(|pulse| pulse.position.number.0).collect()
    }

    #[test]
    fn without_a_root_only_decided_pulses_flow_down() {
        let (mut cx, mut log, mut out) = member(A, &[1, 1, 1]);
        log.decide(Number(2));
        rewound(&mut cx, &log, None).send(&cx, &mut out, &log, None).unwrap();
        assert_eq!(pulses(out.sent()), [1, 2]);
    }

    #[test]
    fn a_full_window_holds_the_next_pulse_back_until_the_child_acknowledges() {
        let (mut cx, mut log, mut out) = member(A, &[1]);
        let large = Batch { actions: vec![vec![0; 200_000].into()], ..batch(A, 0, &[]) };
        log.append(Arc::new(Pulse { batches: vec![large], ..(*pulse(1, 2)).clone() }));
        log.append(pulse(1, 3));
        let mut tally = Tally::new(cx.now, A);
        tally.note_matched(&log, Number(3));
        let mut feeds = rewound(&mut cx, &log, Some(&tally));
        feeds.send(&cx, &mut out, &log, Some(&tally)).unwrap();
        assert_eq!(pulses(out.sent()), [1, 2]);
        feeds.handle_ack(&cx, B, Number(2));
        feeds.send(&cx, &mut out, &log, Some(&tally)).unwrap();
        assert_eq!(pulses(out.sent()), [3]);
    }

    #[test]
    fn a_child_behind_the_trimmed_log_gets_the_snapshot_and_then_the_rest() {
        let (mut cx, mut log, mut out) = member(A, &[1, 1, 1]);
        log.decide(Number(3));
        let summary = Summary { position: position(1, 2), ..founding() };
        log.trim(Snapshot { summary, state: "state".into() });
        rewound(&mut cx, &log, None).send(&cx, &mut out, &log, None).unwrap();
        let sent = out.sent();
        assert!(matches!(sent[0], (B, Message::Snapshot { .. })));
        assert_eq!(pulses(sent), [3]);
    }
}
