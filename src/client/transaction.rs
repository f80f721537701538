//! Interactive transactions: read, think and write, serializably.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::Method;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use super::json::{self, Blob, Span};
use super::protocol::OPERATIONS_MAX;
use super::transport::{Call, Effect};
use super::{
    Client, Error, ErrorCode, ErrorKind, Item, Op, OpResult, Page, Range, TxnResponse, unexpected,
};

/// After this many conflicts, a closure's next attempt reserves the keys that the last one used.
const CONFLICTS_BEFORE_RESERVING: u32 = 4;
const RETRIES_MAX: Duration = Duration::from_secs(60);
const BACKOFF_MIN: Duration = Duration::from_millis(2);
const BACKOFF_MAX: Duration = Duration::from_millis(500);
const COMMIT_ATTEMPTS_MAX: u32 = 4;

/// How to begin a transaction.
#[derive(Clone, Debug, Default)]
pub struct Begin {
    writes: BTreeSet<Span>,
    timeout: Option<Duration>,
}

impl Begin {
    /// Starts with the default timeout and no reserved keys.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares a key that the transaction will write, or needs left alone. Others' writes to it
    /// wait until the transaction ends, for a minute at most, so only the end of a lease
    /// can make it conflict on that key.
    #[must_use]
    pub fn reserve(mut self, key: impl AsRef<[u8]>) -> Self {
        let (key, key_base64) = Blob::split(key);
        self.writes.insert(Span { key, key_base64, ..Span::default() });
        self
    }

    /// Reserves all keys that start with `prefix`, as [`Self::reserve`] does one.
    #[must_use]
    pub fn reserve_prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        let (prefix, prefix_base64) = Blob::split(prefix);
        self.writes.insert(Span { prefix, prefix_base64, ..Span::default() });
        self
    }

    /// How long it may go without a request: by default 30 s, or 5 s if it reserves keys.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

/// Its reads see one snapshot, and its own writes. Those take effect together at the commit.
/// Dropping it abandons it.
#[derive(Debug)]
pub struct Transaction {
    client: Client,
    peer: usize,
    id: String,
    snapshot: u64,
    /// Writes that go to the peer with the next read, or with the commit.
    unsent: Vec<json::Op>,
    /// What it has read or written.
    used: BTreeSet<Span>,
    /// What has ended it. The peer may or may not have taken the request that failed.
    failure: Option<Error>,
    is_open: bool,
}

/// The transaction that [`Client::transact`] lends its closure. It is not a reference, because the
/// compiler cannot show that a closure's future which borrows one may be sent to another thread.
#[derive(Debug)]
pub struct Attempt(OwnedMutexGuard<Transaction>);

impl Deref for Attempt {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.0
    }
}

impl DerefMut for Attempt {
    fn deref_mut(&mut self) -> &mut Transaction {
        &mut self.0
    }
}

