//! Limits on connections that have not been admitted.
//!
//! A newcomer is always let in, at the cost of the oldest connection from the most crowded source.
//! Turning newcomers away instead would let idle strangers lock every client out.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

pub(in crate::api) const PENDING_MAX: usize = 1024;
/// This leaves room for one machine to open a large pool of connections at once.
const PENDING_PER_SOURCE_MAX: usize = 512;
/// A connection has this long from being accepted to being admitted, the TLS handshake included.
const WAIT_MAX: Duration = Duration::from_secs(10);
/// How much is read from a connection, after the handshake, before it is admitted.
pub(in crate::api) const BYTES_MAX: usize = 128 << 10;
const REQUESTS_MAX: usize = 128;

#[derive(Clone, Default)]
pub(in crate::api) struct PendingConnections(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    /// Each source's connections by order of arrival, with the means to end their wait.
    by_source: HashMap<IpAddr, BTreeMap<u64, Arc<Notify>>>,
    taken: usize,
    arrivals: u64,
}

pub(in crate::api) struct Pending {
    pending: PendingConnections,
    source: IpAddr,
    arrival: u64,
    wait_ended: Arc<Notify>,
    is_admitted: AtomicBool,
    requests: AtomicUsize,
}

/// What counts as one source. One IPv6 machine commonly has a whole /64.
pub(super) fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

impl PendingConnections {
    pub fn enter(&self, address: IpAddr) -> Pending {
        let source = network_of(address);
        let mut entries = self.entries();
        let crowded = match entries.by_source.get_key_value(&source) {
            Some(own) if own.1.len() >= PENDING_PER_SOURCE_MAX => Some(own),
            _ if entries.taken < PENDING_MAX => None,
            _ => entries.by_source.iter().max_by_key(|(_, waiting)| {
                (waiting.len(), std::cmp::Reverse(waiting.keys().next()))
            }),
        };
        if let Some((source, oldest)) =
            crowded.and_then(|(source, waiting)| Some((*source, *waiting.keys().next()?)))
        {
            entries.remove(source, oldest);
        }
        entries.taken += 1;
        entries.arrivals += 1;
        let (arrival, wait_ended) = (entries.arrivals, Arc::new(Notify::new()));
        entries.by_source.entry(source).or_default().insert(arrival, wait_ended.clone());
        let (is_admitted, requests) = Default::default();
        Pending { pending: self.clone(), source, arrival, wait_ended, is_admitted, requests }
    }

    fn entries(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn remove(&mut self, source: IpAddr, arrival: u64) {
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

impl Pending {
    pub fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Acquire)
    }

    pub fn admit(&self) {
        if !self.is_admitted.swap(true, Ordering::AcqRel) {
            self.remove();
        }
    }

    /// HTTP/2 packs thousands of requests into few bytes, so they have a limit of their own.
    pub fn count_request(&self) {
        if self.requests.fetch_add(1, Ordering::Relaxed) == REQUESTS_MAX {
            self.remove();
        }
    }

    /// Completes if the connection must be closed. Admission wakes the task that awaits this.
    pub async fn lost(&self) {
        let _ = tokio::time::timeout(WAIT_MAX, self.wait_ended.notified()).await;
        if self.is_admitted() {
            std::future::pending().await
        }
    }

    fn remove(&self) {
        self.pending.entries().remove(self.source, self.arrival);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.remove();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The indices of the connections that have been displaced.
    async fn lost(entries: &[Pending]) -> Vec<usize> {
        let mut lost = Vec::new();
        for (index, pending) in entries.iter().enumerate() {
            tokio::select! {
                biased;
                () = tokio::task::unconstrained(pending.lost()) => lost.push(index),
                () = std::future::ready(()) => {}
            }
        }
        lost
    }

    #[tokio::test]
    async fn a_source_displaces_only_its_own_oldest_strangers() {
        let pending = PendingConnections::default();
        let mut entries = vec![pending.enter([192, 0, 2, 1].into())];
        let neighbour = |host| pending.enter([0x2001, 0xdb8, 0, 0, 0, 0, 0, host].into());
        entries.push(neighbour(0));
        entries[1].admit();
        entries.extend((0..PENDING_PER_SOURCE_MAX as u16 + 2).map(neighbour));
        assert_eq!(lost(&entries).await, [2, 3]);
        drop(entries);
        assert!(pending.entries().by_source.is_empty() && pending.entries().taken == 0);
    }

    #[tokio::test]
    async fn at_the_limit_the_most_crowded_source_loses_a_connection() {
        let pending = PendingConnections::default();
        let mut entries = vec![pending.enter([192, 0, 2, 1].into())];
        entries.extend((1..PENDING_MAX).map(|n| pending.enter([198, 51, 100, n as u8 % 4].into())));
        entries.push(pending.enter([192, 0, 2, 2].into()));
        assert_eq!(lost(&entries).await, [1]);
    }

    #[tokio::test]
    async fn too_many_requests_cost_a_stranger_its_connection() {
        let entries = [PendingConnections::default().enter([192, 0, 2, 1].into())];
        for _ in 0..REQUESTS_MAX {
            entries[0].count_request();
        }
        assert!(lost(&entries).await.is_empty());
        entries[0].count_request();
        assert_eq!(lost(&entries).await, [0]);
    }
}
