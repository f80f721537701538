//! The state machine, and the calls that drive it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, MemberSet, Time};
use pulsetree_quorum::Configuration;

use crate::election::{Candidate, Election};
use crate::feed::Feed;
use crate::follow::{Following, Upstream};
use crate::interleave::Interleaving;
use crate::log::Log;
use crate::origin::Origin;
use crate::root::Root;
use crate::{
    Archive, ArchiveError, Epoch, LogWrite, Message, Number, Position, Pulse, Revision, Saved,
    Snapshot, Summary, SyncId, WriteId,
};

/// How often an idle root starts a round.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long a root that is reachable may go without a round before it counts as failed. An
/// unreachable one counts as failed at once.
const ROOT_TIMEOUT: Duration = Duration::from_millis(2500);
/// How long a write may take before this member stops being, or trying to be, the root.
const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// One member's part in the order.
///
/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_delivery`](Self::poll_delivery) and [`poll_output`](Self::poll_output); issue
/// [`take_write`](Self::take_write). Take a turn at least every 100 ms, and by
/// [`poll_timeout`](Self::poll_timeout). Inputs that share a turn share messages and flushes.
pub struct Synchronizer {
    pub(crate) me: MemberId,
    pub(crate) incarnation: Incarnation,
    pub(crate) rng: fastrand::Rng,
    pub(crate) view: View,
    pub(crate) log: Log,
    pub(crate) delivered: Summary,
    /// The state of a snapshot that `delivered` already stands for, until it is stored.
    pub(crate) installing: Option<Bytes>,
    pub(crate) role: Role,
    pub(crate) retiring: bool,
    pub(crate) following: Option<Following>,
    pub(crate) election: Election,
    pub(crate) origin: Origin,
    pub(crate) upstream: Option<Upstream>,
    pub(crate) feeds: BTreeMap<MemberId, Feed>,
    pub(crate) feeds_started: u64,
    pub(crate) interleaving: Interleaving,
    pub(crate) interleaved: u64,
    pub(crate) outputs: VecDeque<Output>,
}

pub(crate) enum Role {
    Follower,
    Candidate(Candidate),
    Root(Box<Root>),
}

/// The network as this member sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The members of this component, this one included.
    pub reachable: MemberSet,
    /// The member that the tree hangs from, if it claims to be an epoch's root.
    pub root: Option<(Epoch, MemberId)>,
    pub children: Vec<MemberId>,
    /// The reachable members, those most wanted as root first.
    pub candidates: Vec<MemberId>,
    pub round_trip_max: Duration,
    /// How long messages may wait in queues on the way.
    pub lag: Duration,
}

#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    /// This sync and all before it are complete.
    Synced(SyncId),
}

/// The next piece of the order. It is decided, and on this member's disk.
#[derive(Debug)]
pub enum Delivery {
    Pulse(Arc<Pulse>),
    /// A snapshot's state, in place of the pulses up to [`Synchronizer::summary`].
    Snapshot(Bytes),
}

/// A message that no correct member sends. It changed nothing that matters.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(crate) &'static str);

impl Synchronizer {
    /// Resumes delivery after `delivered`, which `saved` must [span](Saved::spans).
    pub fn new(
        me: MemberId,
        incarnation: Incarnation,
        saved: Saved,
        delivered: Summary,
        archive: Box<dyn Archive>,
        seed: u64,
    ) -> Self {
        Self {
            me,
            incarnation,
            rng: fastrand::Rng::with_seed(seed),
            view: View { reachable: [me].into_iter().collect(), ..View::default() },
            log: Log::new(saved, &delivered, archive),
            delivered,
            installing: None,
            role: Role::Follower,
            retiring: false,
            following: None,
            election: Election::default(),
            origin: Origin::default(),
            upstream: None,
            feeds: BTreeMap::new(),
            feeds_started: 0,
            interleaving: |_| None,
            interleaved: 0,
            outputs: VecDeque::new(),
        }
    }

    pub fn set_view(&mut self, view: View) {
        self.view = view;
    }

    /// From now on this member does not stand for root.
    pub fn retire(&mut self) {
        self.retiring = true;
    }

    pub fn handle_message(
        &mut self,
        now: Time,
        from: MemberId,
        message: Message,
    ) -> Result<(), Violation> {
        match message {
            Message::Submit(batch) => self.handle_submit(batch),
            Message::Append(append) => self.handle_append(now, from, append)?,
            // Snapshots would only pile up before the disk.
            Message::Snapshot { .. } if self.is_disk_stalled(now) => {}
            Message::Snapshot { epoch, snapshot } => self.handle_snapshot(epoch, *snapshot)?,
            Message::Ack { epoch, through, marks } => {
                self.handle_marks(epoch, marks)?;
                self.handle_fed(now, from, through);
            }
            Message::Resume { feed, after } => self.handle_resume(from, feed, after),
            Message::Outdated(promised) => self.handle_outdated(now, promised),
            Message::Poll(poll) => self.handle_poll(now, from, poll),
            Message::Answer { poll, granted, promised } => {
                self.handle_answer(from, poll, granted, promised)
            }
            Message::TakeOver(epoch) => self.handle_take_over(now, epoch),
            Message::Sync { incarnation, id } => self.handle_sync(from, incarnation, id),
            Message::Synced { incarnation, id, sealed } => {
                if incarnation == self.incarnation {
                    self.handle_synced(id, sealed);
                }
            }
        }
        Ok(())
    }

    /// All writes up to `id` are durable.
    pub fn handle_stored(&mut self, id: WriteId) {
        self.log.confirm(id);
    }

    /// Acts on the inputs since the last turn, and on the time.
    pub fn turn(&mut self, now: Time) -> Result<(), ArchiveError> {
        self.tally();
        self.confirm_rounds(now);
        self.abdicate_if_unfit(now);
        self.elect(now)?;
        self.send_to_root(now);
        self.lead(now);
        self.tally();
        self.confirm_rounds(now);
        self.feed_children(now)?;
        self.acknowledge(now);
        Ok(())
    }

    fn abdicate_if_unfit(&mut self, now: Time) {
        let Role::Root(root) = &self.role else { return };
        let reason = if now - root.confirmed_at > self.root_timeout() {
            "no majority answers"
        } else if self.is_disk_stalled(now) {
            "its disk has stalled"
        } else if root.first <= self.log.decided() && self.has_retired(self.me) {
            "it no longer votes"
        } else {
            return;
        };
        tracing::warn!("this peer is no longer the root: {reason}");
        self.role = Role::Follower;
        self.following = None;
    }

    pub fn poll_delivery(&mut self, now: Time) -> Result<Option<Delivery>, ArchiveError> {
        if !self.has_delivery() {
            return Ok(None);
        }
        let delivery = if let Some(state) = self.installing.take() {
            Delivery::Snapshot(state)
        } else {
            let pulse = self.log.pulse(self.delivered.position.number.next())?;
            self.delivered.extend(&pulse);
            Delivery::Pulse(pulse)
        };
        self.release_delivered(now);
        Ok(Some(delivery))
    }

    pub fn has_delivery(&self) -> bool {
        let number = self.delivered.position.number;
        let next = if self.installing.is_some() { number } else { number.next() };
        next <= self.log.decided().min(self.log.stored())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The changes to store; confirm them with [`Self::handle_stored`].
    pub fn take_write(&mut self, now: Time) -> Option<LogWrite> {
        self.log.take_write(now)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let linger =
            self.upstream.as_ref().filter(|_| !self.is_root()).and_then(|up| up.linger_until);
        let held = if let Role::Root(root) = &self.role { root.held_until } else { None };
        [self.election.at, linger, held].into_iter().flatten().min()
    }

    /// Replaces a delivered prefix of the log with its snapshot. A member that still needs that
    /// prefix will be sent the snapshot instead.
    pub fn trim(&mut self, base: Snapshot) {
        self.log.trim(base);
    }

    /// What the log starts from.
    pub fn base(&self) -> &Snapshot {
        self.log.base_snapshot()
    }

    /// What has been delivered; nothing while a snapshot is being stored.
    pub fn summary(&self) -> Option<&Summary> {
        self.installing.is_none().then_some(&self.delivered)
    }

    /// The root, if this member is in the primary component and hears from it.
    pub fn root(&self, now: Time) -> Option<MemberId> {
        let following = self.following.as_ref()?;
        (self.sees_root(now) && self.reaches_majority()).then_some(following.root)
    }

    pub fn is_root(&self) -> bool {
        matches!(self.role, Role::Root(_))
    }

    /// The epoch that this member has promised.
    pub fn epoch(&self) -> Epoch {
        self.log.epoch()
    }

    /// The end of this member's log.
    pub fn last(&self) -> Position {
        self.log.last()
    }

    pub fn decided(&self) -> Number {
        self.log.decided()
    }

    pub fn configuration(&self) -> &Configuration {
        self.log.configuration()
    }

    /// Whether `member` neither votes, nor could again if the undecided pulses were lost.
    pub fn has_retired(&self, member: MemberId) -> bool {
        self.log.is_configuration_decided() && !self.log.configuration().is_voter(member)
    }

    /// Whether the root knows `member` to have stored every decided pulse.
    pub fn is_caught_up(&self, member: MemberId) -> bool {
        self.following.as_ref().is_some_and(|f| f.mark(member).stored >= self.log.decided())
    }

    /// How much of the log is needed to replay what follows `revision`.
    pub fn log_bytes_after(&self, revision: Revision) -> usize {
        self.log.bytes_after(revision)
    }

    /// The size of this member's proposed and undelivered actions.
    pub fn backlog_bytes(&self) -> usize {
        self.origin.bytes
    }

    pub fn is_disk_stalled(&self, now: Time) -> bool {
        self.log.busy_since().is_some_and(|since| now - since > DISK_TIMEOUT)
    }

    pub(crate) fn sees_root(&self, now: Time) -> bool {
        self.is_root()
            || self.following.as_ref().is_some_and(|following| {
                self.view.root == Some((self.log.epoch(), following.root))
                    && now - following.heard_at <= self.root_timeout()
            })
    }

    /// Whether this member's component holds more than half the weight.
    pub fn reaches_majority(&self) -> bool {
        self.log.configuration().is_majority(&self.view.reachable)
    }

    fn root_timeout(&self) -> Duration {
        ROOT_TIMEOUT + 8 * self.view.round_trip_max + 3 * self.view.lag
    }

    pub(crate) fn send(&mut self, now: Time, to: MemberId, message: Message) {
        if to != self.me {
            self.outputs.push_back(Output::Send { to, message });
        } else if let Err(violation) = self.handle_message(now, to, message) {
            tracing::warn!(%violation, "dropped a message to this peer itself");
        }
    }
}
