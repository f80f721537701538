//! Measuring the links with UDP echoes, to see that they are what the topology says.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::layout::PROBE_PORT;
use super::relay::spawn_urgent;
use super::topology::{Family, Shape};
use super::{Network, Result, cannot, ensure, median, milliseconds};

const ECHOES: u32 = 100;
const ECHO_BYTES: usize = 16;
const ECHO_GAP: Duration = Duration::from_millis(20);
/// A burst of large packets, which a link spreads out according to its bandwidth.
const BURST: u32 = 50;
const BURST_BYTES: usize = 1400;
/// Ethernet, IP and UDP.
const HEADER_BYTES: usize = 42;
/// Above this a burst is over too soon to be timed.
const TIMED_BITS_PER_SECOND_MAX: f64 = 20e6;
const REQUEST: u8 = 0;
const REPLY: u8 = 1;

/// The link between two uplinks, as set and as found.
pub(super) struct Reading {
    ends: [String; 2],
    set: Option<Shape>,
    pub round_trip: Option<Duration>,
    answered: usize,
    bits_per_second: Option<f64>,
}

/// One end of a link: a socket that echoes requests, and passes on the replies to its own.
struct Station {
    socket: Arc<UdpSocket>,
    address: SocketAddr,
    replies: Receiver<Reply>,
    origin: Instant,
    stop: Arc<AtomicBool>,
}

struct Reply {
    from: SocketAddr,
    sent: Duration,
    received: Duration,
}

impl Station {
    fn open(network: &Network, uplink: usize, family: Family) -> Result<Self> {
        let address = SocketAddr::new(network.public(uplink, family), PROBE_PORT);
        let socket = Arc::new(network.outer(uplink).enter(|| {
            UdpSocket::bind(address)
                .and_then(|socket| socket.set_read_timeout(Some(ECHO_GAP)).map(|()| socket))
                .map_err(cannot("open a probe"))
        })?);
        let ((sender, replies), origin) = (mpsc::channel(), Instant::now());
        let stop = Arc::new(AtomicBool::new(false));
        let (listener, stopped) = (socket.clone(), stop.clone());
        spawn_urgent(move || listen(&listener, origin, &sender, &stopped));
        Ok(Self { socket, address, replies, origin, stop })
    }

    fn send(&self, to: &Self, bytes: usize) {
        let mut packet = vec![REQUEST; bytes];
        packet[1..9].copy_from_slice(&(self.origin.elapsed().as_micros() as u64).to_le_bytes());
        // One that cannot be sent shows as lost.
        let _ = self.socket.send_to(&packet, to.address);
    }

