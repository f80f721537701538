//! Putting many keys, in order and in batches.

use std::collections::BTreeMap;

use super::Progress;
use super::entry::Entry;
use super::leases::Leases;
use crate::client::json;
use crate::client::protocol::BODY_BYTES_MAX;
use crate::{Client, Error, LeaseId, Op, Txn};

const BATCH_KEYS_MAX: usize = 1000;
const BATCH_BYTES_MAX: usize = BODY_BYTES_MAX / 2;
const BATCH_LEASES_MAX: usize = 64;

pub(super) struct Loader {
    client: Client,
    batch: Vec<Entry>,
    /// Of the batch's JSON.
    bytes: usize,
    leases: BTreeMap<LeaseId, u64>,
    kept: Leases,
    pub progress: Progress,
}

impl Loader {
    pub fn new(client: Client) -> Self {
        let (batch, bytes, leases) = Default::default();
        Self {
            kept: Leases::new(client.clone()),
            client,
            batch,
            bytes,
            leases,
            progress: Progress::new("imported", None),
        }
    }

    pub async fn push(&mut self, entry: Entry) -> Result<(), Error> {
        let bytes = json::encode(&op(&entry).0).len() + 1;
        if self.batch.len() == BATCH_KEYS_MAX
            || self.leases.len() == BATCH_LEASES_MAX
            || self.bytes + bytes > BATCH_BYTES_MAX
        {
            self.flush().await?;
        }
        self.bytes += bytes;
        self.leases.extend(entry.lease);
        self.batch.push(entry);
        Ok(())
    }

    pub async fn finish(&mut self) -> Result<(), Error> {
        self.flush().await?;
        self.kept.finish().await
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        self.kept.adopt(&self.leases).await?;
        self.send().await?;
        self.progress.advance(self.batch.len());
        (self.batch, self.bytes, self.leases) = Default::default();
        Ok(())
    }

    async fn send(&self) -> Result<(), Error> {
        match &self.batch[..] {
            [] => Ok(()),
            // As JSON, a value may be too long for a request.
            [Entry { key, value, lease: None }] => self.client.put(key, value).await.map(drop),
            [Entry { key, value, lease: Some((id, _)) }] => {
                self.client.put_leased(key, value, *id).await.map(drop)
            }
            batch => {
                self.client.txn(&batch.iter().map(op).fold(Txn::new(), Txn::then)).await.map(drop)
            }
        }
    }
}

fn op(Entry { key, value, lease }: &Entry) -> Op {
    lease.map_or_else(|| Op::put(key, value), |(id, _)| Op::put_leased(key, value, id))
}
