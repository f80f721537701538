//! Driving Paxos Commit: voting, leading, taking over, and falling back on the log.
//!
//! A vote is a function of the log, so one replica's chosen vote decides a slot. The only outcome
//! that the log does not fix is the abort when all replicas of a slot are chosen absent, and that
//! takes effect only as an entry in the log. So a member that cannot reach the acceptors may log
//! the outcome that the data gives: the first entry wins, and none can contradict a commit.
//!
//! A *firm* transaction is never aborted. So its origin need not wait for votes if it knows the facts.
//!
//! A busy member is *thrifty*: at first it sends only the votes that are needed if nothing fails. To
//! the protocol, the others are late. They follow at the first timeout or change of the view.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;
use pulsetree_quorum::commit::{Ballot, Leader, Vote};

use super::context::Context;
use super::ids::TaskId;
use super::message::{Message, Query, REPORT_INTERVAL, Step, Wait, Want};
use super::outbox::{Event, Outbox, Purpose};
use super::plan::Plan;
use super::replica::Replica;
use super::task::{Next, Task};
use crate::catalog::Action;
use crate::store::Meter;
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

/// Invariants:
/// - A leader decides only from chosen votes that cover every deciding slot.
/// - An abort for absence is never sent as a decision. It is only proposed to the log.
/// - No abort of a firm transaction is ever proposed.
/// - Each open transaction has exactly one entry in `due`.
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
    has_inquired: bool,
    round_highest: u32,
    attempts: u32,
    since: Time,
    due: Time,
    recovery: Option<TaskId>,
    /// Whether this member has put an entry for it in the log.
    logged: bool,
}

impl Commits {
    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    /// Takes this member's part in a delivered transaction. Follow it with [`Self::next_for_vote`].
    pub fn open(&mut self, cx: &Context, plan: Plan) {
        let revision = plan.point.after.next();
        let acceptors = plan.acceptors.iter().copied().collect();
        let leader = (plan.origin == cx.me).then(|| Leader::new(Ballot::first(cx.me), acceptors));
        let is_urgent = plan.needs_rescue_by(cx.me, &cx.view);
        let open = Open {
            is_thrifty: self.is_thrifty(cx, &plan),
            plan,
            leader,
            proposed: true,
            vote: None,
            has_taken_over: false,
            has_inquired: false,
            round_highest: 0,
            attempts: 0,
            since: cx.now,
            due: cx.now,
            recovery: None,
            logged: false,
        };
        let replaced = self.open.insert(revision, open);
        assert!(replaced.is_none(), "each revision is delivered once");
        self.schedule(cx, revision, is_urgent);
    }

    /// The further apart members are, the more are open without any lack of time, and the more it
    /// matters that the nearest vote counts.
    fn is_thrifty(&self, cx: &Context, plan: &Plan) -> bool {
        let distance = 1 + cx.view.round_trip_max().as_millis() as usize;
        self.open.len() >= cx.policy.thrifty_commits.saturating_mul(distance)
            && cx.now >= self.thrifty_from
            && plan.succession().all(|member| cx.view.reaches(member))
    }

    /// What this member needs before it can cast its vote.
    pub fn next_for_vote(
        &self,
        cx: &Context,
        replica: &Replica,
        meter: &Meter,
        revision: Revision,
    ) -> Next {
        let Some(Open { plan, is_thrifty, .. }) = self.open.get(&revision) else {
            return Next::Nothing;
        };
        let (Plan { txn, point, .. }, slots) = (plan, plan.slots_where(|member| member == cx.me));
        if slots.is_empty() || (*is_thrifty && !plan.fewest_voters().contains(cx.me)) {
            return Next::Nothing;
        }
        match replica.blocker(txn.deciding_keys(), slots, point.after, meter) {
            Some(blocker) => Next::After(blocker),
            None => Next::Read(Task::Observe { txn: txn.clone(), point: *point, slots }),
        }
    }

