//! Driving Paxos Commit: voting, leading, taking over, and falling back on the log.
//!
//! A vote is a function of the log, so one replica's chosen vote settles a slot. The only outcome
//! that the log does not fix is the abort when all replicas of a slot are chosen absent, and that
//! takes effect only as an entry in the log. So a member that cannot reach the acceptors may log
//! the outcome that the data gives: the first entry wins, and none can contradict a commit.
//!
//! A busy member is *thrifty*: at first it sends only the votes that are needed if nothing fails. To
//! the protocol, the others are late. They follow at the first timeout or change of the view.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;
use pulsetree_quorum::commit::{Ballot, Leader, Vote};

use super::gather::Purpose;
use super::message::{Query, Step, Wait, Want};
use super::plan::Plan;
use super::replica::{Decision, Waiter};
use super::schedule::REPORT_INTERVAL;
use super::task::Task;
use super::{Dht, Message};
use crate::catalog::Action;
use crate::disk::StoreError;
use crate::txn::{Facts, Outcome};

/// How long an undecided transaction is left alone before votes and questions are repeated.
const TIMEOUT: Duration = Duration::from_millis(300);
/// From this attempt on, a member takes over even if the leader seems alive.
const ATTEMPT_TAKE_OVER: u32 = 2;
/// From this attempt on, it also tries without the acceptors.
const ATTEMPT_BY_LOG: u32 = 3;
/// From this attempt on, participants that are reachable but do not vote count as absent.
const ATTEMPT_GIVE_UP: u32 = 6;
/// How long a member stops being thrifty when that has held a transaction up.
const THRIFT_PAUSE: Duration = Duration::from_secs(10);
const EARLY_STEPS_MAX: usize = 65_536;

#[derive(Default)]
pub(super) struct Commits {
    open: BTreeMap<Revision, Open>,
    due: BTreeSet<(Time, Revision)>,
    /// Steps for a leader that has not delivered the transaction yet.
    early: Vec<(MemberId, Revision, Step)>,
    thrifty_from: Time,
}

struct Open {
    plan: Plan,
    leader: Option<Leader<Facts>>,
    /// Whether the leader's ballot has had its proposal.
    proposed: bool,
    vote: Option<Facts>,
    is_thrifty: bool,
    /// Whether this attempt has a ballot.
    has_taken_over: bool,
    round_highest: u32,
    attempts: u32,
    since: Time,
    due: Time,
    recovery: Option<u64>,
    /// Whether this member has put an entry for it in the log.
    logged: bool,
}

impl Dht {
    pub(super) fn open_commit(&mut self, plan: Plan) -> Result<(), StoreError> {
        let revision = plan.point.after.next();
        if let Some(outcome) = self.acceptors.decided.get(&revision).cloned() {
            self.conclude(revision, Some(outcome));
            return Ok(());
        }
        let acceptors = plan.acceptors.iter().copied().collect();
        let leader =
            (plan.origin == self.me).then(|| Leader::new(Ballot::first(self.me), acceptors));
        let is_urgent = plan.needs_rescue_by(self.me, &self.view);
        let open = Open {
            is_thrifty: self.is_thrifty(&plan),
            plan,
            leader,
            proposed: true,
            vote: None,
            has_taken_over: false,
            round_highest: 0,
            attempts: 0,
            since: self.now,
            due: self.now,
            recovery: None,
            logged: false,
        };
        self.commits.open.insert(revision, open);
        self.schedule(revision, is_urgent);
        self.vote(revision)
    }

    /// The further apart members are, the more are open without any lack of time, and the more it
    /// matters that the nearest vote counts.
    fn is_thrifty(&self, plan: &Plan) -> bool {
        let distance = 1 + self.view.round_trip_max().as_millis() as usize;
        self.commits.open.len() >= self.policy.thrifty_commits.saturating_mul(distance)
            && self.now >= self.commits.thrifty_from
            && plan.succession().all(|member| self.view.reaches(member))
    }

    fn vote(&mut self, revision: Revision) -> Result<(), StoreError> {
        self.advance(Waiter::Vote(revision))
    }

