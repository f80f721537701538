//! The state machine that owns the roles, and the calls that drive it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_quorum::{Configuration, Voters};

use crate::context::{Context, Outbox, Output, View};
use crate::election::Election;
use crate::feed::Feeds;
use crate::follower::{Follower, check_sequence};
use crate::interleave::{Interleaver, Interleaving};
use crate::log::{Archive, ArchiveError, Log, LogWrite, Saved, WriteId};
use crate::message::{Append, Marks, Message, SyncId, Violation};
use crate::origin::Origin;
use crate::probes::Answer;
use crate::pulse::{Epoch, Number, Position, Pulse, Revision, Snapshot, Summary, Ticket};
use crate::root::Root;
use crate::shortcuts::Shortcuts;
use crate::tally::Tally;

/// How long a write may take before this member stops being, or trying to be, the root.
const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// One member's part in the order.
///
/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_delivery`](Self::poll_delivery) and [`poll_output`](Self::poll_output); issue
/// [`take_write`](Self::take_write). Take a turn every 100 ms, or every second while there is a root, and by
/// [`poll_timeout`](Self::poll_timeout). Inputs that share a turn share messages and flushes.
///
/// Invariants:
/// - It delivers only pulses that are decided and on this member's disk, in order and each once.
/// - `root` and `tally` belong to the promised epoch, and are dropped when that changes.
/// - A root has a tally, which names this member as the root.
pub struct Synchronizer {
    cx: Context,
    out: Outbox,
    log: Log,
    delivered: Summary,
    /// The state of a snapshot that `delivered` already stands for, until it is stored.
    installing: Option<Bytes>,
    is_retiring: bool,
    origin: Origin,
    root: Option<Box<Root>>,
    election: Election,
    feeds: Feeds,
    follower: Follower,
    shortcuts: Shortcuts,
    tally: Option<Tally>,
    interleaver: Interleaver,
}

/// The next piece of the order. It is decided, and on this member's disk.
#[derive(Debug)]
pub enum Delivery {
    Pulse(Arc<Pulse>),
    /// A snapshot's state, in place of the pulses up to [`Synchronizer::summary`].
    Snapshot(Bytes),
}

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
        let view = View { reachable: [me].into_iter().collect(), ..View::default() };
        Self {
            cx: Context { me, incarnation, now: Time::ZERO, view },
            out: Outbox::default(),
            log: Log::new(saved, &delivered, archive),
            delivered,
            installing: None,
            is_retiring: false,
            origin: Origin::default(),
            root: None,
            election: Election::new(seed),
            feeds: Feeds::default(),
            follower: Follower::default(),
            shortcuts: Shortcuts::default(),
            tally: None,
            interleaver: Interleaver::default(),
        }
    }

    pub fn set_view(&mut self, view: View) {
        self.cx.view = view;
    }

    pub fn set_interleaving(&mut self, interleaving: Interleaving) {
        self.interleaver.interleaving = interleaving;
    }

    /// From now on this member does not stand for root.
    pub fn retire(&mut self) {
        self.is_retiring = true;
    }

    /// Queues an action. It is delivered at most once, and certainly if this member stays up and
    /// finds a root. The caller bounds the queue by [`Self::backlog_bytes`].
    pub fn propose(&mut self, action: Bytes) -> Ticket {
        self.origin.propose(action)
    }

    /// Asks for [`Output::Synced`] once every action that any member has delivered by now has been
    /// delivered here. Calls in one turn share one message.
    pub fn sync(&mut self) -> SyncId {
        self.origin.sync()
    }

    /// Starts a change to `voters`, if this member is the root and no change is under way. New
    /// voters are left out until they have caught up. Call it until the configuration matches.
    pub fn reconfigure(&mut self, voters: &Voters) {
        if let (Some(root), Some(tally)) = (&self.root, &mut self.tally) {
            root.reconfigure(&self.cx, &mut self.log, tally, voters);
        }
    }

    /// Stops sealing, and asks `successor` to take over as soon as it holds the whole log. The
    /// root goes on as before if that takes too long.
    pub fn hand_over(&mut self, now: Time, successor: MemberId) {
        self.cx.now = now;
        if let Some(root) = &mut self.root {
            root.hand_over(&self.cx, &self.log, successor);
        }
    }

    pub fn handle_message(
        &mut self,
        now: Time,
        from: MemberId,
        message: Message,
    ) -> Result<(), Violation> {
        self.cx.now = now;
        let outcome = self.route(from, message);
        self.route_local();
        outcome
    }

    /// Gives a message to the role that it is for.
    fn route(&mut self, from: MemberId, message: Message) -> Result<(), Violation> {
        let now = self.cx.now;
        match message {
            Message::Submit(batch) => {
                if let Some(root) = &mut self.root {
                    root.handle_submit(batch);
                }
            }
            Message::Append(append) => self.handle_append(from, &append)?,
            // Snapshots would only pile up before the disk.
            Message::Snapshot { .. } if self.is_disk_stalled(now) => {}
            Message::Snapshot { epoch, snapshot } => self.handle_snapshot(epoch, *snapshot)?,
            Message::Ack { epoch, through, marks } => {
                self.handle_marks(epoch, &marks)?;
                self.feeds.handle_ack(&self.cx, from, through);
            }
            Message::Resume { feed, after } => self.feeds.handle_resume(from, feed, after),
            Message::Outdated(promised) => self.handle_outdated(promised),
            Message::Poll(poll) => {
                let sees_root = self.sees_root(now);
                self.with_election(|it, cx, out, log| {
                    it.handle_poll(cx, out, log, from, poll, sees_root)
                });
            }
            Message::Answer { poll, granted, promised } => {
                self.election.handle_answer(from, poll, granted, promised)
            }
            Message::TakeOver(epoch) => {
                if epoch == self.log.epoch() && !self.is_root() && self.may_stand() {
                    self.with_election(Election::stand);
                }
            }
            Message::Sync { incarnation, id } => {
                if let (Some(root), Some(tally)) = (&mut self.root, &self.tally) {
                    // The decided pulse would not do. Another member may deliver a later one, and
                    // answer its client, before the root knows that it is decided.
                    let answer = Message::Synced { incarnation, id, sealed: self.log.last() };
                    root.handle_sync(tally, from, answer);
                }
            }
            Message::Synced { incarnation, id, sealed } => {
                if incarnation == self.cx.incarnation {
                    self.origin.handle_synced(&self.cx, id, sealed);
                    self.release_syncs();
                }
            }
            Message::Probe { incarnation, id } => {
                self.shortcuts.handle_probe(&self.cx, from, incarnation, id)
            }
            Message::Probed { incarnation, id, promised, last, sealed } => {
                if incarnation == self.cx.incarnation {
                    self.origin.handle_probed(
                        &self.cx,
                        from,
                        Answer { id, promised, last },
                        sealed.map(|it| *it),
                    );
                    self.release_syncs();
                }
            }
            Message::Stored { epoch, through } => {
                // The root must hear of marks only through the tree, where it checks them.
                if let Some(tally) =
                    self.tally.as_mut().filter(|_| epoch == self.log.epoch() && self.root.is_none())
                {
                    tally.note_stored(from, through);
                }
            }
        }
        Ok(())
    }

    fn route_local(&mut self) {
        while let Some(message) = self.out.local.pop_front() {
            if let Err(violation) = self.route(self.cx.me, message) {
                tracing::warn!(%violation, "dropped a message to this peer itself");
            }
        }
    }

    /// Runs a step of the election. If that enters a later epoch, the roles of the earlier one end.
    fn with_election<T>(
        &mut self,
        step: impl FnOnce(&mut Election, &Context, &mut Outbox, &mut Log) -> T,
    ) -> T {
        let epoch = self.log.epoch();
        let outcome = step(&mut self.election, &self.cx, &mut self.out, &mut self.log);
        if self.log.epoch() > epoch {
            (self.root, self.tally) = (None, None);
        }
        outcome
    }

    fn observe_epoch(&mut self, epoch: Epoch) {
        self.with_election(|election, _, _, log| election.observe_epoch(log, epoch));
    }

    fn handle_append(&mut self, from: MemberId, append: &Append) -> Result<(), Violation> {
        check_sequence(append)?;
        if let Some(root) = append.root.filter(|_| append.epoch < self.log.epoch()) {
            self.out.send(&self.cx, root, Message::Outdated(self.log.epoch()));
            return Ok(());
        } else if append.root == Some(self.cx.me) {
            // These are its own pulses, from a member whose view of the tree is out of date.
            return Ok(());
        }
        self.observe_epoch(append.epoch);
        self.shortcuts.note_append(&self.cx, append);
        let Self { cx, out, log, tally, follower, .. } = self;
        if let Some(root) = append.root {
            let tally = tally.get_or_insert_with(|| Tally::new(cx.now, root));
            if tally.root() != root {
                return Err(Violation("two roots in one epoch"));
            }
            tally.note_round(cx.now, append.round);
        }
        follower.handle_append(cx, out, log, tally.as_mut(), from, append)
    }

    fn handle_snapshot(&mut self, epoch: Epoch, snapshot: Snapshot) -> Result<(), Violation> {
        let position = snapshot.summary.position;
        // No cluster gets near the end of these numbers, so arithmetic on them cannot overflow.
        if position.epoch > epoch
            || position.number.0.max(snapshot.summary.revision.0) > u64::MAX / 2
        {
            return Err(Violation("a snapshot is from the future"));
        }
        self.observe_epoch(epoch);
        if self.log.holds(position) {
            // Later pulses may have been acknowledged, so they must stay.
            self.log.decide(position.number);
        } else if position.number > self.log.decided() {
            if self.is_root()
                || self.tally.as_ref().map(Tally::matched) >= Some(position.number)
                || snapshot.summary.revision < self.delivered.revision
            {
                return Err(Violation("a snapshot contradicts the root's log"));
            }
            self.delivered = snapshot.summary.clone();
            self.installing = Some(snapshot.state.clone());
            self.log.install(snapshot);
        }
        Ok(())
    }

    fn handle_marks(&mut self, epoch: Epoch, marks: &Marks) -> Result<(), Violation> {
        let Some(tally) = self.tally.as_mut().filter(|_| epoch == self.log.epoch()) else {
            return Ok(());
        };
        if self.root.is_some() && !marks.iter().all(|(mark, _)| tally.is_possible(*mark)) {
            return Err(Violation("an acknowledgement of something never sent"));
        }
        tally.note_from_child(&self.cx, marks);
        Ok(())
    }

    /// A member promised a later epoch in an election that came to nothing, and cannot follow this
    /// root. The root moves to a later epoch still, rather than leave the cluster without one.
    fn handle_outdated(&mut self, promised: Epoch) {
        if self.is_root() && promised > self.log.epoch() {
            self.observe_epoch(promised);
            if self.cx.view.root.is_none_or(|(_, root)| root == self.cx.me) {
                self.with_election(Election::stand);
            }
        }
    }

    /// All writes up to `id` are durable.
    pub fn handle_stored(&mut self, id: WriteId) {
        self.log.confirm(id);
    }

    /// Acts on the inputs since the last turn, and on the time.
    pub fn turn(&mut self, now: Time) -> Result<(), ArchiveError> {
        self.cx.now = now;
        self.count_marks();
        self.abdicate_if_unfit();
        self.elect()?;
        if let Some(root) = self.root(now) {
            self.origin.send(&self.cx, &mut self.out, &self.log, root);
            self.route_local();
        }
        if let (Some(root), Some(tally)) = (&mut self.root, &mut self.tally) {
            root.lead(&self.cx, &mut self.out, &mut self.log, tally, &mut self.interleaver);
        }
        self.count_marks();
        let Self { cx, out, log, tally, .. } = self;
        self.feeds.send(cx, out, log, tally.as_ref())?;
        self.shortcuts.answer_probes(cx, out, log, self.root.is_some());
        if let Some(tally) = tally {
            self.shortcuts.tell_listeners(cx, out, log, tally);
        }
        match &self.root {
            Some(_) => assert_eq!(tally.as_ref().map(Tally::root), Some(cx.me)),
            None => self.follower.acknowledge(cx, out, log, tally.as_mut()),
        }
        Ok(())
    }

    /// Decides the pulses, and confirms the rounds, that a majority has acknowledged.
    fn count_marks(&mut self) {
        let Some(tally) = &mut self.tally else { return };
        tally.count(&self.cx, &mut self.log);
        if let Some(root) = &mut self.root {
            root.confirm_rounds(&self.cx, &mut self.out, &self.log, tally);
            self.route_local();
        }
    }

    fn abdicate_if_unfit(&mut self) {
        let Some(root) = &self.root else { return };
        let reason = if root.has_lost_majority(&self.cx) {
            "no majority answers"
        } else if self.is_disk_stalled(self.cx.now) {
            "its disk has stalled"
        } else if root.is_established(&self.log) && self.has_retired(self.cx.me) {
            "it no longer votes"
        } else {
            return;
        };
        tracing::warn!("this peer is no longer the root: {reason}");
        (self.root, self.tally) = (None, None);
    }

    fn elect(&mut self) -> Result<(), ArchiveError> {
        if self.log.is_promise_stored() {
            self.election.answer_stored(&self.cx, &mut self.out, &self.log);
            self.count_backers()?;
        }
        if self.sees_root(self.cx.now) {
            self.election.note_root();
        } else if !self.may_stand() {
            self.election.abstain();
        } else if self.election.is_due(&self.cx, &self.log) {
            self.election.stand_trial(&self.cx, &mut self.out, &self.log);
            self.count_backers()?;
        }
        Ok(())
    }

    fn may_stand(&self) -> bool {
        !self.is_retiring && self.reaches_majority() && !self.is_disk_stalled(self.cx.now)
    }

    fn count_backers(&mut self) -> Result<(), ArchiveError> {
        if self.with_election(Election::count_backers) {
            tracing::info!(epoch = self.log.epoch().0, "this peer is now the root");
            let tally = self.tally.insert(Tally::new(self.cx.now, self.cx.me));
            let root = Root::new(&self.cx, &mut self.log, tally, self.delivered.clone())?;
            self.root = Some(Box::new(root));
        }
        Ok(())
    }

    pub fn poll_delivery(&mut self, now: Time) -> Result<Option<Delivery>, ArchiveError> {
        if !self.has_delivery() {
            return Ok(None);
        }
        self.cx.now = now;
        let delivery = if let Some(state) = self.installing.take() {
            Delivery::Snapshot(state)
        } else {
            let pulse = self.log.pulse(self.delivered.position.number.next())?;
            self.delivered.extend(&pulse);
            Delivery::Pulse(pulse)
        };
        self.origin.release_actions(&self.cx, &self.delivered);
        self.release_syncs();
        Ok(Some(delivery))
    }

    fn release_syncs(&mut self) {
        if let Some(delivered) = self.summary().map(|summary| summary.position) {
            self.origin.release_syncs(&mut self.out, delivered);
        }
    }

    pub fn has_delivery(&self) -> bool {
        let number = self.delivered.position.number;
        let next = if self.installing.is_some() { number } else { number.next() };
        next <= self.log.decided().min(self.log.stored())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.out.outputs.pop_front()
    }

    /// The changes to store; confirm them with [`Self::handle_stored`].
    pub fn take_write(&mut self, now: Time) -> Option<LogWrite> {
        self.log.take_write(now)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let own = self.root.as_deref().map_or(self.follower.poll_timeout(), Root::poll_timeout);
        own.into_iter().chain(self.election.poll_timeout()).min()
    }

    /// The ticket of this member's first action that has not been delivered.
    pub fn ticket_undelivered(&self) -> Ticket {
        self.origin.ticket_undelivered()
    }

    /// How many aborts the [`Interleaving`] has spared while this member was the root.
    pub fn interleaved(&self) -> u64 {
        self.interleaver.spared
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
        let tally = self.tally.as_ref()?;
        (self.sees_root(now) && self.reaches_majority()).then_some(tally.root())
    }

    pub fn is_root(&self) -> bool {
        self.root.is_some()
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
        self.tally.as_ref().is_some_and(|it| it.mark(member).stored >= self.log.decided())
    }

    /// How much of the log is needed to replay what follows `revision`.
    pub fn log_bytes_after(&self, revision: Revision) -> usize {
        self.log.bytes_after(revision)
    }

    /// The size of this member's proposed and undelivered actions.
    pub fn backlog_bytes(&self) -> usize {
        self.origin.bytes()
    }

    pub fn is_disk_stalled(&self, now: Time) -> bool {
        self.log.busy_since().is_some_and(|since| now - since > DISK_TIMEOUT)
    }

    fn sees_root(&self, now: Time) -> bool {
        self.is_root()
            || self.tally.as_ref().is_some_and(|tally| {
                tally.is_in_view(&self.cx, &self.log)
                    && now - tally.heard_at() <= self.cx.view.root_timeout()
            })
    }

    /// Whether this member's component holds more than half the weight.
    pub fn reaches_majority(&self) -> bool {
        self.log.configuration().is_majority(&self.cx.view.reachable)
    }
}
