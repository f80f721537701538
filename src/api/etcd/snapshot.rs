//! The Snapshot call, which streams a pulsetree backup.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::Revision;

use pulsetree_storage::model::Keys;

use super::budget::MemoryBudget;
use super::call::Source;
use super::cluster::CLUSTER_VERSION;
use super::proto::{Empty, SnapshotResponse};
use super::selection::Selection;
use super::status::Status;
use super::walk::Walk;
use super::wire::MESSAGE_BYTES;
use super::{Node, kv};
use crate::backup::{Format, Header, Writer};

const INFALLIBLE: &str = "a vector takes any bytes";

pub(super) struct Snapshot {
    node: Arc<Node>,
    walk: Walk,
    revision: Revision,
    /// This is `None` once the backup has been written to its end.
    writer: Option<Writer<Vec<u8>>>,
    unsent: Bytes,
}

impl Snapshot {
    pub async fn open(node: Arc<Node>, _: Empty) -> Result<Self, Status> {
        let selection = Selection::all(Keys::prefix(b""), None);
        let (walk, revision) = kv::walk(&node, selection, false).await?;
        // These come after the revision is fixed, so that only leases which have ended since are missing.
        let leases = node.handle.leases().await?.iter().map(|it| (it.id, it.seconds)).collect();
        let (replicas, security) =
            (node.handle.status().await?.replicas, node.handle.security_for_backup().await?);
        let header = Header::new(revision, replicas, leases, security);
        let writer = Writer::new(Vec::new(), Format::Padded, &header).expect(INFALLIBLE);
        Ok(Self { node, walk, revision, writer: Some(writer), unsent: Bytes::new() })
    }
}

impl Source for Snapshot {
    type Item = SnapshotResponse;

    async fn next(&mut self) -> Result<Option<SnapshotResponse>, Status> {
        if self.unsent.is_empty() {
            let Some(mut writer) = self.writer.take() else { return Ok(None) };
            // The last page's room goes back before this waits for more.
            self.unsent = Bytes::new();
            let budget = MemoryBudget::for_page().await?;
            self.unsent = budget.hold(match self.walk.next().await? {
                Some(records) => {
                    records.into_iter().try_for_each(|it| writer.write(it)).expect(INFALLIBLE);
                    std::mem::take(self.writer.insert(writer).file_mut())
                }
                None => writer.finish().expect(INFALLIBLE),
            });
        }
        let blob = self.unsent.split_to(self.unsent.len().min(MESSAGE_BYTES));
        Ok(Some(SnapshotResponse {
            header: self.node.header(self.revision),
            // The whole size is not known in advance. Clients only rely on 0 at the end.
            remaining_bytes: self.unsent.len() as u64 + u64::from(self.writer.is_some()),
            blob,
            version: CLUSTER_VERSION.to_owned(),
        }))
    }
}
