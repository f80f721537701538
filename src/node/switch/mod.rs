//! The peer's tunnels, which all its spaces share.
//!
//! Any thread sends through the [`Switch`] straight onto a link, and each link's task gives it the packets that arrive. So
//! a space's messages never wait for a turn of `default`, or of any other space.

mod asking;
mod pipes;
mod question;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, Time, codec};
use pulsetree_overlay::mesh::Ways;
use pulsetree_overlay::net::{LinkSender, append_frame, compress};
use pulsetree_overlay::tunnel::{Output, Tunnels};
use pulsetree_storage::catalog::SpaceId;
use tokio::io::DuplexStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::core::{Delivery, Envelope, Frame, Message, Parcel, PipeId};
use pipes::Pipe;
pub(crate) use question::{Answer, Failure, Parting, Question, Welcome};

const WAITING_MAX: usize = 4096;

pub(crate) struct Switch {
    pub me: MemberId,
    /// All of a peer's cores count time from here, so that their timers fall due together.
    pub started: Instant,
    state: Mutex<State>,
    inquiries: mpsc::Sender<Inquiry>,
    accepted: mpsc::Sender<DuplexStream>,
    runtime: tokio::runtime::Handle,
    this: Weak<Switch>,
}

struct State {
    tunnels: Tunnels<Parcel>,
    ways: Option<Arc<Ways>>,
    exits: BTreeMap<MemberId, Exit>,
    inboxes: BTreeMap<SpaceId, Inbox>,
    asked: BTreeMap<(MemberId, u64), oneshot::Sender<Bytes>>,
    pipes: BTreeMap<(MemberId, PipeId), Pipe>,
    numbered: u64,
    sent: Sent,
}

/// The link to a neighbour.
pub(super) struct Exit {
    pub link: LinkSender,
    pub is_long: bool,
}

/// How many bytes have been put on links.
#[derive(Clone, Copy, Default)]
pub(super) struct Sent {
    pub bytes: u64,
    /// What was meant for long links, before it was compressed.
    pub far_bytes: usize,
}

pub(super) struct Inbox {
    /// Returns whether there was room.
    pub deliver: Box<dyn Fn(Delivery) -> bool + Send>,
    /// It is set when there was none. Nothing more is delivered until the space has closed its links, and cleared this.
    pub has_overflowed: Arc<AtomicBool>,
}

/// A question that has come for this peer's member of a space.
pub(super) struct Inquiry {
    pub space: SpaceId,
    question: Bytes,
    reply: Box<dyn FnOnce(Bytes) + Send>,
}

/// What others bring to this peer.
pub(super) struct Arrivals {
    pub inquiries: mpsc::Receiver<Inquiry>,
    pub pipes: mpsc::Receiver<DuplexStream>,
}

impl Inquiry {
    /// It has none if that is of a later release.
    pub fn question(&self) -> Option<Question> {
        codec::decode(&self.question).ok()
    }

    pub fn answer(self, outcome: &Result<Answer, Failure>) {
        (self.reply)(codec::encode(outcome).into());
    }
}

impl Inbox {
    fn is_open(&self) -> bool {
        !self.has_overflowed.load(Ordering::Acquire)
    }

    fn post(&self, delivery: Delivery) {
        if self.is_open() && !(self.deliver)(delivery) {
            self.has_overflowed.store(true, Ordering::Release);
        }
    }
}

impl State {
    fn next_number(&mut self) -> u64 {
        self.numbered += 1;
        self.numbered
    }
}

impl Switch {
    pub(super) fn new(me: MemberId, incarnation: Incarnation) -> (Arc<Self>, Arrivals) {
        let ((inquiries, inquired), (accepted, pipes)) =
            (mpsc::channel(WAITING_MAX), mpsc::channel(WAITING_MAX));
        let (exits, inboxes, asked, open, sent) = Default::default();
        let state = State {
            tunnels: Tunnels::new(incarnation),
            ways: None,
            exits,
            inboxes,
            asked,
            pipes: open,
            // An answer may come for a question from before a restart.
            numbered: fastrand::u64(..1 << 62),
            sent,
        };
        let (started, runtime) = (Instant::now(), tokio::runtime::Handle::current());
        let switch = Arc::new_cyclic(|this| Self {
            me,
            started,
            state: state.into(),
            inquiries,
            accepted,
            runtime,
            this: this.clone(),
        });
        (switch, Arrivals { inquiries: inquired, pipes })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a task from a thread that is not the runtime's.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(task);
    }

    pub(super) fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub(super) fn ways(&self) -> Option<Arc<Ways>> {
        self.state().ways.clone()
    }

    pub(super) fn set_ways(&self, ways: Ways, exits: BTreeMap<MemberId, Exit>) {
        let mut state = self.state();
        state.exits = exits;
        if state.ways.as_deref() != Some(&ways) {
            state.tunnels.set_ways(self.now(), &ways);
            let ways = state.ways.insert(Arc::new(ways)).clone();
            for inbox in state.inboxes.values() {
                inbox.post(Delivery::Ways(ways.clone()));
            }
        }
        self.dispatch(state);
    }

    /// Looks at the tunnels' timers, and returns what has been sent since the last call.
    pub(super) fn turn(&self) -> Sent {
        let mut state = self.state();
        state.tunnels.turn(self.now());
        state.asked.retain(|_, asker| !asker.is_closed());
        let sent = std::mem::take(&mut state.sent);
        self.dispatch(state);
        sent
    }

