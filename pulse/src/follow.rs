//! The child's side of a tree link: taking pulses, tallying who holds them, and acknowledging.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use crate::message::Marks;
use crate::{
    Append, Epoch, Mark, Message, Number, Position, Pulse, Round, Snapshot, Synchronizer, Violation,
};

/// How long a member holds an acknowledgement back, so as to send its children's with it.
const ACK_LINGER: Duration = Duration::from_millis(2);

/// What a member knows of the root of its promised epoch. A root follows itself.
pub(crate) struct Following {
    pub root: MemberId,
    /// When a new round last arrived.
    pub heard_at: Time,
    /// This member's log equals the root's up to here.
    pub matched: Number,
    pub round: Round,
    /// Kept by member, so that a mark which arrives by two paths counts once.
    marks: BTreeMap<MemberId, Mark>,
    /// Members of this subtree whose marks the parent has not been told.
    unreported: MemberSet,
}

impl Following {
    pub fn mark(&self, member: MemberId) -> Mark {
        self.marks.get(&member).copied().unwrap_or_default()
    }

    /// Returns whether the mark was news.
    fn raise(&mut self, member: MemberId, mark: Mark) -> bool {
        let known = self.marks.entry(member).or_default();
        let raised =
            Mark { stored: known.stored.max(mark.stored), round: known.round.max(mark.round) };
        std::mem::replace(known, raised) != raised
    }

    /// The members that have stored more than `decided`.
    pub fn holders(&self, decided: Number) -> Marks {
        let ahead = self.marks.iter().filter(|(_, mark)| mark.stored > decided);
        group(ahead.map(|(&member, mark)| (member, Mark { round: Round(0), ..*mark })))
    }
}

fn group(marks: impl Iterator<Item = (MemberId, Mark)>) -> Marks {
    let mut groups: BTreeMap<Mark, MemberSet> = BTreeMap::new();
    for (member, mark) in marks {
        groups.entry(mark).or_default().insert(member);
    }
    groups.into_iter().collect()
}

/// Whoever last fed this member.
pub(crate) struct Upstream {
    member: MemberId,
    /// The end of the last append that fitted.
    through: Number,
    acked: Option<Number>,
    pub linger_until: Option<Time>,
}

impl Synchronizer {
    pub(crate) fn follow(&mut self, now: Time, root: MemberId) {
        self.following.get_or_insert_with(|| Following {
            root,
            heard_at: now,
            matched: Number(0),
            round: Round(0),
            marks: BTreeMap::new(),
            unreported: MemberSet::new(),
        });
    }

    pub(crate) fn handle_append(
        &mut self,
        now: Time,
        from: MemberId,
        append: Append,
    ) -> Result<(), Violation> {
        let end = check_sequence(&append)?;
        if let Some(root) = append.root {
            if append.epoch < self.log.epoch() {
                self.send(now, root, Message::Outdated(self.log.epoch()));
                return Ok(());
            }
            if root == self.me {
                // Its own pulses, from a member whose view of the tree is out of date.
                return Ok(());
            }
        }
        self.observe_epoch(append.epoch);
        if let Some(root) = append.root {
            self.follow(now, root);
            let following = self.following.as_mut().expect("just set");
            if following.root != root {
                return Err(Violation("two roots in one epoch"));
            }
            if append.round > following.round {
                (following.round, following.heard_at) = (append.round, now);
            }
        }
        // Trimmed pulses were decided, so they match any log that may be followed.
        if append.previous.number >= self.log.base() && !self.log.holds(append.previous) {
            let matched = self.following.as_ref().filter(|_| append.root.is_some());
            let after = self.log.decided().max(matched.map_or(Number(0), |f| f.matched));
            self.send(now, from, Message::Resume { feed: append.feed, after });
            return Ok(());
        }
        for pulse in &append.pulses {
            if pulse.position.number > self.log.base() && !self.log.holds(pulse.position) {
                self.check_replaceable(pulse)?;
                self.log.append(pulse.clone());
            }
        }
        self.log.decide(append.decided.min(end));
        self.note_upstream(from, end, append.root.is_none());
        if let Some(following) = self.following.as_mut().filter(|_| append.root.is_some()) {
            following.matched = following.matched.max(end);
            for (mark, members) in &append.holders {
                for member in members.iter().filter(|&member| member != self.me) {
                    following.raise(member, *mark);
                }
            }
        }
        Ok(())
    }

    fn check_replaceable(&self, pulse: &Pulse) -> Result<(), Violation> {
        let position = pulse.position;
        let matched = self.following.as_ref().map_or(Number(0), |following| following.matched);
        let before = self.log.head(position.number.previous());
        if position.number <= self.log.decided().max(matched) {
            Err(Violation("a pulse contradicts one that is settled"))
        } else if !before.is_some_and(|head| {
            head.position.epoch <= position.epoch
                && head.revision.0 + pulse.action_count() == pulse.revision.0
        }) {
            Err(Violation("a pulse does not follow the one before it"))
        } else {
            Ok(())
        }
    }