    fn bits_per_second(&self, to: &Self, shape: &Shape) -> Option<f64> {
        let bits = 8.0 * (BURST_BYTES + HEADER_BYTES) as f64;
        let spread = Duration::from_secs_f64(bits * f64::from(BURST) / shape.bits_per_second?);
        for _ in 0..BURST {
            self.send(to, BURST_BYTES);
        }
        std::thread::sleep(timeout(shape) + 2 * spread);
        let times: Vec<_> = self.replies.try_iter().map(|reply| reply.received).collect();
        let gap = median(times.windows(6).map(|six| (six[5] - six[0]) / 5).collect());
        Some(gap.map_or(0.0, |gap| bits / gap.as_secs_f64()))
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

fn listen(socket: &UdpSocket, origin: Instant, replies: &Sender<Reply>, stop: &AtomicBool) {
    let mut packet = [0; BURST_BYTES];
    while !stop.load(Ordering::Relaxed) {
        let Ok((length, from)) = socket.recv_from(&mut packet) else { continue };
        if std::mem::replace(&mut packet[0], REPLY) == REQUEST {
            let _ = socket.send_to(&packet[..length], from);
        } else {
            let sent = u64::from_le_bytes(packet[1..9].try_into().expect("eight bytes"));
            let (sent, received) = (Duration::from_micros(sent), origin.elapsed());
            let _ = replies.send(Reply { from, sent, received });
        }
    }
}

fn timeout(shape: &Shape) -> Duration {
    2 * (shape.delay + shape.jitter) + Duration::from_millis(200)
}

/// Measures every pair of uplinks that have an IP family in common.
pub(super) fn measure(network: &Network) -> Result<Vec<Reading>> {
    let (topology, mut readings) = (&network.topology, Vec::new());
    for family in [Family::V4, Family::V6] {
        let mut stations = Vec::new();
        for head in topology.heads().filter(|head| head.ip.iter().any(|ours| ours == family)) {
            stations.push((head, Station::open(network, head.uplink, family)?));
        }
        let later = |index: usize| {
            let (ours, others) = (stations[index].0, &stations[index + 1..]);
            others.iter().filter(move |(theirs, _)| ours.ip.shared_with(theirs.ip) == Some(family))
        };
        if (0..stations.len()).all(|index| later(index).next().is_none()) {
            continue;
        }
        for _ in 0..ECHOES {
            for (index, (_, station)) in stations.iter().enumerate() {
                for (_, other) in later(index) {
                    station.send(other, ECHO_BYTES);
                }
                std::thread::sleep(ECHO_GAP / stations.len() as u32);
            }
        }
        std::thread::sleep(topology.shapes.iter().map(timeout).max().unwrap_or_default());
        for (index, (ours, station)) in stations.iter().enumerate() {
            let replies: Vec<_> = station.replies.try_iter().collect();
            for (theirs, other) in later(index) {
                let its = replies.iter().filter(|reply| reply.from == other.address);
                let times: Vec<_> = its.map(|reply| reply.received - reply.sent).collect();
                let set = topology.links[ours.uplink][theirs.uplink].map(|at| topology.shapes[at]);
                let timed = set.filter(|shape| {
                    let is_slow = |rate| rate <= TIMED_BITS_PER_SECOND_MAX;
                    shape.jitter.is_zero() && shape.bits_per_second.is_some_and(is_slow)
                });
                readings.push(Reading {
                    ends: [ours.name.clone(), theirs.name.clone()],
                    set,
                    answered: times.len(),
                    round_trip: median(times),
                    bits_per_second: timed.and_then(|shape| station.bits_per_second(other, &shape)),
                });
            }
        }
    }
    Ok(readings)
}

/// Prints each link, and fails if any is not as set.
pub(super) fn check(network: &Network, tolerance: Duration) -> Result<()> {
    let (readings, mut off) = (measure(network)?, 0);
    ensure(!readings.is_empty(), || "the topology has no link to measure".to_owned())?;
    for reading in &readings {
        let is_right = reading.is_right(tolerance);
        println!("{} {reading}", if is_right { "ok " } else { "OFF" });
        off += usize::from(!is_right);
    }
    ensure(off == 0, || format!("{off} of {} links are not as the topology says", readings.len()))
}

impl Reading {
    fn is_right(&self, tolerance: Duration) -> bool {
        let (Some(set), Some(found)) = (self.set, self.round_trip) else {
            return self.set.is_none() && self.round_trip.is_none();
        };
        // The number answered is binomial; five standard deviations are left to chance.
        let (sent, chance) = (f64::from(ECHOES), (1.0 - set.loss).powi(2));
        let leeway = 1.0 + 5.0 * (sent * chance * (1.0 - chance)).sqrt();
        let rates = self.bits_per_second.zip(set.bits_per_second);
        found.abs_diff(2 * set.delay) <= tolerance + set.jitter
            && (self.answered as f64 - sent * chance).abs() <= leeway
            && rates.is_none_or(|(found, set)| (0.8..=1.2).contains(&(found / set)))
    }
}

impl std::fmt::Display for Reading {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let time = |time: Option<Duration>| {
            time.map_or("no link".to_owned(), |time| format!("{:.1} ms", milliseconds(time)))
        };
        let (set, found) = (time(self.set.map(|set| 2 * set.delay)), time(self.round_trip));
        write!(f, "{:<28} set {set:>9}, found {found:>9}", self.ends.join(" - "))?;
        write!(f, ", {} of {ECHOES} answered", self.answered)?;
        self.bits_per_second.iter().try_for_each(|rate| write!(f, ", {:.1} Mbit/s", rate / 1e6))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_delay_loss_rate_or_presence_is_noticed() {
        let delay = Duration::from_millis(50);
        let set = Some(Shape { delay, bits_per_second: Some(10e6), ..Shape::default() });
        let is_right = |set, round_trip: Option<u64>, answered, rate| {
            let round_trip = round_trip.map(Duration::from_millis);
            Reading { ends: Default::default(), set, round_trip, answered, bits_per_second: rate }
                .is_right(Duration::from_millis(2))
        };
        assert!(is_right(set, Some(101), 100, Some(9.9e6)) && is_right(None, None, 0, None));
        assert!(!is_right(set, Some(103), 100, None) && !is_right(set, Some(100), 90, None));
        assert!(!is_right(set, Some(100), 100, Some(20e6)));
        assert!(!is_right(set, None, 0, None) && !is_right(None, Some(1), 100, None));
    }
}