    /// With no inbox, the space's envelopes are turned back from now on.
    pub(super) fn attach(&self, space: SpaceId, inbox: Option<Inbox>) {
        let mut state = self.state();
        state.inboxes.remove(&space);
        if let Some(inbox) = inbox {
            if let Some(ways) = state.ways.clone() {
                inbox.post(Delivery::Ways(ways));
            }
            state.inboxes.insert(space, inbox);
        }
    }

    /// Turns the space's envelopes back, as after an overflow, until it next takes a turn.
    pub(super) fn shut_out(&self, space: SpaceId) {
        if let Some(inbox) = self.state().inboxes.get(&space) {
            inbox.has_overflowed.store(true, Ordering::Release);
        }
    }

    pub(super) fn post(&self, space: SpaceId, envelopes: Vec<(MemberId, Envelope)>) {
        if !envelopes.is_empty() {
            let mut state = self.state();
            for (peer, envelope) in envelopes {
                self.send(&mut state, peer, Parcel::Link(space, envelope));
            }
            self.dispatch(state);
        }
    }

    /// Takes the packets out of frames that have just arrived: those for this peer, and those that it can pass on.
    pub(super) fn divert(&self, frames: &mut Vec<Frame>) {
        let is_packet =
            |frame: &Frame| matches!(frame, Frame::Data { message: Message::Tunnel(_), .. });
        if !frames.iter().any(is_packet) {
            return;
        }
        let (mut state, now, mut outgoing) = (self.state(), self.now(), BTreeMap::new());
        for frame in frames.extract_if(.., |frame| is_packet(frame)) {
            match frame {
                Frame::Data { from, to, message: Message::Tunnel(packet), .. } if to == self.me => {
                    state.tunnels.handle_packet(now, from, packet);
                }
                frame => drop(frame.relayed().map(|frame| route(&state, &frame, &mut outgoing))),
            }
        }
        transmit(&mut state, outgoing);
        self.dispatch(state);
    }

    /// Follow it with [`Self::dispatch`]. Returns whether the peer is reachable.
    fn send(&self, state: &mut State, peer: MemberId, parcel: Parcel) -> bool {
        state.tunnels.send(self.now(), peer, parcel)
    }

    /// Acts on what the tunnels want done. It holds the lock throughout, which keeps the packets in order.
    fn dispatch(&self, mut state: MutexGuard<'_, State>) {
        let mut outgoing = BTreeMap::new();
        while let Some(output) = state.tunnels.poll_output() {
            match output {
                Output::Send(to, packet) => {
                    let frame = Frame::Data {
                        from: self.me,
                        to,
                        hops: 0,
                        message: Message::Tunnel(packet),
                    };
                    route(&state, &frame, &mut outgoing);
                }
                Output::Received(peer, parcel) => self.receive(&mut state, peer, parcel),
                Output::Broken(peer) => {
                    state.asked.retain(|(its, _), _| *its != peer);
                    state.pipes.retain(|(its, _), _| *its != peer);
                    for inbox in state.inboxes.values() {
                        inbox.post(Delivery::Broken(peer));
                    }
                }
            }
        }
        transmit(&mut state, outgoing);
    }

    fn receive(&self, state: &mut State, peer: MemberId, parcel: Parcel) {
        match parcel {
            Parcel::Link(space, envelope) => {
                match state.inboxes.get(&space).filter(|it| it.is_open()) {
                    Some(inbox) => inbox.post(Delivery::Envelope(peer, envelope)),
                    None => drop(
                        envelope.bounce().map(|it| self.send(state, peer, Parcel::Link(space, it))),
                    ),
                }
            }
            Parcel::Question(number, space, question) => {
                let this = self.this.clone();
                let reply = Box::new(move |answer| {
                    if let Some(switch) = this.upgrade() {
                        let mut state = switch.state();
                        switch.send(&mut state, peer, Parcel::Answer(number, answer));
                        switch.dispatch(state);
                    }
                });
                // The asker gives up after a while.
                drop(self.inquiries.try_send(Inquiry { space, question, reply }));
            }
            Parcel::Answer(number, answer) => {
                drop(state.asked.remove(&(peer, number)).map(|it| it.send(answer)))
            }
            Parcel::Pipe(id, signal) => self.handle_pipe(state, peer, id, signal),
        }
    }
}

/// Encodes the frame among those for the neighbour that it goes by.
fn route(state: &State, frame: &Frame, outgoing: &mut BTreeMap<MemberId, Vec<u8>>) {
    if let Frame::Data { to, .. } = frame
        && let Some(way) = state.ways.as_ref().and_then(|ways| ways.get(to))
    {
        append_frame(frame, outgoing.entry(way.via).or_default());
    }
}

fn transmit(state: &mut State, outgoing: BTreeMap<MemberId, Vec<u8>>) {
    for (neighbour, mut frames) in outgoing {
        let Some(exit) = state.exits.get(&neighbour) else { continue };
        if exit.is_long {
            state.sent.far_bytes += frames.len();
            frames = compress(frames);
        }
        state.sent.bytes += frames.len() as u64;
        exit.link.send(frames);
    }
}
