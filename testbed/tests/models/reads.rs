//! One read that confirms the root from the asker, beside the elections and changes of voters of `epochs`.
//!
//! Promises only rise, so a voter answers as the read begins, or else at the end, when its log may be shorter.
//! Any root may answer at any time after the read began, even one that has long been deposed, as a paused one would.

use stateright::{Model, Property};

use crate::epochs::{self, Epochs, Pulse};

const PROPERTY: &str = "a confirmed read waits for all that was decided before it";

struct Reads {
    epochs: Epochs,
    flaw: Option<Flaw>,
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    /// The root's word is taken without the voters'.
    TrustsTheRoot,
    /// The asker counts by the configuration that the cluster began with, as a laggard's own log has it.
    CountsByAnOldConfiguration,
    /// A member that has promised the epoch answers for it, as the old root could after a hand-over.
    LetsAFormerRootAnswer,
    /// The majority's logs alone say how long to wait, even for pulses of another epoch or configuration.
    IgnoresWhatIsSettled,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    cluster: epochs::State,
    /// What had been decided, and how each member stood, when the read began.
    read: Option<(Vec<Pulse>, Vec<Answer>)>,
}

/// A member's promise, and the length of its log.
type Answer = (u8, usize);

fn answers(cluster: &epochs::State) -> Vec<Answer> {
    cluster.members.iter().map(|member| (member.promised, member.log.len())).collect()
}

impl Reads {
    /// The least that the read could be told to wait for, by each root that could be confirmed.
    fn confirmed<'a>(
        &'a self,
        state: &'a State,
        first: &'a [Answer],
    ) -> impl Iterator<Item = (u8, &'a [Pulse])> {
        let roots = state.cluster.reigns.iter().map(|(&epoch, (log, _))| (epoch, log));
        let others = state.cluster.members.iter().map(|member| (member.promised, &member.log));
        let last = answers(&state.cluster);
        roots.chain(others.filter(|_| self.flaw == Some(Flaw::LetsAFormerRootAnswer))).filter_map(
            move |(epoch, log)| {
                let counted_by = if self.flaw == Some(Flaw::CountsByAnOldConfiguration) {
                    &[]
                } else {
                    &log[..]
                };
                let is_backed = |length: usize| {
                    self.epochs.is_majority(counted_by, |member| {
                        [first[member], last[member]]
                            .iter()
                            .any(|it| it.0 <= epoch && it.1 <= length)
                    })
                };
                if self.flaw == Some(Flaw::TrustsTheRoot) {
                    return Some((epoch, &log[..]));
                }
                // Pulses are equal if they have the same epoch and configuration.
                let settled = log
                    .iter()
                    .position(|pulse| Some(pulse) == log.last())
                    .filter(|_| self.flaw != Some(Flaw::IgnoresWhatIsSettled))
                    .map_or(0, |at| at + 1);
                let length =
                    (settled..log.len()).find(|&length| is_backed(length)).unwrap_or(log.len());
                is_backed(usize::MAX).then(|| (epoch, &log[..length]))
            },
        )
    }
}

impl Model for Reads {
    type State = State;
    /// `None` begins the read.
    type Action = Option<epochs::Action>;

    fn init_states(&self) -> Vec<State> {
        self.epochs.init_states().into_iter().map(|cluster| State { cluster, read: None }).collect()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let mut theirs = Vec::new();
        self.epochs.actions(&state.cluster, &mut theirs);
        actions.extend(theirs.into_iter().map(Some));
        actions.extend((state.read.is_none() && !state.cluster.decided.is_empty()).then_some(None));
    }

    fn next_state(&self, state: &State, action: Self::Action) -> Option<State> {
        Some(match action {
            Some(action) => State {
                cluster: self.epochs.next_state(&state.cluster, action)?,
                read: state.read.clone(),
            },
            None => {
                let first = answers(&state.cluster);
                State {
                    cluster: state.cluster.clone(),
                    read: Some((state.cluster.decided.clone(), first)),
                }
            }
        })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(PROPERTY, |model, state| {
                state.read.iter().all(|(decided, first)| {
                    model.confirmed(state, first).all(|(_, log)| log.starts_with(decided))
                })
            }),
            Property::<Self>::sometimes(
                "a root is confirmed although another has followed it",
                |model, state| {
                    let newest = state.cluster.reigns.keys().next_back();
                    state.read.iter().any(|(_, first)| {
                        model.confirmed(state, first).any(|(epoch, _)| Some(&epoch) < newest)
                    })
                },
            ),
        ]
    }
}

#[test]
fn a_read_that_its_asker_confirms_misses_nothing_while_roots_and_voters_change() {
    crate::verify(Reads { epochs: Epochs::new(&[1, 1, 0], &[1, 1, 3], 2, 4, None), flaw: None });
    crate::verify(Reads { epochs: Epochs::new(&[3, 1, 1], &[1, 1, 3], 2, 4, None), flaw: None });
    crate::verify(Reads { epochs: Epochs::new(&[1, 1, 1], &[0, 1, 2], 3, 2, None), flaw: None });
}

#[test]
fn each_rule_is_needed() {
    for flaw in [
        Flaw::IgnoresWhatIsSettled,
        Flaw::TrustsTheRoot,
        Flaw::CountsByAnOldConfiguration,
        Flaw::LetsAFormerRootAnswer,
    ] {
        crate::refute(
            Reads { epochs: Epochs::new(&[3, 1, 1], &[1, 1, 3], 2, 4, None), flaw: Some(flaw) },
            PROPERTY,
        );
    }
}
