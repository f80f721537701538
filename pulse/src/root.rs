//! What only the root does: sealing pulses, running rounds, changing voters and handing over.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_quorum::{Configuration, Voters};

use crate::context::{Context, HEARTBEAT, HEARTBEAT_QUIET, Outbox, QUIET_AFTER};
use crate::interleave::Interleaver;
use crate::log::{ArchiveError, Log};
use crate::message::{Message, Round};
use crate::pace::Pace;
use crate::pulse::{Batch, Number, Position, Pulse, Revision, Summary, Ticket};
use crate::tally::Tally;

const PULSE_BYTES_MAX: usize = 1 << 20;
const WAITING_BYTES_MAX: usize = 32 << 20;
const UNDECIDED_PULSES_MAX: u64 = 1024;
const SYNCS_MAX: usize = 65_536;
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);

/// A new voter counts as caught up when it lacks no more than this many decided pulses.
const CAUGHT_UP_PULSES: u64 = 64;

/// It is dropped when the member promises a later epoch.
///
/// Invariants:
/// - It only adds pulses to the end of the log, in the epoch that it won.
/// - Each origin's actions enter the log in the order of their tickets, each once.
/// - It changes the voters only when a pulse of its own and the last change are both decided.
/// - It answers a sync only after a majority has acknowledged a round begun after the sync arrived.
pub(crate) struct Root {
    /// The next ticket due from each origin, counting the log and `waiting`.
    origins: BTreeMap<MemberId, (Incarnation, Ticket)>,
    waiting: VecDeque<Batch>,
    waiting_bytes: usize,
    /// The first pulse of this epoch.
    first: Position,
    round_at: Time,
    /// When a pulse was last undecided, or a sync unanswered.
    active_at: Time,
    confirmed: Round,
    confirmed_at: Time,
    syncs: VecDeque<WaitingSync>,
    handover: Option<Handover>,
    pulses: Pace<Number>,
    rounds: Pace<Round>,
    /// Until when the last turn held a pulse or a round back, if it did.
    held_until: Option<Time>,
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
    is_told: bool,
}

impl Root {
    /// Takes up the role that this member has won. `summary` is that of some prefix of its log.
    pub fn new(
        cx: &Context,
        log: &mut Log,
        tally: &mut Tally,
        mut summary: Summary,
    ) -> Result<Self, ArchiveError> {
        while summary.position.number < log.last().number {
            summary.extend(&*log.pulse(summary.position.number.next())?);
        }
        let root = Self {
            origins: summary.origins,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            first: Position { epoch: log.epoch(), number: summary.position.number.next() },
            round_at: cx.now,
            active_at: cx.now,
            confirmed: Round(0),
            confirmed_at: cx.now,
            syncs: VecDeque::new(),
            handover: None,
            pulses: Pace::new(),
            rounds: Pace::new(),
            held_until: None,
        };
        // Earlier pulses are decided only through one of this epoch.
        root.seal(log, tally, None, Vec::new());
        Ok(root)
    }

    /// Whether a pulse of this root's own has been decided, and with it all the earlier ones.
    pub fn is_established(&self, log: &Log) -> bool {
        self.first.number <= log.decided()
    }

    pub fn has_lost_majority(&self, cx: &Context) -> bool {
        cx.now - self.confirmed_at > cx.view.root_timeout()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.held_until
    }

    /// Queues the actions of `batch` that are next in their origin's order. Repeats are dropped,
    /// and so is whatever follows a gap, which the origin sends again.
    pub fn handle_submit(&mut self, mut batch: Batch) {
        let due = match self.origins.get(&batch.origin) {
            Some(&(incarnation, _)) if incarnation > batch.incarnation => return,
            Some(&(incarnation, next)) if incarnation == batch.incarnation => next,
            _ => Ticket(0),
        };
        if batch.first > due || batch.end() <= due || self.waiting_bytes > WAITING_BYTES_MAX {
            return;
        }
        batch.actions.drain(..(due.0 - batch.first.0) as usize);
        batch.first = due;
        self.origins.insert(batch.origin, (batch.incarnation, batch.end()));
        self.waiting_bytes += batch.bytes();
        self.waiting.push_back(batch);
    }

    /// Sends `answer` to `from` once the next round has shown that this member is still the root.
    pub fn handle_sync(&mut self, tally: &Tally, from: MemberId, answer: Message) {
        if self.syncs.len() < SYNCS_MAX {
            self.syncs.push_back(WaitingSync { from, answer, round: tally.round().next() });
        }
    }