impl Client {
    /// Begins an interactive transaction, which reads one snapshot and writes at its commit.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        self.begin_with(&Begin::new()).await
    }

    /// Begins an interactive transaction with these options.
    pub async fn begin_with(&self, begin: &Begin) -> Result<Transaction, Error> {
        let timeout = begin.timeout.map(|timeout| timeout.as_secs_f64().ceil() as u64);
        let body = json::encode(&json::Begin {
            writes: Some(begin.writes.iter().cloned().collect()),
            timeout,
        });
        // One whose answer is lost has written nothing, and expires.
        let call =
            Call { body, ..Call::new(Method::POST, "/v1/transactions".to_owned(), Effect::None) };
        let (peer, answer) = self.transport.call_somewhere(call).await?;
        let json::Begun { id, revision } =
            serde_json::from_slice(&answer).map_err(|_| unexpected())?;
        if !id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(unexpected());
        }
        let (unsent, used) = Default::default();
        Ok(Transaction {
            client: self.clone(),
            peer,
            id,
            snapshot: revision,
            unsent,
            used,
            failure: None,
            is_open: true,
        })
    }

    /// Runs `work` in a transaction and commits that. If it conflicts, or its peer fails, `work`
    /// runs again after a pause, for up to a minute; so it should have no other effects. One that
    /// keeps conflicting [reserves](Begin::reserve) the keys that it uses.
    ///
    /// An error of `work` abandons the transaction. One of kind [`ErrorKind::Unknown`] is never retried.
    ///
    /// ```no_run
    /// # async fn example(client: pulsetree::Client) -> Result<(), pulsetree::Error> {
    /// let is_booked = client.transact(async |mut txn| {
    ///     let is_free = txn.get("room/7").await?.is_none();
    ///     if is_free {
    ///         txn.put("room/7", "ann");
    ///         txn.add("bookings", 1);
    ///     }
    ///     Ok::<_, pulsetree::Error>(is_free)
    /// }).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        mut work: impl FnMut(Attempt) -> F,
    ) -> Result<T, E> {
        let (began, mut begin, mut conflicts, mut backoff) =
            (Instant::now(), Begin::new(), 0, BACKOFF_MIN);
        loop {
            let error = match self.begin_with(&begin).await {
                Ok(transaction) => {
                    let shared = Arc::new(Mutex::new(transaction));
                    let outcome = work(Attempt(shared.clone().lock_owned().await)).await;
                    let kept = || {
                        Error::new(
                            ErrorKind::NotDone,
                            ErrorCode::Cancelled,
                            "the closure kept its transaction; use it only inside",
                        )
                    };
                    let mut transaction = Arc::into_inner(shared).ok_or_else(kept)?.into_inner();
                    let used = std::mem::take(&mut transaction.used);
                    let error = match (outcome, transaction.failure.clone()) {
                        (_, Some(error)) if may_pass(&error) => error,
                        (Err(error), _) => return Err(error),
                        (Ok(value), _) => match transaction.commit().await {
                            Ok(_) => return Ok(value),
                            Err(error) => error,
                        },
                    };
                    conflicts += u32::from(error.error_code() == ErrorCode::Conflict);
                    if conflicts >= CONFLICTS_BEFORE_RESERVING {
                        begin = Begin {
                            writes: used.into_iter().take(OPERATIONS_MAX).collect(),
                            timeout: Some(RETRIES_MAX / 2),
                        };
                    }
                    error
                }
                // No peer at all can be reached, or none has a majority.
                Err(error)
                    if error.error_code() != ErrorCode::Reserved
                        && conflicts == 0
                        && backoff == BACKOFF_MIN =>
                {
                    return Err(error.into());
                }
                Err(error) => error,
            };
            if !may_pass(&error) || began.elapsed() > RETRIES_MAX {
                return Err(error.into());
            }
            tokio::time::sleep(backoff.mul_f32(0.5 + fastrand::f32())).await;
            backoff = BACKOFF_MAX.min(2 * backoff);
        }
    }
}

/// Whether a transaction that failed like this did nothing, and another might succeed.
fn may_pass(error: &Error) -> bool {
    let passing = [
        ErrorCode::Conflict,
        ErrorCode::Reserved,
        ErrorCode::NoSuchTransaction,
        ErrorCode::NoAnswer,
        ErrorCode::Unreachable,
        ErrorCode::NoPrimary,
        ErrorCode::Overloaded,
        ErrorCode::Aborted,
        ErrorCode::Stopping,
    ];
    error.kind() == ErrorKind::NotDone && passing.contains(&error.error_code())
}

impl Transaction {
    /// The revision that it reads.
    pub fn snapshot(&self) -> u64 {
        self.snapshot
    }

