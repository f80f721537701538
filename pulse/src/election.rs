//! Choosing a root: standing as a candidate, and answering other candidates.
//!
//! A candidate first holds a *trial* poll, which changes nothing at the voters. Only if a majority
//! would back it does it enter a new epoch and hold a *binding* poll, which asks for promises.

use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use crate::context::{Context, Outbox};
use crate::log::Log;
use crate::message::{Message, Poll};
use crate::pulse::{Epoch, Promise};

/// Candidates stand one after another, this far apart, so that the first usually wins alone.
const STAGGER: Duration = Duration::from_millis(60);
/// How long a trial poll may take.
const TRIAL_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a binding poll may take, with its flushes.
const BINDING_TIMEOUT: Duration = Duration::from_millis(600);
const NON_VOTER_DELAY: Duration = Duration::from_secs(3);
const BINDING_DOUBLINGS_MAX: u32 = 3;

/// This is the only role that changes the member's promise.
///
/// Invariants:
/// - The member backs at most one candidate in each epoch, whose log ends at least as high as its own.
/// - A promise is on disk before it is told to a candidate, or counted for this member itself.
/// - A binding poll of this member's is for the epoch that it has promised.
pub(crate) struct Election {
    rng: fastrand::Rng,
    /// When to stand, while there is no root.
    at: Option<Time>,
    candidacy: Option<Candidacy>,
    /// The highest epoch that a voter was heard to have promised.
    heard: Epoch,
    /// The binding polls since the last root. Slow disks need each to last longer than the one before.
    failures: u32,
    /// The candidate to answer once the promise to it is stored.
    owed: Option<(MemberId, Poll)>,
}

struct Candidacy {
    poll: Poll,
    backers: MemberSet,
}

impl Election {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { rng, at: None, candidacy: None, heard: Epoch(0), failures: 0, owed: None }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.at
    }

    /// There is a working root, so this member has no cause to stand.
    pub fn note_root(&mut self) {
        (self.at, self.failures, self.candidacy) = (None, 0, None);
    }

    /// This member may not stand at present.
    pub fn abstain(&mut self) {
        self.at = None;
    }

    /// There is no root. Returns whether this member's time to stand has come, and sets one if need be.
    pub fn is_due(&mut self, cx: &Context, log: &Log) -> bool {
        if let Some(at) = self.at {
            return cx.now >= at;
        }
        // A root that is advertised but not yet heard is probably building its tree.
        let grace = if cx.view.root.is_some() { BINDING_TIMEOUT } else { Duration::ZERO };
        self.postpone(cx, log, grace);
        false
    }

    fn postpone(&mut self, cx: &Context, log: &Log, wait: Duration) {
        let configuration = log.configuration();
        let ahead = cx.view.candidates.iter().take_while(|&&member| member != cx.me);
        let rank = ahead.filter(|&&member| configuration.is_voter(member)).count() as u32;
        // A member without a vote stands last. It must stand at all, because it may hold the
        // highest log, and so be refusing the candidates in whose configuration it does vote.
        let wait =
            wait + if configuration.is_voter(cx.me) { Duration::ZERO } else { NON_VOTER_DELAY };
        let step = STAGGER + 2 * cx.view.round_trip_max;
        let jitter = step.mul_f32(self.rng.f32() / 2.0);
        self.at = Some(cx.now + wait + step * rank.min(8) + jitter);
    }

    fn binding_timeout(&self, cx: &Context) -> Duration {
        BINDING_TIMEOUT * (1 << self.failures) + 3 * cx.view.round_trip_max
    }

    pub fn stand_trial(&mut self, cx: &Context, out: &mut Outbox, log: &Log) {
        self.postpone(cx, log, TRIAL_TIMEOUT + 2 * cx.view.round_trip_max);
        let poll = Poll { epoch: self.next_epoch(log), last: log.last(), binding: false };
        self.open_poll(cx, out, log, poll);
    }

    pub fn stand(&mut self, cx: &Context, out: &mut Outbox, log: &mut Log) {
        let epoch = self.next_epoch(log);
        self.promise(log, Promise { epoch, candidate: Some(cx.me) });
        self.postpone(cx, log, self.binding_timeout(cx));
        self.failures = (self.failures + 1).min(BINDING_DOUBLINGS_MAX);
        self.open_poll(cx, out, log, Poll { epoch, last: log.last(), binding: true });
    }

    fn next_epoch(&self, log: &Log) -> Epoch {
        log.epoch().max(self.heard).next()
    }

    fn open_poll(&mut self, cx: &Context, out: &mut Outbox, log: &Log, poll: Poll) {
        self.candidacy = Some(Candidacy { poll, backers: [cx.me].into_iter().collect() });
        for member in cx.view.reachable.iter() {
            if member != cx.me && log.configuration().is_voter(member) {
                out.send(cx, member, Message::Poll(poll));
            }
        }
    }

    /// A member answers whether or not it knows that it votes, since the candidate's log may be newer.
    pub fn handle_poll(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &mut Log,
        from: MemberId,
        poll: Poll,
        sees_root: bool,
    ) {
        let is_complete = poll.last >= log.last();
        if !poll.binding {
            let granted = is_complete && poll.epoch > log.epoch() && !sees_root;
            return out.send(cx, from, answer(log, poll, granted));
        }
        self.observe_epoch(log, poll.epoch);
        let Promise { epoch, candidate } = log.promise();
        if !is_complete || epoch != poll.epoch || candidate.is_some_and(|other| other != from) {
            return out.send(cx, from, answer(log, poll, false));
        }
        self.promise(log, Promise { epoch, candidate: Some(from) });
        self.owed = Some((from, poll));
        self.postpone(cx, log, self.binding_timeout(cx));
    }

    /// Sends the answer that was waiting for the promise to reach the disk, if that has happened.
    pub fn answer_stored(&mut self, cx: &Context, out: &mut Outbox, log: &Log) {
        if let Some((candidate, poll)) = self.owed.take_if(|_| log.is_promise_stored()) {
            out.send(cx, candidate, answer(log, poll, true));
        }
    }

    pub fn handle_answer(&mut self, from: MemberId, poll: Poll, granted: bool, promised: Epoch) {
        self.heard = self.heard.max(promised);
        if let Some(candidacy) = self.candidacy.as_mut().filter(|it| granted && it.poll == poll) {
            candidacy.backers.insert(from);
        }
    }

    /// Returns whether this member has won, and must now act as the root.
    #[must_use]
    pub fn count_backers(&mut self, cx: &Context, out: &mut Outbox, log: &mut Log) -> bool {
        // Reconciliation may have changed the log that the voters judged.
        self.candidacy.take_if(|it| it.poll.last != log.last());
        let is_backed = |it: &&Candidacy| log.configuration().is_majority(&it.backers);
        let Some(poll) = self.candidacy.as_ref().filter(is_backed).map(|it| it.poll) else {
            return false;
        };
        if !poll.binding {
            self.stand(cx, out, log);
            return false;
        }
        assert_eq!(log.promise(), Promise { epoch: poll.epoch, candidate: Some(cx.me) });
        self.candidacy.take_if(|_| log.is_promise_stored()).is_some()
    }

    /// Some member has reached `epoch`, so this one no longer follows the root of an earlier one.
    pub fn observe_epoch(&mut self, log: &mut Log, epoch: Epoch) {
        if epoch > log.epoch() {
            self.promise(log, Promise { epoch, candidate: None });
        }
    }

    fn promise(&mut self, log: &mut Log, promise: Promise) {
        if promise.epoch > log.epoch() {
            self.candidacy = None;
        }
        if promise != log.promise() {
            log.set_promise(promise);
        }
    }
}

