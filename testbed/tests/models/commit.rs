//! Paxos Commit, on the product's own `Acceptor` and `Leader`.
//!
//! Participants vote to three acceptors while the origin listens and others take over. A leader
//! may suspect anyone at any time. Requests may be lost, repeated or late. A leader's ballot is
//! folded into steps: an answer that is lost or late is one that the leader never takes.

use std::collections::BTreeSet;

use pulsetree_base::MemberId;
use pulsetree_quorum::commit::{Acceptor, Ballot, Leader, Vote, Votes};
use stateright::{Model, Property};

const ACCEPTORS: u16 = 3;

struct Commit {
    participants: u16,
    takeovers: u32,
    flaw: Option<Flaw>,
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    /// A leader proposes absence whatever the promises say.
    IgnoresAcceptedVotes,
    /// An acceptor answers before its write is durable, and restarts.
    ForgetsOnRestart,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    acceptors: Vec<Acceptor<()>>,
    /// By round. Its proposal, once made, is on its way to every acceptor for ever.
    leaders: Vec<(Leader<()>, Option<Votes<()>>)>,
    /// (round, participant, whether its vote was cast, acceptor) for every acceptance there has been.
    accepted: BTreeSet<(u32, MemberId, bool, u16)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Vote { participant: MemberId, acceptor: u16 },
    Prepare { round: usize, acceptor: u16, is_heard: bool },
    Propose { round: usize, suspects: Vec<MemberId> },
    Accept { round: usize, acceptor: u16 },
    Restart(u16),
}

impl Commit {
    fn participants(&self) -> impl Iterator<Item = MemberId> + Clone + use<> {
        (10..10 + self.participants).map(MemberId)
    }

    /// Each (participant, whether cast) that a leader could learn from some ballot's answers.
    fn chosen(&self, state: &State) -> BTreeSet<(MemberId, bool)> {
        let mut chosen = BTreeSet::new();
        for (leader, _) in &state.leaders {
            let (mut learner, ballot) = (leader.clone(), leader.ballot());
            for &(_, participant, is_cast, acceptor) in
                state.accepted.iter().filter(|a| a.0 == ballot.round)
            {
                let vote = if is_cast { Vote::Cast(()) } else { Vote::Absent };
                learner.handle_accepted(MemberId(acceptor), ballot, vec![(participant, vote)]);
            }
            chosen.extend(
                self.participants().filter_map(|p| Some((p, *learner.chosen(p)? != Vote::Absent))),
            );
        }
        chosen
    }

    /// With all participants replicas of one slot: (whether it can commit, whether it can abort).
    fn outcomes(&self, state: &State) -> (bool, bool) {
        let chosen = self.chosen(state);
        (
            chosen.iter().any(|&(_, is_cast)| is_cast),
            self.participants().all(|p| chosen.contains(&(p, false))),
        )
    }
}

fn accept(state: &mut State, acceptor: u16, ballot: Ballot, votes: &Votes<()>) -> Option<()> {
    state.acceptors[usize::from(acceptor)].accept(ballot, votes).ok()?;
    state.accepted.extend(
        votes.iter().map(|(participant, vote)| {
            (ballot.round, *participant, *vote != Vote::Absent, acceptor)
        }),
    );
    Some(())
}

impl Model for Commit {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let leader = |round| {
            Leader::new(
                Ballot { round, ..Ballot::first(MemberId(0)) },
                (0..ACCEPTORS).map(MemberId).collect(),
            )
        };
        vec![State {
            acceptors: vec![Acceptor::default(); ACCEPTORS.into()],
            leaders: (0..=self.takeovers).map(|round| (leader(round), None)).collect(),
            accepted: BTreeSet::new(),
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for acceptor in 0..ACCEPTORS {
            actions.extend(
                self.participants().map(|participant| Action::Vote { participant, acceptor }),
            );
            actions.extend(
                (self.flaw == Some(Flaw::ForgetsOnRestart)).then_some(Action::Restart(acceptor)),
            );
            for round in 1..state.leaders.len() {
                actions.extend([false, true].map(|is_heard| Action::Prepare {
                    round,
                    acceptor,
                    is_heard,
                }));
                actions.push(Action::Accept { round, acceptor });
            }
        }
        for round in 1..state.leaders.len() {
            let subset =
                |mask: u16| self.participants().filter(|p| mask & (1 << (p.0 - 10)) != 0).collect();
            actions.extend(
                (0..1 << self.participants)
                    .map(|mask| Action::Propose { round, suspects: subset(mask) }),
            );
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Vote { participant, acceptor } => {
                accept(
                    &mut next,
                    acceptor,
                    state.leaders[0].0.ballot(),
                    &vec![(participant, Vote::Cast(()))],
                )?;
            }
            Action::Prepare { round, acceptor, is_heard } => {
                let (leader, proposal) = &mut next.leaders[round];
                let accepted =
                    next.acceptors[usize::from(acceptor)].promise(leader.ballot()).ok()?;
                if is_heard && proposal.is_none() {
                    let is_deaf = self.flaw == Some(Flaw::IgnoresAcceptedVotes);
                    leader.handle_promise(
                        MemberId(acceptor),
                        if is_deaf { Vec::new() } else { accepted },
                    );
                }
            }
            Action::Propose { round, suspects } => {
                let (leader, None) = &state.leaders[round] else { return None };
                // What it was promised no longer matters, so states that differ only in that merge.
                let fresh = self.init_states().remove(0).leaders.remove(round).0;
                next.leaders[round] = (fresh, Some(leader.proposal(suspects)?));
            }
            Action::Accept { round, acceptor } => {
                let (leader, proposal) = &state.leaders[round];
                accept(&mut next, acceptor, leader.ballot(), proposal.as_ref()?)?;
            }
            Action::Restart(acceptor) => {
                next.acceptors[usize::from(acceptor)] = Acceptor::default()
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("one vote is chosen for each participant", |model, state| {
                let chosen = model.chosen(state);
                chosen
                    .iter()
                    .all(|&(participant, is_cast)| !chosen.contains(&(participant, !is_cast)))
            }),
            Property::<Self>::always("never both", |model, state| {
                model.outcomes(state) != (true, true)
            }),
            Property::<Self>::sometimes("commit", |model, state| model.outcomes(state).0),
            Property::<Self>::sometimes("abort", |model, state| model.outcomes(state).1),
        ]
    }
}

#[test]
fn a_transaction_never_both_commits_and_aborts() {
    crate::verify(Commit { participants: 2, takeovers: 1, flaw: None });
    crate::verify(Commit { participants: 1, takeovers: 3, flaw: None });
}

#[test]
fn it_does_if_a_leader_or_an_acceptor_forgets() {
    for flaw in [Flaw::IgnoresAcceptedVotes, Flaw::ForgetsOnRestart] {
        crate::refute(Commit { participants: 1, takeovers: 1, flaw: Some(flaw) }, "never both");
    }
}
