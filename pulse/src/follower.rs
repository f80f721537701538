//! The child's side of a tree link: taking pulses from the parent, and acknowledging them.

use std::time::Duration;

use pulsetree_base::{MemberId, Time};

use crate::context::{Context, Outbox};
use crate::log::Log;
use crate::message::{Append, Message, Violation};
use crate::pulse::{Number, Pulse};
use crate::tally::Tally;

/// How long a member holds an acknowledgement back, so as to send its children's with it.
const ACK_LINGER: Duration = Duration::from_millis(2);

/// Invariants:
/// - It never replaces a pulse that is decided, or that is known to match the root's log.
/// - It acknowledges only pulses that are on this member's disk.
#[derive(Default)]
pub(crate) struct Follower {
    parent: Option<Parent>,
}

/// The member that last fed this one.
struct Parent {
    member: MemberId,
    /// The end of the last append that fitted.
    through: Number,
    acked: Option<Number>,
    linger_until: Option<Time>,
}

impl Follower {
    /// Takes an append that has passed [`check_sequence`]. If it names a root, `tally` is that root's.
    pub fn handle_append(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &mut Log,
        tally: Option<&mut Tally>,
        from: MemberId,
        append: &Append,
    ) -> Result<(), Violation> {
        assert!(append.root.is_none() || append.root == tally.as_deref().map(Tally::root));
        let end = append.pulses.last().map_or(append.previous, |pulse| pulse.position).number;
        let matched = tally.as_deref().map_or(Number(0), Tally::matched);
        // Trimmed pulses were decided, so they match any log that may be followed.
        if append.previous.number >= log.base() && !log.holds(append.previous) {
            let after = log.decided().max(append.root.map_or(Number(0), |_| matched));
            out.send(cx, from, Message::Resume { feed: append.feed, after });
            return Ok(());
        }
        for pulse in &append.pulses {
            if pulse.position.number > log.base() && !log.holds(pulse.position) {
                check_replaceable(log, matched, pulse)?;
                log.append(pulse.clone());
            }
        }
        log.decide(append.decided.min(end));
        self.note_parent(from, end, append.root.is_none());
        if let Some(tally) = tally.filter(|_| append.root.is_some()) {
            tally.note_matched(log, end);
            tally.note_from_parent(cx, &append.stored_by);
        }
        Ok(())
    }

    fn note_parent(&mut self, member: MemberId, through: Number, must_ack: bool) {
        let same = self.parent.take().filter(|parent| parent.member == member);
        let mut parent =
            same.unwrap_or(Parent { member, through, acked: None, linger_until: None });
        parent.through = through;
        if must_ack {
            parent.acked = None;
        }
        self.parent = Some(parent);
    }

    /// Tells the parent of anything new that this member or its subtree has stored.
    pub fn acknowledge(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &Log,
        tally: Option<&mut Tally>,
    ) {
        let Some(parent) = &mut self.parent else { return };
        let through = parent.through.min(log.stored());
        let news = tally.filter(|tally| tally.has_unreported());
        if news.is_none() && parent.acked == Some(through) {
            parent.linger_until = None;
            return;
        }
        let mut marks = Vec::new();
        if let Some(tally) = news {
            let children = &cx.view.children;
            let is_complete = children.is_empty()
                || children.iter().chain([&cx.me]).all(|&member| tally.has_answered(member));
            if !is_complete && cx.now < *parent.linger_until.get_or_insert(cx.now + ACK_LINGER) {
                return;
            }
            marks = tally.take_unreported();
        }
        (parent.acked, parent.linger_until) = (Some(through), None);
        out.send(cx, parent.member, Message::Ack { epoch: log.epoch(), through, marks });
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.parent.as_ref()?.linger_until
    }
}

fn check_replaceable(log: &Log, matched: Number, pulse: &Pulse) -> Result<(), Violation> {
    let position = pulse.position;
    let follows = log.head(position.number.previous()).is_some_and(|head| {
        head.position.epoch <= position.epoch
            && head.revision.0 + pulse.action_count() == pulse.revision.0
    });
    if position.number <= log.decided().max(matched) {
        Err(Violation("a pulse contradicts one that cannot be replaced"))
    } else if !follows {
        Err(Violation("a pulse does not follow the one before it"))
    } else {
        Ok(())
    }
}

/// Checks what can be checked of an append without a log.
pub(crate) fn check_sequence(append: &Append) -> Result<(), Violation> {
    let mut last = append.previous;
    for pulse in &append.pulses {
        let position = pulse.position;
        if position.number != last.number.next() || position.epoch < last.epoch {
            return Err(Violation("pulses out of order"));
        }
        last = position;
    }
    if last.epoch > append.epoch {
        return Err(Violation("a pulse is newer than its sender"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Round;
    use crate::pulse::{Epoch, Position};
    use crate::testing::*;

    /// An append from A, the root of epoch 2, with one pulse of that epoch.
    fn append_after(previous: Position) -> Append {
        Append {
            epoch: Epoch(2),
            root: Some(A),
            feed: 7,
            previous,
            pulses: vec![pulse(2, previous.number.0 + 1)],
            decided: Number(0),
            round: Round(0),
            stored_by: Vec::new(),
        }
    }

    #[test]
    fn a_pulse_is_acknowledged_only_after_its_flush() {
        let (cx, mut log, mut out) = member(B, &[2]);
        let (mut follower, mut tally) = (Follower::default(), Tally::new(cx.now, A));
        let append = append_after(position(2, 1));
        follower.handle_append(&cx, &mut out, &mut log, Some(&mut tally), A, &append).unwrap();
        for stored in [1, 2] {
            tally.count(&cx, &mut log);
            follower.acknowledge(&cx, &mut out, &log, Some(&mut tally));
            let (through, marks) = (Number(stored), vec![(mark(stored, 0), set(&[B]))]);
            assert_eq!(out.sent(), [(A, Message::Ack { epoch: Epoch(2), through, marks })]);
            flush(&mut log);
        }
    }

    #[test]
    fn after_a_gap_the_parent_is_asked_to_resume() {
        let (cx, mut log, mut out) = member(B, &[2]);
        let (mut tally, append) = (Tally::new(cx.now, A), append_after(position(2, 5)));
        log.decide(Number(1));
        let mut follower = Follower::default();
        follower.handle_append(&cx, &mut out, &mut log, Some(&mut tally), A, &append).unwrap();
        assert_eq!(out.sent(), [(A, Message::Resume { feed: 7, after: Number(1) })]);
        assert_eq!(log.last(), position(2, 1));
    }

    #[test]
    fn a_later_root_replaces_only_undecided_pulses() {
        for (decided, last) in [(1, position(2, 2)), (2, position(2, 3))] {
            let (cx, mut log, mut out) = member(B, &[1, 1, 2]);
            log.decide(Number(decided));
            let (mut tally, append) = (Tally::new(cx.now, A), append_after(position(1, 1)));
            let mut follower = Follower::default();
            let taken =
                follower.handle_append(&cx, &mut out, &mut log, Some(&mut tally), A, &append);
            assert_eq!((taken.is_ok(), log.last()), (decided == 1, last));
        }
    }
}
