//! Clients of the etcd API, which are the same for both stores.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use pulsetree::etcd_proto::compare::CompareTarget;
use pulsetree::etcd_proto::request_op::Request;
use pulsetree::etcd_proto::{Compare, KeyValue, PutRequest, RangeRequest, RequestOp, TxnRequest};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::{BenchError, Result};
use crate::real::grpc::Channel;

const WARM_UP: Duration = Duration::from_secs(2);
/// etcd's limit for one transaction.
const FILL_STEP_MAX: usize = 128;
const FILL_BYTES: usize = 128 << 10;
const FILLERS: usize = 24;
const PREFIX_KEYS: u32 = 10;
const PAGE_KEYS: u32 = 500;

#[derive(Clone, Copy)]
pub(super) struct Load {
    pub work: Work,
    pub clients: usize,
    pub clients_per_connection: usize,
    pub value_bytes: usize,
    pub length: Duration,
    /// Operations a second, of all clients. Latency then counts from when each was due, so that
    /// a stall cannot hide by holding the next ones back. Without it, they go as fast as they can.
    pub rate: Option<f64>,
    /// The token of a user, to send with each request.
    pub token: Option<&'static str>,
}

/// Keys are drawn at random from as many as it says.
#[derive(Clone, Copy)]
pub(super) enum Work {
    Put(u32),
    Read(u32),
    /// Reads the ten keys of a prefix.
    Prefix(u32),
    /// Reads the first page from some key to the end of all the keys, as Kubernetes does.
    Page(u32),
    /// Reads a key, and gives it a new value if it has not changed.
    Update(u32),
    /// Reads two keys, and exchanges their values if neither has changed.
    Swap(u32),
    /// Each client reads a counter of its own, and writes it back raised if it has not changed.
    Increment,
}

#[derive(Default)]
pub(super) struct Tally {
    /// Of the operations that succeeded within the measured time, in order of size.
    latencies: Vec<Duration>,
    /// The keys of all acknowledged puts.
    pub written: Vec<u32>,
    pub failed: usize,
}

impl Tally {
    pub fn count(&self) -> usize {
        self.latencies.len()
    }

    pub fn milliseconds_at(&self, share: f64) -> f64 {
        let rank = (self.count() as f64 * share).ceil() as usize;
        self.latencies.get(rank.saturating_sub(1)).map_or(f64::NAN, |it| it.as_secs_f64() * 1e3)
    }
}

impl FromIterator<Tally> for Tally {
    fn from_iter<I: IntoIterator<Item = Tally>>(parts: I) -> Self {
        let mut all = Self::default();
        for part in parts {
            all.latencies.extend(part.latencies);
            all.written.extend(part.written);
            all.failed += part.failed;
        }
        all.latencies.sort();
        all
    }
}

impl Load {
    /// The measured time of a load that begins now.
    pub fn window(&self) -> Range<Instant> {
        let start = Instant::now() + WARM_UP;
        start..start + self.length
    }

    /// The clients are spread evenly over the addresses.
    pub async fn run(self, addresses: Vec<String>, window: Range<Instant>) -> Result<Tally> {
        let mut channels = Vec::new();
        let count = self.clients.div_ceil(self.clients_per_connection);
        for address in addresses.iter().cycle().take(count.next_multiple_of(addresses.len())) {
            let channel = Channel::connect(address).await?;
            channels.push(
                self.token.into_iter().fold(channel, |channel, token| channel.with("token", token)),
            );
        }
        let clients: JoinSet<_> = (0..self.clients)
            .zip(channels.into_iter().cycle())
            .map(|(client, channel)| self.drive(client, channel, window.clone()))
            .collect();
        clients.join_all().await.into_iter().collect()
    }

    async fn drive(self, client: usize, channel: Channel, window: Range<Instant>) -> Result<Tally> {
        let period = self.rate.map(|rate| Duration::from_secs_f64(self.clients as f64 / rate));
        let offset = period.unwrap_or_default().mul_f64(client as f64 / self.clients as f64);
        let (mut tally, mut due) = (Tally::default(), Instant::now() + offset);
        while due < window.end {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let outcome = self.perform(client, &channel, &mut tally.written).await;
            let ended = Instant::now();
            match outcome {
                Ok(true) if window.contains(&ended) => tally.latencies.push(ended - due),
                Ok(_) => {}
                Err(BenchError::Call(crate::real::grpc::Failure::Status(..))) => tally.failed += 1,
                Err(error) => return Err(error),
            }
            due = period.map_or(ended, |period| due + period);
        }
        Ok(tally)
    }

