//! The requests whose latency is measured, in the terms of each store.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::BodyExt;
use pulsetree::{Client, Guard, Op, Range, Txn, Watch};
use serde_json::json;

use super::Store;
use crate::wan::etcd::Gateway;
use crate::wan::{Error, Result, cross_slot_transaction, ensure};

/// How many keys start with `PREFIX`. They are spread over all peers.
pub(super) const KEYS: usize = 40;
pub(super) const PREFIX: &str = "stored/";
/// The prefix of the keys whose events are timed.
pub(super) const WATCHED: &str = "watched/";
const VALUE_BYTES: usize = 256;
/// The pause between two of the writes that go on beside a measurement.
pub(super) const WRITE_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Get,
    Range,
    Put,
    /// It puts a new key if that is absent.
    GuardedPut,
    /// It does the same with four keys in different slots.
    Transaction,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Range => "range",
            Self::Put => "put",
            Self::GuardedPut => "guarded put",
            Self::Transaction => "cross-slot transaction",
        }
    }
}

pub(super) trait Requests: Store {
    fn perform(&self, kind: Kind) -> impl Future<Output = Result<()>> + Send;

    /// Watches [`WATCHED`]. It sends the time when it has begun and at each event, until nobody takes that.
    fn report_events(&self, times: Sender<Instant>) -> impl Future<Output = Result<()>> + Send;
}

fn stored_key() -> String {
    format!("{PREFIX}{}", fastrand::usize(..KEYS))
}

fn new_key() -> String {
    format!("key{:016x}", fastrand::u64(..))
}

fn check(kind: Kind, is_right: bool) -> Result<()> {
    ensure(is_right, || format!("a {} gave a wrong answer", kind.name()))
}

impl Requests for Client {
    async fn report_events(&self, times: Sender<Instant>) -> Result<()> {
        let mut watcher = self.watch(&Watch::prefix(WATCHED)).await?;
        while times.send(Instant::now()).is_ok() {
            while watcher.next().await?.events.is_empty() {}
        }
        Ok(())
    }

    async fn perform(&self, kind: Kind) -> Result<()> {
        let key = new_key();
        check(
            kind,
            match kind {
                Kind::Get => self.get(stored_key()).await?.is_some(),
                Kind::Range => self.range(&Range::prefix(PREFIX)).await?.items.len() == KEYS,
                Kind::Put => return self.put_random(VALUE_BYTES).await,
                Kind::GuardedPut => {
                    self.txn(&Txn::new().when(Guard::absent(&key)).then(Op::put(&key, "1")))
                        .await?
                        .succeeded
                }
                Kind::Transaction => self.txn(&cross_slot_transaction()).await?.succeeded,
            },
        )
    }
}

impl Requests for Gateway {
    async fn report_events(&self, times: Sender<Instant>) -> Result<()> {
        let [key, end] =
            [WATCHED, &WATCHED.replace('/', "0")].map(|key| BASE64_STANDARD.encode(key));
        let mut answers =
            self.open("watch", json!({"create_request": {"key": key, "range_end": end}})).await?;
        // Each answer is a line.
        while let Some(Ok(frame)) = answers.frame().await {
            if frame.data_ref().is_some_and(|bytes| bytes.contains(&b'\n'))
                && times.send(Instant::now()).is_err()
            {
                return Ok(());
            }
        }
        Err(Error::Check("etcd ended a watch".to_owned()))
    }

    async fn perform(&self, kind: Kind) -> Result<()> {
        let encode = |key: &str| BASE64_STANDARD.encode(key);
        let (route, body) = match kind {
            Kind::Get => ("kv/range", json!({"key": encode(&stored_key())})),
            Kind::Range => (
                "kv/range",
                json!({"key": encode(PREFIX), "range_end": encode(&PREFIX.replace('/', "0"))}),
            ),
            Kind::Put => return self.put_random(VALUE_BYTES).await,
            Kind::GuardedPut | Kind::Transaction => {
                let keys = Vec::from_iter(
                    (0..if kind == Kind::GuardedPut { 1 } else { 4 }).map(|_| encode(&new_key())),
                );
                let guards = Vec::from_iter(
                    keys.iter().map(|key| json!({"key": key, "target": "VERSION", "version": 0})),
                );
                let puts = Vec::from_iter(
                    keys.iter()
                        .map(|key| json!({"request_put": {"key": key, "value": encode("1")}})),
                );
                ("kv/txn", json!({"compare": guards, "success": puts}))
            }
        };
        let answer = self.post(route, body).await?;
        let count = answer["kvs"].as_array().map(Vec::len);
        check(
            kind,
            answer["succeeded"] == true
                || count == Some(if kind == Kind::Range { KEYS } else { 1 }),
        )
    }
}
