//! Streams of bytes through the tunnels, each with a window of its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pulsetree_base::MemberId;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::Instant;

use super::{State, Switch};
use crate::node::core::{Parcel, PipeId, PipeSignal};

const WINDOW_BYTES: usize = 4 << 20;
const PIECE_BYTES: usize = 64 << 10;
/// Beyond this much, a pipe has under way only what it has lately delivered in a round trip and `QUEUE_TIME`. On a thin link,
/// the pulses of every space wait behind it.
const FLIGHT_BYTES_MIN: u64 = 128 << 10;
const QUEUE_TIME: Duration = Duration::from_millis(300);
const CREDIT_BYTES_MIN: usize = 32 << 10;
const PIPES_MAX: usize = 4096;

/// What the switch has of one end. Dropping it ends the stream.
pub(super) struct Pipe {
    arrivals: mpsc::UnboundedSender<Bytes>,
    /// How much more the other end may send.
    room: Arc<Semaphore>,
    /// How much it has taken in all.
    taken: watch::Sender<u64>,
}

impl Switch {
    /// Opens a stream to the API of another peer. It ends when the tunnel breaks.
    pub fn open_pipe(&self, peer: MemberId) -> Option<DuplexStream> {
        let mut state = self.state();
        let id = PipeId { opener: self.me, number: state.next_number() };
        let stream = self
            .send(&mut state, peer, Parcel::Pipe(id, PipeSignal::Open))
            .then(|| self.lay(&mut state, peer, id));
        self.dispatch(state);
        stream
    }

    pub(super) fn handle_pipe(
        &self,
        state: &mut State,
        peer: MemberId,
        id: PipeId,
        signal: PipeSignal,
    ) {
        let is_sound = match (signal, state.pipes.get(&(peer, id))) {
            (PipeSignal::Open, None) if id.opener == peer && state.pipes.len() < PIPES_MAX => {
                self.accepted.try_send(self.lay(state, peer, id)).is_ok()
            }
            (PipeSignal::Bytes(bytes), Some(pipe)) => {
                let has_room = pipe.room.forget_permits(bytes.len()) == bytes.len();
                has_room && !bytes.is_empty() && pipe.arrivals.send(bytes).is_ok()
            }
            (PipeSignal::Credit(bytes), Some(pipe)) => {
                pipe.taken.send_modify(|taken| *taken = taken.saturating_add(bytes.into()));
                true
            }
            (PipeSignal::Close, _) => return drop(state.pipes.remove(&(peer, id))),
            _ => false,
        };
        if !is_sound {
            state.pipes.remove(&(peer, id));
            self.send(state, peer, Parcel::Pipe(id, PipeSignal::Close));
        }
    }

    fn lay(&self, state: &mut State, peer: MemberId, id: PipeId) -> DuplexStream {
        let ((ours, theirs), (arrivals, arrived)) =
            (tokio::io::duplex(PIECE_BYTES), mpsc::unbounded_channel());
        let (room, (taken, credit)) = (Arc::new(Semaphore::new(WINDOW_BYTES)), watch::channel(0));
        let round_trip =
            state.ways.as_ref().and_then(|ways| ways.get(&peer)).map(|way| way.round_trip);
        state.pipes.insert((peer, id), Pipe { arrivals, room: room.clone(), taken });
        let switch = self.this.upgrade().expect("it is being called");
        self.spawn(async move {
            let signal = |signal| switch.signal(peer, id, signal);
            let (reader, writer) = tokio::io::split(ours);
            tokio::select! {
                _ = carry_in(arrived, writer, &room, signal) => {}
                _ = carry_out(reader, credit, Pace::new(round_trip.unwrap_or_default()), signal) => {}
            }
            signal(PipeSignal::Close);
            switch.state().pipes.remove(&(peer, id));
        });
        theirs
    }

    fn signal(&self, peer: MemberId, id: PipeId, signal: PipeSignal) {
        let mut state = self.state();
        if state.pipes.contains_key(&(peer, id)) {
            self.send(&mut state, peer, Parcel::Pipe(id, signal));
        }
        self.dispatch(state);
    }
}

async fn carry_in(
    mut arrived: mpsc::UnboundedReceiver<Bytes>,
    mut writer: impl AsyncWriteExt + Unpin,
    room: &Semaphore,
    signal: impl Fn(PipeSignal),
) -> Option<()> {
    let mut owed = 0;
    loop {
        let bytes = arrived.recv().await?;
        writer.write_all(&bytes).await.ok()?;
        owed += bytes.len();
        if owed >= CREDIT_BYTES_MIN {
            room.add_permits(owed);
            signal(PipeSignal::Credit(std::mem::take(&mut owed) as u32));
        }
    }
}

async fn carry_out(
    mut reader: impl AsyncReadExt + Unpin,
    mut credit: watch::Receiver<u64>,
    mut pace: Pace,
    signal: impl Fn(PipeSignal),
) -> Option<()> {
    let (mut buffer, mut sent) = (BytesMut::new(), 0);
    loop {
        buffer.reserve(PIECE_BYTES / 4);
        sent += reader.read_buf(&mut buffer).await.ok().filter(|&count| count > 0)? as u64;
        while sent > pace.limit(Instant::now(), *credit.borrow_and_update()) {
            credit.changed().await.ok()?;
        }
        signal(PipeSignal::Bytes(buffer.split().freeze()));
    }
}

struct Pace {
    horizon: Duration,
    /// How much the other end had taken, at each moment within the horizon at which that was seen to change.
    history: VecDeque<(Instant, u64)>,
}

impl Pace {
    fn new(round_trip: Duration) -> Self {
        Self { horizon: round_trip + QUEUE_TIME, history: VecDeque::new() }
    }

    /// How much may have been sent in all, now that the other end has `taken` so much.
    fn limit(&mut self, now: Instant, taken: u64) -> u64 {
        if self.history.back().is_none_or(|&(_, then)| then != taken) {
            self.history.push_back((now, taken));
        }
        while self.history.len() > 1 && now - self.history[0].0 > self.horizon {
            self.history.pop_front();
        }
        taken.saturating_add(
            (taken - self.history[0].1).clamp(FLIGHT_BYTES_MIN, WINDOW_BYTES as u64),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pipe_fills_a_link_and_keeps_its_queue_short() {
        let (start, round_trip) = (Instant::now(), Duration::from_millis(100));
        for rate in [125_000, 1_000_000, 10_000_000] {
            let (mut pace, mut taken) = (Pace::new(round_trip), 0);
            for round in 0..200 {
                let under_way = pace.limit(start + round * round_trip, taken) - taken;
                assert!(under_way <= FLIGHT_BYTES_MIN.max(rate / 2), "{rate}: {under_way}");
                taken += under_way.min(rate / 10);
            }
            assert!(taken >= 18 * rate, "{rate}: {taken}");
        }
    }
}