    pub fn cast_vote(&mut self, cx: &Context, out: &mut Outbox, revision: Revision, facts: Facts) {
        if let Some(open) = self.open.get_mut(&revision) {
            open.vote = Some(facts);
            self.send_vote(cx, out, revision);
        }
    }

    /// Each transaction for which this member's vote is late, with each member that waits for it.
    pub fn awaited_votes(&self, cx: &Context) -> impl Iterator<Item = (MemberId, Revision)> {
        let is_late = |open: &Open| {
            open.vote.is_none()
                && cx.now - open.since >= REPORT_INTERVAL
                && open.plan.voters().any(|(member, _)| member == cx.me)
        };
        let late = self.open.iter().filter(move |(_, open)| is_late(open));
        late.flat_map(|(&revision, open)| {
            let waiting: BTreeSet<_> = open.plan.succession().collect();
            waiting.into_iter().map(move |member| (member, revision))
        })
    }

    /// A voter is still at work, so it is too early to count it absent.
    pub fn await_vote(&mut self, revision: Revision) {
        if let Some(open) = self.open.get_mut(&revision) {
            open.attempts = open.attempts.min(ATTEMPT_TAKE_OVER - 1);
        }
    }

    fn send_vote(&mut self, cx: &Context, out: &mut Outbox, revision: Revision) {
        if let Open { plan, vote: Some(facts), .. } = &self.open[&revision] {
            let votes = vec![(cx.me, Vote::Cast(facts.clone()))];
            self.tell_acceptors(cx, out, revision, Step::Accept(Ballot::first(plan.origin), votes));
        }
    }

    fn tell_acceptors(&mut self, cx: &Context, out: &mut Outbox, revision: Revision, step: Step) {
        let Open { plan, is_thrifty, .. } = &self.open[&revision];
        let acceptors = if *is_thrifty { plan.fewest_acceptors() } else { &plan.acceptors };
        for acceptor in acceptors.iter().copied().collect::<MemberSet>().iter() {
            out.send(cx, acceptor, Message::Commit(revision, step.clone()));
        }
    }

    /// Another member has begun a ballot, so this one gives it time.
    pub fn note_ballot(&mut self, cx: &Context, revision: Revision, ballot: Ballot) {
        if let Some(open) = self.open.get_mut(&revision) {
            open.round_highest = open.round_highest.max(ballot.round);
            self.schedule(cx, revision, false);
        }
    }

    /// Takes a step that is addressed to a leader.
    pub fn handle_step(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        from: MemberId,
        revision: Revision,
        step: Step,
    ) {
        if revision <= cx.delivered {
            self.lead(cx, out, from, revision, step);
        } else if self.early.len() < EARLY_STEPS_MAX {
            self.early.push((from, revision, step));
        }
    }

    /// The steps that came early, of the transactions that have now been delivered.
    pub fn take_early(&mut self, cx: &Context) -> Vec<(MemberId, Revision, Step)> {
        self.early.extract_if(.., |(_, revision, _)| *revision <= cx.delivered).collect()
    }

    fn lead(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        from: MemberId,
        revision: Revision,
        step: Step,
    ) {
        let Some(open) = self.open.get_mut(&revision) else { return };
        match (step, &mut open.leader) {
            (Step::Rejected(promised), _) => {
                open.round_highest = open.round_highest.max(promised.round)
            }
            (Step::Promise(ballot, accepted), Some(leader))
                if ballot == leader.ballot() && !open.proposed =>
            {
                leader.handle_promise(from, accepted);
                self.propose_votes(cx, out, revision);
            }
            (Step::Accepted(ballot, votes), Some(leader)) => {
                leader.handle_accepted(from, ballot, votes);
                self.judge(cx, out, revision);
            }
            // The votes are in and nobody has said so: the leader has finished and forgotten, as
            // it has for all that a returning member replays, or it has missed them.
            (Step::Undecided(voters), _)
                if !open.has_taken_over
                    && open.plan.slots_where(|member| voters.contains(member))
                        == open.plan.deciding =>
            {
                self.take_over(cx, out, revision);
            }
            // After "forgotten", the log will show that the floor has passed the transaction.
            _ => {}
        }
    }