    /// Reads one key, as of the snapshot and this transaction's own writes.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        self.get_many([key]).await?.pop().ok_or_else(unexpected)
    }

    /// Reads up to 1,024 keys with one request.
    pub async fn get_many(
        &mut self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Item>>, Error> {
        let keys: Vec<_> = keys.into_iter().map(|key| key.as_ref().to_vec()).collect();
        self.used.extend(keys.iter().fold(Begin::new(), Begin::reserve).writes);
        let results = self.exchange(keys.iter().map(Op::get).collect()).await?;
        results
            .into_iter()
            .map(
                |result| {
                    if let OpResult::Get(item) = result { Ok(item) } else { Err(unexpected()) }
                },
            )
            .collect()
    }

    /// Reads one page. [`Range::next`] gives the one after it.
    pub async fn range(&mut self, range: &Range) -> Result<Page, Error> {
        self.used.extend(Begin::new().reserve_prefix(range.prefix_asked()).writes);
        match self.exchange(vec![Op::range(range)]).await?.pop() {
            Some(OpResult::Range { items, more }) => {
                Ok(Page { revision: range.revision_asked().unwrap_or(self.snapshot), items, more })
            }
            _ => Err(unexpected()),
        }
    }

    /// Stores a value when the transaction commits.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.write(Op::put(key, value));
    }

    /// Deletes a key when the transaction commits.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.write(Op::delete(key));
    }

    /// It reads nothing, so it conflicts with nothing.
    pub fn add(&mut self, key: impl AsRef<[u8]>, by: i64) {
        self.write(Op::add(key, by));
    }

    /// Any operation that writes, such as [`Op::max`] or [`Op::put_leased`].
    pub fn write(&mut self, op: Op) {
        self.used.extend(op.0.written());
        self.unsent.push(op.0);
    }

    /// Returns the revision of its writes. The code `conflict` means that it may be tried again
    /// from the beginning.
    pub async fn commit(mut self) -> Result<u64, Error> {
        self.failure.take().map_or(Ok(()), Err)?;
        let (body, mut doubt) = (self.take_body(Vec::new()), None);
        for attempt in 1.. {
            let path = format!("/v1/transactions/{}/commit", self.id);
            let error = match self.send(Method::POST, path, body.clone(), Effect::Repeatable).await
            {
                Ok(json::Written { revision }) => {
                    self.is_open = false;
                    return Ok(revision);
                }
                Err(error) => error,
            };
            // The peer repeats a commit under one idempotency key, so a verdict holds for all attempts.
            let is_verdict = [
                ErrorCode::Conflict,
                ErrorCode::NotANumber,
                ErrorCode::Overflow,
                ErrorCode::TooLong,
                ErrorCode::NoSuchLease,
            ]
            .contains(&error.error_code());
            if is_verdict || (doubt.is_none() && error.kind() != ErrorKind::Unknown) {
                self.is_open = !is_verdict;
                return Err(error);
            }
            doubt.get_or_insert(error);
            if attempt == COMMIT_ATTEMPTS_MAX {
                break;
            }
            tokio::time::sleep(BACKOFF_MAX).await;
        }
        Err(doubt.unwrap_or_else(unexpected))
    }

    /// Frees its reservation at once. Nothing that it wrote takes effect, even if this fails.
    pub async fn abandon(mut self) -> Result<(), Error> {
        self.is_open = false;
        self.client.transport.call(self.abandonment()).await.map(drop)
    }

    fn abandonment(&self) -> Call {
        Call {
            only: Some(self.peer),
            ..Call::new(Method::DELETE, format!("/v1/transactions/{}", self.id), Effect::None)
        }
    }

    fn take_body(&mut self, reads: Vec<Op>) -> Bytes {
        let then = self.unsent.drain(..).chain(reads.into_iter().map(|op| op.0)).collect();
        json::encode(&json::Txn { then, ..Default::default() })
    }

    async fn exchange(&mut self, reads: Vec<Op>) -> Result<Vec<OpResult>, Error> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let (writes, body) = (self.unsent.len(), self.take_body(reads));
        self.failure = Some(Error::new(
            ErrorKind::NotDone,
            ErrorCode::Cancelled,
            "a read of this transaction was cancelled; begin again",
        ));
        let response =
            self.send(Method::POST, format!("/v1/txn?txn={}", self.id), body, Effect::None).await;
        self.failure = response.as_ref().err().cloned();
        response.map(|TxnResponse { results, .. }| results.into_iter().skip(writes).collect())
    }

    async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: String,
        body: Bytes,
        effect: Effect,
    ) -> Result<T, Error> {
        self.client
            .call(Call { body, only: Some(self.peer), ..Call::new(method, path, effect) })
            .await
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.is_open) {
            let (transport, call) = (self.client.transport.clone(), self.abandonment());
            runtime.spawn(async move { transport.call(call).await });
        }
    }
}
