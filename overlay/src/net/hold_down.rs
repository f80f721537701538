//! Avoiding a transport whose connections to a peer are made, but then carry nothing.
//!
//! Such a connection would be made again at once, and would keep a better one from being tried. So
//! the transport is *held down* for a while: it is neither dialed nor answered. Both ends see the
//! failure, but it is enough that one acts on it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use libp2p::PeerId;

use super::Transport;
use crate::mesh::LinkState;

/// A link that ends sooner was closed for some other reason.
const STALL_MIN: Duration = Duration::from_secs(1);
/// A link that has not passed its probe in this time has failed. The mesh waits a little longer.
const PROBE_MAX: Duration = Duration::from_millis(2500);
/// A link that has worked for this long clears the transport's record.
const PROVEN: Duration = Duration::from_secs(10);
/// So many links in a row that stall before they are proven count as one failure.
const STALLS_MAX: u32 = 3;
/// Long enough for QUIC to be dialed, or a hole to be punched.
const HOLD_MIN: Duration = Duration::from_secs(4);
const HOLD_MAX: Duration = Duration::from_secs(60);
const MEMORY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct HoldDowns(HashMap<(PeerId, Transport), Record>);

struct Record {
    stalled_at: Instant,
    stalls: u32,
    failed_at: Option<Instant>,
    /// How many failures there have been in a row.
    failures: u32,
}

impl HoldDowns {
    /// A link of this `age` has ended in this `state`. Returns whether its transport is now held.
    pub fn note_end(
        &mut self,
        now: Instant,
        way: (PeerId, Transport),
        state: LinkState,
        age: Duration,
    ) -> bool {
        self.0.retain(|_, record| now - record.stalled_at < MEMORY);
        let stalls = match state {
            LinkState::Probing if age >= PROBE_MAX => STALLS_MAX,
            LinkState::Probing | LinkState::Silent if (STALL_MIN..PROVEN).contains(&age) => 1,
            _ if age >= PROVEN => {
                self.0.entry(way).and_modify(|record| (record.stalls, record.failures) = (0, 0));
                return false;
            }
            _ => return false,
        };
        let clean = Record { stalled_at: now, stalls: 0, failed_at: None, failures: 0 };
        let record = self.0.entry(way).or_insert(clean);
        (record.stalled_at, record.stalls) = (now, record.stalls + stalls);
        if record.stalls < STALLS_MAX {
            return false;
        }
        (record.stalls, record.failed_at) = (0, Some(now));
        record.failures = record.failures.saturating_add(1);
        true
    }

    /// The hold doubles with each failure, but only while there is another way to the peer.
    pub fn is_held(&self, now: Instant, way: (PeerId, Transport), is_reachable: bool) -> bool {
        self.0.get(&way).is_some_and(|record| {
            let doublings = if is_reachable { record.failures.saturating_sub(1) } else { 0 };
            let hold = HOLD_MAX.min(HOLD_MIN.saturating_mul(2_u32.saturating_pow(doublings)));
            record.failed_at.is_some_and(|at| now - at < hold)
        })
    }

    /// The peers with which TCP has failed lately.
    pub fn tcp_suspects(&self, now: Instant) -> impl Iterator<Item = PeerId> + '_ {
        let has_failed =
            move |record: &Record| record.failed_at.is_some_and(|at| now - at < MEMORY);
        let failed = self.0.iter().filter(move |(_, record)| has_failed(record));
        failed.filter(|((_, by), _)| *by == Transport::Tcp).map(|((peer, _), _)| *peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// For how many seconds TCP is held, after links have ended in these states at these ages.
    fn hold(ends: &[(LinkState, u32)], is_reachable: bool) -> usize {
        let (now, peer, mut holds) = (Instant::now(), PeerId::random(), HoldDowns::default());
        for &(state, age) in ends {
            holds.note_end(now, (peer, Transport::Tcp), state, SECOND * age);
        }
        assert!(!holds.is_held(now, (peer, Transport::Quic), is_reachable));
        let is_held =
            |&n: &u32| holds.is_held(now + SECOND * n, (peer, Transport::Tcp), is_reachable);
        (0..1000).take_while(is_held).count()
    }

    #[test]
    fn a_failed_probe_or_a_run_of_stalls_holds_a_transport_and_an_outage_does_not() {
        let (failed, stalled) = ((LinkState::Probing, 3), (LinkState::Silent, 2));
        let outage = (LinkState::Silent, 100);
        assert_eq!(hold(&[failed], true), 4);
        assert_eq!(hold(&[stalled; 3], true), 4);
        assert_eq!(hold(&[stalled, stalled, outage, stalled, stalled], true), 0);
        assert_eq!(hold(&[outage; 9], true), 0);
        assert_eq!(hold(&[(LinkState::Probing, 0), (LinkState::Working, 3)].repeat(9), true), 0);
    }

    #[test]
    fn the_hold_grows_only_while_the_peer_can_be_reached_otherwise() {
        let failed = (LinkState::Probing, 3);
        assert_eq!(hold(&[failed; 3], true), 16);
        assert_eq!(hold(&[failed; 99], true), 60);
        assert_eq!(hold(&[failed; 99], false), 4);
        assert_eq!(hold(&[failed, failed, (LinkState::Working, 100), failed], true), 4);
    }
}
