//! The simulated network: who gets a link to whom, and when frames arrive.

use std::time::Duration;

use pulsetree::node::Frame;
use pulsetree_base::{MemberId, Time, codec};

use super::world::Event;
use super::{Crash, World};

/// How often a frame that is still arriving is reported, as on a real link.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// What TCP fits into a packet of 1,420 bytes.
const SMALL_BYTES_MAX: usize = 1368;

/// Sees each frame from one peer to a neighbour, and may change it. Returns whether it goes on.
pub(super) type Tap = Box<dyn FnMut(MemberId, MemberId, &mut Frame) -> bool>;
pub(super) type Paths = Box<dyn Fn(MemberId, MemberId) -> Path>;

/// The way from one peer to another.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    /// On top of the conditions' delay.
    pub delay: Duration,
    pub bits_per_second: Option<u64>,
    /// Whether no link can be begun in this direction, as into a NAT.
    pub is_closed: bool,
}

/// One peer's end of a connection.
#[derive(Clone, Copy)]
pub(super) struct End {
    pub connection: u64,
    /// When the last frame sent has left.
    free_at: Time,
    /// When it arrives.
    arrives_at: Time,
}

/// What a connection has taken since it sent a packet that cannot arrive.
pub(super) struct Stuck {
    connection: u64,
    frames: Vec<Frame>,
}

impl World {
    /// Large packets from `from` to `to` are dropped, until [`World::heal`]. As with TCP, the frames
    /// of one turn share packets, and all that follows a lost packet on its connection waits for
    /// it, the connection's end included. New connections are made, and carry small frames.
    pub fn drop_large_frames(&mut self, from: MemberId, to: MemberId) {
        if from != to {
            self.black_holes.entry((from, to)).or_default();
        }
    }

    /// The connections that are still open send again what was stuck.
    pub(super) fn mend_black_holes(&mut self) {
        for ((from, to), stuck) in std::mem::take(&mut self.black_holes) {
            if let Some(stuck) = stuck.filter(|it| self.connection(from, to) == Some(it.connection))
            {
                self.carry(from, to, stuck.frames);
            }
        }
    }

    fn connection(&self, from: MemberId, to: MemberId) -> Option<u64> {
        Some(self.peers.get(&from)?.run.as_ref()?.links.get(&to)?.connection)
    }

    pub fn tap(&mut self, tap: impl FnMut(MemberId, MemberId, &mut Frame) -> bool + 'static) {
        self.tap = Some(Box::new(tap));
    }

    pub fn untap(&mut self) {
        self.tap = None;
    }

    pub fn set_paths(&mut self, paths: impl Fn(MemberId, MemberId) -> Path + 'static) {
        self.paths = Box::new(paths);
    }

    /// How many connections a running peer has.
    pub fn link_count(&self, member: MemberId) -> usize {
        self.peers[&member].run.as_ref().map_or(0, |run| run.links.len())
    }

    pub(super) fn transmit(&mut self, from: MemberId, to: MemberId, sent: Vec<Frame>) {
        let mut frames = Vec::with_capacity(sent.len());
        for mut frame in sent.into_iter().filter(|_| !self.cuts.contains(&(from, to))) {
            let luck = if matches!(frame, Frame::Data { .. }) { self.rng.f32() } else { 0.5 };
            if luck >= self.conditions.loss
                && self.tap.as_mut().is_none_or(|tap| tap(from, to, &mut frame))
            {
                frames.extend((luck > 1.0 - self.conditions.loss).then(|| frame.clone()));
                frames.push(frame);
            }
        }
        if let Some((connection, hole)) =
            self.connection(from, to).zip(self.black_holes.get_mut(&(from, to)))
        {
            hole.take_if(|stuck| stuck.connection != connection);
            if hole.is_some() || codec::encode(&frames).len() > SMALL_BYTES_MAX {
                let stuck = hole.get_or_insert(Stuck { connection, frames: Vec::new() });
                return stuck.frames.extend(frames);
            }
        }
        self.carry(from, to, frames);
    }