fn answer(log: &Log, poll: Poll, granted: bool) -> Message {
    Message::Answer { poll, granted, promised: log.epoch() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    fn verdicts(out: &mut Outbox) -> Vec<(MemberId, bool)> {
        let verdict =
            |(to, message)| (to, matches!(message, Message::Answer { granted: true, .. }));
        out.sent().into_iter().map(verdict).collect()
    }

    #[test]
    fn a_voter_backs_one_candidate_in_an_epoch_and_says_so_after_its_flush() {
        let ((cx, mut log, mut out), mut election) = (member(C, &[1]), Election::new(0));
        let poll = Poll { epoch: Epoch(2), last: position(1, 1), binding: true };
        for candidate in [A, B] {
            election.handle_poll(&cx, &mut out, &mut log, candidate, poll, false);
        }
        election.answer_stored(&cx, &mut out, &log);
        assert_eq!(verdicts(&mut out), [(B, false)]);
        flush(&mut log);
        election.answer_stored(&cx, &mut out, &log);
        assert_eq!(verdicts(&mut out), [(A, true)]);
    }

    #[test]
    fn a_longer_log_of_an_earlier_epoch_is_refused() {
        let ((cx, mut log, mut out), mut election) = (member(C, &[1, 2]), Election::new(0));
        let poll = Poll { epoch: Epoch(3), last: position(1, 9), binding: true };
        election.handle_poll(&cx, &mut out, &mut log, A, poll, false);
        assert_eq!((verdicts(&mut out), log.promise().candidate), (vec![(A, false)], None));
    }

    #[test]
    fn a_trial_changes_nothing_and_fails_while_there_is_a_root() {
        let ((cx, mut log, mut out), mut election) = (member(C, &[1]), Election::new(0));
        let poll = Poll { epoch: Epoch(2), last: position(1, 1), binding: false };
        for sees_root in [true, false] {
            election.handle_poll(&cx, &mut out, &mut log, A, poll, sees_root);
        }
        assert_eq!((verdicts(&mut out), log.epoch()), (vec![(A, false), (A, true)], Epoch(1)));
    }

    #[test]
    fn a_candidate_wins_after_a_trial_a_binding_poll_and_its_own_flush() {
        let ((cx, mut log, mut out), mut election) = (member(A, &[1]), Election::new(0));
        election.stand_trial(&cx, &mut out, &log);
        for binding in [false, true] {
            let poll = Poll { epoch: Epoch(2), last: position(1, 1), binding };
            assert_eq!(out.sent(), [B, C].map(|voter| (voter, Message::Poll(poll))));
            election.handle_answer(B, poll, true, Epoch(1));
            assert!(!election.count_backers(&cx, &mut out, &mut log));
        }
        flush(&mut log);
        assert!(election.count_backers(&cx, &mut out, &mut log));
    }
}