    fn propose_votes(&mut self, cx: &Context, out: &mut Outbox, revision: Revision) {
        let open = self.open.get_mut(&revision).expect("the caller found it");
        let Some(leader) = &open.leader else { return };
        let gives_up = open.attempts > ATTEMPT_GIVE_UP;
        let suspects = open
            .plan
            .voters()
            .map(|(member, _)| member)
            .filter(|&m| cx.is_primary && (gives_up || !cx.view.reaches(m)));
        let Some(votes) = leader.proposal(suspects) else { return };
        open.proposed = true;
        out.counters.absent_votes +=
            votes.iter().filter(|(_, vote)| *vote == Vote::Absent).count() as u64;
        let is_cast =
            |member| votes.iter().any(|(voter, vote)| *voter == member && *vote != Vote::Absent);
        let is_complete = open.plan.slots_where(is_cast) == open.plan.deciding;
        let step = Step::Accept(leader.ballot(), votes);
        self.tell_acceptors(cx, out, revision, step);
        if !is_complete {
            // The promises shut out the missing votes, so fetch what they would have said.
            self.recover_votes(out, revision);
        }
    }

    /// Decides, if the chosen votes allow it.
    fn judge(&mut self, cx: &Context, out: &mut Outbox, revision: Revision) {
        let Open { plan, leader: Some(leader), .. } = &self.open[&revision] else { return };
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
            out.counters.paxos_commits += 1;
            out.counters.takeovers += u64::from(leader.ballot().round > 0);
            tell_decision(cx, out, plan, &outcome);
            self.conclude(out, revision, Some(outcome));
        } else if plan.slots_where(|member| leader.chosen(member) != Some(&Vote::Absent))
            != plan.deciding
        {
            if plan.is_firm {
                self.recover_votes(out, revision);
            } else {
                self.resolve_through_log(out, revision, None);
            }
        }
    }

    /// Ends a firm transaction whose outcome this member knows without votes, in place of [`Self::open`].
    pub fn announce(&mut self, cx: &Context, out: &mut Outbox, plan: &Plan, outcome: Outcome) {
        assert!(plan.is_firm, "any other could yet be aborted");
        tell_decision(cx, out, plan, &outcome);
        self.conclude(out, plan.point.after.next(), Some(outcome));
    }

    fn recover_votes(&mut self, out: &mut Outbox, revision: Revision) {
        let Open { plan, recovery: None, .. } = &self.open[&revision] else { return };
        let (txn, point, slots) = (plan.txn.clone(), plan.point, plan.deciding);
        let query = Query { txn, point, slots, want: Want::Facts, wait: Wait::Earlier };
        let task = out.gather(Purpose::Recovery(revision), query);
        self.open.entry(revision).and_modify(|open| open.recovery = Some(task));
    }

    pub fn resolve_through_log(
        &mut self,
        out: &mut Outbox,
        revision: Revision,
        outcome: Option<Outcome>,
    ) {
        if let Some(open) = self.open.get_mut(&revision)
            && !std::mem::replace(&mut open.logged, true)
        {
            out.proposals.push(Action::Resolve { revision, outcome });
        }
    }

    /// The transaction is decided. `None` means that this member has delivered an entry that aborts it.
    pub fn conclude(&mut self, out: &mut Outbox, revision: Revision, outcome: Option<Outcome>) {
        self.close(out, revision);
        out.emit(Event::Concluded(revision, outcome));
    }

    fn close(&mut self, out: &mut Outbox, revision: Revision) {
        if let Some(open) = self.open.remove(&revision) {
            assert!(self.due.remove(&(open.due, revision)), "each open transaction has a timeout");
            out.events.extend(open.recovery.map(Event::EndGather));
        }
    }

    /// Gives up all part in the transactions up to `through`.
    pub fn close_through(&mut self, out: &mut Outbox, through: Revision) {
        while let Some(&revision) = self.open.keys().next().filter(|&&first| first <= through) {
            self.close(out, revision);
        }
    }

    fn schedule(&mut self, cx: &Context, revision: Revision, is_urgent: bool) {
        let open = self.open.get_mut(&revision).expect("the caller found it");
        self.due.remove(&(open.due, revision));
        let rank =
            open.plan.succession().take_while(|&member| member != cx.me).count().min(8) as u32;
        let timeout = cx.view.timeout(TIMEOUT, 3);
        let wait = timeout * (1 << open.attempts.min(3)) + timeout * rank * open.attempts.min(1);
        open.due = if is_urgent { cx.now } else { cx.now + wait };
        self.due.insert((open.due, revision));
    }

    /// The view changed: hurry the transactions that it leaves without a leader, a slot or acceptors.
    pub fn review(&mut self, cx: &Context) {
        let stuck = self
            .open
            .iter()
            .filter(|(_, open)| open.is_thrifty || open.plan.needs_rescue_by(cx.me, &cx.view));
        for revision in stuck.map(|(&revision, _)| revision).collect::<Vec<_>>() {
            self.schedule(cx, revision, true);
        }
    }

    /// The first transaction whose timeout has passed.
    pub fn next_due(&self, cx: &Context) -> Option<Revision> {
        self.due.first().filter(|(due, _)| *due <= cx.now).map(|(_, revision)| *revision)
    }

    /// Repeats, inquires or takes over. Returns whether a vote that was spared must now be cast.
    #[must_use]
    pub fn handle_timeout(&mut self, cx: &Context, out: &mut Outbox, revision: Revision) -> bool {
        let open = self.open.get_mut(&revision).expect("only open ones are due");
        let needs_rescue = open.plan.needs_rescue_by(cx.me, &cx.view);
        if std::mem::take(&mut open.is_thrifty) {
            // An inquiry now would find the votes in, and set off a needless takeover.
            let was_spared = !open.plan.fewest_voters().contains(cx.me);
            self.thrifty_from = cx.now + THRIFT_PAUSE;
            self.schedule(cx, revision, needs_rescue);
            self.send_vote(cx, out, revision);
            return was_spared;
        }
        // A vote that waits for an earlier transaction says nothing against this one's leader.
        let is_queued =
            open.vote.is_none() && open.plan.voters().any(|(member, _)| member == cx.me);
        let attempt = open.attempts;
        // Outside the primary component, suspicion would fall on everyone.
        let acts = cx.is_primary && !open.logged && (needs_rescue || !is_queued);
        open.attempts += u32::from(acts);
        let has_acceptors = open.plan.reaches_acceptors(&cx.view);
        // Its origin may have decided it without votes, and then no acceptor has stored any.
        let lacks_votes = open.plan.is_firm
            && cx.is_primary
            && !open.logged
            && std::mem::replace(&mut open.has_inquired, true);
        open.has_taken_over = false;
        self.send_vote(cx, out, revision);
        self.tell_acceptors(cx, out, revision, Step::Inquire);
        if acts && (needs_rescue || attempt >= ATTEMPT_TAKE_OVER) {
            out.counters.acceptors_lost += u64::from(!has_acceptors);
            self.take_over(cx, out, revision);
            if !has_acceptors || attempt >= ATTEMPT_BY_LOG {
                self.recover_votes(out, revision);
            }
        }
        if lacks_votes {
            self.recover_votes(out, revision);
        }
        self.schedule(cx, revision, false);
        false
    }

    fn take_over(&mut self, cx: &Context, out: &mut Outbox, revision: Revision) {
        let open = self.open.get_mut(&revision).expect("the caller found it");
        open.round_highest = open.round_highest.saturating_add(1);
        let ballot =
            Ballot { round: open.round_highest, leader: cx.me, incarnation: cx.incarnation };
        open.leader = Some(Leader::new(ballot, open.plan.acceptors.iter().copied().collect()));
        (open.proposed, open.has_taken_over) = (false, true);
        self.tell_acceptors(cx, out, revision, Step::Prepare(ballot));
    }
}