    pub fn reconfigure(&self, cx: &Context, log: &mut Log, tally: &mut Tally, voters: &Voters) {
        let Configuration::Stable(old) = log.configuration() else { return };
        if !self.may_reconfigure(log) {
            return;
        }
        let is_caught_up = |member| {
            let mark = tally.mark(member);
            mark.stored.0 + CAUGHT_UP_PULSES >= log.decided().0 && mark.round > Round(0)
        };
        let new: Voters = voters
            .iter()
            .filter(|&(member, _)| old.weight(member).0 > 0 || is_caught_up(member))
            .collect();
        if new != *old && new.is_majority(&cx.view.reachable) {
            let joint = Configuration::Joint { old: old.clone(), new };
            self.seal(log, tally, Some(joint), Vec::new());
        }
    }

    fn may_reconfigure(&self, log: &Log) -> bool {
        self.is_established(log) && self.handover.is_none() && log.is_configuration_decided()
    }

    pub fn hand_over(&mut self, cx: &Context, log: &Log, successor: MemberId) {
        if successor != cx.me && log.configuration().is_voter(successor) {
            self.handover.get_or_insert(Handover { successor, since: cx.now, is_told: false });
        }
    }

    /// Takes the root's part of a turn, which comes before pulses are fed to the children.
    pub fn lead(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        log: &mut Log,
        tally: &mut Tally,
        interleaver: &mut Interleaver,
    ) {
        if self.may_reconfigure(log)
            && let Configuration::Joint { new, .. } = log.configuration()
        {
            let stable = Configuration::Stable(new.clone());
            self.seal(log, tally, Some(stable), Vec::new());
        }
        let pulse_held_until = self.seal_waiting(cx, log, tally, interleaver);
        self.advance_handover(cx, out, log, tally);
        if log.decided() < log.last().number || !self.syncs.is_empty() {
            self.active_at = cx.now;
        }
        let round_held_until = self.start_round(cx, tally);
        self.held_until = pulse_held_until.into_iter().chain(round_held_until).min();
    }

    /// Starts a round if one is due. Returns until when the pace holds it back, if it does.
    fn start_round(&mut self, cx: &Context, tally: &mut Tally) -> Option<Time> {
        let (next, round_trip_max) = (tally.round().next(), cx.view.round_trip_max);
        let is_asked = self.syncs.back().is_some_and(|sync| sync.round >= next);
        let held_until = is_asked
            .then(|| self.rounds.hold(cx.now, self.confirmed, next, round_trip_max))
            .flatten();
        // At a whole multiple, the round shares its packets with the network's own heartbeats.
        let period =
            if cx.now - self.active_at < QUIET_AFTER { HEARTBEAT } else { HEARTBEAT_QUIET };
        if (is_asked && held_until.is_none())
            || tally.round() == Round(0)
            || cx.now >= self.round_at.next_multiple(period)
        {
            tally.note_round(cx.now, next);
            self.round_at = cx.now;
        }
        held_until
    }

    /// Seals what is waiting. Returns until when the pace holds the pulse back, if it does.
    fn seal_waiting(
        &mut self,
        cx: &Context,
        log: &mut Log,
        tally: &mut Tally,
        interleaver: &mut Interleaver,
    ) -> Option<Time> {
        let (decided, last) = (log.decided(), log.last().number);
        // Waiting for the disk costs little, since the pulse could not be stored sooner, and
        // makes pulses larger as the load grows.
        if self.waiting.is_empty()
            || self.handover.is_some()
            || log.stored() < last
            || last.0 - decided.0 >= UNDECIDED_PULSES_MAX
        {
            return None;
        }
        if let Some(until) = self.pulses.hold(cx.now, decided, last.next(), cx.view.round_trip_max)
        {
            return Some(until);
        }
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while bytes < PULSE_BYTES_MAX
            && let Some(batch) = self.waiting.pop_front()
        {
            bytes += batch.bytes();
            batches.push(batch);
        }
        self.waiting_bytes -= bytes;
        self.seal(log, tally, None, interleaver.arrange(batches));
        None
    }

    fn seal(
        &self,
        log: &mut Log,
        tally: &mut Tally,
        configuration: Option<Configuration>,
        batches: Vec<Batch>,
    ) {
        assert_eq!(log.epoch(), self.first.epoch, "a root seals only in the epoch that it won");
        let last = log.last_head();
        let position = Position { epoch: log.epoch(), number: last.position.number.next() };
        let mut pulse = Pulse { position, revision: last.revision, configuration, batches };
        pulse.revision = Revision(last.revision.0.saturating_add(pulse.action_count()));
        log.append(Arc::new(pulse));
        tally.note_matched(log, position.number);
    }

