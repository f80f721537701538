//! netem's work, done in user space for kernels that lack it.
//!
//! The router sends every packet into a TUN device. One thread reads them and works out when each
//! is due, and another writes them back at that time, to be routed on.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::namespace::Namespace;
use super::topology::{Shape, Topology};
use super::{Result, cannot, layout};

pub(super) const DEVICE: &str = "relay";
/// How soon an idle relay notices that it should stop.
const IDLE_TIMEOUT: Duration = Duration::from_millis(200);
/// netem counts the Ethernet header towards the bandwidth.
const HEADER_BYTES: usize = 14;
/// Busy peers must not make the links slower.
const NICENESS: i32 = -15;

/// Dropping it stops its threads.
pub(super) struct Relay(Arc<AtomicBool>);

/// When it is due, how many came before it, and its bytes.
type Packet = (Instant, u64, Vec<u8>);

impl Relay {
    pub fn start(router: &Namespace, topology: &Topology) -> Result<Self> {
        let device = router.enter(|| {
            tun::create(tun::configure().tun_name(DEVICE)).map_err(cannot("create a TUN device"))
        })?;
        let (device, stop) = (Arc::new(device), Arc::new(AtomicBool::new(false)));
        let (sender, receiver) = mpsc::channel();
        let (reader, topology, stopped) = (device.clone(), topology.clone(), stop.clone());
        spawn_urgent(move || admit(&reader, &topology, &sender, &stopped));
        spawn_urgent(move || release(&device, &receiver));
        Ok(Self(stop))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// On a thread that runs before the peers do, where the machine allows that.
pub(super) fn spawn_urgent<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::thread::JoinHandle<T> {
    std::thread::spawn(|| {
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        work()
    })
}

fn admit(device: &tun::Device, topology: &Topology, due: &Sender<Packet>, stop: &AtomicBool) {
    let (mut queues, mut rng) = (HashMap::<_, UplinkQueue>::new(), fastrand::Rng::new());
    let mut buffer = [0; 2048];
    for count in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let packet = match device.recv_timeout(&mut buffer, IDLE_TIMEOUT).map_err(|e| e.kind()) {
            Ok(length) => &buffer[..length],
            Err(std::io::ErrorKind::TimedOut | std::io::ErrorKind::Interrupted) => continue,
            Err(cause) => return eprintln!("error: the relay has stopped: {cause}"),
        };
        let Some((from, to)) = layout::ends(packet) else { continue };
        let Some(shape) = topology.links.get(from).and_then(|row| *row.get(to)?) else { continue };
        let queue = queues.entry((to, shape)).or_default();
        if let Some(at) =
            queue.admit(&topology.shapes[shape], Instant::now(), packet.len(), &mut rng)
            && due.send((at, count, packet.to_vec())).is_err()
        {
            return;
        }
    }
}

fn release(device: &tun::Device, admitted: &Receiver<Packet>) {
    let mut waiting = BinaryHeap::<Reverse<Packet>>::new();
    loop {
        let pause = match waiting.peek() {
            Some(Reverse((at, _, packet))) if *at <= Instant::now() => {
                // A packet that the kernel will not take is lost, as on any link.
                let _ = device.send(packet);
                waiting.pop();
                continue;
            }
            Some(Reverse((at, ..))) => at.saturating_duration_since(Instant::now()),
            None => IDLE_TIMEOUT,
        };
        match admitted.recv_timeout(pause) {
            Ok(packet) => waiting.push(Reverse(packet)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

/// When the packets are due that one link holds for one uplink.
#[derive(Default)]
struct UplinkQueue(VecDeque<Instant>);

impl UplinkQueue {
    /// When a packet that comes `now` arrives, unless it is lost.
    fn admit(
        &mut self,
        shape: &Shape,
        now: Instant,
        bytes: usize,
        rng: &mut fastrand::Rng,
    ) -> Option<Instant> {
        self.0.drain(..self.0.partition_point(|&at| at <= now));
        if rng.f64() < shape.loss || self.0.len() >= shape.packets_max() {
            return None;
        }
        let delayed = now + (shape.delay - shape.jitter) + shape.jitter.mul_f64(2.0 * rng.f64());
        let bits = 8.0 * (bytes + HEADER_BYTES) as f64;
        let sending =
            Duration::from_secs_f64(shape.bits_per_second.map_or(0.0, |rate| bits / rate));
        let at = self.0.back().map_or(delayed, |&last| last.max(delayed)) + sending;
        self.0.push_back(at);
        Some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: Duration = Duration::from_millis(50);

    /// The delays of those that arrive, of 10,000 packets of 1,250 bytes sent `gap` apart.
    fn delays(shape: Shape, gap: Duration) -> Vec<Duration> {
        let (mut queue, mut rng) = (UplinkQueue::default(), fastrand::Rng::with_seed(1));
        let start = Instant::now();
        let sent = (0..10_000).map(|index| start + gap * index);
        sent.filter_map(|now| Some(queue.admit(&shape, now, 1250 - HEADER_BYTES, &mut rng)? - now))
            .collect()
    }

    #[test]
    fn jitter_and_loss_are_as_set() {
        let jitter = Duration::from_millis(10);
        let shape = Shape { delay: DELAY, jitter, loss: 0.02, ..Shape::default() };
        let delays = delays(shape, Duration::from_secs(1));
        assert!((9_750..9_850).contains(&delays.len()), "{}", delays.len());
        let extremes = [delays.iter().min(), delays.iter().max()];
        assert_eq!(extremes.map(|delay| delay.unwrap().as_millis()), [40, 59]);
    }

    #[test]
    fn a_full_link_keeps_its_rate_and_drops_the_rest() {
        let shape = Shape { delay: DELAY, bits_per_second: Some(10e6), ..Shape::default() };
        let delays = delays(shape, Duration::from_micros(500));
        assert!((5_000..=5_000 + shape.packets_max()).contains(&delays.len()), "{}", delays.len());
        assert_eq!(delays[0].as_millis(), 51);
        assert!(delays.iter().all(|delay| delay.as_millis() <= 150));
    }
}
