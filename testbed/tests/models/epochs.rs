//! Epoch change with weights and joint configurations.
//!
//! Majorities are the product's own `Configuration`. The rest restates the synchronizer's rules,
//! since its timers, feeds and tree would multiply the states without bearing on safety. A member
//! may take any prefix of the log of a past or present root at any time, which covers relays and
//! lost, late and repeated messages. Any member may decide, as children do, and does as soon as it
//! can, since deciding only lets more happen.

use std::collections::BTreeMap;

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_quorum::{Configuration, Voters, Weight};
use stateright::{Model, Property};

pub struct Epochs {
    /// The voters before the change, in the joint step, and after.
    configurations: [Configuration; 3],
    members: usize,
    epochs_max: u8,
    pulses_max: usize,
    flaw: Option<Flaw>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Flaw {
    /// Logs are compared by pulse number alone.
    IgnoresEpochs,
    /// A pulse of an earlier epoch is decided by counting the members that have it.
    CountsOldPulses,
    SkipsJointStep,
}

/// Its epoch, and the configuration in force from it on.
pub type Pulse = (u8, u8);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    pub members: Vec<Member>,
    /// Each epoch that found a root: the root's log, and how much of that each member stored
    /// while in the epoch.
    pub reigns: BTreeMap<u8, (Vec<Pulse>, Vec<usize>)>,
    pub decided: Vec<Pulse>,
    is_broken: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Member {
    pub promised: u8,
    pub log: Vec<Pulse>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// The backers, as a bitmap, promise at once. Promises to a loser only stop a member from
    /// acting, which it may do anyway, so no more backers promise than are needed.
    Elect {
        candidate: usize,
        epoch: u8,
        backers: u8,
    },
    Reconfigure {
        epoch: u8,
    },
    Store {
        member: usize,
        epoch: u8,
        length: usize,
    },
}

impl Epochs {
    pub fn new(
        old: &[u32],
        new: &[u32],
        epochs_max: u8,
        pulses_max: usize,
        flaw: Option<Flaw>,
    ) -> Self {
        let voters = |weights: &[u32]| {
            (0..).map(MemberId).zip(weights.iter().map(|&w| Weight(w))).collect::<Voters>()
        };
        let joint = Configuration::Joint { old: voters(old), new: voters(new) };
        let configurations =
            [Configuration::Stable(voters(old)), joint, Configuration::Stable(voters(new))];
        Self { configurations, members: old.len(), epochs_max, pulses_max, flaw }
    }

    pub fn is_majority(&self, log: &[Pulse], counts: impl Fn(usize) -> bool) -> bool {
        let members: MemberSet =
            (0..self.members).filter(|&m| counts(m)).map(|m| MemberId(m as u16)).collect();
        self.configurations[usize::from(stage(log))].is_majority(&members)
    }

    fn wins(&self, state: &State, candidate: usize, epoch: u8, backers: u8) -> bool {
        let (log, backs) =
            (&state.members[candidate].log, |member: usize| backers & (1 << member) != 0);
        let is_willing = |member: &Member| {
            member.promised < epoch && self.height(&member.log) <= self.height(log)
        };
        let is_needed = |member| {
            member == candidate || !self.is_majority(log, |other| other != member && backs(other))
        };
        backs(candidate)
            && (0..self.members)
                .filter(|&m| backs(m))
                .all(|m| is_willing(&state.members[m]) && is_needed(m))
            && self.is_majority(log, backs)
    }

    /// A member tallies by the last configuration in its log, which may be any prefix of the
    /// root's that includes the pulse.
    fn decide(&self, state: &mut State, epoch: u8) {
        let (log, marks) = &state.reigns[&epoch];
        for (known, length) in
            (1..=log.len()).flat_map(|known| (1..=known).map(move |length| (known, length)))
        {
            let is_own = log[length - 1].0 == epoch || self.flaw == Some(Flaw::CountsOldPulses);
            if is_own && self.is_majority(&log[..known], |member| marks[member] >= length) {
                if log[..length].starts_with(&state.decided) {
                    state.decided = log[..length].to_vec();
                }
                state.is_broken |= !state.decided.starts_with(&log[..length]);
            }
        }
    }