    fn carry(&mut self, from: MemberId, to: MemberId, frames: Vec<Frame>) {
        let (now, path) = (self.now(), (self.paths)(from, to));
        let delay = path.delay + self.between(self.conditions.delay);
        let end = self.run_mut(from).and_then(|run| run.links.get_mut(&to));
        let Some(end) = end.filter(|_| !frames.is_empty()) else { return };
        let bytes = path.bits_per_second.map_or(0, |_| codec::encode(&frames).len());
        let length =
            Duration::from_secs_f64(8.0 * bytes as f64 / path.bits_per_second.unwrap_or(1) as f64);
        let begins_at = now.max(end.free_at);
        end.free_at = begins_at + length;
        end.arrives_at = end.arrives_at.max(end.free_at + delay);
        let End { connection, arrives_at, .. } = *end;
        if let Some(run) = self.run_mut(from) {
            run.core.note_sent(bytes);
        }
        for part in 1..=length.div_duration_f32(PROGRESS_INTERVAL) as u32 {
            let at = begins_at + delay + PROGRESS_INTERVAL * part;
            self.schedule(at, to, Event::Frames { from, connection, frames: Vec::new() });
        }
        self.schedule(arrives_at, to, Event::Frames { from, connection, frames });
    }

    pub(super) fn reset(&mut self, from: MemberId, to: MemberId, end: End) {
        let stuck = self.black_holes.get(&(from, to)).and_then(Option::as_ref);
        let is_stuck = stuck.is_some_and(|stuck| stuck.connection == end.connection);
        if !is_stuck && !self.cuts.contains(&(from, to)) {
            let delay = (self.paths)(from, to).delay + self.between(self.conditions.delay);
            let at = end.arrives_at.max(self.now() + delay);
            self.schedule(at, to, Event::Reset { from, connection: end.connection });
        }
    }

    /// Makes the links that peers want, and stops the peers that are removed.
    pub(super) fn dial(&mut self) {
        for a in self.running() {
            let Some(run) = &self.peers[&a].run else { continue };
            let missing = run.core.mesh().wanted();
            let missing = missing.iter().filter(|b| !run.links.contains_key(b));
            let removed = run.links.keys().copied().filter(|&b| self.knows_removed(a, b));
            for b in missing.chain(removed).collect::<Vec<_>>() {
                if !self.can_meet(a, b) {
                    continue;
                }
                if self.knows_removed(a, b) {
                    self.crash(b, Crash::Kill);
                } else if self.knows_removed(b, a) {
                    self.crash(a, Crash::Kill);
                } else if !(self.paths)(a, b).is_closed && self.rng.u8(0..4) > 0 {
                    self.connect(a, b);
                }
            }
        }
    }

    fn can_meet(&self, a: MemberId, b: MemberId) -> bool {
        [(a, b), (b, a)].into_iter().all(|(from, to)| {
            let peer = self.peers.get(&from).filter(|peer| peer.run.is_some());
            peer.is_some_and(|peer| peer.paused_until <= self.now())
                && !self.cuts.contains(&(from, to))
        })
    }

    pub(super) fn knows_removed(&self, member: MemberId, other: MemberId) -> bool {
        self.core(member).map(|core| core.dht().catalog()).is_some_and(|catalog| {
            u32::from(other.0) < catalog.issued() && !catalog.members().contains_key(&other)
        })
    }

    /// Links a peer to every other that runs, without waiting for the next round of dials.
    pub(super) fn connect_all(&mut self, member: MemberId) {
        let running = self.running();
        for &other in running.iter().filter(|&&other| other != member && running.contains(&member))
        {
            self.connect(member, other);
        }
    }

    fn connect(&mut self, a: MemberId, b: MemberId) {
        self.scheduled += 1;
        let (connection, now) = (self.scheduled, self.now());
        for (end, other) in [(a, b), (b, a)] {
            let run = self.run_mut(end).expect("both are running");
            run.links.insert(other, End { connection, free_at: now, arrives_at: now });
            run.core.handle_link_up(now + run.skew, other);
            self.wake(end, now);
        }
    }
}
