//! The event loop, and the disks and clocks that it simulates.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use pulsetree::node::{Core, Delivery, Frame, LogJob, Output, Parcel, Tuning};
use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::tunnel::Packet;
use pulsetree_storage::catalog::SpaceId;
use pulsetree_storage::dht::{Counters, Fault, ReadDone, ReadJob, Request, RequestId, WatchId};
use pulsetree_storage::disk::{StoreWrite, TableWrite};
use pulsetree_storage::model::Key;
use pulsetree_storage::tentative::{self, Accepted};
use pulsetree_storage::txn::Txn;

use super::agreement::Agreement;
use super::hosts::{Crossing, Hosts, Space};
use super::links::{End, Paths, Stuck, Tap};
use super::{Answer, File, Path, SimDisk};

const DIAL_INTERVAL: Duration = Duration::from_millis(150);
/// How often a flush that hangs looks whether it may end.
const HUNG_INTERVAL: Duration = Duration::from_millis(200);
/// More turns than this at one instant mean that the core is spinning.
const TURNS_AT_ONCE_MAX: u32 = 100_000;

#[derive(Clone, Debug)]
pub struct Conditions {
    /// The least and most that a frame takes.
    pub delay: (Duration, Duration),
    /// The least and most that a flush takes.
    pub flush: (Duration, Duration),
    /// What it takes to pass one entry of the store. Searches and values take more in proportion.
    pub visit: Duration,
    /// The share of data frames that are lost, and that are repeated, on working links.
    pub loss: f32,
    pub tuning: Tuning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process dies, and its neighbours' connections are reset.
    Kill,
    /// The machine dies, and its neighbours hear nothing.
    PowerLoss,
}

pub struct World {
    pub(super) rng: fastrand::Rng,
    pub conditions: Conditions,
    /// Whether a tap forges frames, so that agreement cannot be expected.
    pub lies: bool,
    now: Time,
    events: BTreeMap<(Time, u64), (MemberId, u64, Event)>,
    pub(super) scheduled: u64,
    dial_at: Time,
    pub(super) peers: BTreeMap<MemberId, Peer>,
    /// (from, to) pairs between which nothing gets through.
    pub(super) cuts: BTreeSet<(MemberId, MemberId)>,
    /// (from, to) pairs between which only small packets do, with what waits behind a large one.
    pub(super) black_holes: BTreeMap<(MemberId, MemberId), Option<Stuck>>,
    pub(super) tap: Option<Tap>,
    pub(super) paths: Paths,
    pub(super) answers: BTreeMap<RequestId, Answer>,
    /// A tentative request has an empty answer above, and its real one here.
    pub(super) tentative_answers: BTreeMap<RequestId, Result<Accepted, tentative::Error>>,
    /// What each peer mirrors from its next start on, besides what all do.
    pub mirrors: BTreeMap<MemberId, Vec<Key>>,
    requests: u64,
    pub(super) agreement: Agreement,
    /// The counters of runs that have ended.
    pub(super) past: Vec<Counters>,
    /// How far all clocks together have jumped.
    pub(super) jumped: Duration,
    /// When the last fault of the network or of a process ended, or will end.
    pub(super) disturbed_at: Time,
    /// The space that this is the world of.
    pub(super) space: Space,
    /// If there are spaces, the world that is in focus has the others here.
    pub(super) hosts: Option<Box<Hosts>>,
    pub(super) has_hosts: bool,
    pub(super) crossings: Vec<Crossing>,
}

pub(super) struct Peer {
    pub disk: SimDisk,
    pub run: Option<Run>,
    /// Why it stopped by itself.
    pub halt: Option<Fault>,
    pub paused_until: Time,
    /// For each file: until when its flushes hang, and how much longer than usual they take.
    pub hung_until: [Time; 3],
    pub slowness: [Duration; 3],
}

