//! The data as one operation of a finished transaction saw it, to read on beyond its first page.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Reply, Request};
use pulsetree_storage::model::{Key, Keys, LeaseId, Record};
use pulsetree_storage::txn::{Op, OpResult, RANGE_LIMIT_MAX, Txn};

use tokio::time::{Instant, sleep};

use super::Node;
use super::proto::PutRequest;
use super::status::Status;

const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_TIMEOUT: Duration = Duration::from_secs(5);

/// The first records of some keys.
#[derive(Default)]
pub(super) struct Page {
    pub records: Vec<Record>,
    pub has_values: bool,
    /// The keys that come after the page, unless there are none.
    pub rest: Option<Keys>,
    /// The number of records in the page and in all the rest, if the replicas have counted them.
    pub count: Option<u64>,
}

/// What was stored at `revision`, under the writes of the transaction at the revision after it.
#[derive(Clone)]
pub(super) struct View {
    node: Arc<Node>,
    revision: Revision,
    /// None of these is also deleted.
    puts: Vec<PutRequest>,
    deletes: Vec<Keys>,
}

impl Page {
    /// Takes the result of a read of `keys`.
    pub fn of(keys: &Keys, result: Option<OpResult>, has_values: bool) -> Self {
        let (records, more, count) = match result {
            Some(OpResult::Read { records, more }) => (records, more, None),
            Some(OpResult::Scanned { records, more, count }) => (records, more, Some(count)),
            _ => Default::default(),
        };
        let rest = records.last().filter(|_| more).map(|last| keys.clone().after(&last.key));
        Self { records, has_values, rest, count }
    }
}

/// Turns a number of records into the limit of one read.
pub(super) fn page_limit(records: usize) -> u32 {
    records.clamp(1, RANGE_LIMIT_MAX as usize) as u32
}

impl View {
    pub fn new(node: Arc<Node>, revision: Revision) -> Self {
        Self { node, revision, puts: Vec::new(), deletes: Vec::new() }
    }

    /// A read of the past sees none of its transaction's writes.
    pub fn at(&self, revision: Option<Revision>) -> Self {
        revision.map_or_else(|| self.clone(), |revision| Self::new(self.node.clone(), revision))
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    pub fn put(&mut self, request: &PutRequest) {
        self.puts.push(request.clone());
    }

    pub fn delete(&mut self, keys: Keys) {
        self.deletes.push(keys);
    }

    /// About what it keeps in memory.
    pub fn bytes(&self) -> usize {
        let puts =
            self.puts.iter().map(|it| size_of::<PutRequest>() + it.key.len() + it.value.len());
        puts.sum::<usize>() + size_of_val(self.deletes.as_slice())
    }

    fn has_writes(&self) -> bool {
        !self.puts.is_empty() || !self.deletes.is_empty()
    }

    /// The revision that the transaction has reached.
    pub fn revision(&self) -> Revision {
        if self.has_writes() { self.revision.next() } else { self.revision }
    }

    /// Reads about `limit` records. The transaction's own writes may make them more or fewer.
    pub async fn page(&self, keys: Keys, limit: usize, with_values: bool) -> Result<Page, Status> {
        let (limit, revision) = (page_limit(limit), Some(self.revision));
        let op = Op::Read { keys: keys.clone(), limit, revision, with_values };
        let page = Page::of(&keys, self.read(Txn::of(vec![op])?).await?.results.pop(), with_values);
        if !self.has_writes() {
            return Ok(page);
        }
        let is_kept = |record: &Record| !self.deletes.iter().any(|keys| keys.contains(&record.key));
        let kept = page.records.into_iter().filter(is_kept);
        let mut records: BTreeMap<Key, Record> = kept.map(|it| (it.key.clone(), it)).collect();
        let is_here =
            |key| keys.contains(key) && !page.rest.as_ref().is_some_and(|rest| rest.contains(key));
        for put in self.puts.iter().filter(|put| is_here(&put.key)) {
            let record = self.apply(put, records.remove(&put.key));
            records.insert(put.key.clone(), record);
        }
        Ok(Page { records: records.into_values().collect(), ..page })
    }

    /// Fetches the values of keys that a page gave without them.
    pub async fn values(&self, keys: Vec<Key>) -> Result<Vec<Bytes>, Status> {
        let revision = Some(self.revision);
        let get = |key: &Key| Op::Read {
            keys: Keys::One(key.clone()),
            limit: 1,
            revision,
            with_values: true,
        };
        let reply = self.read(Txn::of(keys.iter().map(get).collect())?).await?;
        let value = |(key, result): (Key, OpResult)| {
            let stored = Page::of(&Keys::One(key.clone()), Some(result), true).records.pop();
            match self.puts.iter().find(|put| put.key == key) {
                Some(put) => self.apply(put, stored).value,
                None => stored.map(|record| record.value).unwrap_or_default(),
            }
        };
        Ok(keys.into_iter().zip(reply.results).map(value).collect())
    }

    fn apply(&self, put: &PutRequest, stored: Option<Record>) -> Record {
        let (key, mod_revision) = (put.key.clone(), self.revision.next());
        let (create_revision, version, value, lease) = match stored {
            Some(it) => (it.create_revision, it.version + 1, it.value, it.lease),
            None => (mod_revision, 1, Bytes::new(), LeaseId::NONE),
        };
        let value = if put.ignore_value { value } else { put.value.clone() };
        let lease = if put.ignore_lease { lease } else { LeaseId(put.lease) };
        Record { key, value, create_revision, mod_revision, version, lease }
    }

    /// The past needs no word from the root, unless a replica has not got that far yet.
    async fn read(&self, txn: Txn) -> Result<Reply, Error> {
        let (handle, txn, began) = (&self.node.handle, Arc::new(txn), Instant::now());
        loop {
            match handle.request(Request::ReadLocal(txn.clone())).await {
                Err(Error::Failed(_)) => {
                    return handle.request(Request::Transact { txn, key: None }).await;
                }
                // Part of the answer may have been sent, and then the client cannot simply try again.
                Err(Error::Overloaded) if began.elapsed() < RETRY_TIMEOUT => {
                    sleep(RETRY_INTERVAL).await
                }
                outcome => return outcome,
            }
        }
    }
}
