//! Limits on connections that have not been admitted.
//!
//! A newcomer always gets a seat, at the cost of the oldest connection from the most crowded source.
//! Turning newcomers away instead would let idle strangers lock every client out.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

pub(super) const SEATS_MAX: usize = 1024;
/// Leaves room for one machine to open a large pool of connections at once.
const SEATS_PER_SOURCE_MAX: usize = 512;
/// From being accepted to being admitted, the TLS handshake included.
const WAIT_MAX: Duration = Duration::from_secs(10);
/// How much is read from a connection, after the handshake, before it is admitted.
pub(super) const BYTES_MAX: usize = 128 << 10;
const REQUESTS_MAX: usize = 128;

#[derive(Clone, Default)]
pub(super) struct Lobby(Arc<Mutex<Seats>>);

#[derive(Default)]
struct Seats {
    /// Each source's connections by order of arrival, with the means to end their wait.
    by_source: HashMap<IpAddr, BTreeMap<u64, Arc<Notify>>>,
    taken: usize,
    arrivals: u64,
}

pub(super) struct Seat {
    lobby: Lobby,
    source: IpAddr,
    arrival: u64,
    wait_ended: Arc<Notify>,
    is_admitted: AtomicBool,
    requests: AtomicUsize,
}

impl Lobby {
    pub fn enter(&self, address: IpAddr) -> Seat {
        // One IPv6 machine commonly has a whole /64.
        let source = match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut seats = self.seats();
        let crowded = match seats.by_source.get_key_value(&source) {
            Some(own) if own.1.len() >= SEATS_PER_SOURCE_MAX => Some(own),
            _ if seats.taken < SEATS_MAX => None,
            _ => seats.by_source.iter().max_by_key(|(_, waiting)| {
                (waiting.len(), std::cmp::Reverse(waiting.keys().next()))
            }),
        };
        if let Some((source, oldest)) =
            crowded.and_then(|(source, waiting)| Some((*source, *waiting.keys().next()?)))
        {
            seats.vacate(source, oldest);
        }
        seats.taken += 1;
        seats.arrivals += 1;
        let (arrival, wait_ended) = (seats.arrivals, Arc::new(Notify::new()));
        seats.by_source.entry(source).or_default().insert(arrival, wait_ended.clone());
        let (is_admitted, requests) = Default::default();
        Seat { lobby: self.clone(), source, arrival, wait_ended, is_admitted, requests }
    }

    fn seats(&self) -> MutexGuard<'_, Seats> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seats {
    fn vacate(&mut self, source: IpAddr, arrival: u64) {
        let Some(waiting) = self.by_source.get_mut(&source) else { return };
        if let Some(wait_ended) = waiting.remove(&arrival) {
            self.taken -= 1;
            wait_ended.notify_one();
        }
        if waiting.is_empty() {
            self.by_source.remove(&source);
        }
    }
}

impl Seat {
    pub fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Acquire)
    }

    pub fn admit(&self) {
        if !self.is_admitted.swap(true, Ordering::AcqRel) {
            self.vacate();
        }
    }

    /// HTTP/2 packs thousands of requests into few bytes, so they have a limit of their own.
    pub fn count_request(&self) {
        if self.requests.fetch_add(1, Ordering::Relaxed) == REQUESTS_MAX {
            self.vacate();
        }
    }

    /// Completes if the connection must be closed. Admission wakes the task that awaits this.
    pub async fn lost(&self) {
        let _ = tokio::time::timeout(WAIT_MAX, self.wait_ended.notified()).await;
        if self.is_admitted() {
            std::future::pending().await
        }
    }

    fn vacate(&self) {
        self.lobby.seats().vacate(self.source, self.arrival);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.vacate();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The indices of the seats that have been lost.
    async fn lost(seats: &[Seat]) -> Vec<usize> {
        let mut lost = Vec::new();
        for (index, seat) in seats.iter().enumerate() {
            tokio::select! {
                biased;
                () = tokio::task::unconstrained(seat.lost()) => lost.push(index),
                () = std::future::ready(()) => {}
            }
        }
        lost
    }

    #[tokio::test]
    async fn a_source_displaces_only_its_own_oldest_strangers() {
        let lobby = Lobby::default();
        let mut seats = vec![lobby.enter([192, 0, 2, 1].into())];
        let neighbour = |host| lobby.enter([0x2001, 0xdb8, 0, 0, 0, 0, 0, host].into());
        seats.push(neighbour(0));
        seats[1].admit();
        seats.extend((0..SEATS_PER_SOURCE_MAX as u16 + 2).map(neighbour));
        assert_eq!(lost(&seats).await, [2, 3]);
        drop(seats);
        assert!(lobby.seats().by_source.is_empty() && lobby.seats().taken == 0);
    }

    #[tokio::test]
    async fn a_full_lobby_costs_the_most_crowded_source_a_seat() {
        let lobby = Lobby::default();
        let mut seats = vec![lobby.enter([192, 0, 2, 1].into())];
        seats.extend((1..SEATS_MAX).map(|n| lobby.enter([198, 51, 100, n as u8 % 4].into())));
        seats.push(lobby.enter([192, 0, 2, 2].into()));
        assert_eq!(lost(&seats).await, [1]);
    }

    #[tokio::test]
    async fn too_many_requests_cost_a_stranger_its_seat() {
        let seats = [Lobby::default().enter([192, 0, 2, 1].into())];
        (0..REQUESTS_MAX).for_each(|_| seats[0].count_request());
        assert!(lost(&seats).await.is_empty());
        seats[0].count_request();
        assert_eq!(lost(&seats).await, [0]);
    }
}
