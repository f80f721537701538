//! Counting which members have stored how much of one root's log.

use std::collections::BTreeMap;

use pulsetree_base::{MemberId, MemberSet, Time};

use crate::context::Context;
use crate::log::Log;
use crate::message::{Mark, Marks, Round};
use crate::pulse::{Number, Position};

/// What a member knows of the root of its promised epoch, and of who follows that root. The root
/// has a tally too. It is dropped when the member promises a later epoch.
///
/// Invariants:
/// - The member's log equals the root's up to `matched`.
/// - `matched`, `round` and every mark only rise.
/// - The member's own mark covers only pulses that are on its disk, under a promise that is too.
pub(crate) struct Tally {
    root: MemberId,
    /// When a new round last arrived.
    heard_at: Time,
    matched: Number,
    round: Round,
    /// The marks are kept by member, so that one which arrives by two paths counts once.
    marks: BTreeMap<MemberId, Mark>,
    /// The members of this subtree whose marks the parent has not been told.
    unreported: MemberSet,
}

impl Tally {
    pub fn new(now: Time, root: MemberId) -> Self {
        Self {
            root,
            heard_at: now,
            matched: Number(0),
            round: Round(0),
            marks: BTreeMap::new(),
            unreported: MemberSet::new(),
        }
    }

    pub fn root(&self) -> MemberId {
        self.root
    }

    pub fn heard_at(&self) -> Time {
        self.heard_at
    }

    pub fn matched(&self) -> Number {
        self.matched
    }

    pub fn round(&self) -> Round {
        self.round
    }

    /// Whether the tree hangs from this tally's root.
    pub fn is_in_view(&self, cx: &Context, log: &Log) -> bool {
        cx.view.root == Some((log.epoch(), self.root))
    }

    pub fn note_round(&mut self, now: Time, round: Round) {
        if round > self.round {
            (self.round, self.heard_at) = (round, now);
        }
    }

    pub fn note_matched(&mut self, log: &Log, number: Number) {
        assert!(number <= log.last().number, "only pulses in the log can match the root's");
        self.matched = self.matched.max(number);
    }

    pub fn mark(&self, member: MemberId) -> Mark {
        self.marks.get(&member).copied().unwrap_or_default()
    }

    /// Whether the mark covers only pulses and rounds that this member knows of.
    pub fn is_possible(&self, mark: Mark) -> bool {
        mark.stored <= self.matched && mark.round <= self.round
    }

    /// Whether `member` has acknowledged all the pulses and rounds that this member knows of.
    pub fn has_answered(&self, member: MemberId) -> bool {
        let mark = self.mark(member);
        mark.stored >= self.matched && mark.round >= self.round
    }

    /// Takes the marks that the parent has passed down.
    pub fn note_from_parent(&mut self, cx: &Context, marks: &Marks) {
        for (member, mark) in others(cx, marks) {
            self.raise(member, mark);
        }
    }

    /// Takes a voter's own word, which has not come through the tree.
    pub fn note_stored(&mut self, member: MemberId, stored: Number) {
        self.raise(member, Mark { stored, round: Round(0) });
    }

    /// Takes the marks that a child has passed up. They go on up with the next acknowledgement.
    pub fn note_from_child(&mut self, cx: &Context, marks: &Marks) {
        for (member, mark) in others(cx, marks) {
            self.raise(member, mark);
            self.unreported.insert(member);
        }
    }

    /// Returns whether the mark was news.
    fn raise(&mut self, member: MemberId, mark: Mark) -> bool {
        let known = self.marks.entry(member).or_default();
        let raised =
            Mark { stored: known.stored.max(mark.stored), round: known.round.max(mark.round) };
        std::mem::replace(known, raised) != raised
    }

    pub fn has_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    pub fn take_unreported(&mut self) -> Marks {
        let members = std::mem::take(&mut self.unreported);
        group(members.iter().map(|member| (member, self.mark(member))))
    }

    /// The members that have stored more than `decided`.
    pub fn ahead_of(&self, decided: Number) -> Marks {
        let ahead = self.marks.iter().filter(|(_, mark)| mark.stored > decided);
        group(ahead.map(|(&member, mark)| (member, Mark { round: Round(0), ..*mark })))
    }

    /// Records this member's own mark, and decides what a majority has stored.
    pub fn count(&mut self, cx: &Context, log: &mut Log) {
        if log.is_promise_stored() {
            let own = Mark { stored: self.matched.min(log.stored()), round: self.round };
            if self.raise(cx.me, own) {
                self.unreported.insert(cx.me);
            }
        }
        if let Some(number) = self.decidable(log, None) {
            log.decide(number);
        }
    }

    /// The last undecided pulse that a majority has stored, supposing that `also` has them all.
    pub fn decidable(&self, log: &Log, also: Option<MemberId>) -> Option<Number> {
        if self.matched <= log.decided() {
            return None;
        }
        let stored = |member| {
            Some(if also == Some(member) { self.matched } else { self.mark(member).stored })
        };
        let number = log.configuration().reached(stored)?.min(self.matched);
        // A majority may have a pulse of an earlier epoch and yet lose it to a later root.
        let is_own = log.holds(Position { epoch: log.epoch(), number });
        (is_own && number > log.decided()).then_some(number)
    }
}

fn others<'a>(cx: &Context, marks: &'a Marks) -> impl Iterator<Item = (MemberId, Mark)> + use<'a> {
    let all = marks.iter().flat_map(|(mark, members)| members.iter().map(|it| (it, *mark)));
    let me = cx.me;
    all.filter(move |(member, _)| *member != me)
}

fn group(marks: impl Iterator<Item = (MemberId, Mark)>) -> Marks {
    let mut groups: BTreeMap<Mark, MemberSet> = BTreeMap::new();
    for (member, mark) in marks {
        groups.entry(mark).or_default().insert(member);
    }
    groups.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_pulse_is_decided_once_a_majority_has_it_on_disk() {
        let (cx, mut log, _) = member(B, &[1]);
        let mut tally = Tally::new(cx.now, A);
        log.append(pulse(1, 2));
        tally.note_matched(&log, Number(2));
        tally.note_from_parent(&cx, &vec![(mark(2, 0), set(&[A]))]);
        tally.count(&cx, &mut log);
        assert_eq!(log.decided(), Number(1));
        flush(&mut log);
        tally.count(&cx, &mut log);
        assert_eq!(log.decided(), Number(2));
    }

    #[test]
    fn a_mark_that_arrives_by_two_paths_counts_once() {
        let (cx, mut log, _) = member(B, &[1]);
        let mut tally = Tally::new(cx.now, A);
        log.append(pulse(1, 2));
        tally.note_matched(&log, Number(2));
        let marks = vec![(mark(2, 0), set(&[B, C]))];
        tally.note_from_parent(&cx, &marks);
        tally.note_from_child(&cx, &marks);
        assert_eq!(tally.decidable(&log, None), None);
    }

    #[test]
    fn an_earlier_epochs_pulse_is_decided_only_through_one_of_this_epoch() {
        let (cx, mut log, _) = member(A, &[1, 2]);
        let mut tally = Tally::new(cx.now, A);
        tally.note_matched(&log, Number(2));
        for (stored, decided) in [(1, 0), (2, 2)] {
            tally.note_from_child(&cx, &vec![(mark(stored, 0), set(&[B]))]);
            tally.count(&cx, &mut log);
            assert_eq!(log.decided(), Number(decided));
        }
    }
}
