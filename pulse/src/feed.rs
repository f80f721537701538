//! The parent's side of a tree link: sending each child the log at the child's own pace.

use std::collections::VecDeque;

use pulsetree_base::{MemberId, Time};

use crate::synchronizer::HEARTBEAT;
use crate::window::Window;
use crate::{Append, ArchiveError, Epoch, Message, Number, Output, Round, Synchronizer};

const APPEND_BYTES_MAX: usize = 512 << 10;

pub(crate) struct Feed {
    id: u64,
    /// Whose log is being fed: an epoch's root's, or with `None` only decided pulses.
    source: Option<Epoch>,
    /// The last pulse sent.
    sent: Number,
    unacked: VecDeque<(Number, usize)>,
    unacked_bytes: usize,
    window: Window,
    sent_at: Option<Time>,
    told_round: Round,
    /// The last pulse that the child was told is decided, or was given the means to decide.
    told_decided: Number,
}

impl Feed {
    fn note_sent(&mut self, through: Number, bytes: usize) {
        self.sent = through;
        self.unacked.push_back((through, bytes));
        self.unacked_bytes += bytes;
    }
}

impl Synchronizer {
    /// Starts a child's feed afresh after pulse `sent`.
    fn restart_feed(&mut self, child: MemberId, source: Option<Epoch>, sent: Number) {
        self.feeds_started += 1;
        let feed = Feed {
            id: self.feeds_started,
            source,
            sent,
            unacked: VecDeque::new(),
            unacked_bytes: 0,
            window: Window::default(),
            sent_at: None,
            told_round: Round(0),
            told_decided: Number(0),
        };
        self.feeds.insert(child, feed);
    }

    pub(crate) fn handle_resume(&mut self, child: MemberId, id: u64, after: Number) {
        if let Some(feed) = self.feeds.get(&child).filter(|feed| feed.id == id) {
            self.restart_feed(child, feed.source, after.min(feed.sent));
        }
    }

    pub(crate) fn handle_fed(&mut self, now: Time, child: MemberId, through: Number) {
        let Some(feed) = self.feeds.get_mut(&child) else { return };
        while let Some(&(number, bytes)) = feed.unacked.front()
            && number <= through
        {
            feed.unacked_bytes -= bytes;
            feed.unacked.pop_front();
            feed.window.note_stored(now, bytes, self.view.round_trip_max);
        }
    }

    pub(crate) fn feed_children(&mut self, now: Time) -> Result<(), ArchiveError> {
        let following =
            self.following.as_ref().filter(|f| self.view.root == Some((self.log.epoch(), f.root)));
        let root = following.map(|following| following.root);
        let source = root.map(|_| self.log.epoch());
        // Decided pulses are part of every root's log that this member may follow.
        let end =
            self.log.decided().max(following.map_or(Number(0), |following| following.matched));
        self.feeds
            .retain(|child, feed| feed.source == source && self.view.children.contains(child));
        for index in 0..self.view.children.len() {
            let child = self.view.children[index];
            if !self.feeds.contains_key(&child) {
                self.restart_feed(child, source, end);
            }
            while let Some(append) = self.next_append(now, child, root, end)? {
                self.outputs
                    .push_back(Output::Send { to: child, message: Message::Append(append) });
            }
        }
        Ok(())
    }

    fn next_append(
        &mut self,
        now: Time,
        child: MemberId,
        root: Option<MemberId>,
        end: Number,
    ) -> Result<Option<Append>, ArchiveError> {
        let decided = self.log.decided();
        let following = self.following.as_ref().filter(|_| root.is_some());
        let decidable = following.and_then(|_| self.decidable(Some(child)));
        let feed = self.feeds.get_mut(&child).expect("every child has a feed");
        if feed.sent < self.log.base() {
            if feed.unacked_bytes >= feed.window.bytes()
                && feed.sent_at.is_some_and(|at| now - at < 50 * HEARTBEAT)
            {
                return Ok(None);
            }
            let snapshot = Box::new(self.log.base_snapshot().clone());
            feed.note_sent(self.log.base(), snapshot.state.len());
            let message = Message::Snapshot { epoch: self.log.epoch(), snapshot };
            self.outputs.push_back(Output::Send { to: child, message });
        }
        let previous = self.log.head(feed.sent).expect("only the log was sent").position;
        let (mut pulses, mut bytes) = (Vec::new(), 0);
        let mut last = feed.sent;
        while last < end
            && bytes < APPEND_BYTES_MAX
            && feed.unacked_bytes + bytes < feed.window.bytes()
        {
            last = last.next();
            let pulse = self.log.pulse(last)?;
            bytes += pulse.bytes();
            pulses.push(pulse);
        }
        let round = following.map_or(Round(0), |following| following.round);
        let settled = decidable.unwrap_or(decided).min(last);
        let silence_max = if root.is_some() { 5 * HEARTBEAT } else { 2 * HEARTBEAT };
        let overdue = feed.sent_at.is_none_or(|at| now - at >= silence_max);
        if pulses.is_empty() && round <= feed.told_round && settled <= feed.told_decided && !overdue
        {
            return Ok(None);
        }
        if !pulses.is_empty() {
            feed.note_sent(last, bytes);
        }
        (feed.sent_at, feed.told_round) = (Some(now), round);
        feed.told_decided = feed.told_decided.max(settled);
        let holders = following.map(|following| following.holders(decided)).unwrap_or_default();
        let (epoch, feed) = (self.log.epoch(), feed.id);
        Ok(Some(Append { epoch, root, feed, previous, pulses, decided, round, holders }))
    }
}
