//! The recent past of a peer, which it keeps so that the dashboard does not start empty.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crate::client::json::{self, ActivityEvent, Reading};
use crate::{Severity, Status};

const READINGS_MAX: usize = 300;
const EVENTS_MAX: usize = 100;
const MESSAGE_CHARACTERS_MAX: usize = 400;
/// Latencies are taken over this many readings.
const LATENCY_READINGS: usize = 5;

/// How many requests took at most each of some times, in seconds and in rising order.
pub(super) type Durations = Vec<(f64, u64)>;

/// What a peer has counted since it started.
pub(super) struct Totals {
    pub actions: u64,
    pub reads: Durations,
    pub writes: Durations,
}

#[derive(Default)]
pub(crate) struct Activity(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    totals: VecDeque<(Instant, Totals)>,
    readings: VecDeque<(Instant, Reading)>,
    events: VecDeque<(Instant, ActivityEvent)>,
}

impl Activity {
    fn recent(&self) -> MutexGuard<'_, Recent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn note_totals(&self, now: Totals) {
        let mut recent = self.recent();
        if let Some(((_, oldest), (at, last))) = recent.totals.front().zip(recent.totals.back()) {
            let rate = |now: u64, before: u64| {
                now.saturating_sub(before) as f64 / at.elapsed().as_secs_f64()
            };
            let count = |durations: &Durations| durations.last().map_or(0, |(_, count)| *count);
            let reading = Reading {
                age_ms: 0,
                actions: rate(now.actions, last.actions),
                writes: rate(count(&now.writes), count(&last.writes)),
                reads: rate(count(&now.reads), count(&last.reads)),
                write_median_ms: quantile(&oldest.writes, &now.writes, 0.5),
                write_p99_ms: quantile(&oldest.writes, &now.writes, 0.99),
                read_median_ms: quantile(&oldest.reads, &now.reads, 0.5),
            };
            push(&mut recent.readings, reading, READINGS_MAX);
        }
        push(&mut recent.totals, now, LATENCY_READINGS);
    }

    pub(super) fn note_event(&self, severity: Severity, message: &str) {
        let message = message.chars().take(MESSAGE_CHARACTERS_MAX).collect();
        push(&mut self.recent().events, ActivityEvent { age_ms: 0, severity, message }, EVENTS_MAX);
    }

    /// Notes what has happened to the cluster between two looks at it.
    pub(super) fn note_changes(&self, before: &Status, now: &Status) {
        match &now.root {
            root if *root == before.root => {}
            Some(root) => self.note_event(Severity::Notice, &format!("{root} became the root.")),
            None => self.note_event(Severity::Error, "This peer lost its root."),
        }
        for peer in &now.peers {
            let known = before.peers.iter().find(|it| it.peer_id == peer.peer_id);
            let (severity, words) = match (known.map(|it| it.connected), peer.connected) {
                (None, _) => (Severity::Notice, "joined"),
                (Some(true), false) => (Severity::Warning, "became unreachable"),
                (Some(false), true) => (Severity::Notice, "became reachable"),
                _ => continue,
            };
            self.note_event(severity, &format!("{} {words}.", peer.name));
        }
        for gone in
            before.peers.iter().filter(|old| now.peers.iter().all(|it| it.peer_id != old.peer_id))
        {
            self.note_event(Severity::Notice, &format!("{} was removed.", gone.name));
        }
    }

    /// The oldest come first.
    pub(super) fn report(&self) -> json::Activity {
        let (recent, age) = (self.recent(), |at: &Instant| at.elapsed().as_millis() as u64);
        json::Activity {
            readings: recent
                .readings
                .iter()
                .map(|(at, it)| Reading { age_ms: age(at), ..*it })
                .collect(),
            events: recent
                .events
                .iter()
                .map(|(at, it)| ActivityEvent { age_ms: age(at), ..it.clone() })
                .collect(),
            peers: Vec::new(),
        }
    }
}

fn push<T>(queue: &mut VecDeque<(Instant, T)>, item: T, most: usize) {
    queue.push_back((Instant::now(), item));
    if queue.len() > most {
        queue.pop_front();
    }
}

/// Gives milliseconds, and takes the requests of a bucket to be spread evenly over it.
fn quantile(before: &Durations, now: &Durations, share: f64) -> Option<f64> {
    let buckets = now
        .iter()
        .zip(before)
        .map(|(&(bound, now), (_, before))| (bound, now.saturating_sub(*before) as f64));
    let rank = Some(share * buckets.clone().next_back()?.1).filter(|&rank| rank > 0.0)?;
    let (mut low, mut below) = (0.0, 0.0);
    for (high, count) in buckets {
        if count >= rank {
            let within = if high.is_finite() {
                (high - low) * (rank - below) / (count - below)
            } else {
                0.0
            };
            return Some(1000.0 * (low + within));
        }
        (low, below) = (high, count);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_counts_only_the_requests_between_two_readings() {
        let durations =
            |counts: [u64; 3]| [1.0, 2.0, f64::INFINITY].into_iter().zip(counts).collect();
        let (before, now) = (durations([50, 50, 50]), durations([50, 58, 60]));
        assert_eq!(
            [0.4, 0.99].map(|share| quantile(&before, &now, share)),
            [Some(1500.0), Some(2000.0)]
        );
        assert_eq!(quantile(&now, &now, 0.5), None);
    }
}