    fn height(&self, log: &[Pulse]) -> (u8, usize) {
        (
            log.last()
                .filter(|_| self.flaw != Some(Flaw::IgnoresEpochs))
                .map_or(0, |pulse| pulse.0),
            log.len(),
        )
    }
}

fn stage(log: &[Pulse]) -> u8 {
    log.last().map_or(0, |pulse| pulse.1)
}

impl Model for Epochs {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            members: vec![Member::default(); self.members],
            reigns: BTreeMap::new(),
            decided: Vec::new(),
            is_broken: false,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        if state.is_broken {
            return;
        }
        let newest = state.reigns.keys().next_back().map_or(0, |&epoch| epoch);
        for epoch in 1..=self.epochs_max.min(newest + 1) {
            for candidate in 0..self.members {
                let winning = (0..1 << self.members)
                    .filter(|&backers| self.wins(state, candidate, epoch, backers));
                actions.extend(winning.map(|backers| Action::Elect { candidate, epoch, backers }));
            }
        }
        for (&epoch, (log, marks)) in &state.reigns {
            for member in
                (0..self.members).filter(|&member| state.members[member].promised <= epoch)
            {
                actions.extend((marks[member] + 1..=log.len()).map(|length| Action::Store {
                    member,
                    epoch,
                    length,
                }));
            }
            // Its opening pulse and any earlier change are decided.
            let may_change =
                log.last().is_some_and(|pulse| pulse.0 == epoch) && state.decided.starts_with(log);
            if may_change && log.len() < self.pulses_max && stage(log) < 2 {
                actions.push(Action::Reconfigure { epoch });
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Elect { candidate, epoch, backers } => {
                for m in (0..self.members).filter(|m| backers & (1 << m) != 0) {
                    next.members[m].promised = epoch;
                }
                let mut log = state.members[candidate].log.clone();
                // At the limit its opening pulse is left out, as if nobody ever stored it.
                log.extend((log.len() < self.pulses_max).then_some((epoch, stage(&log))));
                next.is_broken |= next.reigns.insert(epoch, (log, vec![0; self.members])).is_some();
            }
            Action::Reconfigure { epoch } => {
                let (log, _) = next.reigns.get_mut(&epoch)?;
                log.push((
                    epoch,
                    if self.flaw == Some(Flaw::SkipsJointStep) { 2 } else { stage(log) + 1 },
                ));
            }
            Action::Store { member, epoch, length } => {
                let ((log, marks), own) = (next.reigns.get_mut(&epoch)?, &mut next.members[member]);
                (own.promised, marks[member]) = (epoch, length);
                if !own.log.starts_with(&log[..length]) {
                    own.log = log[..length].to_vec();
                }
                self.decide(&mut next, epoch);
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("one root in each epoch, and one order", |_, state| {
                !state.is_broken
            }),
            Property::<Self>::sometimes("the change is decided", |_, state| {
                stage(&state.decided) == 2
            }),
            Property::<Self>::sometimes("a later root carries the change on", |_, state| {
                state.decided.windows(2).any(|pair| pair[0].1 == 1 && pair[0].0 < pair[1].0)
            }),
        ]
    }
}

#[test]
fn weighted_changes_of_voters_keep_one_order() {
    // A heavy joiner; the weight moving from one end to the other; one voter replacing another.
    crate::verify(Epochs::new(&[1, 1, 0], &[1, 1, 3], 3, 4, None));
    crate::verify(Epochs::new(&[3, 1, 1], &[1, 1, 3], 3, 4, None));
    crate::verify(Epochs::new(&[1, 1, 1], &[0, 1, 2], 3, 3, None));
}

#[test]
fn each_rule_is_needed() {
    let property = "one root in each epoch, and one order";
    crate::refute(Epochs::new(&[1, 1, 1], &[1, 1, 1], 3, 2, Some(Flaw::IgnoresEpochs)), property);
    crate::refute(Epochs::new(&[1, 1, 1], &[1, 1, 1], 4, 2, Some(Flaw::CountsOldPulses)), property);
    crate::refute(Epochs::new(&[1, 1, 0], &[1, 1, 3], 3, 3, Some(Flaw::SkipsJointStep)), property);
}