fn tell_decision(cx: &Context, out: &mut Outbox, plan: &Plan, outcome: &Outcome) {
    let others: MemberSet = plan.succession().filter(|&member| member != cx.me).collect();
    for member in others.iter() {
        out.send(
            cx,
            member,
            Message::Commit(plan.point.after.next(), Step::Decided(outcome.clone())),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::testing::*;
    use crate::model::SlotSet;

    const REVISION: Revision = START;

    /// A is the origin. Only C holds the slots that the outcome depends on.
    fn opened(cx: &Context) -> Commits {
        let (mut commits, deciding) = (Commits::default(), SlotSet::ALL);
        let (txn, point) = (txn(vec![put("a", "1")]), cx.catalog.point(REVISION.previous()));
        let (acceptors, participants) = (vec![A, B, C], vec![(C, deciding)]);
        commits.open(
            cx,
            Plan { txn, point, origin: A, acceptors, deciding, participants, is_firm: false },
        );
        commits
    }

    #[test]
    fn the_origin_decides_once_a_majority_of_acceptors_has_the_vote() {
        let (cx, mut out, _) = member(A);
        let mut commits = opened(&cx);
        let accepted = Step::Accepted(Ballot::first(A), vec![(C, Vote::Cast(Facts::default()))]);
        for _ in 0..2 {
            commits.handle_step(&cx, &mut out, B, REVISION, accepted.clone());
        }
        assert!(out.events.is_empty());
        commits.handle_step(&cx, &mut out, C, REVISION, accepted);
        assert!(matches!(out.events.pop_front(), Some(Event::Concluded(REVISION, Some(Ok(_))))));
        assert!(matches!(out.sent()[..], [(B, Message::Commit(_, Step::Decided(_))), (C, _)]));
        assert!(commits.is_idle());
    }

    #[test]
    fn only_the_next_in_line_takes_over_at_once_from_a_lost_origin() {
        for (me, is_next) in [(B, true), (C, false)] {
            let (mut cx, mut out, _) = member(me);
            let mut commits = opened(&cx);
            cx.view.round_trips.remove(&A);
            commits.review(&cx);
            if let Some(revision) = commits.next_due(&cx) {
                assert!(!commits.handle_timeout(&cx, &mut out, revision));
            }
            let is_prepare =
                |(_, it): &(_, Message)| matches!(it, Message::Commit(_, Step::Prepare(_)));
            assert_eq!(out.sent().iter().any(is_prepare), is_next);
        }
    }

    #[test]
    fn an_abort_for_absence_is_only_proposed_to_the_log() {
        let (mut cx, mut out, _) = member(A);
        cx.view.round_trips.remove(&C);
        let mut commits = opened(&cx);
        assert!(!commits.handle_timeout(&cx, &mut out, REVISION));
        let ballot = Ballot { round: 1, leader: A, incarnation: cx.incarnation };
        for step in
            [Step::Promise(ballot, Vec::new()), Step::Accepted(ballot, vec![(C, Vote::Absent)])]
        {
            for acceptor in [A, B] {
                commits.handle_step(&cx, &mut out, acceptor, REVISION, step.clone());
            }
        }
        assert_eq!(out.proposals, [Action::Resolve { revision: REVISION, outcome: None }]);
        assert!(!out.events.iter().any(|event| matches!(event, Event::Concluded(..))));
    }
}