    /// The read that gives this member's vote. Without one, it casts none yet.
    pub(super) fn vote_task(&mut self, revision: Revision) -> Option<Task> {
        let open = self.commits.open.get(&revision)?;
        let Plan { txn, point, .. } = &open.plan;
        let slots = open.plan.slots_where(|member| member == self.me);
        if slots.is_empty() || (open.is_thrifty && !open.plan.fewest_voters().contains(self.me)) {
            return None;
        }
        if let Some(blocker) =
            self.replica.blocker(txn.deciding_keys(), slots, point.after, &self.store.meter)
        {
            self.replica.wait(blocker, Waiter::Vote(revision));
            return None;
        }
        Some(Task::Observe { txn: txn.clone(), point: *point, slots })
    }

    pub(super) fn cast_vote(&mut self, revision: Revision, facts: Facts) {
        if let Some(open) = self.commits.open.get_mut(&revision) {
            open.vote = Some(facts);
            self.send_vote(revision);
        }
    }

    /// Each transaction for which this member's vote is late, with each member that waits for it.
    pub(super) fn awaited_votes(&self) -> impl Iterator<Item = (MemberId, Revision)> {
        let is_late = |open: &Open| {
            open.vote.is_none()
                && self.now - open.since >= REPORT_INTERVAL
                && open.plan.voters().any(|(member, _)| member == self.me)
        };
        let late = self.commits.open.iter().filter(move |(_, open)| is_late(open));
        late.flat_map(|(&revision, open)| {
            let waiting: BTreeSet<_> = open.plan.succession().collect();
            waiting.into_iter().map(move |member| (member, revision))
        })
    }

    /// A voter is still at work, so it is too early to count it absent.
    pub(super) fn await_vote(&mut self, revision: Revision) {
        if let Some(open) = self.commits.open.get_mut(&revision) {
            open.attempts = open.attempts.min(ATTEMPT_TAKE_OVER - 1);
        }
    }

    fn send_vote(&mut self, revision: Revision) {
        if let Open { plan, vote: Some(facts), .. } = &self.commits.open[&revision] {
            let votes = vec![(self.me, Vote::Cast(facts.clone()))];
            self.tell_acceptors(revision, Step::Accept(Ballot::first(plan.origin), votes));
        }
    }

    fn tell_acceptors(&mut self, revision: Revision, step: Step) {
        let Open { plan, is_thrifty, .. } = &self.commits.open[&revision];
        let acceptors = if *is_thrifty { plan.fewest_acceptors() } else { &plan.acceptors };
        for acceptor in acceptors.iter().copied().collect::<MemberSet>().iter() {
            self.send(acceptor, Message::Commit(revision, step.clone()));
        }
    }

    pub(super) fn handle_step(&mut self, from: MemberId, revision: Revision, step: Step) {
        match step {
            Step::Prepare(ballot) => {
                if let Some(open) = self.commits.open.get_mut(&revision).filter(|_| from != self.me)
                {
                    // Someone else is seeing to it.
                    open.round_highest = open.round_highest.max(ballot.round);
                    self.schedule(revision, false);
                }
                self.act_as_acceptor(from, revision, step);
            }
            Step::Accept(..) | Step::Inquire => self.act_as_acceptor(from, revision, step),
            Step::Decided(outcome) => self.conclude(revision, Some(outcome)),
            _ if revision > self.delivered => {
                if self.commits.early.len() < EARLY_STEPS_MAX {
                    self.commits.early.push((from, revision, step));
                }
            }
            step => self.lead(from, revision, step),
        }
    }

    pub(super) fn resume_early_steps(&mut self) {
        let due = self.commits.early.extract_if(.., |(_, revision, _)| *revision <= self.delivered);
        for (from, revision, step) in due.collect::<Vec<_>>() {
            self.lead(from, revision, step);
        }
    }

