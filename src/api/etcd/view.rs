//! The data as one operation of a finished transaction saw it, to read on beyond its first page.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Reply, Request};
use pulsetree_storage::model::{Key, Keys, LeaseId, Record};
use pulsetree_storage::txn::{Op, OpResult, RANGE_LIMIT_MAX, Txn};

use super::Node;
use super::proto::PutRequest;
use super::status::Status;

pub(super) struct Page {
    pub records: Vec<Record>,
    pub more: bool,
}

/// What was stored at `revision`, under the writes of the transaction at the revision after it.
pub(super) struct View<'a> {
    node: &'a Node,
    revision: Revision,
    /// None of these is also deleted.
    puts: Vec<&'a PutRequest>,
    deletes: Vec<Keys>,
}

impl Page {
    pub fn of(result: Option<OpResult>) -> Self {
        match result {
            Some(OpResult::Read { records, more }) => Self { records, more },
            _ => Self { records: Vec::new(), more: false },
        }
    }
}

impl<'a> View<'a> {
    pub fn new(node: &'a Node, revision: Revision) -> Self {
        Self { node, revision, puts: Vec::new(), deletes: Vec::new() }
    }

    /// A read of the past sees none of its transaction's writes.
    pub fn at(&self, revision: Revision) -> Self {
        Self::new(self.node, revision)
    }

    pub fn put(&mut self, request: &'a PutRequest) {
        self.puts.push(request);
    }

    pub fn delete(&mut self, keys: Keys) {
        self.deletes.push(keys);
    }

    pub fn has_writes(&self) -> bool {
        !self.puts.is_empty() || !self.deletes.is_empty()
    }

    /// The revision that the transaction has reached.
    pub fn revision(&self) -> Revision {
        if self.has_writes() { self.revision.next() } else { self.revision }
    }

    /// The first of `keys`, and those of `keys` that are left.
    pub async fn page(
        &self,
        keys: Keys,
        with_values: bool,
    ) -> Result<(Vec<Record>, Option<Keys>), Status> {
        let op = Op::Read {
            keys: keys.clone(),
            limit: RANGE_LIMIT_MAX,
            revision: Some(self.revision),
            with_values,
        };
        let Page { records, more } = Page::of(self.read(Txn::of(vec![op])?).await?.results.pop());
        let rest = records.last().filter(|_| more).map(|last| keys.clone().after(&last.key));
        if !self.has_writes() {
            return Ok((records, rest));
        }
        let is_kept = |record: &Record| !self.deletes.iter().any(|keys| keys.contains(&record.key));
        let mut records: BTreeMap<Key, Record> = records
            .into_iter()
            .filter(is_kept)
            .map(|record| (record.key.clone(), record))
            .collect();
        let is_here =
            |key| keys.contains(key) && !rest.as_ref().is_some_and(|rest| rest.contains(key));
        for put in self.puts.iter().filter(|put| is_here(&put.key)) {
            let record = self.apply(put, records.remove(&put.key));
            records.insert(put.key.clone(), record);
        }
        Ok((records.into_values().collect(), rest))
    }

    /// The values of keys that `page` gave without them.
    pub async fn values(&self, keys: Vec<Key>) -> Result<Vec<Bytes>, Status> {
        let revision = Some(self.revision);
        let get = |key: &Key| Op::Read {
            keys: Keys::One(key.clone()),
            limit: 1,
            revision,
            with_values: true,
        };
        let reply = self.read(Txn::of(keys.iter().map(get).collect())?).await?;
        let value = |(key, result): (&Key, OpResult)| {
            let stored = Page::of(Some(result)).records.pop();
            match self.puts.iter().find(|put| put.key == key) {
                Some(put) => self.apply(put, stored).value,
                None => stored.map(|record| record.value).unwrap_or_default(),
            }
        };
        Ok(keys.iter().zip(reply.results).map(value).collect())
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
        let (handle, txn) = (&self.node.handle, Arc::new(txn));
        match handle.request(Request::ReadLocal(txn.clone())).await {
            Err(Error::Failed(_)) => handle.request(Request::Transact { txn, key: None }).await,
            outcome => outcome,
        }
    }
}
