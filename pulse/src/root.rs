//! What only the root does: sealing pulses, running rounds, changing voters and handing over.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_quorum::{Configuration, Voters};

use crate::pace::Pace;
use crate::synchronizer::{HEARTBEAT, Role};
use crate::{
    ArchiveError, Batch, Message, Number, Position, Pulse, Revision, Round, SyncId, Synchronizer,
    Ticket,
};

const PULSE_BYTES_MAX: usize = 1 << 20;
const WAITING_BYTES_MAX: usize = 32 << 20;
const UNDECIDED_PULSES_MAX: u64 = 1024;
const SYNCS_MAX: usize = 65_536;
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Root {
    /// The next ticket due from each origin, counting the log and `waiting`.
    origins: BTreeMap<MemberId, (Incarnation, Ticket)>,
    waiting: VecDeque<Batch>,
    waiting_bytes: usize,
    /// The first pulse of this epoch.
    pub first: Number,
    round_at: Time,
    confirmed: Round,
    pub confirmed_at: Time,
    syncs: VecDeque<WaitingSync>,
    handover: Option<Handover>,
    pulses: Pace<Number>,
    rounds: Pace<Round>,
    /// Set if the last turn held either back.
    pub held_until: Option<Time>,
}

struct WaitingSync {
    from: MemberId,
    answer: Message,
    /// The first round begun after the question arrived.
    round: Round,
}

struct Handover {
    successor: MemberId,
    since: Time,
    told: bool,
}

impl Synchronizer {
    pub(crate) fn become_root(&mut self, now: Time) -> Result<(), ArchiveError> {
        let mut summary = self.delivered.clone();
        while summary.position.number < self.log.last().number {
            summary.extend(&*self.log.pulse(summary.position.number.next())?);
        }
        tracing::info!(epoch = self.log.epoch().0, "this peer is now the root");
        self.follow(now, self.me);
        self.role = Role::Root(Box::new(Root {
            origins: summary.origins,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            first: summary.position.number.next(),
            round_at: now,
            confirmed: Round(0),
            confirmed_at: now,
            syncs: VecDeque::new(),
            handover: None,
            pulses: Pace::new(),
            rounds: Pace::new(),
            held_until: None,
        }));
        // Earlier pulses are decided only through one of this epoch.
        self.seal(None, Vec::new());
        Ok(())
    }

    /// Queues the actions of `batch` that are next in their origin's order. Repeats are dropped,
    /// and so is whatever follows a gap: the origin sends it again.
    pub(crate) fn handle_submit(&mut self, mut batch: Batch) {
        let Role::Root(root) = &mut self.role else { return };
        let due = match root.origins.get(&batch.origin) {
            Some(&(incarnation, _)) if incarnation > batch.incarnation => return,
            Some(&(incarnation, next)) if incarnation == batch.incarnation => next,
            _ => Ticket(0),
        };
        if batch.first > due || batch.end() <= due || root.waiting_bytes > WAITING_BYTES_MAX {
            return;
        }
        batch.actions.drain(..(due.0 - batch.first.0) as usize);
        batch.first = due;
        root.origins.insert(batch.origin, (batch.incarnation, batch.end()));
        root.waiting_bytes += batch.bytes();
        root.waiting.push_back(batch);
    }

    pub(crate) fn handle_sync(&mut self, from: MemberId, incarnation: Incarnation, id: SyncId) {
        let (Role::Root(root), Some(following)) = (&mut self.role, &self.following) else { return };
        if root.syncs.len() < SYNCS_MAX {
            // Not the decided pulse: another member may deliver a later one, and answer its
            // client, before the root knows that it is decided.
            let answer = Message::Synced { incarnation, id, sealed: self.log.last() };
            root.syncs.push_back(WaitingSync { from, answer, round: following.round.next() });
        }
    }

    /// Starts a change to `voters`, if this member is the root and no change is under way. New
    /// voters are left out until they have caught up. Call it until the configuration matches.
    pub fn reconfigure(&mut self, voters: &Voters) {
        let Some(following) = &self.following else { return };
        let Configuration::Stable(old) = self.log.configuration() else { return };
        if !self.may_reconfigure() {
            return;
        }
        let caught_up = |member| {
            following.mark(member).stored.0 + 64 >= self.log.decided().0
                && following.mark(member).round > Round(0)
        };
        let new: Voters = voters
            .iter()
            .filter(|&(member, _)| old.weight(member).0 > 0 || caught_up(member))
            .collect();
        if new != *old && new.is_majority(&self.view.reachable) {
            self.seal(Some(Configuration::Joint { old: old.clone(), new }), Vec::new());
        }
    }