    fn lead(&mut self, from: MemberId, revision: Revision, step: Step) {
        let Some(open) = self.commits.open.get_mut(&revision) else { return };
        match (step, &mut open.leader) {
            (Step::Rejected(promised), _) => {
                open.round_highest = open.round_highest.max(promised.round)
            }
            (Step::Promise(ballot, accepted), Some(leader))
                if ballot == leader.ballot() && !open.proposed =>
            {
                leader.handle_promise(from, accepted);
                self.propose_votes(revision);
            }
            (Step::Accepted(ballot, votes), Some(leader)) => {
                leader.handle_accepted(from, ballot, votes);
                self.judge(revision);
            }
            // The votes are in and nobody has said so: the leader has finished and forgotten, as
            // it has for all that a returning member replays, or it has missed them.
            (Step::Undecided(voters), _)
                if !open.has_taken_over
                    && open.plan.slots_where(|member| voters.contains(member))
                        == open.plan.deciding =>
            {
                self.take_over(revision);
            }
            // After "forgotten", the log will show that the floor has passed the transaction.
            _ => {}
        }
    }

    fn propose_votes(&mut self, revision: Revision) {
        let open = self.commits.open.get_mut(&revision).expect("the caller found it");
        let Some(leader) = &open.leader else { return };
        let gives_up = open.attempts > ATTEMPT_GIVE_UP;
        let suspects = open
            .plan
            .voters()
            .map(|(member, _)| member)
            .filter(|&m| self.is_primary && (gives_up || !self.view.reaches(m)));
        let Some(votes) = leader.proposal(suspects) else { return };
        open.proposed = true;
        self.counters.absent_votes +=
            votes.iter().filter(|(_, vote)| *vote == Vote::Absent).count() as u64;
        let is_cast =
            |member| votes.iter().any(|(voter, vote)| *voter == member && *vote != Vote::Absent);
        let is_complete = open.plan.slots_where(is_cast) == open.plan.deciding;
        let step = Step::Accept(leader.ballot(), votes);
        self.tell_acceptors(revision, step);
        if !is_complete {
            // The promises shut out the missing votes, so fetch what they would have said.
            self.recover_votes(revision);
        }
    }

    /// Decides, if the chosen votes allow it.
    fn judge(&mut self, revision: Revision) {
        let Open { plan, leader: Some(leader), .. } = &self.commits.open[&revision] else { return };
        if plan.slots_where(|member| matches!(leader.chosen(member), Some(Vote::Cast(_))))
            == plan.deciding
        {
            let mut facts = Facts::default();
            for (member, _) in plan.voters() {
                if let Some(Vote::Cast(theirs)) = leader.chosen(member) {
                    facts.merge(theirs);
                }
            }
            let outcome = plan.txn.decide(&facts, plan.point);
            let others: MemberSet = plan.succession().filter(|&member| member != self.me).collect();
            self.counters.paxos_commits += 1;
            self.counters.takeovers += u64::from(leader.ballot().round > 0);
            for member in others.iter() {
                self.send(member, Message::Commit(revision, Step::Decided(outcome.clone())));
            }
            self.conclude(revision, Some(outcome));
        } else if plan.slots_where(|member| leader.chosen(member) != Some(&Vote::Absent))
            != plan.deciding
        {
            self.resolve_through_log(revision, None);
        }
    }

    fn recover_votes(&mut self, revision: Revision) {
        let Open { plan, recovery: None, .. } = &self.commits.open[&revision] else { return };
        let (txn, point, slots) = (plan.txn.clone(), plan.point, plan.deciding);
        let query = Query { txn, point, slots, want: Want::Facts, wait: Wait::Earlier };
        let task = self.gather(Purpose::Recovery(revision), query);
        self.commits.open.entry(revision).and_modify(|open| open.recovery = Some(task));
    }

    pub(super) fn resolve_through_log(&mut self, revision: Revision, outcome: Option<Outcome>) {
        if let Some(open) = self.commits.open.get_mut(&revision)
            && !std::mem::replace(&mut open.logged, true)
        {
            self.proposals.push(Action::Resolve { revision, outcome });
        }
    }

    /// The transaction is decided; with `None`, aborted by an entry that this member delivered.
    pub(super) fn conclude(&mut self, revision: Revision, outcome: Option<Outcome>) {
        self.close(revision);
        self.replica.decide(revision, &outcome.clone().map_or(Decision::Aborted, Decision::Known));
        self.handle_concluded(revision, outcome.as_ref());
        if let Some(outcome) = outcome {
            self.acceptors.note_decided(revision, outcome);
        }
    }