    fn advance_handover(&mut self, cx: &Context, out: &mut Outbox, log: &Log, tally: &Tally) {
        let Some(Handover { successor, since, is_told }) = &mut self.handover else { return };
        if cx.now - *since > HANDOVER_TIMEOUT + 4 * cx.view.round_trip_max {
            self.handover = None;
        } else if !*is_told && tally.mark(*successor).stored == log.last().number {
            *is_told = true;
            out.send(cx, *successor, Message::TakeOver(log.epoch()));
        }
    }

    /// Answers the syncs whose round a majority has acknowledged.
    pub fn confirm_rounds(&mut self, cx: &Context, out: &mut Outbox, log: &Log, tally: &Tally) {
        let reached = log.configuration().reached(|member| Some(tally.mark(member).round));
        let Some(round) = reached.filter(|&round| round > self.confirmed) else { return };
        (self.confirmed, self.confirmed_at) = (round, cx.now);
        let confirmed = self.syncs.partition_point(|sync| sync.round <= round);
        for sync in self.syncs.drain(..confirmed) {
            out.send(cx, sync.from, sync.answer);
        }
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_quorum::Weight;

    use super::*;
    use crate::message::SyncId;
    use crate::testing::*;

    /// A, which has just won epoch 1.
    struct Elected {
        cx: Context,
        log: Log,
        out: Outbox,
        tally: Tally,
        root: Root,
    }

    impl Elected {
        fn new() -> Self {
            let (cx, mut log, out) = member(A, &[1]);
            let mut tally = Tally::new(cx.now, A);
            let root = Root::new(&cx, &mut log, &mut tally, founding()).unwrap();
            Self { cx, log, out, tally, root }
        }

        fn turn(&mut self) {
            let Self { cx, log, out, tally, root } = self;
            flush(log);
            tally.count(cx, log);
            root.lead(cx, out, log, tally, &mut Interleaver::default());
            tally.count(cx, log);
            root.confirm_rounds(cx, out, log, tally);
        }

        /// The member acknowledges every pulse and round so far.
        fn hear_from(&mut self, member: MemberId) {
            let all = mark(self.log.last().number.0, self.tally.round().0);
            self.tally.note_from_child(&self.cx, &vec![(all, set(&[member]))]);
            self.turn();
        }
    }

    #[test]
    fn repeats_and_whatever_follows_a_gap_stay_out_of_the_log() {
        let mut a = Elected::new();
        for sent in [batch(B, 0, &["x"]), batch(B, 0, &["x", "y"]), batch(B, 3, &["late"])] {
            a.root.handle_submit(sent);
        }
        a.turn();
        let pulse = a.log.pulse(a.log.last().number).unwrap();
        assert_eq!(pulse.batches, [batch(B, 0, &["x"]), batch(B, 1, &["y"])]);
    }

    #[test]
    fn a_sync_is_answered_only_through_a_round_begun_after_it() {
        let mut a = Elected::new();
        a.turn();
        let (incarnation, sealed) = (a.cx.incarnation, a.log.last());
        let answer = Message::Synced { incarnation, id: SyncId(1), sealed };
        a.root.handle_sync(&a.tally, C, answer.clone());
        a.hear_from(B);
        assert_eq!(a.out.sent(), []);
        a.hear_from(B);
        assert_eq!(a.out.sent(), [(C, answer)]);
    }

    #[test]
    fn the_voters_change_through_a_joint_configuration_once_the_root_is_established() {
        let (mut a, new) = (Elected::new(), Voters::from_iter([A, B].map(|it| (it, Weight(1)))));
        a.root.reconfigure(&a.cx, &mut a.log, &mut a.tally, &new);
        assert_eq!(*a.log.configuration(), founding().configuration);
        a.hear_from(B);
        a.root.reconfigure(&a.cx, &mut a.log, &mut a.tally, &new);
        assert!(matches!(a.log.configuration(), Configuration::Joint { .. }));
        a.hear_from(B);
        assert_eq!(*a.log.configuration(), Configuration::Stable(new));
    }

    #[test]
    fn a_handover_stops_sealing_and_waits_until_the_successor_has_the_whole_log() {
        let mut a = Elected::new();
        let last = a.log.last();
        a.root.hand_over(&a.cx, &a.log, B);
        a.root.handle_submit(batch(C, 0, &["x"]));
        a.hear_from(C);
        assert_eq!(a.out.sent(), []);
        a.hear_from(B);
        assert_eq!((a.out.sent(), a.log.last()), (vec![(B, Message::TakeOver(last.epoch))], last));
    }
}