    fn may_reconfigure(&self) -> bool {
        matches!(&self.role, Role::Root(root)
            if root.first <= self.log.decided() && root.handover.is_none())
            && self.log.is_configuration_decided()
    }

    /// Stops sealing, and asks `successor` to take over as soon as it holds the whole log. The
    /// root goes on as before if that takes too long.
    pub fn hand_over(&mut self, now: Time, successor: MemberId) {
        if let Role::Root(root) = &mut self.role
            && successor != self.me
            && self.log.configuration().is_voter(successor)
        {
            root.handover.get_or_insert(Handover { successor, since: now, told: false });
        }
    }

    /// The root's part of a turn, before pulses are fed to children.
    pub(crate) fn lead(&mut self, now: Time) {
        if self.may_reconfigure()
            && let Configuration::Joint { new, .. } = self.log.configuration()
        {
            self.seal(Some(Configuration::Stable(new.clone())), Vec::new());
        }
        let pulse_held_until = self.seal_waiting(now);
        self.advance_handover(now);
        let (Role::Root(root), Some(following)) = (&mut self.role, &mut self.following) else {
            return;
        };
        let (next, round_trip_max) = (following.round.next(), self.view.round_trip_max);
        let is_asked = root.syncs.back().is_some_and(|sync| sync.round >= next);
        let round_held_until =
            is_asked.then(|| root.rounds.hold(now, root.confirmed, next, round_trip_max)).flatten();
        root.held_until = pulse_held_until.into_iter().chain(round_held_until).min();
        if (is_asked && round_held_until.is_none())
            || following.round == Round(0)
            || now - root.round_at >= HEARTBEAT
        {
            following.round = following.round.next();
            root.round_at = now;
        }
    }

    /// Returns until when the pace holds the pulse back, if it does.
    fn seal_waiting(&mut self, now: Time) -> Option<Time> {
        let Role::Root(root) = &mut self.role else { return None };
        // Waiting for the disk costs little, since the pulse could not be stored sooner, and
        // makes pulses larger as the load grows.
        if root.waiting.is_empty()
            || root.handover.is_some()
            || self.log.stored() < self.log.last().number
            || self.log.last().number.0 - self.log.decided().0 >= UNDECIDED_PULSES_MAX
        {
            return None;
        }
        let (decided, next) = (self.log.decided(), self.log.last().number.next());
        if let Some(until) = root.pulses.hold(now, decided, next, self.view.round_trip_max) {
            return Some(until);
        }
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while bytes < PULSE_BYTES_MAX
            && let Some(batch) = root.waiting.pop_front()
        {
            bytes += batch.bytes();
            batches.push(batch);
        }
        root.waiting_bytes -= bytes;
        let batches = self.interleave(batches);
        self.seal(None, batches);
        None
    }

    fn seal(&mut self, configuration: Option<Configuration>, batches: Vec<Batch>) {
        let last = self.log.last_head();
        let position = Position { epoch: self.log.epoch(), number: last.position.number.next() };
        let mut pulse = Pulse { position, revision: last.revision, configuration, batches };
        pulse.revision = Revision(last.revision.0.saturating_add(pulse.action_count()));
        self.log.append(Arc::new(pulse));
        self.following.as_mut().expect("a root follows itself").matched = position.number;
    }

    fn advance_handover(&mut self, now: Time) {
        let (Role::Root(root), Some(following)) = (&mut self.role, &self.following) else { return };
        let Some(handover) = &mut root.handover else { return };
        let successor = handover.successor;
        if now - handover.since > HANDOVER_TIMEOUT + 4 * self.view.round_trip_max {
            root.handover = None;
        } else if !handover.told && following.mark(successor).stored == self.log.last().number {
            handover.told = true;
            self.send(now, successor, Message::TakeOver(self.log.epoch()));
        }
    }

    /// Answers the syncs whose round a majority has acknowledged.
    pub(crate) fn confirm_rounds(&mut self, now: Time) {
        let (Role::Root(root), Some(following)) = (&mut self.role, &self.following) else { return };
        let reached = self.log.configuration().reached(|member| Some(following.mark(member).round));
        let Some(round) = reached.filter(|&round| round > root.confirmed) else { return };
        (root.confirmed, root.confirmed_at) = (round, now);
        let confirmed = root.syncs.partition_point(|sync| sync.round <= round);
        for sync in root.syncs.drain(..confirmed).collect::<Vec<_>>() {
            self.send(now, sync.from, sync.answer);
        }
    }
}