    fn close(&mut self, revision: Revision) {
        if let Some(open) = self.commits.open.remove(&revision) {
            self.commits.due.remove(&(open.due, revision));
            open.recovery.map(|task| self.gathers.remove(&task));
        }
    }

    /// Gives up all part in the transactions up to `through`.
    pub(super) fn close_commits(&mut self, through: Revision) {
        while let Some(&revision) =
            self.commits.open.keys().next().filter(|&&first| first <= through)
        {
            self.close(revision);
        }
    }

    fn schedule(&mut self, revision: Revision, is_urgent: bool) {
        let open = self.commits.open.get_mut(&revision).expect("the caller found it");
        self.commits.due.remove(&(open.due, revision));
        let rank =
            open.plan.succession().take_while(|&member| member != self.me).count().min(8) as u32;
        let timeout = self.view.timeout(TIMEOUT, 3);
        let wait = timeout * (1 << open.attempts.min(3)) + timeout * rank * open.attempts.min(1);
        open.due = if is_urgent { self.now } else { self.now + wait };
        self.commits.due.insert((open.due, revision));
    }

    /// The view changed: hurry the transactions that it leaves without a leader, a slot or acceptors.
    pub(super) fn review_commits(&mut self) {
        let stuck =
            self.commits.open.iter().filter(|(_, open)| {
                open.is_thrifty || open.plan.needs_rescue_by(self.me, &self.view)
            });
        for revision in stuck.map(|(&revision, _)| revision).collect::<Vec<_>>() {
            self.schedule(revision, true);
        }
    }

    pub(super) fn attend_commits(&mut self) -> Result<(), StoreError> {
        while let Some(&(_, revision)) =
            self.commits.due.first().filter(|(due, _)| *due <= self.now)
        {
            let open = self.commits.open.get_mut(&revision).expect("only open ones are due");
            let needs_rescue = open.plan.needs_rescue_by(self.me, &self.view);
            if open.is_thrifty {
                // An inquiry now would find the votes in, and set off a needless takeover.
                self.schedule(revision, needs_rescue);
                self.end_thrift(revision)?;
                continue;
            }
            // A vote that waits for an earlier transaction says nothing against this one's leader.
            let is_queued =
                open.vote.is_none() && open.plan.voters().any(|(member, _)| member == self.me);
            let attempt = open.attempts;
            // Outside the primary component, suspicion would fall on everyone.
            let acts = self.is_primary && !open.logged && (needs_rescue || !is_queued);
            open.attempts += u32::from(acts);
            let has_acceptors = open.plan.reaches_acceptors(&self.view);
            open.has_taken_over = false;
            self.send_vote(revision);
            self.tell_acceptors(revision, Step::Inquire);
            if acts && (needs_rescue || attempt >= ATTEMPT_TAKE_OVER) {
                self.counters.acceptors_lost += u64::from(!has_acceptors);
                self.take_over(revision);
                if !has_acceptors || attempt >= ATTEMPT_BY_LOG {
                    self.recover_votes(revision);
                }
            }
            self.schedule(revision, false);
        }
        Ok(())
    }

    fn end_thrift(&mut self, revision: Revision) -> Result<(), StoreError> {
        let open = self.commits.open.get_mut(&revision).expect("the caller found it");
        open.is_thrifty = false;
        self.commits.thrifty_from = self.now + THRIFT_PAUSE;
        if !open.plan.fewest_voters().contains(self.me) {
            return self.vote(revision);
        }
        self.send_vote(revision);
        Ok(())
    }

    fn take_over(&mut self, revision: Revision) {
        let open = self.commits.open.get_mut(&revision).expect("the caller found it");
        open.round_highest = open.round_highest.saturating_add(1);
        let ballot =
            Ballot { round: open.round_highest, leader: self.me, incarnation: self.incarnation };
        open.leader = Some(Leader::new(ballot, open.plan.acceptors.iter().copied().collect()));
        (open.proposed, open.has_taken_over) = (false, true);
        self.tell_acceptors(revision, Step::Prepare(ballot));
    }
}

impl Commits {
    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }
}