    /// Returns whether it counts: a transaction that lost to another does not.
    async fn perform(
        self,
        client: usize,
        channel: &Channel,
        written: &mut Vec<u32>,
    ) -> Result<bool> {
        let draw = |keys| fastrand::u32(..keys);
        match self.work {
            Work::Put(keys) => {
                let number = draw(keys);
                channel.put(put(key(number), value(number, self.value_bytes))).await?;
                written.push(number);
                Ok(true)
            }
            Work::Read(keys) => {
                let number = draw(keys);
                let is_right = number_in(&get(channel, number).await?.value) == Some(number);
                is_right.then_some(true).ok_or(BenchError::Wrong("a read gave another value"))
            }
            Work::Prefix(keys) => {
                let first = draw(keys / PREFIX_KEYS) * PREFIX_KEYS;
                list(channel, first..first + PREFIX_KEYS, 0).await
            }
            Work::Page(keys) => {
                list(channel, draw(keys / PAGE_KEYS) * PAGE_KEYS..keys, PAGE_KEYS).await
            }
            Work::Update(keys) => {
                let number = draw(keys);
                let read = get(channel, number).await?;
                replace(channel, &[(&read, value(number, self.value_bytes))]).await
            }
            Work::Swap(keys) => {
                let first = draw(keys);
                let second = (first + 1 + draw(keys - 1)) % keys;
                let (a, b) = tokio::try_join!(get(channel, first), get(channel, second))?;
                replace(channel, &[(&a, b.value.clone()), (&b, a.value.clone())]).await
            }
            Work::Increment => {
                let counter = get(channel, client as u32).await?;
                let raised = number_in(&counter.value).unwrap_or_default() + 1;
                replace(channel, &[(&counter, value(raised, self.value_bytes))]).await
            }
        }
    }
}

pub(super) fn key(number: u32) -> Bytes {
    format!("key{number:010}").into()
}

/// The number, then random bytes.
fn value(number: u32, bytes: usize) -> Bytes {
    let mut value = number.to_le_bytes().to_vec();
    value.resize(bytes, 0);
    fastrand::fill(&mut value[size_of::<u32>()..]);
    value.into()
}

pub(super) fn number_in(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_le_bytes)
}

pub(super) fn put(key: Bytes, value: Bytes) -> PutRequest {
    PutRequest { key, value, ..Default::default() }
}

fn put_op(key: Bytes, value: Bytes) -> RequestOp {
    RequestOp { request: Some(Request::RequestPut(put(key, value))) }
}

async fn get(channel: &Channel, number: u32) -> Result<KeyValue> {
    let mut found = channel.range(RangeRequest { key: key(number), ..Default::default() }).await?;
    found.kvs.pop().ok_or(BenchError::Wrong("a key is missing"))
}

/// Reads the keys with these numbers, and checks the answer. A limit of 0 is none.
async fn list(channel: &Channel, numbers: Range<u32>, limit: u32) -> Result<bool> {
    let [key, range_end] = [numbers.start, numbers.end].map(key);
    let request = RangeRequest { key, range_end, limit: limit.into(), ..Default::default() };
    let page = channel.range(request).await?;
    let expected = numbers.clone().take(if limit > 0 { limit as usize } else { usize::MAX });
    let is_right = page.count == numbers.len() as i64
        && page.kvs.iter().map(|it| number_in(&it.value)).eq(expected.map(Some));
    is_right.then_some(true).ok_or(BenchError::Wrong("a range gave other keys or another count"))
}

/// Gives keys new values, if none has changed since it was read.
async fn replace(channel: &Channel, changes: &[(&KeyValue, Bytes)]) -> Result<bool> {
    let unchanged = |(read, _): &(&KeyValue, Bytes)| Compare {
        key: read.key.clone(),
        target: CompareTarget::Mod.into(),
        mod_revision: read.mod_revision,
        ..Default::default()
    };
    let compare = changes.iter().map(unchanged).collect();
    let success = changes.iter().map(|(read, new)| put_op(read.key.clone(), new.clone())).collect();
    Ok(channel.txn(TxnRequest { compare, success, failure: Vec::new() }).await?.succeeded)
}

/// Puts the keys with these numbers, each with its number in its value.
pub(super) async fn fill(addresses: &[String], numbers: Range<u32>, bytes: usize) -> Result<()> {
    let (mut fillers, step) = (JoinSet::new(), (FILL_BYTES / bytes).clamp(1, FILL_STEP_MAX));
    for (filler, address) in (0..FILLERS).zip(addresses.iter().cycle()) {
        let (channel, end) = (Channel::connect(address).await?, numbers.end);
        let firsts = numbers.clone().step_by(step).skip(filler).step_by(FILLERS);
        fillers.spawn(async move {
            for first in firsts {
                let puts = (first..end).take(step).map(|it| put_op(key(it), value(it, bytes)));
                channel.txn(TxnRequest { success: puts.collect(), ..Default::default() }).await?;
            }
            Ok(())
        });
    }
    fillers.join_all().await.into_iter().collect()
}
