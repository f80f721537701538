//! Choosing a root.

use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use crate::synchronizer::Role;
use crate::{ArchiveError, Epoch, Message, Poll, Promise, Synchronizer};

/// Candidates stand one after another, this far apart, so that the first usually wins alone.
const STAGGER: Duration = Duration::from_millis(60);
/// How long a trial poll may take.
const TRIAL_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a binding poll may take, with its flushes.
const BINDING_TIMEOUT: Duration = Duration::from_millis(600);
const NON_VOTER_DELAY: Duration = Duration::from_secs(3);
const BINDING_DOUBLINGS_MAX: u32 = 3;

#[derive(Default)]
pub(crate) struct Election {
    /// When to stand, while there is no root.
    pub at: Option<Time>,
    /// The highest epoch that a voter was heard to have promised.
    heard: Epoch,
    /// Binding polls since the last root. Slow disks need each to last longer than the one before.
    failures: u32,
    /// The candidate to answer once the promise to it is stored.
    owed: Option<(MemberId, Poll)>,
}

pub(crate) struct Candidate {
    poll: Poll,
    backers: MemberSet,
}

impl Synchronizer {
    /// The election's part of a turn.
    pub(crate) fn elect(&mut self, now: Time) -> Result<(), ArchiveError> {
        if self.log.is_promise_stored() {
            if let Some((candidate, poll)) = self.election.owed.take() {
                self.answer(now, candidate, poll, true);
            }
            self.count_backers(now)?;
        }
        if self.sees_root(now) {
            (self.election.at, self.election.failures) = (None, 0);
            if matches!(self.role, Role::Candidate(_)) {
                self.role = Role::Follower;
            }
        } else if !self.may_stand(now) {
            self.election.at = None;
        } else if let Some(at) = self.election.at {
            if now >= at {
                self.stand(now, false);
                self.count_backers(now)?;
            }
        } else {
            // A root that is advertised but not yet heard is probably building its tree.
            let grace = if self.view.root.is_some() { BINDING_TIMEOUT } else { Duration::ZERO };
            self.postpone(now, grace);
        }
        Ok(())
    }

    fn may_stand(&self, now: Time) -> bool {
        !self.retiring && self.reaches_majority() && !self.is_disk_stalled(now)
    }

    fn postpone(&mut self, now: Time, wait: Duration) {
        let configuration = self.log.configuration();
        let ahead = self.view.candidates.iter().take_while(|&&member| member != self.me);
        let rank = ahead.filter(|&&member| configuration.is_voter(member)).count() as u32;
        // A member without a vote stands last. It must stand at all, because it may hold the
        // highest log, and so be refusing the candidates in whose configuration it does vote.
        let wait =
            wait + if configuration.is_voter(self.me) { Duration::ZERO } else { NON_VOTER_DELAY };
        let step = STAGGER + 2 * self.view.round_trip_max;
        let jitter = step.mul_f32(self.rng.f32() / 2.0);
        self.election.at = Some(now + wait + step * rank.min(8) + jitter);
    }

    fn binding_timeout(&self) -> Duration {
        BINDING_TIMEOUT * (1 << self.election.failures) + 3 * self.view.round_trip_max
    }

    pub(crate) fn stand(&mut self, now: Time, binding: bool) {
        let epoch = self.log.epoch().max(self.election.heard).next();
        if binding {
            self.enter_epoch(Promise { epoch, candidate: Some(self.me) });
            self.postpone(now, self.binding_timeout());
            self.election.failures = (self.election.failures + 1).min(BINDING_DOUBLINGS_MAX);
        } else {
            self.postpone(now, TRIAL_TIMEOUT + 2 * self.view.round_trip_max);
        }
        let poll = Poll { epoch, last: self.log.last(), binding };
        self.role = Role::Candidate(Candidate { poll, backers: [self.me].into_iter().collect() });
        for member in self.view.reachable.clone().iter() {
            if member != self.me && self.log.configuration().is_voter(member) {
                self.send(now, member, Message::Poll(poll));
            }
        }
    }

    /// Members answer whether or not they know that they vote: the candidate's log may be newer.
    pub(crate) fn handle_poll(&mut self, now: Time, from: MemberId, poll: Poll) {
        let complete = poll.last >= self.log.last();
        if !poll.binding {
            let granted = complete && poll.epoch > self.log.epoch() && !self.sees_root(now);
            return self.answer(now, from, poll, granted);
        }
        self.observe_epoch(poll.epoch);
        let promise = self.log.promise();
        if !complete || promise.epoch != poll.epoch || promise.candidate.is_some_and(|c| c != from)
        {
            return self.answer(now, from, poll, false);
        }
        self.enter_epoch(Promise { epoch: poll.epoch, candidate: Some(from) });
        self.election.owed = Some((from, poll));
        self.postpone(now, self.binding_timeout());
    }

    fn answer(&mut self, now: Time, to: MemberId, poll: Poll, granted: bool) {
        self.send(now, to, Message::Answer { poll, granted, promised: self.log.epoch() });
    }

    pub(crate) fn handle_answer(
        &mut self,
        from: MemberId,
        poll: Poll,
        granted: bool,
        promised: Epoch,
    ) {
        self.election.heard = self.election.heard.max(promised);
        if let Role::Candidate(candidate) = &mut self.role
            && candidate.poll == poll
            && granted
        {
            candidate.backers.insert(from);
        }
    }

    fn count_backers(&mut self, now: Time) -> Result<(), ArchiveError> {
        let Role::Candidate(Candidate { poll, backers }) = &self.role else { return Ok(()) };
        if poll.last != self.log.last() {
            // Reconciliation changed the log that the voters judged.
            self.role = Role::Follower;
        } else if self.log.configuration().is_majority(backers) {
            if !poll.binding {
                self.stand(now, true);
            } else if self.log.is_promise_stored() {
                self.become_root(now)?;
            }
        }
        Ok(())
    }

    /// A member promised a later epoch in an election that came to nothing, and cannot follow this
    /// root. The root moves to a later epoch still, rather than leave the cluster without one.
    pub(crate) fn handle_outdated(&mut self, now: Time, promised: Epoch) {
        if self.is_root() && promised > self.log.epoch() {
            self.observe_epoch(promised);
            self.election.heard = self.election.heard.max(promised);
            if self.view.root.is_none_or(|(_, root)| root == self.me) {
                self.stand(now, true);
            }
        }
    }

    pub(crate) fn handle_take_over(&mut self, now: Time, epoch: Epoch) {
        if epoch == self.log.epoch() && !self.is_root() && self.may_stand(now) {
            self.stand(now, true);
        }
    }

    pub(crate) fn observe_epoch(&mut self, epoch: Epoch) {
        if epoch > self.log.epoch() {
            self.enter_epoch(Promise { epoch, candidate: None });
        }
    }

    fn enter_epoch(&mut self, promise: Promise) {
        if promise.epoch > self.log.epoch() {
            self.role = Role::Follower;
            self.following = None;
        }
        if promise != self.log.promise() {
            self.log.set_promise(promise);
        }
    }
}