    fn note_upstream(&mut self, member: MemberId, through: Number, must_ack: bool) {
        let same = self.upstream.take().filter(|upstream| upstream.member == member);
        let mut upstream =
            same.unwrap_or(Upstream { member, through, acked: None, linger_until: None });
        upstream.through = through;
        if must_ack {
            upstream.acked = None;
        }
        self.upstream = Some(upstream);
    }

    pub(crate) fn handle_snapshot(
        &mut self,
        epoch: Epoch,
        snapshot: Snapshot,
    ) -> Result<(), Violation> {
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
            let matched = self.following.as_ref().map(|following| following.matched);
            if self.is_root() || matched >= Some(position.number) {
                return Err(Violation("a snapshot contradicts the root's log"));
            }
            self.delivered = snapshot.summary.clone();
            self.installing = Some(snapshot.state.clone());
            self.log.install(snapshot);
        }
        Ok(())
    }

    pub(crate) fn handle_marks(&mut self, epoch: Epoch, marks: Marks) -> Result<(), Violation> {
        let is_root = self.is_root();
        let Some(following) = self.following.as_mut().filter(|_| epoch == self.log.epoch()) else {
            return Ok(());
        };
        let impossible =
            |mark: &Mark| mark.stored > following.matched || mark.round > following.round;
        if is_root && marks.iter().any(|(mark, _)| impossible(mark)) {
            return Err(Violation("an acknowledgement of something never sent"));
        }
        for (mark, members) in marks {
            for member in members.iter().filter(|&member| member != self.me) {
                following.raise(member, mark);
                following.unreported.insert(member);
            }
        }
        Ok(())
    }

    /// Records this member's own mark, and decides what a majority has stored.
    pub(crate) fn tally(&mut self) {
        let Some(following) = &mut self.following else { return };
        if self.log.is_promise_stored() {
            let own =
                Mark { stored: following.matched.min(self.log.stored()), round: following.round };
            if following.raise(self.me, own) {
                following.unreported.insert(self.me);
            }
        }
        if let Some(number) = self.decidable(None) {
            self.log.decide(number);
        }
    }

    /// The last undecided pulse that a majority holds, supposing that `also` holds them all.
    pub(crate) fn decidable(&self, also: Option<MemberId>) -> Option<Number> {
        let following = self.following.as_ref().filter(|f| f.matched > self.log.decided())?;
        let stored = |member| match also {
            Some(also) if also == member => Some(following.matched),
            _ => Some(following.mark(member).stored),
        };
        let number = self.log.configuration().reached(stored)?.min(following.matched);
        // A majority may hold a pulse of an earlier epoch and yet lose it to a later root.
        let own = self.log.holds(Position { epoch: self.log.epoch(), number });
        (own && number > self.log.decided()).then_some(number)
    }

    pub(crate) fn acknowledge(&mut self, now: Time) {
        let is_root = self.is_root();
        let Some(upstream) = self.upstream.as_mut().filter(|_| !is_root) else { return };
        let through = upstream.through.min(self.log.stored());
        let news = self.following.as_mut().filter(|following| !following.unreported.is_empty());
        if news.is_none() && upstream.acked == Some(through) {
            upstream.linger_until = None;
            return;
        }
        let mut marks = Vec::new();
        if let Some(following) = news {
            let whole = Mark { stored: following.matched, round: following.round };
            let has_answered = |&member: &MemberId| {
                let mark = following.mark(member);
                mark.stored >= whole.stored && mark.round >= whole.round
            };
            let children = &self.view.children;
            let complete =
                children.is_empty() || children.iter().chain([&self.me]).all(has_answered);
            if !complete && now < *upstream.linger_until.get_or_insert(now + ACK_LINGER) {
                return;
            }
            let members = std::mem::take(&mut following.unreported);
            marks = group(members.iter().map(|member| (member, following.mark(member))));
        }
        (upstream.acked, upstream.linger_until) = (Some(through), None);
        let parent = upstream.member;
        self.send(now, parent, Message::Ack { epoch: self.log.epoch(), through, marks });
    }
}

/// Returns the number of the append's last pulse.
fn check_sequence(append: &Append) -> Result<Number, Violation> {
    let mut last = append.previous;
    for pulse in &append.pulses {
        let position = pulse.position;
        if position.number != last.number.next() || position.epoch < last.epoch {
            return Err(Violation("pulses out of order"));
        }
        last = position;
    }
    if last.epoch > append.epoch {
        return Err(Violation("a pulse is newer than its sender"));
    }
    Ok(last.number)
}