/// A peer's process.
pub(super) struct Run {
    pub core: Core,
    pub id: u64,
    /// How far its clock is ahead.
    pub skew: Duration,
    turn_at: Time,
    turns_at_once: u32,
    /// Until then, the core is still reading.
    busy_until: Time,
    pub links: BTreeMap<MemberId, End>,
    log_queued: Vec<LogJob>,
    log_flushing: Vec<LogJob>,
    store_flushing: Option<StoreWrite>,
    table_flushing: Option<TableWrite>,
    pub requests: BTreeSet<RequestId>,
    pub woken: BTreeSet<WatchId>,
}

pub(super) enum Event {
    Turn,
    /// With no frames, part of one.
    Frames {
        from: MemberId,
        connection: u64,
        frames: Vec<Frame>,
    },
    Reset {
        from: MemberId,
        connection: u64,
    },
    Delivery(Delivery),
    Request(RequestId, Request),
    Tentative(RequestId, Arc<Txn>),
    Flushed(File),
    /// Another thread begins the read, and has finished it.
    Read(Box<ReadJob>),
    ReadDone(Box<ReadDone>),
}

impl World {
    pub(super) fn empty(seed: u64, conditions: Conditions) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            conditions,
            lies: false,
            now: Time::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            dial_at: Time::ZERO,
            peers: BTreeMap::new(),
            cuts: BTreeSet::new(),
            black_holes: BTreeMap::new(),
            tap: None,
            paths: Box::new(|_, _| Path::default()),
            answers: BTreeMap::new(),
            tentative_answers: BTreeMap::new(),
            mirrors: BTreeMap::new(),
            requests: 0,
            agreement: Agreement::default(),
            past: Vec::new(),
            jumped: Duration::ZERO,
            disturbed_at: Time::ZERO,
            space: None,
            hosts: None,
            has_hosts: false,
            crossings: Vec::new(),
        }
    }

    /// An empty world for a space of this one's peers.
    pub(super) fn nested(&mut self, id: SpaceId) -> Self {
        Self {
            space: Some(id),
            has_hosts: true,
            now: self.now,
            ..Self::empty(self.rng.u64(..), self.conditions.clone())
        }
    }

    pub(super) fn advance_to(&mut self, now: Time) {
        self.now = self.now.max(now);
    }

    /// The time by the clock of a running peer.
    pub(super) fn clock(&self, member: MemberId) -> Time {
        self.now + self.peers[&member].run.as_ref().map_or(Duration::ZERO, |run| run.skew)
    }

    /// Tells the other worlds that something has happened to a peer of `default`.
    pub(super) fn stir(&mut self, member: MemberId) {
        if self.has_hosts && self.space.is_none() {
            self.crossings.push(Crossing::Stirred(member));
        }
    }

    pub(super) fn deliver(&mut self, member: MemberId, delivery: Delivery) {
        self.schedule(self.now, member, Event::Delivery(delivery));
    }

    pub(super) fn send_packet(&mut self, member: MemberId, to: MemberId, packet: Packet<Parcel>) {
        if let Some(run) = self.run_mut(member) {
            run.core.send_packet(to, packet);
            self.wake(member, self.now);
        }
    }

    /// Stops a member of a space in order, and forgets any fault of its.
    pub(super) fn stop_for_good(&mut self, member: MemberId) {
        self.crash(member, Crash::Kill);
        self.peers.entry(member).and_modify(|peer| peer.halt = None);
    }

    fn post_envelopes(&mut self, member: MemberId) {
        while let Some((peer, envelope)) =
            self.run_mut(member).and_then(|run| run.core.poll_envelope())
        {
            self.crossings.push(Crossing::Envelope(member, peer, envelope));
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Starts a peer from its disk, unless it is running.
    pub fn start(&mut self, member: MemberId) {
        let peer = self.peers.get_mut(&member).expect("no such peer");
        if peer.run.is_some() {
            return;
        }
        // Wall clocks differ by up to a second.
        let since_1970 = self.now - Time::ZERO + Duration::from_millis(self.rng.u64(..1000));
        let (boot, mut tuning) =
            (peer.disk.boot(member, self.rng.u64(..), since_1970), self.conditions.tuning.clone());
        tuning.mirrors.extend(self.mirrors.get(&member).cloned().unwrap_or_default());
        match Core::new(self.now, boot, tuning, self.rng.u64(..)) {
            Err(fault) => peer.halt = Some(fault),
            Ok(core) => {
                self.scheduled += 1;
                (peer.halt, peer.paused_until) = (None, self.now);
                self.disturbed_at = self.disturbed_at.max(self.now);
                peer.run = Some(Run {
                    core,
                    id: self.scheduled,
                    skew: Duration::ZERO,
                    turn_at: self.now,
                    turns_at_once: 0,
                    busy_until: self.now,
                    links: BTreeMap::new(),
                    log_queued: Vec::new(),
                    log_flushing: Vec::new(),
                    store_flushing: None,
                    table_flushing: None,
                    requests: BTreeSet::new(),
                    woken: BTreeSet::new(),
                });
                self.schedule(self.now, member, Event::Turn);
                self.stir(member);
            }
        }
    }

    /// Queued writes are lost, and a flush under way may or may not have reached the disk.
    pub fn crash(&mut self, member: MemberId, crash: Crash) {
        // The peer of a space's member closes its links, unless that has died too.
        if let Some(run) = self.run_mut(member) {
            run.core.close_links();
        }
        self.post_envelopes(member);
        let Some(run) = self.peers.get_mut(&member).and_then(|peer| peer.run.take()) else {
            return;
        };
        self.stir(member);
        self.past.push(run.core.dht().counters());
        self.disturbed_at = self.disturbed_at.max(self.now);
        if self.rng.bool() {
            self.write_log(member, run.log_flushing);
        }
        let is_hung = self.peers[&member].hung_until[File::Store as usize] > self.now;
        if let Some(write) = run.store_flushing.filter(|_| self.rng.bool() && !is_hung) {
            self.peers[&member].disk.write_store(write);
        }
        if let Some(write) = run.table_flushing.filter(|_| self.rng.bool()) {
            self.peers[&member].disk.write_table(&write);
        }
        self.answers.extend(run.requests.into_iter().map(|id| (id, None)));
        for (neighbour, link) in run.links.into_iter().filter(|_| crash == Crash::Kill) {
            self.reset(member, neighbour, link);
        }
    }

    /// The answer comes through [`World::answer`].
    pub fn submit(&mut self, member: MemberId, request: Request) -> RequestId {
        self.ask(member, |id| Event::Request(id, request))
    }

    /// The answer comes through [`World::tentative_answer`].
    pub fn submit_tentative(&mut self, member: MemberId, txn: Arc<Txn>) -> RequestId {
        self.ask(member, |id| Event::Tentative(id, txn))
    }

    /// The inner `None` means that the peer has crashed.
    pub fn tentative_answer(
        &mut self,
        id: RequestId,
    ) -> Option<Option<Result<Accepted, tentative::Error>>> {
        self.answers.remove(&id).map(|_| self.tentative_answers.remove(&id))
    }

    fn ask(&mut self, member: MemberId, event: impl FnOnce(RequestId) -> Event) -> RequestId {
        self.requests += 1;
        let id = RequestId(self.requests);
        self.run_mut(member).expect("the peer is down").requests.insert(id);
        self.schedule(self.now, member, event(id));
        id
    }

    pub(super) fn run_mut(&mut self, member: MemberId) -> Option<&mut Run> {
        self.peers.get_mut(&member)?.run.as_mut()
    }

    pub(super) fn schedule(&mut self, at: Time, member: MemberId, event: Event) {
        if let Some(run) = self.run_mut(member).map(|run| run.id) {
            self.scheduled += 1;
            self.events.insert((at, self.scheduled), (member, run, event));
        }
    }

    pub(super) fn between(&mut self, (least, most): (Duration, Duration)) -> Duration {
        // Mostly short, sometimes long.
        least + (most - least).mul_f32(self.rng.f32().powi(3))
    }

    /// Handles the next event, if it is due by `limit`. Returns whether there was one.
    pub fn step(&mut self, limit: Time) -> bool {
        if self.has_hosts { self.step_all(limit) } else { self.step_alone(limit) }
    }

    /// Only `default` dials.
    pub(super) fn next_due(&self) -> Option<Time> {
        self.events
            .keys()
            .next()
            .map(|(at, _)| *at)
            .into_iter()
            .chain(self.space.is_none().then_some(self.dial_at))
            .min()
    }

    pub(super) fn step_alone(&mut self, limit: Time) -> bool {
        let Some(next) = self.next_due() else { return false };
        self.now = self.now.max(next.min(limit));
        if next > limit {
            return false;
        }
        if next == self.dial_at && self.space.is_none() {
            self.dial_at = self.now + DIAL_INTERVAL;
            self.dial();
        } else if let Some((key, (member, run, event))) = self.events.pop_first()
            && let Some(peer) = self
                .peers
                .get(&member)
                .filter(|peer| peer.run.as_ref().is_some_and(|r| r.id == run))
        {
            let hung_until = match event {
                Event::Flushed(file) => {
                    peer.hung_until[file as usize].min(self.now + HUNG_INTERVAL)
                }
                _ => Time::ZERO,
            };
            let busy_until = peer.run.as_ref().map_or(Time::ZERO, |run| run.busy_until);
            let free_at = peer.paused_until.max(hung_until).max(busy_until);
            if free_at > self.now {
                self.events.insert((free_at, key.1), (member, run, event));
            } else if let Err(fault) = self.handle(member, event) {
                self.crash(member, Crash::Kill);
                self.peers.entry(member).and_modify(|peer| peer.halt = Some(fault));
            }
        }
        true
    }

    fn handle(&mut self, member: MemberId, event: Event) -> Result<(), Fault> {
        let now = self.now;
        let Peer { disk, run: Some(run), .. } = self.peers.get_mut(&member).expect("checked")
        else {
            return Ok(());
        };
        let clock = now + run.skew;
        match event {
            Event::Turn if now < run.turn_at => return Ok(()),
            Event::Turn => return self.turn(member),
            Event::Frames { from, connection, frames } => {
                if run.links.get(&from).is_some_and(|end| end.connection == connection) {
                    run.core.handle_progress(clock, from);
                    for frame in frames {
                        run.core.handle_frame(clock, from, frame);
                    }
                }
            }
            Event::Reset { from, connection } => {
                if run.links.get(&from).is_some_and(|end| end.connection == connection) {
                    run.links.remove(&from);
                    run.core.handle_link_down(from);
                }
            }
            Event::Delivery(delivery) => run.core.handle_delivery(clock, delivery)?,
            Event::Request(id, request) => run.core.submit(clock, id, request),
            Event::Tentative(id, txn) => run.core.submit_tentative(id, txn),
            Event::Read(job) => {
                let before = disk.contents().reads.visits();
                let done = Box::new(job.run());
                let visits = disk.contents().reads.visits() - before;
                self.schedule(now + self.time_of(visits), member, Event::ReadDone(done));
                return Ok(());
            }
            Event::ReadDone(done) => run.core.handle_read(*done),
            Event::Flushed(File::Offline) => {
                disk.write_table(&run.table_flushing.take().expect("a write was under way"));
                run.core.handle_tentative_written();
            }
            Event::Flushed(File::Log) => {
                let jobs = std::mem::take(&mut run.log_flushing);
                run.core.handle_logged(jobs[jobs.len() - 1].receipt);
                self.write_log(member, jobs);
                self.flush_log(member);
            }
            Event::Flushed(File::Store) => {
                disk.write_store(run.store_flushing.take().expect("a write was under way"));
                run.core.handle_store_written()?;
            }
        }
        // A short wait lets some inputs share a turn.
        let wait = self.between((Duration::ZERO, Duration::from_micros(400)));
        self.wake(member, now + wait);
        Ok(())
    }

    pub(super) fn wake(&mut self, member: MemberId, at: Time) {
        if let Some(run) = self.run_mut(member).filter(|run| at < run.turn_at) {
            run.turn_at = at;
            self.schedule(at, member, Event::Turn);
        }
    }

    fn turn(&mut self, member: MemberId) -> Result<(), Fault> {
        let (now, reads) = (self.now, self.disk(member).contents().reads.clone());
        let (before, run) = (reads.visits(), self.run_mut(member).expect("checked"));
        let clock = now + run.skew;
        run.core.turn(clock)?;
        let visits = reads.visits() - before;
        if !self.lies {
            self.check_turn(member, visits);
        }
        let busy_until = now + self.time_of(visits);
        let run = self.run_mut(member).expect("checked");
        run.busy_until = busy_until;
        let wait = run.core.poll_timeout() - clock;
        run.turns_at_once = if wait.is_zero() { run.turns_at_once + 1 } else { 0 };
        assert!(run.turns_at_once < TURNS_AT_ONCE_MAX, "{member} is spinning");
        run.turn_at = now + wait;
        let outputs: Vec<_> = std::iter::from_fn(|| run.core.poll_output()).collect();
        self.schedule(now + wait, member, Event::Turn);
        let mut frames: BTreeMap<MemberId, Vec<Frame>> = BTreeMap::new();
        for output in outputs {
            let run = self.run_mut(member).expect("checked");
            match output {
                Output::Read(job) => {
                    let at = now + self.between(self.conditions.flush);
                    self.schedule(at, member, Event::Read(job));
                }
                Output::Send { neighbour, frame } => {
                    self.check_frame(neighbour, &frame);
                    frames.entry(neighbour).or_default().push(frame)
                }
                Output::Close(neighbour) => {
                    if let Some(link) = run.links.remove(&neighbour) {
                        self.reset(member, neighbour, link);
                    }
                }
                Output::Wake(id) => assert!(run.woken.insert(id), "{member} woke {id:?} twice"),
                // Simulated links need no holes.
                Output::Call(_) => {}
                Output::Packet(from, packet) => {
                    self.crossings.push(Crossing::Packet(member, from, packet))
                }
                Output::Reply(id, answer) => {
                    assert!(run.requests.remove(&id), "{member} answered {id:?} twice");
                    self.answers.insert(id, Some(answer));
                }
                Output::Tentative(id, answer) => {
                    assert!(run.requests.remove(&id), "{member} answered {id:?} twice");
                    self.answers.insert(id, None);
                    self.tentative_answers.insert(id, answer);
                }
                Output::StoreTentative(write) => {
                    assert!(run.table_flushing.replace(write).is_none());
                    self.flush(member, File::Offline);
                }
                Output::Log(job) => {
                    let pulses = job.log.iter().flat_map(|write| &write.pulses);
                    let pulses: Vec<_> = pulses.cloned().collect();
                    run.log_queued.push(*job);
                    for pulse in pulses {
                        if self.agreement.note_sealed(now, pulse.position) && !self.lies {
                            self.check_sealed(member, &pulse);
                        }
                    }
                    self.flush_log(member);
                }
                Output::Store(write) => {
                    assert!(run.store_flushing.replace(*write).is_none());
                    self.flush(member, File::Store);
                }
            }
        }
        for (neighbour, frames) in frames {
            self.transmit(member, neighbour, frames);
        }
        self.post_envelopes(member);
        self.stir(member);
        if self.core(member).is_some_and(Core::is_removed_from_space) {
            self.crash(member, Crash::Kill);
        }
        Ok(())
    }

    fn flush_log(&mut self, member: MemberId) {
        let run = self.run_mut(member).expect("checked");
        if run.log_flushing.is_empty() && !run.log_queued.is_empty() {
            run.log_flushing = std::mem::take(&mut run.log_queued);
            self.flush(member, File::Log);
        }
    }

    fn flush(&mut self, member: MemberId, file: File) {
        let usual = self.between(self.conditions.flush) * if file == File::Store { 4 } else { 1 };
        let at = self.now + usual + self.peers[&member].slowness[file as usize];
        self.schedule(at, member, Event::Flushed(file));
    }

    fn time_of(&self, visits: u64) -> Duration {
        self.conditions.visit.mul_f64(visits as f64)
    }

    fn write_log(&mut self, member: MemberId, jobs: Vec<LogJob>) {
        let disk = &self.peers[&member].disk;
        for job in jobs {
            let checked = disk.contents().decided;
            disk.write_log(job);
            if !self.lies {
                self.agreement.observe(member, &disk.contents(), checked);
            }
        }
    }
}
