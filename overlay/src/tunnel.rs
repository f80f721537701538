//! An ordered stream between each two members, over the mesh, without sockets or clocks.
//!
//! A tunnel is like a connection: it delivers its messages once and in order, or else it *breaks*, both ends hear of
//! that, and it starts afresh. Nothing is sent again, since the mesh loses packets only when a link or a route changes.
//! An idle tunnel costs no traffic.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, Time};
use serde::{Deserialize, Serialize};

use crate::mesh::Ways;

/// How often an end asks whether all has arrived, for as long as it does not know.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// This is longer than any queue that the mesh puts up with.
const SILENCE_MAX: Duration = Duration::from_secs(30);
const WAITING_MAX: usize = 4096;

/// It rises whenever one end breaks the tunnel, or restarts. The generations of both ends name a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Generation(Incarnation, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet<M> {
    from: Generation,
    to: Option<Generation>,
    /// How many messages went before it in this session.
    after: u64,
    body: Body<M>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Body<M> {
    Message(M),
    Probe,
    /// So many messages have arrived.
    Ack(u64),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output<M> {
    Send(MemberId, Packet<M>),
    Received(MemberId, M),
    /// Some of what was sent either way may be lost. What follows belongs to a new session.
    Broken(MemberId),
}

/// One member's ends of its tunnels. Take a [`turn`](Self::turn) about four times a second.
pub struct Tunnels<M> {
    incarnation: Incarnation,
    /// The reachable members, and whether each is a neighbour.
    reachable: BTreeMap<MemberId, bool>,
    ends: BTreeMap<MemberId, End<M>>,
    outputs: VecDeque<Output<M>>,
}

struct End<M> {
    own: Generation,
    theirs: Option<Generation>,
    /// The messages that wait until the other end's generation is known.
    waiting: Vec<M>,
    sent: u64,
    received: u64,
    /// Since when the other end has not been heard, while it is not known to have everything.
    unsure_since: Option<Time>,
    probed_at: Time,
}

impl<M> End<M> {
    fn new(own: Generation) -> Self {
        Self {
            own,
            theirs: None,
            waiting: Vec::new(),
            sent: 0,
            received: 0,
            unsure_since: None,
            probed_at: Time::ZERO,
        }
    }

    fn packet(&mut self, body: Body<M>) -> Packet<M> {
        let after = self.sent;
        self.sent += u64::from(matches!(body, Body::Message(_)));
        Packet { from: self.own, to: self.theirs, after, body }
    }
}

impl<M> Tunnels<M> {
    pub fn new(incarnation: Incarnation) -> Self {
        Self {
            incarnation,
            reachable: BTreeMap::new(),
            ends: BTreeMap::new(),
            outputs: VecDeque::new(),
        }
    }

    /// A tunnel breaks as soon as its direct link is lost. Distant members take longer to notice a failure, and their
    /// links would make the member seem reachable meanwhile.
    pub fn set_ways(&mut self, now: Time, ways: &Ways) {
        let reachable = ways.iter().map(|(&member, way)| (member, way.via == member)).collect();
        for (member, was_direct) in std::mem::replace(&mut self.reachable, reachable) {
            if self.reachable.get(&member).is_none_or(|is_direct| was_direct && !is_direct) {
                self.reset(now, member);
            }
        }
    }

    fn reset(&mut self, now: Time, member: MemberId) {
        if let Some(end) = self.ends.get_mut(&member) {
            *end =
                End { unsure_since: Some(now), ..End::new(Generation(end.own.0, end.own.1 + 1)) };
            self.outputs.push_back(Output::Broken(member));
        }
    }

    /// Returns whether the member is reachable. If not, the message is dropped.
    pub fn send(&mut self, now: Time, to: MemberId, message: M) -> bool {
        if !self.reachable.contains_key(&to) {
            return false;
        }
        let end = self.ends.entry(to).or_insert_with(|| End::new(Generation(self.incarnation, 0)));
        if end.unsure_since.is_none() || (end.sent == 0 && end.waiting.is_empty()) {
            (end.unsure_since, end.probed_at) = (Some(now), now);
        }
        if end.theirs.is_some() {
            self.outputs.push_back(Output::Send(to, end.packet(Body::Message(message))));
            return true;
        }
        end.waiting.push(message);
        if end.waiting.len() == 1 {
            self.outputs.push_back(Output::Send(to, end.packet(Body::Probe)));
        } else if end.waiting.len() > WAITING_MAX {
            self.reset(now, to);
        }
        true
    }

    pub fn handle_packet(&mut self, now: Time, from: MemberId, packet: Packet<M>) {
        if !self.reachable.contains_key(&from) {
            return;
        }
        let end =
            self.ends.entry(from).or_insert_with(|| End::new(Generation(self.incarnation, 0)));
        match end.theirs {
            Some(known) if packet.from < known => return,
            Some(known) if packet.from > known => {
                *end = End::new(end.own);
                self.outputs.push_back(Output::Broken(from));
            }
            _ => {}
        }
        end.theirs = Some(packet.from);
        end.unsure_since = end.unsure_since.map(|_| now);
        for message in std::mem::take(&mut end.waiting) {
            self.outputs.push_back(Output::Send(from, end.packet(Body::Message(message))));
        }
        let is_current = packet.to == Some(end.own);
        match packet.body {
            _ if is_current && packet.after > end.received => self.reset(now, from),
            Body::Message(message) if is_current => {
                if packet.after == end.received {
                    end.received += 1;
                    self.outputs.push_back(Output::Received(from, message));
                }
            }
            Body::Ack(count) => drop(end.unsure_since.take_if(|_| is_current && count == end.sent)),
            Body::Message(_) | Body::Probe => {
                self.outputs.push_back(Output::Send(from, end.packet(Body::Ack(end.received))));
            }
        }
    }

    pub fn turn(&mut self, now: Time) {
        let mut silent = Vec::new();
        for (&member, end) in
            self.ends.iter_mut().filter(|(member, _)| self.reachable.contains_key(member))
        {
            match end.unsure_since {
                Some(since)
                    if now - since > SILENCE_MAX && (end.sent > 0 || !end.waiting.is_empty()) =>
                {
                    silent.push(member)
                }
                Some(_) if now - end.probed_at >= PROBE_INTERVAL => {
                    end.probed_at = now;
                    self.outputs.push_back(Output::Send(member, end.packet(Body::Probe)));
                }
                _ => {}
            }
        }
        for member in silent {
            self.reset(now, member);
        }
    }

    pub fn poll_output(&mut self) -> Option<Output<M>> {
        self.outputs.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::Way;

    fn end(incarnation: u64, other: u16) -> Tunnels<u64> {
        let (mut end, via) = (Tunnels::new(Incarnation(incarnation)), MemberId(other));
        end.set_ways(
            Time::ZERO,
            &[(via, Way { via, round_trip: Duration::ZERO, lag: Duration::ZERO })].into(),
        );
        end
    }

    /// Each end sends rising numbers while packets are lost, repeated and swapped, and ends restart.
    #[test]
    fn no_message_is_missed_repeated_or_reordered_without_both_ends_hearing_of_a_break() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut ends, mut flying) =
                ([end(1, 1), end(1, 0)], [VecDeque::new(), VecDeque::new()]);
            // For each end: the last number that it sent and that it got, since it last heard of a break.
            let (mut sent, mut got, mut next) = ([None; 2], [None::<u64>; 2], [0; 2]);
            for step in 0..3000 {
                let (now, is_stormy) = (Time::ZERO + Duration::from_millis(10 * step), step < 2000);
                let (me, other) = if rng.bool() { (0, 1) } else { (1, 0) };
                match rng.u8(0..100) {
                    0..20 if is_stormy => {
                        next[me] += 1;
                        sent[me] = Some(next[me]);
                        assert!(ends[me].send(now, MemberId(other as u16), next[me]));
                    }
                    20 if is_stormy => drop(flying[me].pop_front()),
                    21 if is_stormy => flying[me].extend(flying[me].front().cloned()),
                    22 if is_stormy && flying[me].len() > 1 => flying[me].swap(0, 1),
                    23 if is_stormy && step < 1000 => {
                        (ends[me], sent[me], got[me]) = (end(step + 2, other as u16), None, None)
                    }
                    _ => {
                        if let Some(packet) = flying[me].pop_front() {
                            ends[me].handle_packet(now, MemberId(other as u16), packet);
                        }
                    }
                }
                ends[me].turn(now);
                while let Some(output) = ends[me].poll_output() {
                    match output {
                        Output::Send(_, packet) => flying[other].push_back(packet),
                        Output::Received(_, number) => {
                            assert!(
                                got[me].replace(number).is_none_or(|last| number == last + 1),
                                "seed {seed}"
                            );
                        }
                        Output::Broken(_) => (sent[me], got[me]) = (None, None),
                    }
                }
            }
            assert_eq!(sent, [got[1], got[0]], "seed {seed}");
            assert!(flying.iter().all(VecDeque::is_empty), "an idle tunnel is silent; seed {seed}");
        }
    }
}
